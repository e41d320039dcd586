"""Prentice and Zhao's (1991) joint equations for the means and the covariances.

    sum_i D_i' V_i^-1 (y_i - mu_i, s_i - sigma_i) = 0

s_i holds the products of residuals of distinct rows; a binary residual's square adds nothing. V_i
has the third and fourth moments of a normal vector: cov(y, s) = 0 and cov(s_jk, s_lm) =
sigma_jl sigma_km + sigma_jm sigma_kl. With feedback, D_i is the full derivative of (mu_i, sigma_i)
in (beta, alpha). Without, it lacks d sigma / d beta, so that a wrong sigma cannot bias beta.
"""

from functools import partial

import numpy as np

from bayespanel._types import Floats
from bayespanel.classical.gee.moments import Moments, Solution
from bayespanel.classical.gee.working import NotPositiveDefinite, Working


def solve_second_order(
    matrix: Floats,
    outcome: Floats,
    start: Solution,
    *,
    offset: Floats,
    logistic: bool,
    working: Working,
    feedback: bool,
    max_iterations: int,
) -> Solution:
    """Fisher scoring from the first-order solution."""
    equations = partial(_equations, matrix, offset, outcome, logistic, working, feedback)
    with np.errstate(all="ignore"):
        found = equations(np.r_[start.beta, start.alpha])
        length = 1.0
        for _ in range(max_iterations):
            step = found.step
            if not np.linalg.norm(step) > 1e-8:
                break
            try:
                trial = equations(np.r_[found.beta, found.alpha] + length * step)
            except NotPositiveDefinite:
                length /= 2
                continue
            if not np.isfinite(trial.step).all():
                length /= 2
                continue
            # The expected slope is only near the true one, and full steps can swing about the
            # root. The secant along the step tells how long it should have been.
            pull = np.diag(found.information) * step
            remaining = float(pull @ trial.step / (pull @ step))
            found = trial
            length = min(length / (1 - remaining), 1.0) if remaining < 1 else 1.0
    return found


def _equations(
    matrix: Floats,
    offset: Floats,
    outcome: Floats,
    logistic: bool,
    working: Working,
    feedback: bool,
    point: Floats,
) -> Solution:
    """All is in units of the rows' standard deviations, which cancel."""
    beta, alpha = np.split(point, [matrix.shape[1]])
    # The equations that the covariances enter.
    informed = slice(0 if feedback else beta.size, None)
    inverses = working.inverses(alpha)
    moments = Moments(matrix @ beta + offset, outcome, logistic)
    width = beta.size + alpha.size
    scores = np.zeros((len(working.rows.units), width))
    information = np.zeros((width, width))
    # The diagonal's kind, -1, gets zeros.
    correlations = np.append(working.correlations(alpha), 0.0)
    by_alpha = np.vstack([working.slopes(alpha), np.zeros(alpha.size)])
    for batch, inverse in zip(working.batches, inverses, strict=True):
        at = batch.rows
        expected = correlations[batch.kinds]
        pearson = moments.pearson[at]
        of_mean = (moments.slope / moments.sd)[at, None] * matrix[at]
        weighted = inverse @ of_mean
        scores[batch.units, : beta.size] = np.einsum("ntk,nt->nk", weighted, pearson)
        information[: beta.size, : beta.size] += np.tensordot(weighted, of_mean, ((0, 1), (0, 1)))

        of_sd = moments.sd_slope[at, None] * matrix[at]
        by_beta = expected[..., None] * (of_sd[:, :, None] + of_sd[:, None, :])
        slopes = np.moveaxis(np.concatenate([by_beta, by_alpha[batch.kinds]], axis=-1), -1, 1)
        weighted = _weigh_pairs(inverse, slopes[:, informed])
        gaps = (pearson[:, :, None] * pearson[:, None, :] - expected) * (batch.kinds >= 0)
        # A symmetric matrix holds each pair twice.
        scores[batch.units, informed] += np.einsum("nkst,nst->nk", weighted, gaps) / 2
        information[informed] += np.tensordot(weighted, slopes, ((0, 2, 3), (0, 2, 3))) / 2
    return Solution(beta, alpha, scores, information)


def _weigh_pairs(inverse: Floats, pairs: Floats) -> Floats:
    """cov(s)^-1 times pairs held as symmetric matrices, by (unit, column, row, row).

    cov(s) maps M, with zero diagonal, to the off-diagonal of R M R. So the answer is
    R^-1 (pairs + L) R^-1 with the diagonal L that zeroes its own diagonal: T^3 work, not T^6.
    """
    each = inverse[:, None]
    plain = each @ pairs @ each
    diagonal = np.linalg.solve(inverse**2, np.diagonal(plain, axis1=2, axis2=3).swapaxes(1, 2))
    return plain - (each * diagonal.swapaxes(1, 2)[:, :, None, :]) @ each

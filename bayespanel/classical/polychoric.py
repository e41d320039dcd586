"""The second of three stages: covariances pair by pair, and the joint error of both stages.

With the margins held at their estimates, each pair's likelihood gives a polychoric, polyserial or
Pearson covariance, conditional on the regressors (Arminger 1992, section 3.1).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayespanel._types import Floats, Ints
from bayespanel.classical.margins import Margin, MarginFit, fit_margin
from bayespanel.classical.pairs import Pair
from bayespanel.exceptions import BayespanelError, unknown_name

FEWEST_SHARED = 10


@dataclass(frozen=True, eq=False)
class Stages:
    # The margins' parameters end to end, then a covariance for each of `pairs`.
    estimates: Floats
    slices: list[slice]
    # The later and the earlier margin, and how many units have both.
    pairs: list[tuple[int, int]]
    pair_counts: Ints
    correlations: Floats
    logliks: Floats
    # A row for each unit. The estimates' covariance is `influence.T @ influence`.
    influence: Floats | None
    notes: list[str]


def unrestricted(
    margins: Sequence[Margin],
    n_units: int,
    information: str = "hessian",
    with_influence: bool = True,
) -> Stages:
    """Both stages, leaving out the pairs whose covariance cannot be estimated.

    The slopes of the estimating equations are second derivatives for "hessian". For "opg" they are
    outer products of scores (Muthen 1984), which is right only if the errors are normal.
    """
    if information not in ("hessian", "opg"):
        raise unknown_name("information", information, ["hessian", "opg"])
    fits = [fit_margin(margin) for margin in margins]
    outer = information == "opg"
    # Each unit's row in each margin, or -1.
    rows = np.full((len(margins), n_units), -1)
    for own, margin in zip(rows, margins, strict=True):
        own[margin.units] = np.arange(margin.units.size)
    errors = []
    columns = []
    if with_influence:
        errors = [_errors(*both, n_units, outer) for both in zip(margins, fits, strict=True)]
        columns = [fit.estimate_slopes @ error.T for fit, error in zip(fits, errors, strict=True)]

    pairs = []
    counts = []
    covariances = []
    notes = []
    for later, earlier in np.transpose(np.tril_indices(len(margins), -1)).tolist():
        shared = np.flatnonzero((rows[later] >= 0) & (rows[earlier] >= 0))
        left_out = (
            f"The covariance of {margins[later].name} and {margins[earlier].name} is left out"
        )
        if shared.size < FEWEST_SHARED:
            if shared.size:
                notes.append(f"{left_out}: it needs {FEWEST_SHARED} units and has {shared.size}.")
            continue
        sides = [(fits[k], rows[k, shared]) for k in (later, earlier)]
        pair = Pair(*(fit.bounds[:, own] for fit, own in sides))
        rho, found = pair.maximise(_first_guess(*(fit.residuals[own] for fit, own in sides)))
        if not found:
            notes.append(f"{left_out}: their correlation runs to {'-1' if rho < 0 else '1'}.")
            continue
        scale = fits[later].sigma * fits[earlier].sigma
        pairs.append((later, earlier))
        counts.append(shared.size)
        covariances.append(rho * scale)
        if with_influence:
            score, curvature, plain, mixed = pair.derivatives(rho)
            strength = score @ score if outer else -curvature.sum()
            column = np.zeros(n_units)
            column[shared] = score / strength
            # A margin's error moves the correlation through the bounds, and also rescales it.
            pulls = (-score * plain if outer else mixed) / strength
            for k, (fit, own), pull in zip((later, earlier), sides, pulls, strict=True):
                spread_out = np.zeros(fit.bounds.shape)
                spread_out[:, own] = pull
                moved = np.tensordot(spread_out, fit.bound_slopes, 2)
                column += errors[k] @ (moved + rho * fit.log_sigma_slopes)
            columns.append(scale * column)

    ends = np.cumsum([fit.estimates.size for fit in fits]).tolist()
    return Stages(
        np.concatenate([*(fit.estimates for fit in fits), covariances]),
        [slice(begin, end) for begin, end in zip([0, *ends], ends, strict=False)],
        pairs,
        np.array(counts, dtype=np.int64),
        np.divide(covariances, [fits[a].sigma * fits[b].sigma for a, b in pairs]),
        np.array([fit.loglik for fit in fits]),
        np.vstack(columns).T if with_influence else None,
        notes,
    )


def _errors(margin: Margin, fit: MarginFit, n_units: int, outer: bool) -> Floats:
    """Each unit's influence on a margin, in coordinates whose Hessian is minus the identity."""
    errors = np.zeros((n_units, fit.scores.shape[1]))
    errors[margin.units] = fit.scores
    if not outer:
        return errors
    strengths, directions = np.linalg.eigh(fit.scores.T @ fit.scores)
    if np.any(strengths < 1e-10):
        raise BayespanelError(
            f"The outer product of the scores of {margin.name} is singular, as when a regressor "
            'singles out one unit. Drop that regressor, or use information="hessian".'
        )
    return errors @ ((directions / strengths) @ directions.T)


def _first_guess(first: Floats, second: Floats) -> float:
    """Coarse observation shrinks the residuals' covariance by about both of their variances."""
    shrinkage = (first @ first) * (second @ second) / first.size
    guess = first @ second / shrinkage if shrinkage > 0 else 0.0
    return float(np.clip(guess, -0.9, 0.9))

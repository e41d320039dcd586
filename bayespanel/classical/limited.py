"""Regressions of a censored, truncated or selected outcome, with each row's influence.

An outcome's limit is zero here. The estimate's error is about the sum of the influences, so their
outer product is its robust covariance, also across regressions on the same units.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayespanel._types import Bools, Floats
from bayespanel.classical.pooled import PooledModel
from bayespanel.exceptions import BayespanelError
from bayespanel.families.registry import read_family

_MOST_STEPS = 500


class TooThin(BayespanelError):
    """The rows do not determine the coefficients. The caller knows which rows those are."""


@dataclass(frozen=True, eq=False)
class Regression:
    coefficients: Floats
    influence: Floats
    # For the normal likelihoods: the error's standard deviation, and the maximum.
    sigma: float = np.nan
    loglik: float = np.nan


@dataclass(frozen=True, eq=False)
class Control:
    """A regressor made from a first step, and its derivatives by that step's coefficients."""

    values: Floats
    slopes: Floats
    first: Regression


def _inverse(matrix: Floats) -> Floats:
    """The inverse of matrix' matrix."""
    triangle = np.linalg.qr(matrix, mode="r")
    sizes = np.linalg.norm(triangle, axis=0)
    if len(matrix) <= matrix.shape[1] or np.any(np.abs(np.diag(triangle)) <= 1e-7 * sizes):
        raise TooThin("its regressors are collinear in the rows that count")
    root = np.linalg.inv(triangle)
    return root @ root.T


def _mills(index: Floats) -> Floats:
    return np.sqrt(2 / np.pi) / special.erfcx(-index / np.sqrt(2))


def least_squares(x: Floats, y: Floats, used: Bools, control: Control | None = None) -> Regression:
    """On the `used` rows. A control's coefficient comes last, and its first step is allowed for."""
    matrix = (x if control is None else np.column_stack([x, control.values]))[used]
    weights = matrix @ _inverse(matrix)
    coefficients = y[used] @ weights
    influence = np.zeros((len(x), matrix.shape[1]))
    influence[used] = weights * (y[used] - matrix @ coefficients)[:, None]
    if control is not None:
        influence -= control.first.influence @ (coefficients[-1] * control.slopes[used].T @ weights)
    return Regression(coefficients, influence)


def mills_control(z: Floats, selected: Bools) -> Control:
    """Heckman's inverse Mills ratio, from a probit on z."""
    _inverse(z)
    probit = PooledModel(z, selected.astype(np.int64), 2, read_family("probit"))
    fit = probit.fit()
    if fit.n_decided >= min(np.sum(selected), len(z) - z.shape[1]) or fit.infinite.all():
        raise TooThin("its probit predicts the selection perfectly")
    influence = (z * probit.residuals(fit.coefficients)[:, None]) @ fit.basis @ fit.basis.T
    ratio = _mills(index := z @ fit.coefficients)
    return Control(
        ratio, -(ratio * (ratio + index))[:, None] * z, Regression(fit.coefficients, influence)
    )


def residual_control(x: Floats, y: Floats, first: Regression) -> Control:
    """The error of the outcome that selects, which is known wherever it is not censored."""
    return Control(y - x @ first.coefficients, -x, first)


def normal_ml(x: Floats, y: Floats, truncated: bool) -> Regression:
    """Tobit's model, or with `truncated` that of rows that are there only above the limit.

    Newton's method in Olsen's (1978) parameters, the coefficients over sigma and one over sigma.
    """
    exact = y > 0
    _inverse(np.column_stack([x, y])[exact])
    # Orthonormal columns keep Newton's steps accurate whatever the regressors' scale.
    x, triangle = np.linalg.qr(x)
    start = x.T @ y
    axes = np.linalg.inv(triangle).T
    point = np.append(start, 1) / np.std(y - x @ start)
    # Each row has a density in `both`, a probability in x, or for truncation each.
    both = np.column_stack([x, -y]) * exact[:, None]
    sign = 1.0 if truncated else -1.0
    power = -1.0 * exact if truncated else 1.0 * ~exact
    gram = both.T @ both

    def height(at: Floats) -> float:
        if at[-1] <= 0:
            return -np.inf
        density = exact.sum() * np.log(at[-1] / np.sqrt(2 * np.pi)) - at @ gram @ at / 2
        return float(density + power @ special.log_ndtr(sign * (x @ at[:-1])))

    for _ in range(_MOST_STEPS // 5):
        ratio = _mills(index := sign * (x @ point[:-1]))
        scores = -both * (both @ point)[:, None]
        scores += np.column_stack([x * (sign * power * ratio)[:, None], exact / point[-1]])
        information = gram.copy()
        information[:-1, :-1] += (x.T * (power * ratio * (ratio + index))) @ x
        information[-1, -1] += exact.sum() / point[-1] ** 2
        scale = np.sqrt(np.diag(gram))
        strengths, directions = np.linalg.eigh(information / np.outer(scale, scale))
        root = directions / np.sqrt(np.abs(strengths)) / scale[:, None]
        step = root @ (gradient := scores.sum(axis=0) @ root)
        loglik = height(point)
        if gradient @ gradient < 1e-12 and strengths[0] > 0:
            coefficients = point[:-1] / point[-1]
            back = np.vstack([np.eye(len(coefficients)), -coefficients]) / point[-1]
            influence = scores @ (root @ root.T @ back @ axes)
            return Regression(coefficients @ axes, influence, 1 / point[-1], loglik)
        while height(point + step) < loglik - 1e-12 * abs(loglik):
            step /= 2
        point = point + step
    raise TooThin("its likelihood has no maximum")


def symmetrically_censored(x: Floats, y: Floats) -> Regression:
    """Powell's (1986) least squares, after censoring the upper tail to match the lower."""

    def cost(at: Floats) -> float:
        fitted = x @ at
        trimmed = (y > 2 * fitted) * (y**2 / 4 - np.maximum(fitted, 0) ** 2)
        return float(np.sum((y - np.maximum(y / 2, fitted)) ** 2 + trimmed))

    point = x.T @ y @ _inverse(x)
    for _ in range(_MOST_STEPS):
        fitted = x @ point
        scores = x * ((fitted > 0) * (np.minimum(y, 2 * fitted) - fitted))[:, None]
        gradient = scores.sum(axis=0)
        inverse = _inverse(x[(y > 0) & (y < 2 * fitted)])
        if gradient @ inverse @ gradient <= 1e-20 * (y @ y):
            return Regression(point, scores @ inverse)
        # Powell's own step never raises the cost; Newton's ends the search exactly.
        steps = [inverse @ gradient, _inverse(x[fitted > 0]) @ gradient]
        point = point + min(steps, key=lambda step: cost(point + step))
    raise TooThin("Powell's iteration does not settle")

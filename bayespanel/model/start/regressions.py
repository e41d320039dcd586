"""Guesses from one pooled regression: maximum likelihood if discrete, else least squares."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bayespanel._types import Floats, Ints
from bayespanel.classical.pooled import PooledFit, PooledModel
from bayespanel.exceptions import BayespanelError, listing
from bayespanel.model.start.guess import Guess


class LinearGuess(NamedTuple):
    """For y = x'beta + alpha + eps: beta, and the standard deviations of alpha and eps."""

    coefficients: Guess
    sigma_alpha: float
    sigma_eps: float


def pooled_guess(
    pooled: PooledModel,
    title: str,
    labels: list[str],
    fixed: Mapping[str, float],
    stretch: float,
    with_prior: bool,
) -> Guess:
    """The coefficients and cuts of a pooled fit to a discrete outcome, times `stretch`.

    A pooled fit estimates beta / stretch, where stretch = sd(whole error) / sd(shock). With a prior
    the guess is finite whatever the data. Without one, it names the estimates that separation
    makes infinite.
    """
    held = {
        position: fixed[label] / stretch for position, label in enumerate(labels) if label in fixed
    }
    fit = pooled.rough_fit(held)
    if not fit:
        regression = pooled.smoothed() if with_prior else pooled
        fit = regression.fit(held)
    return guess_from_fit(fit, title, labels, n_held=len(held), stretch=stretch)


def guess_from_fit(
    fit: PooledFit, title: str, labels: list[str], *, n_held: int, stretch: float = 1.0
) -> Guess:
    """It names any estimates that are infinite, and refuses a fit that has no others."""
    infinite = tuple(np.array(labels, dtype=object)[fit.infinite])
    n_free = len(labels) - n_held
    if n_free > 1 and len(infinite) == n_free:
        raise BayespanelError(
            f"The {title} predicts the outcome perfectly, so {listing(infinite)} have "
            "no finite ML estimate. Remove the regressor that gives the outcome away, or use "
            "sample() or fit_map(), whose priors keep the estimates finite."
        )
    notes = (_separation_note(infinite, fit.n_decided),) if infinite else ()
    return Guess(
        labels=labels,
        point=stretch * fit.coefficients,
        basis=stretch * fit.basis,
        infinite=infinite,
        notes=notes,
    )


def _separation_note(infinite: tuple[str, ...], n_decided: int) -> str:
    rows = "row" if n_decided == 1 else "rows"
    return (
        f"Perfect prediction by {listing(infinite, 20)}: the outcome of {n_decided:,} "
        f"{rows} is certain, so the estimate is infinite. A large "
        "stand-in is shown, with no standard error. Priors keep it finite in sample() and "
        "fit_map()."
    )


def linear_guess(
    name: str, labels: list[str], *, matrix: Floats, response: Floats, unit: Ints, has_effect: bool
) -> LinearGuess:
    """Least squares, with the residual variance split between and within units.

    The rows are sorted by `unit`, which counts up from 0. The basis is that of random-effects GLS.
    """
    orthonormal, triangle = np.linalg.qr(matrix)
    coordinates = orthonormal.T @ response
    residuals = response - orthonormal @ coordinates
    total_variance = float(np.mean(residuals**2))
    if total_variance <= 1e-20 * np.var(response):
        raise BayespanelError(
            f"The regressors fit {name!r} exactly, so its error has no variance. "
            "Remove the regressor that gives it away."
        )

    unit_sizes = np.bincount(unit)
    within_freedom = response.size - unit_sizes.size
    within_variance = total_variance
    if has_effect and within_freedom > 0:
        mean_residuals = np.bincount(unit, residuals) / unit_sizes
        deviations = residuals - mean_residuals[unit]
        within_variance = float(np.sum(deviations**2) / within_freedom)
    # A start well inside the range: the search itself goes where the data lead.
    least_variance = total_variance / 25
    sigma_alpha = math.sqrt(max(total_variance - within_variance, least_variance))
    sigma_eps = math.sqrt(max(within_variance, least_variance))

    # GLS subtracts theta_i = 1 - 1 / sqrt(1 + T_i sigma_alpha^2 / sigma_eps^2) of a unit's mean.
    variance_ratio = (sigma_alpha / sigma_eps) ** 2 if has_effect else 0.0
    theta = 1 - 1 / np.sqrt(1 + unit_sizes * variance_ratio)
    unit_starts = np.cumsum(unit_sizes) - unit_sizes
    unit_means = np.add.reduceat(orthonormal, unit_starts) / unit_sizes[:, None]
    whitened = orthonormal - (theta[:, None] * unit_means)[unit]

    inverse = np.linalg.inv(triangle)
    basis = sigma_eps * inverse @ np.linalg.inv(np.linalg.qr(whitened, mode="r"))
    return LinearGuess(Guess(labels, inverse @ coordinates, basis), sigma_alpha, sigma_eps)

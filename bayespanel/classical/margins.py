"""The first of three stages: each latent normal outcome's regression, by marginal likelihood."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayespanel._types import Bools, Floats, Ints
from bayespanel.classical.pooled import PooledModel
from bayespanel.classical.rectangle import LOG_PEAK, log_interval
from bayespanel.classical.separation import find_separation
from bayespanel.exceptions import BayespanelError, listing
from bayespanel.families.limits import class_ends
from bayespanel.families.threshold import Thresholds


@dataclass(frozen=True, eq=False)
class Margin:
    """One outcome in one wave. Its parameters are coefficients, free cuts and any variance."""

    name: str
    # Increasing positions among all units. The other arrays have a row for each.
    units: Ints
    # Of full column rank, with the intercept's column unless the cuts are free.
    matrix: Floats
    names: list[str]
    exact: Bools
    # The value where exact; elsewhere, how many limits or cuts the latent outcome is above.
    score: Floats
    codes: Ints
    # One vector, or one for each row. None stands for n_levels - 1 free cuts.
    limits: Floats | None
    n_levels: int
    # Whether the variance is a parameter, and not one.
    scaled: bool

    @classmethod
    def of(
        cls,
        name: str,
        rule: Thresholds,
        units: Ints,
        matrix: Floats,
        names: list[str],
        score: Floats,
        seen_levels: bool = False,
    ) -> "Margin":
        """The matrix begins with the intercept. With `seen_levels`, others get no cut."""
        exact, codes = rule.classify(score)
        n_levels = rule.n_levels
        first = int(rule.family.ordered)
        if rule.family.ordered and seen_levels:
            levels, codes = np.unique(codes, return_inverse=True)
            n_levels = levels.size
        limits = None if rule.family.ordered else rule.limits
        columns = matrix[:, first:], names[first:]
        return cls(name, units, *columns, exact, score, codes, limits, n_levels, rule.family.scaled)


@dataclass(frozen=True, eq=False)
class MarginFit:
    estimates: Floats
    loglik: float
    sigma: float
    # The standardised error's lower and upper bounds, as two rows. Equal where exact.
    bounds: Floats
    # The error's mean given those bounds.
    residuals: Floats
    # The rest is in whitened coordinates: each row's score, and the derivatives of the bounds, of
    # the estimates and of log(sigma). An exact row's upper bound stands for its value, and its
    # lower one for -log(sigma), which is the other term of its log density.
    scores: Floats
    bound_slopes: Floats
    estimate_slopes: Floats
    log_sigma_slopes: Floats


class _OlsenModel(PooledModel):
    """In coefficients over sigma, cuts and one over sigma, the bounds are linear (Olsen 1978).

    An exact row's upper bound is its error and its lower one is one over sigma, so that the pooled
    model's Newton iteration applies as it is.
    """

    def __init__(self, margin: Margin, n_cuts: int, unit: float) -> None:
        exact = margin.exact
        codes = np.where(margin.exact, 0, margin.codes)
        matrix = margin.matrix
        limits = np.zeros(n_cuts) if margin.limits is None else margin.limits
        below, above = class_ends(limits / unit, codes)
        cuts = np.arange(n_cuts)
        self._exact = exact
        self._weights = np.ones(exact.size)
        self._has_lower = exact | (codes > 0)
        self._has_upper = exact | (codes < limits.shape[-1])
        values = np.where(exact, margin.score / unit, above)
        self._lower = np.column_stack([-matrix, codes[:, None] - 1 == cuts, below])
        self._upper = np.column_stack([-matrix, codes[:, None] == cuts, values])
        self._lower[~self._has_lower] = 0.0
        self._upper[~self._has_upper] = 0.0
        self._lower[exact] = np.eye(self._lower.shape[1])[-1]

    def bounds(self, point: Floats) -> Floats:
        upper = np.where(self._has_upper, self._upper @ point, np.inf)
        lower = np.where(self._has_lower, self._lower @ point, -np.inf)
        return np.stack([np.where(self._exact, upper, lower), upper])

    def _derivatives(self, coefficients: Floats) -> tuple[float, Floats, Floats, tuple]:
        exact = self._exact
        precision = coefficients[-1]
        lower = self._lower @ coefficients
        upper = self._upper @ coefficients
        loglik, by_lower, by_upper = log_interval(*self.bounds(coefficients))
        # A trial step past zero is refused for its value, so its slopes need only be finite.
        log_precision, sigma = (np.log(precision), 1 / precision) if precision > 0 else (-np.inf, 0)
        loglik[exact] = LOG_PEAK + log_precision - upper[exact] ** 2 / 2
        by_lower[exact] = sigma
        by_upper[exact] = -upper[exact]
        curvature = (
            np.where(exact, by_lower**2, by_lower * (lower + by_lower)),
            np.where(exact, 1.0, by_upper * (upper + by_upper)),
            by_lower * np.where(exact, 0.0, by_upper),
        )
        return float(loglik.sum()), by_lower, by_upper, curvature

    def maximise(self, margin: Margin, start: Floats) -> tuple[Floats, Floats]:
        """The maximum, and a root of the inverse of the information there."""
        free = np.append(np.ones(start.size - 1, dtype=bool), margin.scaled)
        point, basis, converged = self._newton(start, free)
        if converged and point[-1] > 0:
            return point, basis
        _, by_lower, by_upper, _ = self._derivatives(point)
        low = self._has_lower & ~self._exact
        high = self._has_upper
        distances = np.vstack([-self._lower[low], self._upper[high]])[:, free]
        # An exact row's error must stay as it is.
        pressure = np.concatenate([-by_lower[low], np.where(self._exact, 1.0, by_upper)[high]])
        found = find_separation(distances, pressure < 1e-5) if np.any(pressure < 1e-5) else None
        if found is None or (margin.scaled and found.infinite[-1]):
            raise _no_maximum(margin)
        columns = [name for name, bad in zip(margin.names, found.infinite, strict=False) if bad]
        raise BayespanelError(
            f"Some values of {margin.name} are predicted perfectly by {listing(columns)}, so there "
            "is no finite estimate. Drop or coarsen that regressor, or leave out this wave."
        )

    def whitened(self, point: Floats, basis: Floats) -> tuple[float, Floats, Floats, Floats]:
        """The log-likelihood, and `MarginFit`'s residuals, scores and slopes of the bounds."""
        loglik, by_lower, by_upper, _ = self._derivatives(point)
        slopes = np.stack([self._lower @ basis, self._upper @ basis])
        scores = by_lower[:, None] * slopes[0] + by_upper[:, None] * slopes[1]
        slopes[0, self._exact] /= point[-1]
        return loglik, -by_upper - by_lower * ~self._exact, scores, slopes


def _no_maximum(margin: Margin) -> BayespanelError:
    return BayespanelError(
        f"The likelihood of {margin.name} has no maximum: its {margin.units.size:,} values leave "
        "no spread around the regression to estimate. Use fewer regressors, treat the outcome as "
        "binary or ordered, or leave out this wave."
    )


def _require_variation(margin: Margin, n_cuts: int) -> None:
    codes = margin.codes[~margin.exact]
    values = margin.score[margin.exact]
    if np.unique(codes).size + np.unique(values).size < 2:
        raise BayespanelError(
            f"{margin.name} does not vary among its {margin.units.size:,} units. "
            "Leave out this wave or this outcome."
        )
    if n_cuts and (unseen := np.setdiff1d(np.arange(n_cuts + 1), codes)).size:
        raise BayespanelError(
            f"No unit has level {listing(unseen)} (counting from 0) of {margin.name}, so its cuts "
            "cannot be estimated. Merge that level with a neighbour, or leave out this wave."
        )


def _start(margin: Margin, n_cuts: int) -> tuple[Floats, float]:
    """A first point, and the unit of the outcome in which sigma is one there."""
    if not margin.scaled:
        shares = np.cumsum(np.bincount(margin.codes[~margin.exact]))[:n_cuts] / margin.units.size
        return np.concatenate([np.zeros(margin.matrix.shape[1]), special.ndtri(shares), [1]]), 1.0
    values = margin.score.astype(float)
    if not margin.exact.all():
        if margin.limits is None:
            raise BayespanelError(f"{margin.name} cannot have both free cuts and a free variance.")
        values[~margin.exact] = np.mean(class_ends(margin.limits, margin.codes), 0)[~margin.exact]
    axes, triangle = np.linalg.qr(margin.matrix)
    unit = float(np.sqrt(np.mean((values - axes @ (values @ axes)) ** 2)))
    if unit <= 1e-12 * np.abs(values).max():
        raise _no_maximum(margin)
    return np.append(np.linalg.solve(triangle, values @ axes) / unit, 1), unit


def fit_margin(margin: Margin) -> MarginFit:
    n_cuts = max(margin.n_levels - 1, 0) if margin.limits is None else 0
    _require_variation(margin, n_cuts)
    start, unit = _start(margin, n_cuts)
    model = _OlsenModel(margin, n_cuts, unit)
    point, basis = model.maximise(margin, start)
    loglik, residuals, scores, bound_slopes = model.whitened(point, basis)

    sigma = unit / point[-1]
    by_log_sigma = -basis[-1] / point[-1]
    estimates = sigma * point[:-1]
    slopes = sigma * (basis + np.outer(point, by_log_sigma))[:-1]
    if margin.scaled:
        estimates = np.append(estimates, sigma**2)
        slopes = np.vstack([slopes, 2 * sigma**2 * by_log_sigma])
    loglik -= margin.exact.sum() * np.log(unit)
    return MarginFit(
        estimates,
        float(loglik),
        float(sigma),
        model.bounds(point),
        residuals,
        scores,
        bound_slopes,
        slopes,
        by_log_sigma,
    )

"""The conditional logit as a plain regression: for starting values, and to find separation."""

from collections.abc import Mapping

import numpy as np

from bayespanel._types import Bools, Floats, Ints
from bayespanel.classical.pooled import PooledFit
from bayespanel.classical.separation import Separation, find_separation
from bayespanel.kernels.conditional import conditional_loglik

_MOST_STEPS = 200
_MOST_HALVINGS = 40
# The squared distance from the maximum, in standard errors, at which the search ends.
_CLOSE = 1e-10
# A row whose other outcome is less probable than this may be predicted perfectly.
_SUSPECT = 1e-5
# The log odds by which a stand-in for infinity decides a row.
_CERTAIN = 30.0


def within_units(values: Floats, starts: Ints) -> Floats:
    """Columns less their unit's means. One that is constant in a unit is exactly 0 there."""
    sizes = np.diff(starts)
    changes = values - np.repeat(values[starts[:-1]], sizes, axis=0)
    means = np.add.reduceat(changes, starts[:-1]) / sizes[:, None]
    return np.asarray(changes - np.repeat(means, sizes, axis=0))


class ConditionalRegression:
    """Every unit has both outcomes, and the columns have full rank within units."""

    def __init__(self, matrix: Floats, outcome: Floats, starts: Ints, offset: Floats) -> None:
        self._matrix = within_units(matrix, starts)
        self._outcome = outcome
        self._starts = starts
        self._offset = offset
        self._unit = np.repeat(np.arange(starts.size - 1), np.diff(starts))

    def fit(self, fixed: Mapping[int, float], *, shrunk: bool = False) -> PooledFit:
        """Perfect predictors are held at a large value, unless the estimates are `shrunk`."""
        start = np.zeros(self._matrix.shape[1])
        start[list(fixed)] = list(fixed.values())
        free = np.ones(start.size, dtype=bool)
        free[list(fixed)] = False
        infinite = np.zeros(start.size, dtype=bool)
        # The search begins where the free columns cancel as much of the rest as they can.
        given = within_units(self._index(start)[:, None], self._starts)[:, 0]
        start[free] = -np.linalg.lstsq(self._matrix[:, free], given)[0]

        coefficients, basis = self._newton(start, free, shrunk)
        separation = None if shrunk or not free.any() else self._separation(coefficients, free)
        if separation is None:
            return PooledFit(coefficients, basis, infinite, 0)
        start[free] += _CERTAIN * separation.direction
        infinite[free] = separation.infinite
        free[np.flatnonzero(free)[separation.held]] = False
        coefficients, basis = self._newton(start, free, shrunk)
        return PooledFit(coefficients, basis, infinite, int(separation.decided.sum()))

    def _index(self, coefficients: Floats) -> Floats:
        return self._matrix @ coefficients + self._offset

    def _evaluate(self, coefficients: Floats) -> tuple[float, Floats]:
        """The log-likelihood, and each row's residual."""
        units, residuals = conditional_loglik(
            self._index(coefficients), self._outcome, self._starts
        )
        return float(units.sum()), residuals

    def _newton(self, start: Floats, free: Bools, shrunk: bool) -> tuple[Floats, Floats]:
        """The maximum, and a square root of its rough covariance."""
        n_free = int(free.sum())
        if not n_free:
            return start, np.empty((start.size, 0))
        # Along these axes the columns are uncorrelated, with a variance of 1.
        axes = np.zeros((start.size, n_free))
        triangle = np.linalg.qr(self._matrix[:, free] / np.sqrt(self._unit.size), mode="r")
        axes[free] = np.linalg.inv(triangle)
        columns = self._matrix @ axes
        # The precision of a weak normal prior along each axis.
        ridge = 0.05 if shrunk else 0.0

        point = np.zeros(n_free)
        value, residuals = self._evaluate(start)
        for _ in range(_MOST_STEPS):
            information = self._rough_information(columns, residuals) + ridge * np.eye(n_free)
            strengths, directions = np.linalg.eigh(information)
            root = directions / np.sqrt(strengths.clip(1e-15 * max(strengths.max(), 1.0)))
            gradient = root.T @ (residuals @ columns - ridge * point)
            if gradient @ gradient < _CLOSE:
                break
            step = root @ gradient
            for _ in range(_MOST_HALVINGS):
                trial = point + step
                height, trial_residuals = self._evaluate(start + axes @ trial)
                height -= ridge * float(trial @ trial) / 2
                if height >= value - 1e-13 * abs(value):
                    break
                step = step / 2
            else:
                break
            point, value, residuals = trial, height, trial_residuals
        return start + axes @ point, axes @ root

    def _rough_information(self, columns: Floats, residuals: Floats) -> Floats:
        """From each outcome's variance given the count. It is exact for two waves."""
        firsts = self._starts[:-1]
        variances = np.abs(residuals) * (1 - np.abs(residuals))
        variances = variances.clip(1e-100)
        shares = variances / np.add.reduceat(variances, firsts)[self._unit]
        centred = columns - np.add.reduceat(columns * shares[:, None], firsts)[self._unit]
        # Centring loses this much of the variation, which is at most a half.
        lost = np.add.reduceat(shares**2, firsts).clip(max=0.5)
        return np.asarray((centred.T * (variances / (1 - lost)[self._unit])) @ centred)

    def _separation(self, coefficients: Floats, free: Bools) -> Separation | None:
        """A direction that ranks no unit's non-event above one of its events.

        The rows that stay in doubt must tie along it, so a unit's other rows are measured from one
        of those. In a unit without any, each event is measured from each non-event. The result's
        `decided` is by row.
        """
        is_suspect = np.abs(self._evaluate(coefficients)[1]) < _SUSPECT
        if not is_suspect.any():
            return None
        in_doubt = np.flatnonzero(~is_suspect)
        reference = np.full(self._starts.size - 1, -1)
        reference[self._unit[in_doubt]] = in_doubt
        measured = np.flatnonzero(reference[self._unit] >= 0)
        pairs = [np.array([measured, reference[self._unit[measured]]])]
        for unit in np.flatnonzero(reference < 0):
            own = np.arange(self._starts[unit], self._starts[unit + 1])
            is_event = self._outcome[own] == 1
            pairs.append(np.reshape(np.meshgrid(own[is_event], own[~is_event]), (2, -1)))
        rows, others = np.hstack(pairs)

        matrix = self._matrix[:, free]
        margins = (2 * self._outcome[rows, None] - 1) * (matrix[rows] - matrix[others])
        found = find_separation(margins, is_suspect[rows])
        if found is None:
            return None
        is_certain = is_suspect.copy()
        is_certain[rows[~found.decided]] = False
        is_certain[others[~found.decided]] = False
        return Separation(found.direction, is_certain, found.infinite, found.held)

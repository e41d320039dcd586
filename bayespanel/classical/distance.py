"""The third of three stages: the parameters whose implied values are nearest to some estimates."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayespanel._types import Floats, Ints
from bayespanel.exceptions import BayespanelError, unknown_name

# A finite difference aims to move the implied values by this many standard errors.
_NUDGE = 1e-4
# Singular values of a Jacobian with unit columns that are below this count as zero.
_DEFICIENT = 1e-6
_MOST_STEPS = 300


@dataclass(frozen=True, eq=False)
class Distance:
    point: Floats
    # The covariance is `spread @ spread.T`. The rows of unidentified parameters are NaN.
    spread: Floats
    distance: float
    # Has the mean and variance of a chi-square with df, which counts the Jacobian's rank.
    statistic: float
    df: int
    converged: bool
    unidentified: Ints
    weights: str
    # Orthonormal directions in which the model can move the weighted values, and the covariance
    # of the weighted estimates along them.
    tangent: Floats
    tangent_covariance: Floats


class _Misfit:
    """The weighted gap between implied values and estimates, and its finite differences."""

    def __init__(
        self, implied: Callable[[Floats], Floats], target: Floats, weigh: Callable, start: Floats
    ) -> None:
        self._implied = implied
        self._target = target
        self._weigh = weigh
        self.first = self(start)
        if not np.isfinite(self.first).all():
            raise BayespanelError("The model is impossible at its starting values. Choose others.")
        self.steps = np.array([self._calibrate(start, k) for k in range(start.size)])
        self._first_steps = self.steps

    def __call__(self, point: Floats) -> Floats:
        return self._weigh(self._gap(point))

    def _gap(self, point: Floats) -> Floats:
        try:
            return self._implied(point) - self._target
        except OverflowError:
            return np.full(self._target.size, np.nan)

    def _calibrate(self, point: Floats, k: int) -> float:
        """A step that suits parameter k, whose size says little about its scale."""
        axis = np.arange(point.size) == k
        step = usual = 1e-6 * (abs(point[k]) or 1.0)
        for _ in range(8):
            size = np.linalg.norm(self(point + step * axis) - self.first)
            if not np.isfinite(size):
                size = np.linalg.norm(self(point - step * axis) - self.first)
            if 1e-4 < size / _NUDGE < 1e2:
                return float(step * _NUDGE / size)
            step *= np.clip(_NUDGE / size, 1e-4, 1e4) if np.isfinite(size) else 1e-3
        return float(usual)

    def jacobian(self, point: Floats, central: bool) -> tuple[Floats, Floats]:
        """And, if central, the curvature in each parameter that the Jacobian does not show."""
        here = self._gap(point)
        columns, seconds = np.zeros((2, point.size, here.size))
        for k, step in enumerate(self.steps):
            slopes: list[Floats] = []
            # Beside an impossible point, the other side serves alone.
            for sign in 1, -1:
                moved = point.copy()
                moved[k] += sign * max(step, 4 * np.spacing(abs(point[k])))
                if central or not slopes:
                    slope = (self._gap(moved) - here) / (moved[k] - point[k])
                    slopes += [slope] if np.isfinite(slope).all() else []
            if slopes:
                columns[k] = sum(slopes) / len(slopes)
                seconds[k] = (slopes[0] - slopes[-1]) / step
        jacobian = self._weigh(columns.T)
        sizes = np.linalg.norm(jacobian, axis=0)
        # A change that is lost in rounding shows that the parameter has no effect here.
        longest = np.maximum(self._first_steps, 1e-4 * np.maximum(np.abs(point), 1))
        jacobian[:, sizes * longest < 1e-6 * _NUDGE] = 0.0
        self.steps = np.minimum(_NUDGE / sizes, longest)
        return jacobian, self._weigh(here) @ self._weigh(seconds.T)


def _decompose(jacobian: Floats, scale: Floats) -> tuple[Floats, Floats, Floats]:
    """The singular vectors and values that count, after dividing the columns by `scale`."""
    left, values, right = np.linalg.svd(
        jacobian / np.where(scale > 0, scale, 1), full_matrices=False
    )
    kept = values > _DEFICIENT
    return left[:, kept], values[kept], right[kept].T


def _descend(misfit: _Misfit, point: Floats) -> tuple[Floats, Floats, Floats, bool]:
    """Levenberg and Marquardt's method. Gives the point, its gap and Jacobian, and success."""
    gap = misfit.first
    damping = 1e-6
    central = False
    scale = np.zeros(point.size)
    before = (point, gap, scale)
    gain = 0.0
    stalled_at = np.inf
    for _ in range(_MOST_STEPS):
        jacobian, bends = misfit.jacobian(point, central)
        # At a bound such as a standard deviation of zero, that curvature is all there is.
        bends = np.where(bends > np.sum(jacobian**2, axis=0), bends, 0.0)
        stacked = np.vstack([jacobian, np.diag(np.sqrt(bends))])
        sizes = np.linalg.norm(stacked, axis=0)
        if gain > 1e-4 and (faded := sizes < before[2] / 1000).any():
            # A log variance that is thrown far down could never return, so take a shorter step.
            point = before[0]
            gap = before[1]
            gain = 0.0
            scale = np.where(faded, 10, 1) * scale
            damping = max(4 * damping, 1e-3)
            continue
        # A parameter is damped in proportion to its scale, which remembers earlier trouble.
        before = (point, gap, sizes)
        scale = np.maximum(scale / 2, sizes)
        gain = 0.0
        while damping < 1e12:
            left, values, right = _decompose(stacked, scale)
            pull = gap @ left[: gap.size]
            if pull @ pull < 1e-10:
                break
            step = right @ (pull * values / (values**2 + damping))
            step /= np.where(sizes > 0, scale, np.inf)
            new = misfit(point - step)
            if (change := float((gap - new) @ (gap + new))) > 0:
                expected = pull**2 @ (1 - (damping / (values**2 + damping)) ** 2)
                damping *= 0.1 if change > 0.75 * expected else 3 if change < expected / 4 else 1
                point = point - step
                gap = new
                gain = change
                break
            damping = max(5 * damping, 1e-12)
            if not np.isfinite(new).all():
                # Restrain the parameters that are to blame, so that the others can go on.
                possible = [np.isfinite(misfit(point - move)).all() for move in np.diag(step)]
                scale = np.where(possible, 1, 4) * scale
        if central and gain < 1e-9:
            # A stall need not be a minimum. If it is not, forget the restraints and go on.
            pull = gap @ _decompose(stacked, sizes)[0][: gap.size]
            if (converged := bool(pull @ pull < 1e-4)) or gap @ gap > stalled_at - 1e-6:
                return point, gap, jacobian, converged
            stalled_at = float(gap @ gap)
            scale = sizes
            damping = 1e-6
        if not central and (gain < 1e-4 or damping > 1):
            central = True
            damping = min(damping, 1.0)
    return point, gap, misfit.jacobian(point, True)[0], False


def _matched(distance: float, covariance: Floats, df: int) -> float:
    """Scale and shift the squared length of a normal vector to a chi-square's mean and variance."""
    if df == 0:
        return distance
    return float(df + (distance - np.trace(covariance)) * np.sqrt(df / np.sum(covariance**2)))


def _whitener(correlation: Floats, n_units: int) -> Floats:
    strengths, directions = np.linalg.eigh(correlation)
    if n_units <= len(correlation) or strengths[0] < 1e-12 * strengths[-1]:
        raise BayespanelError(
            f"The covariance of the {len(correlation):,} unrestricted estimates is singular with "
            f'these {n_units:,} units, so it cannot weight them. Use weights="diagonal", or fewer '
            "waves or regressors."
        )
    return (directions / np.sqrt(strengths)).T


def minimum_distance(
    target: Floats,
    influence: Floats,
    implied: Callable[[Floats], Floats],
    start: Floats,
    weights: str = "full",
    normal_theory: Callable[[], Floats] | None = None,
) -> Distance:
    """Bring `implied`, which is NaN at impossible points, close to `target`.

    The target's covariance is `influence.T @ influence`. The weights are the inverse of that, of
    its diagonal, or for "gls" of what `normal_theory` returns.
    """
    if weights not in (known := ["full", "diagonal", *(["gls"] if normal_theory else [])]):
        raise unknown_name("weights", weights, known)
    covariance = influence.T @ influence
    errors = np.sqrt(np.diag(covariance))
    if not np.all(errors > 0):
        raise BayespanelError("An unrestricted estimate has no sampling error to weight it by.")
    covariance /= np.outer(errors, errors)
    whitener = _whitener(covariance, len(influence)) / errors if weights == "full" else None
    if normal_theory and weights == "gls":
        root = np.linalg.cholesky(normal_theory() / np.outer(errors, errors))
        whitener = np.linalg.inv(root)
        covariance = whitener @ covariance @ whitener.T
        whitener = whitener / errors

    def weigh(gap: Floats) -> Floats:
        return (gap.T / errors).T if whitener is None else whitener @ gap

    start = np.array(start, dtype=float)
    with np.errstate(all="ignore"):
        point, gap, jacobian, converged = _descend(_Misfit(implied, target, weigh, start), start)
    sizes = np.linalg.norm(jacobian, axis=0)
    tangent, values, right = _decompose(jacobian, sizes)
    unidentified = np.flatnonzero(1 - np.sum(right**2, axis=1) > 1e-8)
    sizes[unidentified] = np.nan
    spread = right / values / sizes[:, None]
    along = np.eye(values.size)
    statistic = distance = float(gap @ gap)
    df = target.size - values.size
    if weights != "full":
        along = tangent.T @ covariance @ tangent
        strengths, directions = np.linalg.eigh(along)
        spread = spread @ (directions * np.sqrt(np.abs(strengths)))
        across = covariance - tangent @ (tangent.T @ covariance)
        statistic = _matched(distance, across - across @ tangent @ tangent.T, df)
    return Distance(
        point, spread, distance, statistic, df, converged, unidentified, weights, tangent, along
    )


def difference(restricted: Distance, wider: Distance) -> tuple[float, int]:
    """The chi-square and df for a model against one that nests it, fitted to the same target."""
    if restricted.weights != wider.weights or len(restricted.tangent) != len(wider.tangent):
        raise BayespanelError("Both models must be fitted to the same estimates and weights.")
    if (df := restricted.df - wider.df) <= 0:
        raise BayespanelError(
            "The restricted model must have fewer identified parameters. Call the test on the "
            "smaller fit, and note that a parameter held at its boundary does not count."
        )
    # The directions that only the wider model can move in carry the difference.
    extra = np.linalg.svd(restricted.tangent.T @ wider.tangent)[2][-df:]
    covariance = extra @ wider.tangent_covariance @ extra.T
    return _matched(restricted.distance - wider.distance, covariance, df), df

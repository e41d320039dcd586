"""Maximising a smooth function whose rough scales are known."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize

from bayespanel._types import Floats
from bayespanel.process_settings import filtering_warnings

# From a point to the value, its gradient, and the units' terms. Impossible points give NaN.
type Objective = Callable[[Floats], tuple[float, Floats, Floats]]

# All in standard errors.
_DIFFERENCE_STEP = 5e-3
_FORWARD_STEP = 1e-5
_CLOSE_ENOUGH = 5e-3
_NEAR_THE_TOP = 0.05
# Forward differences will do if the Hessian's relative error is under this. A standard error's is
# then a twentieth of what an integration rule is allowed.
_FORWARD_TOLERANCE = 1e-3
_MOST_IMPOSSIBLE = 8
# A start this far below a known peak, on a slope that leads towards it, is not followed.
_HOPELESS = 25.0


@dataclass(frozen=True, eq=False)
class Optimum:
    """Along the columns of `basis` the Hessian is minus the identity, if it is `concave`."""

    point: Floats
    value: float
    basis: Floats
    # The derivatives of the units' terms along the basis.
    scores: Floats
    concave: bool
    # The length of a Newton step from here, in standard errors.
    distance: float

    @property
    def converged(self) -> bool:
        return self.concave and self.distance < _CLOSE_ENOUGH


class _Trail:
    """The costs that a search is told. Near the top they are the integral of the slopes.

    Where a rule's nodes adapt, its value and its gradient each have a small error of their own. A
    line search would spend dozens of evaluations on their disagreement.
    """

    def __init__(self) -> None:
        self._true_costs: dict[bytes, float] = {}
        self._last: tuple[Floats, Floats] | None = None
        self._told = 0.0

    def cost_at(self, step: Floats, cost: float, slope: Floats) -> float:
        told = cost
        if self._last is not None:
            last_step, last_slope = self._last
            move = step - last_step
            if np.abs([move, slope, last_slope]).max() < _NEAR_THE_TOP:
                told = self._told + float((slope + last_slope) @ move) / 2
        self._true_costs[step.tobytes()] = cost
        self._last = step.copy(), slope
        self._told = told
        return told

    def true_cost(self, step: Floats, told: float) -> float:
        return self._true_costs.get(step.tobytes(), told)


def climb(
    objective: Objective, start: Floats, basis: Floats, tolerance: float = 1e-5
) -> tuple[Floats, float]:
    """BFGS in the coordinates of the basis. Returns the point and its value."""
    at_start = objective(start)
    impossible = 0
    if not math.isfinite(origin := at_start[0]) or not basis.size:
        return start, origin

    trail = _Trail()

    def cost(step: Floats) -> tuple[float, Floats]:
        nonlocal impossible
        value, gradient, _ = objective(start + basis @ step) if step.any() else at_start
        if math.isfinite(value) and np.isfinite(gradient).all():
            slope = -gradient @ basis
            return trail.cost_at(step, origin - value, slope), slope
        impossible += 1
        # A bowl above the starting value sends the line search back.
        return 1.0 + float(step @ step), 2 * step

    def stop_at_a_wall(_: Floats) -> None:
        if impossible > _MOST_IMPOSSIBLE:
            raise StopIteration

    # Rounding in the value hides any smaller gradient.
    tolerance = max(tolerance, math.sqrt(1e-13 * abs(origin)))
    # `polish` judges convergence, so a failed line search is no news.
    with filtering_warnings(".*line search"):
        found = optimize.minimize(
            cost,
            np.zeros(basis.shape[1]),
            jac=True,
            method="BFGS",
            callback=stop_at_a_wall,
            options={"gtol": tolerance, "maxiter": 100 + 5 * basis.shape[1]},
        )
    return start + basis @ found.x, origin - trail.true_cost(found.x, float(found.fun))


def climb_without_gradient(objective: Objective, guide: Optimum) -> Optimum:
    """For a rough function: a trust-region search in the coordinates of a smooth one's optimum."""

    def cost(step: Floats) -> float:
        return guide.value - objective(guide.point + guide.basis @ step)[0]

    size = guide.basis.shape[1]
    options = {"initial_tr_radius": 3.0, "final_tr_radius": 0.05, "maxfev": 100 * (size + 1)}
    found = optimize.minimize(cost, np.zeros(size), method="COBYQA", options=options)
    point = guide.point + guide.basis @ found.x
    distance = 0.0 if found.success else math.inf
    return replace(guide, point=point, value=guide.value - float(found.fun), distance=distance)


def find_peaks(
    objective: Objective, start: Floats, basis: Floats, pivot: int | None, variants: list[Floats]
) -> list[tuple[Floats, float]]:
    """Local maxima and their values, best first, from starts that differ in any pivot."""
    if not variants:
        return [climb(objective, start, basis)]
    found: list[tuple[Floats, float]] = []
    for variant in variants:
        if pivot is None:
            found.append(climb(objective, variant, basis))
            continue
        # The others settle first, or the pivot would be pulled into the basin that suits them.
        settled, value = climb(objective, variant, holding(basis, [pivot]), 0.5)
        higher = [peak[pivot] for peak, height in found if height > value + _HOPELESS]
        if not higher or objective(settled)[1][pivot] * (higher[0] - settled[pivot]) <= 0:
            found.append(climb(objective, settled, basis))
    found.sort(key=lambda peak: -peak[1] if math.isfinite(peak[1]) else math.inf)
    return found[:1] + [peak for peak in found[1:] if peak[1] < found[0][1] - 1e-3]


def polish(
    objective: Objective, point: Floats, basis: Floats, rough: bool = False, costly: bool = False
) -> Optimum:
    """Measure the Hessian; while the point or the basis is poor, climb on with the better basis.

    A `rough` Hessian is by forward differences, which take half the work and are good enough for
    whitening. For a `costly` objective they are tried too, and kept if they prove accurate.
    """
    for attempts_left in range(3, -1, -1):
        value, gradient, units = objective(point)
        at_point = (gradient, units) if rough else None
        forward = _checked_forward(objective, point, basis, gradient, units) if costly else None
        curvature, scores = forward or differences(objective, point, basis, units.size, at_point)
        found, strengths = _whitened(point, value, gradient, basis, curvature, scores)
        if strengths is None:
            break
        basis = found.basis
        well_scaled = all((strengths > 1e-3) & (strengths < 1e2))
        flat = any(np.abs(strengths) < 1e-7)
        if (found.converged and well_scaled) or flat or not attempts_left:
            break
        # A saddle has no slope to follow, so step off it.
        point = climb(objective, point + 0.1 * basis @ (strengths < 0), basis)[0]
    return found


def sketch(objective: Objective, point: Floats, basis: Floats) -> Optimum:
    """A rough Hessian, measured once: enough to guide a search under a finer rule."""
    value, gradient, units = objective(point)
    curvature, scores = differences(objective, point, basis, units.size, (gradient, units))
    return _whitened(point, value, gradient, basis, curvature, scores)[0]


def _whitened(
    point: Floats, value: float, gradient: Floats, basis: Floats, curvature: Floats, scores: Floats
) -> tuple[Optimum, Floats | None]:
    """The point with a basis that suits its curvature, whose eigenvalues follow if it is finite."""
    if not (np.isfinite(curvature).all() and np.isfinite(gradient).all()):
        return Optimum(point, value, basis, scores, False, math.inf), None
    strengths, directions = np.linalg.eigh(curvature)
    rotation = directions / np.sqrt(np.maximum(np.abs(strengths), 1e-8))
    basis = basis @ rotation
    distance = float(np.linalg.norm(gradient @ basis))
    return Optimum(point, value, basis, scores @ rotation, all(strengths > 0), distance), strengths


def _checked_forward(
    objective: Objective, point: Floats, basis: Floats, gradient: Floats, units: Floats
) -> tuple[Floats, Floats] | None:
    """`differences` by short steps forward, if they predict the gradient a step backward.

    Steps this short need a gradient that is smooth to many digits, which not every rule gives.
    """
    size = basis.shape[1]
    if size < 3:
        return None
    at_point = gradient, units
    curvature, scores = differences(objective, point, basis, units.size, at_point, _FORWARD_STEP)
    if not np.isfinite(curvature).all():
        return None
    strengths, directions = np.linalg.eigh(curvature)
    if strengths[0] <= 0:
        return None
    # In whitened coordinates an error is relative, however poorly the basis is scaled.
    whitening = directions / np.sqrt(strengths)
    direction = whitening.sum(axis=1) / math.sqrt(size)
    _, behind, _ = objective(point - _FORWARD_STEP * basis @ direction)
    miss = (behind - gradient) @ basis / _FORWARD_STEP - curvature @ direction
    # One direction shows about 1 / sqrt(size) of the error.
    error = math.sqrt(size) * float(np.linalg.norm(miss @ whitening))
    return (curvature, scores) if error < _FORWARD_TOLERANCE else None


def differences(
    objective: Objective,
    point: Floats,
    basis: Floats,
    n_units: int,
    at_point: tuple[Floats, Floats] | None = None,
    step: float = _DIFFERENCE_STEP,
) -> tuple[Floats, Floats]:
    """Minus the Hessian, and the units' scores, by central differences along the basis.

    Given the gradient and the units' terms at the point, they are forward differences.
    """
    size = basis.shape[1]
    span = step * (1 if at_point else 2)
    curvature = np.empty((size, size))
    scores = np.empty((n_units, size))
    for column, direction in enumerate(step * basis.T):
        _, ahead, units_ahead = objective(point + direction)
        behind, units_behind = at_point or objective(point - direction)[1:]
        curvature[column] = (behind - ahead) @ basis / span
        scores[:, column] = (units_ahead - units_behind) / span
    return (curvature + curvature.T) / 2, scores


def holding(basis: Floats, positions: list[int]) -> Floats:
    """The part of a basis that leaves these coordinates alone."""
    rows = basis[positions][np.any(basis[positions] != 0, axis=1)]
    if rows.size:
        basis = basis @ linalg.null_space(rows / np.linalg.norm(rows, axis=1, keepdims=True))
    return np.where(np.isin(np.arange(len(basis)), positions)[:, None], 0.0, basis)

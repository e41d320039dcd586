"""The mode of a unit's standard normal effects z given its rows, and the curvature there.

The log density is f(z) = sum_t log P(lower_t < a_t'z + shock_t < upper_t) - z'z / 2, which is
concave. A row that is exact has the density of a normal shock at its upper bound instead. Newton's
method finds the mode, with eight rows at a time.
"""

import math
from typing import NamedTuple

import numpy as np

from bayespanel._types import Floats
from bayespanel.kernels.cholesky import factorise, triangle
from bayespanel.kernels.intervals import lanes_between, log_density_slope
from bayespanel.kernels.jit import compiled, inlined
from bayespanel.kernels.lanes import WIDTH, broadcast, if_less, load, store, total
from bayespanel.kernels.special import log

# A bound that is this far beyond zero and the other bound is as good as infinite.
_FAR = 60.0
# The squared length of the last step, in posterior standard deviations.
_CONVERGED = 1e-14
_MOST_EVALUATIONS = 200


class UnitRows(NamedTuple):
    """One unit's rows, padded with rows that are certain. `loadings` is by effect and row."""

    lower: Floats
    upper: Floats
    exact: Floats
    loadings: Floats


class Peak(NamedTuple):
    """The mode, with `root @ root.T` the inverse curvature, and what each row has there."""

    mode: Floats
    root: Floats
    # The derivatives of each row's log probability by its two bounds.
    by_lower: Floats
    by_upper: Floats
    # Those of the shock's log density at the bounds.
    density_at_lower: Floats
    density_at_upper: Floats
    # For the search alone. The matrices are packed.
    gradient: Floats
    step: Floats
    curvature: Floats
    factor: Floats


@compiled
def empty_unit(n_effects: int, n_rows: int) -> tuple[UnitRows, Peak]:
    """Room for a unit of up to so many rows."""
    size = n_rows + WIDTH
    rows = UnitRows(np.empty(size), np.empty(size), np.empty(size), np.empty((n_effects, size)))
    peak = Peak(
        np.empty(n_effects),
        np.empty((n_effects, n_effects)),
        np.empty(size),
        np.empty(size),
        np.empty(size),
        np.empty(size),
        np.empty(n_effects),
        np.empty(n_effects),
        np.empty(triangle(n_effects)),
        np.empty(triangle(n_effects)),
    )
    return rows, peak


@inlined
def find_peak(rows: UnitRows, n_rows: int, logistic: bool, peak: Peak) -> float:
    """Fill in the peak, and return f there; or NaN if there is none."""
    n_effects = peak.mode.size
    for j in range(n_effects):
        peak.mode[j] = 0.0
        peak.step[j] = 0.0
    best = -math.inf
    for _ in range(_MOST_EVALUATIONS):
        height = _evaluate(rows, n_rows, logistic, peak)
        if not height >= best - 1e-12 * (1 + abs(best)):
            for j in range(n_effects):
                peak.step[j] /= 2
                peak.mode[j] -= peak.step[j]
            continue
        best = height
        if not factorise(peak.curvature, n_effects, peak.factor):
            break
        _invert_factor(peak)
        if _newton_step(peak) < _CONVERGED * (1 + abs(best)):
            return best
        for j in range(n_effects):
            peak.mode[j] += peak.step[j]
    return math.nan


@inlined
def _evaluate(rows: UnitRows, n_rows: int, logistic: bool, peak: Peak) -> float:
    """f at `peak.mode`. Its derivatives, and the rows', are left in the peak."""
    n_effects = peak.mode.size
    stride = rows.lower.size
    height = 0.0
    for j in range(n_effects):
        height -= peak.mode[j] ** 2 / 2
        peak.gradient[j] = -peak.mode[j]
        for k in range(j + 1):
            peak.curvature[triangle(j) + k] = 1.0 if j == k else 0.0

    for first in range(0, n_rows, WIDTH):
        shift = broadcast(0.0)
        for j in range(n_effects):
            shift += load(rows.loadings, j * stride + first) * peak.mode[j]
        low = load(rows.lower, first) - shift
        error = load(rows.upper, first) - shift
        floor = if_less(error, 0.0, error, 0.0) - _FAR
        low = if_less(low, floor, floor, low)
        ceiling = if_less(low, 0.0, 0.0, low) + _FAR
        high = if_less(error, ceiling, error, ceiling)
        mantissa, decay, by_lower, by_upper = lanes_between(low, high, high - low, logistic)
        at_lower = log_density_slope(low, logistic)
        at_upper = log_density_slope(high, logistic)
        slope = by_lower + by_upper
        bend = slope * slope - by_lower * at_lower - by_upper * at_upper

        exact = load(rows.exact, first)
        height += total(if_less(exact, 0.5, log(mantissa) - decay, -0.5 * error * error))
        slope = if_less(exact, 0.5, slope, -error)
        # Rounding can make it negative far out in a logistic tail.
        bend = if_less(exact, 0.5, if_less(bend, 0.0, 0.0, bend), 1.0)
        store(peak.by_lower, first, by_lower)
        store(peak.by_upper, first, if_less(exact, 0.5, by_upper, slope))
        store(peak.density_at_lower, first, at_lower)
        store(peak.density_at_upper, first, at_upper)
        for j in range(n_effects):
            loading = load(rows.loadings, j * stride + first)
            peak.gradient[j] -= total(slope * loading)
            for k in range(j + 1):
                other = load(rows.loadings, k * stride + first)
                peak.curvature[triangle(j) + k] += total(bend * loading * other)
    return height


@inlined
def _invert_factor(peak: Peak) -> None:
    """The root is the transposed inverse of the curvature's Cholesky factor."""
    size = peak.mode.size
    for j in range(size):
        for i in range(size):
            rest = 1.0 if i == j else 0.0
            for k in range(j, i):
                rest -= peak.factor[triangle(i) + k] * peak.root[j, k]
            peak.root[j, i] = rest / peak.factor[triangle(i) + i]


@inlined
def _newton_step(peak: Peak) -> float:
    """Write the step, and return its squared length in posterior standard deviations."""
    size = peak.mode.size
    for j in range(size):
        peak.step[j] = 0.0
    length = 0.0
    for k in range(size):
        whitened = 0.0
        for j in range(k + 1):
            whitened += peak.root[j, k] * peak.gradient[j]
        length += whitened * whitened
        for j in range(k + 1):
            peak.step[j] += peak.root[j, k] * whitened
    return length

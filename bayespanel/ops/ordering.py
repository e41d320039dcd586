"""The order in which GHK takes a unit's rows. It changes the error, not the integral."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from bayespanel._types import Bools, Floats, Ints, Tensor
from bayespanel.kernels.special import NORMAL_PEAK
from bayespanel.ops.compiling import interpreted


def chosen_order(order: Ints, inputs: Sequence[Tensor], starts: Ints, exact: Bools) -> Ints:
    """A better `order`, from GHK's inputs in that one at fixed values. `exact` is not ordered.

    It is chosen once: an order that followed the parameters would make the likelihood jump.
    """
    lower, upper, packed = interpreted([], inputs)()
    return order[least_likely_first(lower, upper, packed, starts, exact[order])]


def least_likely_first(
    lower: Floats, upper: Floats, covariance: Floats, starts: Ints, exact: Bools
) -> Ints:
    """A permutation within units of the rows, which are given as `GHKOp` takes them.

    Exact rows lead. Each later place goes to the row whose interval is least likely, given that the
    rows before it are at their truncated means: the ordering of Genz and Bretz.
    """
    order = np.arange(lower.size)
    sizes = np.diff(starts)
    triangles = sizes * (sizes + 1) // 2
    packed_starts = np.cumsum(triangles) - triangles
    for size in np.unique(sizes[sizes > 1]):
        units = np.flatnonzero(sizes == size)
        own = np.arange(size)
        rows = starts[units, None] + own
        later = np.maximum.outer(own, own)
        square = later * (later + 1) // 2 + np.minimum.outer(own, own)
        matrices = covariance[packed_starts[units, None, None] + square]
        # Impossible values give a poor order, but still an order.
        with np.errstate(all="ignore"):
            order[rows] = rows[:, :1] + _pivots(lower[rows], upper[rows], matrices, exact[rows])
    return order


def _pivots(lower: Floats, upper: Floats, covariance: Floats, exact: Bools) -> Ints:
    """A pivoted Cholesky factorisation of units of one size, all at once."""
    units = np.arange(len(lower))
    pivots = np.empty(lower.shape, dtype=np.int64)
    mean = np.zeros(lower.shape)
    variance = covariance.diagonal(axis1=1, axis2=2).copy()
    factor = np.zeros(covariance.shape)
    taken = np.zeros(lower.shape, dtype=bool)
    for step in range(lower.shape[1]):
        scale = np.sqrt(variance)
        low = (lower - mean) / scale
        high = (upper - mean) / scale
        log_mass = _log_mass(low, high)
        score = np.select([taken, exact], [np.inf, -np.inf], np.nan_to_num(log_mass))
        # The earliest of the rows that tie, so that rounding does not decide.
        pivots[:, step] = np.argmax(score <= score.min(axis=1, keepdims=True) + 1e-7, axis=1)
        at = units, pivots[:, step]
        edges = NORMAL_PEAK * np.exp(-0.5 * np.square([low[at], high[at]]) - log_mass[at])
        expected = np.where(exact[at], high[at], edges[0] - edges[1])
        explained = np.einsum("ukj,uk->uj", factor[:, :step], factor[units, :step, at[1]])
        factor[:, step] = column = (covariance[at] - explained) / scale[at][:, None]
        mean += column * expected[:, None]
        variance -= column * column
        taken[at] = True
    return pivots


def _log_mass(low: Floats, high: Floats) -> Floats:
    # Mirrored into the lower tail, where nothing cancels.
    far, near = special.log_ndtr([np.minimum(low, -high), np.minimum(high, -low)])
    return near + np.log1p(-np.exp(far - near))

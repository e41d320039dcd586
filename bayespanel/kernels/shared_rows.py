"""Quadrature for units that share rows, as they do where regressors take few values.

Each kind of row is tabulated at the nodes once, and a unit then costs a few multiplications. The
nodes are those of the plain rule.
"""

import math

from bayespanel._types import Floats, Ints
from bayespanel.kernels import lanes
from bayespanel.kernels.intervals import shifted_interval
from bayespanel.kernels.jit import inlined
from bayespanel.kernels.lanes import WIDTH, broadcast, load, store, total
from bayespanel.kernels.special import exp

# A table covers this many standard deviations, with at most so many nodes.
_TABLE_REACH = 7.0
MOST_NODES = 160

# Each row's lower, upper, loading and copies.
type Rows = tuple[Floats, Floats, Floats, Ints]
# The derivatives by the first three.
type Found = tuple[Floats, Floats, Floats]
# A pool; each kind's place in it and number of nodes; the last spacing, its nodes, the part used.
type Tables = tuple[Floats, Ints, Floats]


@inlined
def _tabulate(
    row: tuple[float, float, float], logistic: bool, spacing: float, size: int, table: Floats
) -> None:
    """The row's probability at each node, and then its two slopes."""
    for at in range(0, size, WIDTH):
        z = (lanes.lane_numbers() + (at - size // 2 + 0.5)) * spacing
        mantissa, decay, low_slope, high_slope = shifted_interval(
            row[0], row[1], row[2] * z, logistic
        )
        store(table, at, mantissa * exp(-decay))
        store(table, size + at, low_slope)
        store(table, 2 * size + at, high_slope)


@inlined
def _multiply(weights: Floats, table: Floats, size: int, power: int) -> None:
    """For the powers 1, 2 and 4."""
    for at in range(0, size, WIDTH):
        factor = load(table, at)
        for _ in range(power >> 1):
            factor *= factor
        store(weights, at, load(weights, at) * factor)


@inlined
def _mean_slope(weights: Floats, slopes: Floats, size: int) -> tuple[float, float]:
    """The weighted sum of the slopes, and of them times the nodes' numbers from the middle."""
    plain = broadcast(0.0)
    moment = broadcast(0.0)
    node = lanes.lane_numbers() + (0.5 - size // 2)
    for at in range(0, size, WIDTH):
        term = load(weights, at) * load(slopes, at)
        plain = plain + term
        moment = moment + node * term
        node = node + WIDTH
    return total(plain), total(moment)


@inlined
def from_tables(
    rows: Rows, kinds: Ints, logistic: bool, spacing: float, tables: Tables, found: Found
) -> tuple[float, float]:
    """The log of the sum over the nodes, and the mean of z^2. Derivatives go to `found`.

    NaN for a unit that is too unlikely, or too far out, for the tables.
    """
    lower, upper, loading, copies = rows
    pool, places, state = tables
    if not spacing * MOST_NODES > 2 * _TABLE_REACH:
        return math.nan, math.nan
    # The pool begins with the nodes' prior weights, and with the unit's own.
    weights = pool[MOST_NODES:]
    if abs(spacing - state[0]) > 1e-12 * spacing:
        state[0], state[1] = spacing, WIDTH * math.ceil(2 * _TABLE_REACH / (WIDTH * spacing))
        for at in range(0, int(state[1]), WIDTH):
            z = (lanes.lane_numbers() + (at - int(state[1]) // 2 + 0.5)) * spacing
            store(pool, at, exp(-0.5 * z * z))
    size = int(state[1])
    for at in range(0, size, WIDTH):
        store(weights, at, load(pool, at))
    for row in range(lower.size):
        if places[kinds[row], 1] != size:
            place = int(state[2])
            if place + 3 * size > pool.size:
                return math.nan, math.nan
            places[kinds[row], 0], places[kinds[row], 1], state[2] = place, size, place + 3 * size
            _tabulate((lower[row], upper[row], loading[row]), logistic, spacing, size, pool[place:])
        place = places[kinds[row], 0]
        for _ in range(copies[row] >> 2):
            _multiply(weights, pool[place:], size, 4)
        if copies[row] & 2:
            _multiply(weights, pool[place:], size, 2)
        if copies[row] & 1:
            _multiply(weights, pool[place:], size, 1)

    mass = broadcast(0.0)
    second_moment = broadcast(0.0)
    centred = lanes.lane_numbers() + (0.5 - size // 2)
    for at in range(0, size, WIDTH):
        weight = load(weights, at)
        node = centred + at
        mass = mass + weight
        second_moment = second_moment + weight * node * node
    whole = total(mass)
    if not whole > max(1e-200, 1e9 * (weights[0] + weights[size - 1])):
        return math.nan, math.nan
    share = 1 / whole
    for row in range(lower.size):
        place = places[kinds[row], 0] + size
        factor = share * copies[row]
        low = high = 0.0, 0.0
        if lower[row] > -math.inf:
            low = _mean_slope(weights, pool[place:], size)
        if upper[row] < math.inf:
            high = _mean_slope(weights, pool[place + size :], size)
        found[0][row], found[1][row] = low[0] * factor, high[0] * factor
        found[2][row] = -(low[1] + high[1]) * factor * spacing
    return math.log(whole), total(second_moment) * share * spacing * spacing

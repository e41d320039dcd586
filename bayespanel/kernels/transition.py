"""The transition of a standard normal AR(1) state between the nodes of a grid.

On an even lattice the weights are the normal density, scaled to sum to one. Where the innovation
is too narrow for the lattice, they blend into three weights with the right mean and variance,
which are exact at a correlation of one. On other nodes they are Heiss's (2006) importance weights.

A grid is (nodes, log weights, spacing, band): a multiple of eight nodes, their log probabilities,
the lattice's spacing or zero, and the longest jump in innovation standard deviations.
"""

import math

import numpy as np

from bayespanel._types import Floats
from bayespanel.kernels import lanes
from bayespanel.kernels.jit import compiled, inlined
from bayespanel.kernels.lanes import WIDTH, Lanes, absolute, broadcast, if_less, load, store
from bayespanel.kernels.special import LOG_NORMAL_PEAK, NORMAL_PEAK, exp

type Grid = tuple[Floats, Floats, float, float]
# A pool of tables, and for each of them its key and where it begins.
type Tables = tuple[Floats, Floats]

# The innovation's variance, in squared spacings, over which the three weights give way.
_BLEND_FROM = 0.5
BLEND_TO = 0.75
_MOST_TABLES = 32
_TAU = 2 * math.pi
_COSINE = tuple((-1) ** k * _TAU ** (2 * k) / math.factorial(2 * k) for k in range(10))
_COSINE_SLOPE = tuple(2 * k * term for k, term in enumerate(_COSINE))[1:]


@compiled
def aligned(size: int) -> Floats:
    """An empty array whose lanes do not straddle cache lines."""
    array = np.empty(size + WIDTH)
    skip = -(np.int64(array.ctypes.data) // 8) % WIDTH
    return array[skip : skip + size]


@compiled
def new_tables(largest: int) -> Tables:
    """Room for many small tables, and for at least one of this size."""
    return aligned(max(largest, 1 << 17)), np.zeros((_MOST_TABLES + 1, 4))


@inlined
def fill_lattice(nodes: Floats, log_weights: Floats, spacing: float, offset: float) -> None:
    for at in range(0, nodes.size, WIDTH):
        z = (lanes.lane_numbers() + (at - nodes.size // 2 + offset)) * spacing
        store(nodes, at, z)
        store(log_weights, at, LOG_NORMAL_PEAK + math.log(spacing) - 0.5 * z * z)


@inlined
def table_size(grid: Grid, carry: float) -> int:
    """An upper bound on the size of either table for a correlation."""
    size = grid[0].size
    span = (2 * _longest_jump(grid, carry) + WIDTH + 2) / max(abs(carry), 1e-9)
    return size * (1 + 2 * int(min(span + 1, size)))


@inlined
def _longest_jump(grid: Grid, carry: float) -> float:
    """In nodes."""
    nodes, _, spacing, band = grid
    return max(band * math.sqrt(1 - carry * carry) / spacing, 2.0) if spacing else nodes.size


@inlined
def _on_lattice(grid: Grid, carry: float, source: Lanes, target: Lanes) -> tuple[Lanes, Lanes]:
    """The weights between nodes with these numbers, and their derivatives by the correlation."""
    nodes, _, spacing, _ = grid
    centre = -nodes[0] / spacing
    variance = (1 - carry * carry) / spacing**2
    variance_slope = -2 * carry / spacing**2
    mean_slope = source - centre
    mean = centre + carry * mean_slope
    nearest = lanes.floor(mean + 0.5)
    jump = target - mean
    overshoot = mean - nearest
    share = min(max((variance - _BLEND_FROM) / (BLEND_TO - _BLEND_FROM), 0.0), 1.0)

    normal = normal_slope = broadcast(0.0)
    if share > 0:
        # By Poisson summation the density's sum over the lattice is 1 + ripple * cosine.
        ripple = 2 * math.exp(-0.5 * _TAU**2 * variance)
        square = overshoot * overshoot
        cosine = ripple * lanes.polynomial(_COSINE, square)
        sum_slope = ripple * overshoot * lanes.polynomial(_COSINE_SLOPE, square) * mean_slope
        sum_slope -= (0.5 * _TAU**2 * variance_slope) * cosine
        pull = jump * (1 / variance)
        scale = 1.0 / (1.0 + cosine)
        normal = exp(-0.5 * jump * pull) * scale * (NORMAL_PEAK / math.sqrt(variance))
        normal = if_less(absolute(jump), _longest_jump(grid, carry), normal, 0.0)
        by_variance = (0.5 * variance_slope) * (pull * pull - 1 / variance)
        normal_slope = normal * (pull * mean_slope + by_variance - sum_slope * scale)
    if share == 1:
        return normal, normal_slope

    # Far out, a mean between two nodes needs more variance than the innovation has.
    wanted = variance + overshoot * overshoot
    least = absolute(overshoot)
    moment = if_less(wanted, least, least, wanted)
    least_slope = if_less(overshoot, 0.0, -mean_slope, mean_slope)
    moment_slope = if_less(
        wanted, least, least_slope, variance_slope + 2.0 * overshoot * mean_slope
    )
    side = target - nearest
    beside = if_less(absolute(side), 1.5, 0.5, 0.0)
    three = if_less(absolute(side), 0.5, 1.0 - moment, beside * (moment + side * overshoot))
    three_slope = if_less(
        absolute(side), 0.5, -moment_slope, beside * (moment_slope + side * mean_slope)
    )
    blend = share * share * (3 - 2 * share)
    blend_slope = 6 * share * (1 - share) * variance_slope / (BLEND_TO - _BLEND_FROM)
    slope = three_slope + blend * (normal_slope - three_slope) + blend_slope * (normal - three)
    return three + blend * (normal - three), slope


@inlined
def _by_importance(
    carry: float, source: Lanes, target: Lanes, log_weight: Lanes
) -> tuple[Lanes, Lanes]:
    """weight * f(target | source) / f(target), and its derivative by the correlation."""
    variance = 1 - carry * carry
    jump = target - carry * source
    pull = jump / variance
    weight = exp(log_weight + 0.5 * (target * target - jump * pull)) / math.sqrt(variance)
    return weight, weight * (pull * source - carry * (pull * pull - 1 / variance))


@compiled
def _fill_table(pool: Floats, at: int, grid: Grid, carry: float, backward: bool) -> int:
    """For each block of eight outputs: its first input, their number, and lanes for each input.

    Going backward the outputs are the sources, and each input has weights and then derivatives.
    """
    nodes, log_weights, spacing, _ = grid
    size = nodes.size
    reach = _longest_jump(grid, carry)
    centre = -nodes[0] / spacing if spacing else 0.0
    for block in range(0, size, WIDTH):
        low = 0.0
        high = size - 1.0
        one = block - centre
        other = block + WIDTH - 1 - centre
        if spacing and backward:
            low = centre + min(carry * one, carry * other) - reach
            high = centre + max(carry * one, carry * other) + reach
        elif spacing and abs(carry) > 1e-9:
            one = (one - reach) / carry
            other = (other + reach) / carry
            low = centre + min(one, other)
            high = centre + max(one, other)
        first = math.ceil(max(low, 0.0))
        last = math.floor(min(high, size - 1.0))
        pool[at], pool[at + 1] = first, max(last - first + 1, 0)
        at += WIDTH
        numbers = lanes.lane_numbers() + block
        own = load(nodes, block)
        for node in range(first, last + 1):
            if spacing:
                number = broadcast(float(node))
                source, target = (numbers, number) if backward else (number, numbers)
                weight, slope = _on_lattice(grid, carry, source, target)
            else:
                value = broadcast(nodes[node])
                source, target = (own, value) if backward else (value, own)
                logs = broadcast(log_weights[node]) if backward else load(log_weights, block)
                weight, slope = _by_importance(carry, source, target, logs)
            store(pool, at, weight)
            if backward:
                store(pool, at + WIDTH, slope)
            at += WIDTH + WIDTH * backward
    return at


@inlined
def find_table(tables: Tables, grid: Grid, carry: float, backward: bool) -> int:
    """Where a table begins in the pool. It is made if need be, and may displace all others."""
    pool, keys = tables
    count = int(keys[_MOST_TABLES, 0])
    used = int(keys[_MOST_TABLES, 1])
    size = grid[0].size * (1 if backward else -1)
    for slot in range(count):
        if keys[slot, 0] == carry and keys[slot, 1] == size and keys[slot, 2] == grid[2]:
            return int(keys[slot, 3])
    if count == _MOST_TABLES or used + table_size(grid, carry) > pool.size:
        count = 0
        used = 0
    keys[count, 0], keys[count, 1], keys[count, 2], keys[count, 3] = carry, size, grid[2], used
    keys[_MOST_TABLES, 0] = count + 1
    keys[_MOST_TABLES, 1] = _fill_table(pool, used, grid, carry, backward)
    return used

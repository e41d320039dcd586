"""A normal effect z plus AR(1) shocks, whose sum is seen exactly or in an interval in each row.

Given z the errors are a Markov chain, so they are integrated one row at a time, on the nodes of
`shock_nodes`. Eight values of z share those nodes. With d the nodes' distances from their row's
anchor, d' the row before's, and r the carry, the innovation is

    (d - r d' + offset) + shift,    shift = guide's innovation - net_loading * (z - mean z).

The first part gives a matrix that is the same for all eight, and the rest of the normal density
splits into a factor for d and one for d'. The values of z lie on an even lattice, which is
followed outwards until it has no more mass. A backward pass gives the errors' posterior moments.
The gradient is the mean of the normal density's score, so it is as accurate as the rule.

Unit i owns rows starts[i] to starts[i + 1]. An empty or NaN interval gives its unit NaN, and so
does a carry so near 1 or -1 that the nodes cannot resolve the innovation.
"""

import math
from typing import NamedTuple

import numpy as np

from bayespanel._types import Bools, Floats, Ints
from bayespanel.kernels.jit import compiled, inlined, kernel
from bayespanel.kernels.lanes import (
    WIDTH,
    Lanes,
    absolute,
    broadcast,
    if_less,
    lane,
    lane_numbers,
    largest,
    load,
    store,
    total,
)
from bayespanel.kernels.shock_guide import (
    Chain,
    Guide,
    empty_chain,
    fill_chain,
    sweep_back,
    sweep_forward,
)
from bayespanel.kernels.shock_nodes import choose_rule, reach, write_nodes
from bayespanel.kernels.special import LOG_NORMAL_PEAK, exp, log
from bayespanel.kernels.units import longest_unit

_MOST_NODES = 4096
_MOST_BLOCKS = 400
_MOST_ZOOMS = 40
# At this spacing of z, two blocks cover most of its prior, so a search for the mode does not pay.
_WIDE_SPACING = 0.45
# The mass that is left out always lowers log L, so it is kept this far below the rule's error.
_TAIL_MARGIN = 3.0
# With more nodes than this in the row before, each node is linked to the near ones alone.
_MOST_DENSE = 24
_LARGEST_EXPONENT = 600.0
_TINY = 1e-290
# The columns of a unit's gradient.
_BY_LOWER, _BY_UPPER, _BY_LOADING, _BY_CARRY = range(4)


class _Grid(NamedTuple):
    """A unit's nodes, row after row, behind one that stands for the time before the first."""

    # By row: where its nodes start, its anchor, its rule's scale, and the innovation's offset.
    starts: Ints
    anchors: Floats
    scales: Floats
    offsets: Floats
    nodes: Floats
    log_weights: Floats
    # By node: the first and the end of the nodes that lead to it, and where their links start.
    bands: Ints
    links: Floats
    # By node, in lanes: its own factor, and the messages from earlier and from later rows.
    factors: Floats
    forward: Floats
    backward: Floats
    # Its one element says that a unit needed more room.
    is_full: Bools


@kernel
def shock_loglik(
    rows: tuple[Floats, Floats, Floats, Floats],
    exact: Bools,
    starts: Ints,
    has_effect: bool,
    step: float,
    table: Floats,
) -> tuple[Floats, Floats]:
    """Each unit's log L, and its derivatives by the `rows`: lower, upper, loading and carry.

    An `exact` row has the density of its upper bound. z moves by `step` times the least standard
    deviation that it can have, and the errors' nodes are about as accurate.
    """
    loglik = np.full(starts.size - 1, np.nan)
    gradient = np.full((4, exact.size), np.nan)
    size = longest_unit(starts)
    chain, guide = empty_chain(size)
    room = 32
    grid = _empty_grid(size, room)
    own = np.empty((size, 4))
    for unit in range(loglik.size):
        first = starts[unit]
        n_rows = starts[unit + 1] - first
        if not fill_chain(rows, exact, first, n_rows, chain):
            continue
        while True:
            loglik[unit] = _over_effect(chain, n_rows, has_effect, step, table, guide, grid, own)
            if not grid.is_full[0]:
                break
            room *= 2
            grid = _empty_grid(size, room)
        if math.isfinite(loglik[unit]):
            for row in range(n_rows):
                for column in range(4):
                    gradient[column, first + row] = own[row, column]
    return loglik, gradient


@compiled
def _empty_grid(n_rows: int, room: int) -> _Grid:
    size = (n_rows + 1) * room + WIDTH
    return _Grid(
        np.empty(n_rows + 2, np.int64),
        np.empty(n_rows + 1),
        np.empty(n_rows),
        np.empty(n_rows),
        np.zeros(size),
        np.empty(size),
        np.empty((size, 3), np.int64),
        np.empty(32 * size),
        np.empty(WIDTH * size),
        np.empty(WIDTH * size),
        np.empty(WIDTH * size),
        np.zeros(1, np.bool_),
    )


@inlined
def _over_effect(
    chain: Chain,
    n_rows: int,
    has_effect: bool,
    step: float,
    table: Floats,
    guide: Guide,
    grid: _Grid,
    gradient: Floats,
) -> float:
    """One unit's log L and gradient, from blocks of eight z, up from the mode and then down."""
    # The trapezoid rule's error on a normal curve is exp(-depth).
    depth = min(2 * (math.pi / step) ** 2, 36.0)
    spacing = 0.0
    origin = 0.0
    mode = 0.0
    rough_mass = -math.inf
    log_weight = -math.log(WIDTH)
    if has_effect:
        precision = 1.0
        for row in range(n_rows):
            precision += chain.net_loading[row] ** 2 / chain.noise[row]
        spacing = step / math.sqrt(precision)
        if spacing < _WIDE_SPACING:
            mode, rough_mass = _find_mode(chain, n_rows, spacing, guide)
        # The rule's error is a wave in the mode's place on the lattice. So it averages out over
        # the units, and a quarter step makes it vanish where all modes are at zero.
        origin = spacing * (np.floor(mode / spacing) + 0.75)
        log_weight = math.log(spacing) + LOG_NORMAL_PEAK
    for row in range(n_rows):
        for column in range(4):
            gradient[row, column] = 0.0

    log_mass = -math.inf
    block = 0
    for _ in range(_MOST_BLOCKS):
        z = origin + spacing * (lane_numbers() + WIDTH * block)
        rough = sweep_forward(chain, n_rows, z, guide)
        own_rough_mass, weights = _normalised(rough)
        if not math.isfinite(own_rough_mass):
            return math.nan
        rough_mass = max(rough_mass, own_rough_mass)
        sweep_back(chain, n_rows, z, weights, guide)
        # A block with little of the mass needs few digits.
        own_depth = max(depth - (rough_mass - own_rough_mass), depth / 4)
        centre = total(weights * z)
        if not _lay_out(chain, n_rows, guide, centre, own_depth, table, grid):
            return math.nan
        heights = _forward(chain, n_rows, guide, z - centre, grid) - 0.5 * z * z
        own_mass, weights = _normalised(heights)
        if not math.isfinite(own_mass):
            return math.nan
        log_mass = np.logaddexp(log_mass, own_mass)
        share = math.exp(own_mass - log_mass)
        _backward(chain, n_rows, z, weights, share, grid, gradient)

        if has_effect and _mass_beyond(rough, block >= 0) > rough_mass - depth - _TAIL_MARGIN:
            block += 1 if block >= 0 else -1
        elif has_effect and block >= 0:
            block = -1
        else:
            return log_mass + log_weight
    return math.nan


@inlined
def _normalised(heights: Lanes) -> tuple[float, Lanes]:
    """The log of the exponentials' sum, and their shares of it."""
    top = largest(heights)
    weights = exp(heights - top)
    mass = total(weights)
    return top + math.log(mass), weights * (1 / mass)


@inlined
def _mass_beyond(heights: Lanes, upwards: bool) -> float:
    """A bound on its log, since the log density is concave."""
    edge = lane(heights, WIDTH - 1 if upwards else 0)
    fall = lane(heights, WIDTH - 2 if upwards else 1) - edge
    return edge - math.log(math.expm1(min(fall, 50.0))) if fall > 0 else math.inf


@inlined
def _find_mode(chain: Chain, n_rows: int, spacing: float, guide: Guide) -> tuple[float, float]:
    """Roughly the mode of z, and the highest density that was met."""
    mode = 0.0
    top = -math.inf
    width = 1.0
    for _ in range(_MOST_ZOOMS):
        z = mode + width * (lane_numbers() - (WIDTH - 1) / 2)
        heights = sweep_forward(chain, n_rows, z, guide)
        top = largest(heights)
        best = int(largest(if_less(heights, top, 0.0, lane_numbers())))
        mode = lane(z, best)
        if best == 0 or best == WIDTH - 1:
            width *= 2
            continue
        below = top - lane(heights, best - 1)
        above = top - lane(heights, best + 1)
        mode += width * (below - above) / (2 * (below + above) + _TINY)
        if width < 6 * spacing:
            break
        width /= 4
    return mode, top


@inlined
def _lay_out(
    chain: Chain, n_rows: int, guide: Guide, centre: float, depth: float, table: Floats, grid: _Grid
) -> bool:
    """Place the nodes for values of z around `centre`, and link them. False if they do not fit."""
    grid.starts[0] = 0
    grid.starts[1] = 1
    grid.anchors[0] = 0.0
    n_links = 0
    for row in range(n_rows):
        before = grid.starts[row]
        begin = grid.starts[row + 1]
        rule = choose_rule(chain, guide, row, depth)
        end = begin + (1 if chain.exact[row] else rule.n_nodes * rule.repeats)
        if end - begin > _MOST_NODES:
            return False
        if end + WIDTH > grid.nodes.size:
            grid.is_full[0] = True
            return False
        grid.starts[row + 2] = end
        if chain.exact[row]:
            grid.anchors[row + 1] = chain.upper[row]
            grid.scales[row] = 1.0
            grid.nodes[begin] = 0.0
            grid.log_weights[begin] = 0.0
        else:
            grid.anchors[row + 1] = rule.anchor
            grid.scales[row] = abs(rule.scale)
            write_nodes(rule, table, grid.nodes, grid.log_weights, begin)

        carry = chain.carry[row]
        anchored = grid.anchors[row + 1] - carry * grid.anchors[row]
        grid.offsets[row] = anchored - chain.net_loading[row] * centre - guide.innovation[row]
        steepness = -0.5 / chain.noise[row]
        for node in range(begin, end):
            target = grid.nodes[node] + grid.offsets[row]
            first = before
            last = begin
            if begin - before > _MOST_DENSE and carry != 0:
                # The values of z in a block move the innovation by up to six deviations more.
                band = (reach(depth) + 6) * math.sqrt(chain.noise[row]) / abs(carry)
                first = _bisect(grid.nodes, before, begin, target / carry - band)
                last = _bisect(grid.nodes, first, begin, target / carry + band)
            if n_links + last - first + WIDTH > grid.links.size:
                grid.is_full[0] = True
                return False
            grid.bands[node, 0] = first
            grid.bands[node, 1] = last
            grid.bands[node, 2] = n_links - first
            for chunk in range(first, last, WIDTH):
                miss = target - carry * load(grid.nodes, chunk)
                store(grid.links, n_links - first + chunk, exp(steepness * miss * miss))
            n_links += last - first
    return True


@inlined
def _bisect(nodes: Floats, first: int, last: int, value: float) -> int:
    """The first of these nodes that is not below the value."""
    while first < last:
        middle = (first + last) // 2
        if nodes[middle] < value:
            first = middle + 1
        else:
            last = middle
    return first


@inlined
def _forward(chain: Chain, n_rows: int, guide: Guide, departures: Lanes, grid: _Grid) -> Lanes:
    """The log-likelihood given each z, which departs so far from the centre of the layout."""
    heights = broadcast(n_rows * LOG_NORMAL_PEAK)
    farthest = largest(absolute(departures))
    store(grid.forward, 0, broadcast(1.0))
    for row in range(n_rows):
        begin = grid.starts[row + 1]
        end = grid.starts[row + 2]
        precision = 1 / chain.noise[row]
        onward = chain.carry[row + 1] / chain.noise[row + 1]
        # A node's factor is exp(node * (tilt + tilt_by_z * departures)).
        tilt = onward * guide.innovation[row + 1] - precision * guide.innovation[row]
        tilt_by_z = precision * chain.net_loading[row] - onward * chain.net_loading[row + 1]
        outermost = max(abs(grid.nodes[begin]), abs(grid.nodes[end - 1]))
        if outermost * abs(tilt_by_z) * farthest > _LARGEST_EXPONENT:
            return broadcast(math.nan)
        top = -math.inf
        for node in range(begin, end):
            top = max(top, grid.log_weights[node] + tilt * grid.nodes[node])

        tilts = tilt + tilt_by_z * departures
        mass = broadcast(_TINY)
        for node in range(begin, end):
            arriving = broadcast(0.0)
            at = grid.bands[node, 2]
            for before in range(grid.bands[node, 0], grid.bands[node, 1]):
                arriving += grid.links[at + before] * load(grid.forward, WIDTH * before)
            factor = exp(grid.nodes[node] * tilts + (grid.log_weights[node] - top))
            store(grid.factors, WIDTH * node, factor)
            store(grid.forward, WIDTH * node, factor * arriving)
            mass += factor * arriving
        per_mass = 1.0 / mass
        for node in range(begin, end):
            store(grid.factors, WIDTH * node, load(grid.factors, WIDTH * node) * per_mass)
            store(grid.forward, WIDTH * node, load(grid.forward, WIDTH * node) * per_mass)

        shift = guide.innovation[row] - chain.net_loading[row] * departures
        heights += top - precision * shift * (grid.offsets[row] + 0.5 * shift)
        heights += log(mass * (grid.scales[row] * math.sqrt(precision)))
    return heights


@inlined
def _backward(
    chain: Chain, n_rows: int, z: Lanes, weights: Lanes, share: float, grid: _Grid, gradient: Floats
) -> None:
    """Move the gradient by this share towards the block's, whose z have these weights."""
    mean = broadcast(0.0)
    square = broadcast(0.0)
    for node in range(grid.starts[n_rows], grid.starts[n_rows + 1]):
        store(grid.backward, WIDTH * node, broadcast(1.0))
        part = grid.nodes[node] * load(grid.forward, WIDTH * node)
        mean += part
        square += grid.nodes[node] * part
    # The next row's part of the score of this row's error, alone and times this row's node.
    later_score = broadcast(0.0)
    later_stretch = broadcast(0.0)
    for row in range(n_rows - 1, -1, -1):
        mean_before, square_before, cross = _pass_back(row, grid)
        carry = chain.carry[row]
        precision = 1 / chain.noise[row]
        # The innovation is d - carry d' + level. These are its means: alone, times d, d', itself.
        level = grid.anchors[row + 1] - carry * grid.anchors[row] - chain.net_loading[row] * z
        innovation = mean - carry * mean_before + level
        times_own = square - carry * cross + level * mean
        times_before = cross - carry * square_before + level * mean_before
        squared = times_own - carry * times_before + level * innovation

        score = later_score - precision * innovation
        by_shift = total(weights * score)
        by_lower = by_shift if chain.lower[row] > -math.inf else 0.0
        by_upper = by_shift if chain.upper[row] < math.inf else 0.0
        width = chain.upper[row] - chain.lower[row]
        if width < math.inf:
            # Moving the upper bound stretches the interval about the lower.
            stretch = total(weights * (later_stretch - precision * times_own))
            stretch += (grid.anchors[row + 1] - chain.lower[row]) * by_shift
            by_upper = (stretch + 1) / width
            by_lower = by_shift - by_upper
        by_carry = 0.0
        if row:
            shock_before = grid.anchors[row] - chain.loading[row - 1] * z
            times_shock = times_before + shock_before * innovation
            by_carry = total(weights * (times_shock + carry * (1.0 - precision * squared)))
        gradient[row, _BY_LOWER] += share * (by_lower - gradient[row, _BY_LOWER])
        gradient[row, _BY_UPPER] += share * (by_upper - gradient[row, _BY_UPPER])
        by_loading = -total(weights * z * score)
        gradient[row, _BY_LOADING] += share * (by_loading - gradient[row, _BY_LOADING])
        gradient[row, _BY_CARRY] += share * (precision * by_carry - gradient[row, _BY_CARRY])

        later_score = carry * precision * innovation
        later_stretch = carry * precision * times_before
        mean = mean_before
        square = square_before


@inlined
def _pass_back(row: int, grid: _Grid) -> tuple[Lanes, Lanes, Lanes]:
    """Send the message to the row before. Returns the posterior means of d', d'^2 and d d'."""
    for before in range(grid.starts[row], grid.starts[row + 1]):
        store(grid.backward, WIDTH * before, broadcast(0.0))
    cross = broadcast(0.0)
    for node in range(grid.starts[row + 1], grid.starts[row + 2]):
        leaving = load(grid.factors, WIDTH * node) * load(grid.backward, WIDTH * node)
        arriving = broadcast(0.0)
        at = grid.bands[node, 2]
        for before in range(grid.bands[node, 0], grid.bands[node, 1]):
            link = grid.links[at + before]
            message = load(grid.backward, WIDTH * before)
            store(grid.backward, WIDTH * before, message + link * leaving)
            arriving += link * grid.nodes[before] * load(grid.forward, WIDTH * before)
        cross += grid.nodes[node] * leaving * arriving
    mean = broadcast(0.0)
    square = broadcast(0.0)
    for before in range(grid.starts[row], grid.starts[row + 1]):
        posterior = load(grid.forward, WIDTH * before) * load(grid.backward, WIDTH * before)
        mean += grid.nodes[before] * posterior
        square += grid.nodes[before] ** 2 * posterior
    return mean, square, cross

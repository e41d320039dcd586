"""The probability that one standard normal is in an interval and a correlated one below a bound.

An orthant's probability is its value at correlation zero, plus the integral of the density over the
correlation (Plackett 1954). That integral is taken by Gauss-Legendre in atanh(correlation), where
it stays smooth as the correlation nears one. Where the two terms cancel, the probability is a far
tail, and comes from a Gauss-Laguerre sum of positive terms. So the error is relative everywhere.
"""

import math

import numpy as np
from scipy import special

from bayespanel._types import Floats
from bayespanel.kernels import lanes
from bayespanel.kernels.intervals import normal_below, shifted_interval
from bayespanel.kernels.jit import compiled, inlined
from bayespanel.kernels.lanes import WIDTH, Lanes, broadcast, if_less, store
from bayespanel.kernels.special import LOG_NORMAL_PEAK, exp, log

_MOST_NODES = 64
# The rule with n nodes on (0, 1) begins at position n (n - 1) / 2.
_NODES, _WEIGHTS = np.hstack([special.roots_sh_legendre(n) for n in range(1, _MOST_NODES + 1)])
_LAGUERRE_NODES, _LAGUERRE_WEIGHTS = special.roots_laguerre(12)
_LAGUERRE_WEIGHTS = _LAGUERRE_WEIGHTS * np.exp(_LAGUERRE_NODES)
# The share of the uncorrelated probability below which too many digits have cancelled.
_CANCELLED = 1e-3
_STEEP = 8.0

# The correlation, its atanh's size, a factor on the number of nodes, and `fill_table`'s array.
type Correlation = tuple[float, float, float, Floats]


@compiled
def empty_table() -> Floats:
    return np.empty((_NODES.size, 3))


@compiled
def fill_table(table: Floats, rho: float) -> None:
    """For every rule's nodes: the correlation r, 1 / (1 - r^2), and the weight."""
    reach = math.atanh(abs(rho))
    for at in range(_NODES.size):
        growth = math.cosh(reach * _NODES[at])
        table[at, 0], table[at, 1] = math.tanh(reach * _NODES[at]), growth * growth
        table[at, 2] = _WEIGHTS[at] * reach / (2 * math.pi * growth)


@compiled
def _log_far_tail(h: Lanes, k: Lanes, rho: float) -> Lanes:
    """For a negative rho, where the integrand over the first coordinate is steepest at h."""
    spread = math.sqrt(1 - rho * rho)
    _, first_decay, slope = normal_below((k - rho * h) / spread)
    rate = -h - rho / spread * slope
    # Lanes that are no such tail are not used, but must stay finite.
    width = 0.7 / if_less(rate, 1.0, 1.0, rate)
    decay = first_decay + 0.5 * h * h
    mass = broadcast(0.0)
    for node in range(_LAGUERRE_NODES.size):
        x = h - _LAGUERRE_NODES[node] * width
        mantissa, own_decay, _ = normal_below((k - rho * x) / spread)
        exponent = decay - own_decay - 0.5 * x * x
        mass += _LAGUERRE_WEIGHTS[node] * mantissa * exp(if_less(exponent, 1.0, exponent, 1.0))
    return log(mass * width) - decay + LOG_NORMAL_PEAK


@inlined
def _log_orthant(h: Lanes, k: Lanes, sign: Lanes, correlation: Correlation) -> Lanes:
    """log P(X < h, Y < k), where the correlation is sign * |rho|."""
    rho, reach, fineness, table = correlation
    h_mantissa, h_decay, _ = normal_below(h)
    k_mantissa, k_decay, _ = normal_below(k)
    apart = h_decay + k_decay
    cross = sign * h * k
    half = 0.5 * (h * h + k * k)
    # The density is highest at this correlation, which sets the scale of the sum.
    best = cross / (if_less(h * h, k * k, k * k, h * h) + 1e-300)
    best = if_less(best, 0.0, 0.0, if_less(best, abs(rho), best, abs(rho)))
    lowest = (half - best * cross) / (1.0 - best * best)
    decay = if_less(lowest, apart, lowest, apart)

    depth = lanes.largest(if_less(lowest - apart, 15.0, half, 0.0))
    wanted = fineness * (3.5 + 3.5 * reach + 1.2 * math.sqrt(reach * depth))
    count = int(wanted) if wanted < _MOST_NODES else _MOST_NODES
    added = broadcast(0.0)
    for at in range(count * (count - 1) // 2, count * (count + 1) // 2):
        added += table[at, 2] * exp(decay - (half - table[at, 0] * cross) * table[at, 1])
    product = h_mantissa * k_mantissa * exp(decay - apart)
    mantissa = product + sign * added
    found = log(mantissa) - decay
    low = if_less(h, k, h, k)
    high = if_less(h, k, k, h)
    # Very far out, the integral is not accurate enough even to show that it cancels.
    steep = if_less(sign, 0.0, -high - abs(rho) * low, 0.0) - _STEEP * math.sqrt(1 - rho * rho)
    in_tail = if_less(0.0, steep, 1.0, _CANCELLED * product - mantissa)
    if lanes.largest(in_tail) > 0:
        found = if_less(0.0, in_tail, _log_far_tail(high, low, -abs(rho)), found)
    return found


@inlined
def _edge(edge: Lanes, bound: Lanes, rho: float, log_probability: Lanes) -> tuple[Lanes, Lanes]:
    """The slopes of the log probability by an upper edge of the interval, and there by rho."""
    scale = 1 / math.sqrt(1 - rho * rho)
    mantissa, decay, slope = normal_below((bound - rho * edge) * scale)
    by_edge = mantissa * exp(LOG_NORMAL_PEAK - 0.5 * edge * edge - decay - log_probability)
    return by_edge, by_edge * slope * scale


@compiled
def log_strip(
    lower: float,
    upper: float,
    shift: Lanes,
    bound: Lanes,
    correlation: Correlation,
    slopes: Floats,
    at: int,
) -> Lanes:
    """log P(lower < shift + X < upper, Y < bound), with at least one finite edge.

    Its slopes by bound, lower, upper and rho are stored from position `at`.
    """
    rho = correlation[0]
    low = lower - shift
    high = upper - shift
    # The interval is mirrored where it lies above the middle of X's distribution given Y.
    side = if_less(low + high, 2 * rho * if_less(bound, 0.0, bound, 0.0), 1.0, -1.0)
    sign = side * math.copysign(1.0, rho)
    found = _log_orthant(if_less(side, 0.0, -low, high), bound, sign, correlation)
    if lower > -math.inf and upper < math.inf:
        outside = _log_orthant(if_less(side, 0.0, -high, low), bound, sign, correlation)
        found += log(1.0 - exp(outside - found))

    by_lower = by_upper = by_rho = broadcast(0.0)
    if upper < math.inf:
        by_upper, by_rho = _edge(high, bound, rho, found)
    if lower > -math.inf:
        by_edge, by_corner = _edge(low, bound, rho, found)
        by_lower = -by_edge
        by_rho = by_rho - by_corner
    scale = 1 / math.sqrt(1 - rho * rho)
    mantissa, decay, _, _ = shifted_interval(
        lower * scale, upper * scale, (shift + rho * bound) * scale, False
    )
    store(slopes, at, mantissa * exp(LOG_NORMAL_PEAK - 0.5 * bound * bound - decay - found))
    store(slopes, at + WIDTH, by_lower)
    store(slopes, at + 2 * WIDTH, by_upper)
    store(slopes, at + 3 * WIDTH, by_rho)
    return found

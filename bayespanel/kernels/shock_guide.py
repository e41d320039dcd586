"""Roughly where a unit's errors lie, given its effect, if its shocks are an AR(1) process.

    error_t = loading_t z + u_t,    u_t = carry_t u_(t-1) + innovation_t,    var(u_t) = 1

One sweep of expectation propagation, forwards and back, stands a normal factor in for each row's
interval. The lanes are eight values of z. The result only places the nodes of `shock_filter`, so
its error costs efficiency and not accuracy.
"""

import math
from typing import NamedTuple

import numpy as np

from bayespanel._types import Bools, Floats
from bayespanel.kernels.intervals import SAFE_FACTORS, lanes_between, normal_below
from bayespanel.kernels.jit import compiled, inlined
from bayespanel.kernels.lanes import WIDTH, Lanes, broadcast, if_less, load, sqrt, store, total
from bayespanel.kernels.special import NORMAL_PEAK, log

# The least share of its variance that an interval leaves a shock. Rounding hides any less.
_LEAST_SHARE = 1e-8
# Up to this correlation, later rows hardly change the factor that the forward sweep found.
_WEAK_CARRY = 0.7


class Chain(NamedTuple):
    """One unit's rows, and after them one that carries nothing."""

    lower: Floats
    upper: Floats
    loading: Floats
    carry: Floats
    exact: Bools
    # The innovation's variance, and the loading on z of error_t - carry_t error_(t-1).
    noise: Floats
    net_loading: Floats
    # The variance of u_t given the other rows that are exact, which no intervals can raise.
    widest: Floats
    # Its standard deviation given both neighbours, which the nodes must resolve.
    narrowest: Floats


class Guide(NamedTuple):
    """By row."""

    # Of u_t given the earlier rows, and given its own row too, in lanes.
    predicted_mean: Floats
    predicted_variance: Floats
    filtered_mean: Floats
    filtered_variance: Floats
    # The rest are averages over the lanes.
    # Of error_t given all other rows: its mean, and its variance within and between the lanes.
    mean: Floats
    within: Floats
    between: Floats
    # The innovation's mean given all rows.
    innovation: Floats


@compiled
def empty_chain(n_rows: int) -> tuple[Chain, Guide]:
    """Room for a unit of up to so many rows."""
    size = n_rows + 1
    chain = Chain(
        np.empty(size),
        np.empty(size),
        np.empty(size),
        np.empty(size),
        np.empty(size, np.bool_),
        np.empty(size),
        np.empty(size),
        np.empty(size),
        np.empty(size),
    )
    guide = Guide(
        np.empty(WIDTH * size),
        np.empty(WIDTH * size),
        np.empty(WIDTH * size),
        np.empty(WIDTH * size),
        np.empty(size),
        np.empty(size),
        np.empty(size),
        np.zeros(size),
    )
    return chain, guide


@inlined
def fill_chain(
    rows: tuple[Floats, Floats, Floats, Floats], exact: Bools, first: int, n_rows: int, chain: Chain
) -> bool:
    """Copy a unit's rows, and say whether they are valid."""
    lower, upper, loading, carry = rows
    is_valid = True
    variance = 1.0
    for row in range(n_rows):
        own_carry = carry[first + row] if row else 0.0
        chain.exact[row] = exact[first + row]
        chain.lower[row] = -math.inf if chain.exact[row] else lower[first + row]
        chain.upper[row] = upper[first + row]
        chain.loading[row] = loading[first + row]
        chain.carry[row] = own_carry
        chain.noise[row] = (1 - own_carry) * (1 + own_carry)
        chain.net_loading[row] = chain.loading[row] - own_carry * chain.loading[max(row - 1, 0)]
        is_valid &= chain.lower[row] < chain.upper[row] and math.isfinite(chain.loading[row])
        is_valid &= chain.noise[row] > 0
        chain.widest[row] = own_carry**2 * variance + chain.noise[row]
        variance = 0.0 if chain.exact[row] else chain.widest[row]
    chain.carry[n_rows] = 0.0
    chain.noise[n_rows] = 1.0
    chain.net_loading[n_rows] = 0.0

    from_later = 0.0
    for row in range(n_rows - 1, -1, -1):
        chain.widest[row] = 1 / (1 / chain.widest[row] + from_later)
        from_next = chain.carry[row + 1] ** 2 / chain.noise[row + 1]
        chain.narrowest[row] = 1 / math.sqrt(1 / chain.noise[row] + from_next)
        if chain.exact[row]:
            from_later = chain.carry[row] ** 2 / chain.noise[row]
        else:
            from_later *= chain.carry[row] ** 2 / (1 + chain.noise[row] * from_later)
    return is_valid


@inlined
def _confined(
    chain: Chain, row: int, z: Lanes, mean: Lanes, variance: Lanes
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """A normal u_t in its interval: the probability's mantissa and decay, its mean and variance."""
    lower = chain.lower[row]
    upper = chain.upper[row]
    sd = sqrt(variance)
    per_sd = 1.0 / sd
    centre = mean + chain.loading[row] * z
    if chain.exact[row]:
        move = (upper - centre) * per_sd
        return NORMAL_PEAK * per_sd, 0.5 * move * move, mean + sd * move, _LEAST_SHARE * variance
    if lower == -math.inf and upper == math.inf:
        return broadcast(1.0), broadcast(0.0), mean, variance
    if lower == -math.inf or upper == math.inf:
        is_below = lower == -math.inf
        bound = (upper - centre if is_below else centre - lower) * per_sd
        mantissa, decay, slope = normal_below(bound)
        move = -slope if is_below else slope
        share = 1.0 - slope * (bound + slope)
    else:
        low = (lower - centre) * per_sd
        high = (upper - centre) * per_sd
        mantissa, decay, by_low, by_high = lanes_between(low, high, high - low, False)
        move = -(by_low + by_high)
        share = 1.0 - low * by_low - high * by_high - move * move
    share = if_less(_LEAST_SHARE, share, share, _LEAST_SHARE)
    return mantissa, decay, mean + sd * move, share * variance


@inlined
def sweep_forward(chain: Chain, n_rows: int, z: Lanes, guide: Guide) -> Lanes:
    """Roughly the log posterior density of z, up to a constant."""
    height = -0.5 * z * z
    product = broadcast(1.0)
    mean = broadcast(0.0)
    variance = broadcast(1.0)
    for row in range(n_rows):
        mean = chain.carry[row] * mean
        variance = chain.carry[row] ** 2 * variance + chain.noise[row]
        store(guide.predicted_mean, WIDTH * row, mean)
        store(guide.predicted_variance, WIDTH * row, variance)
        mantissa, decay, mean, variance = _confined(chain, row, z, mean, variance)
        store(guide.filtered_mean, WIDTH * row, mean)
        store(guide.filtered_variance, WIDTH * row, variance)
        product *= mantissa
        height -= decay
        if row % SAFE_FACTORS == SAFE_FACTORS - 1:
            height += log(product)
            product = broadcast(1.0)
    return height + log(product)


@inlined
def sweep_back(chain: Chain, n_rows: int, z: Lanes, weights: Lanes, guide: Guide) -> None:
    """Fill in the averages, by weights that sum to one."""
    # What the later rows say of u_t, as exp(pull * u - precision * u^2 / 2).
    precision = broadcast(0.0)
    pull = broadcast(0.0)
    guide.innovation[n_rows] = 0.0
    for row in range(n_rows - 1, -1, -1):
        predicted = load(guide.predicted_mean, WIDTH * row)
        predicted_precision = 1.0 / load(guide.predicted_variance, WIDTH * row)
        variance = 1.0 / (predicted_precision + precision)
        mean = variance * (predicted * predicted_precision + pull)
        error = mean + chain.loading[row] * z
        guide.mean[row] = total(weights * error)
        departure = error - guide.mean[row]
        guide.between[row] = total(weights * departure * departure)
        guide.within[row] = total(weights * variance)

        if abs(chain.carry[row + 1]) > _WEAK_CARRY:
            _, _, mean, variance = _confined(chain, row, z, mean, variance)
            own_precision = 1.0 / variance
        else:
            own_precision = 1.0 / load(guide.filtered_variance, WIDTH * row)
            pull += own_precision * load(guide.filtered_mean, WIDTH * row)
            own_precision += precision
            mean = pull / own_precision
        surprise = (mean - predicted) * predicted_precision
        guide.innovation[row] = chain.noise[row] * total(weights * surprise)
        precision = own_precision - predicted_precision
        pull = precision * mean + surprise
        passed = chain.carry[row] / (1.0 + chain.noise[row] * precision)
        precision *= passed * chain.carry[row]
        pull *= passed

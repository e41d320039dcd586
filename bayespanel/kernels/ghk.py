"""The GHK simulator for a normal vector seen in intervals, exactly, or not at all.

With covariance C C', the vector is C e. Each e_t is drawn from the standard normal truncated so
that coordinate t falls in its interval, and the draw is weighted by the probabilities of those
intervals. An exact coordinate, whose value is `upper`, fixes e_t and contributes its density.
Exact coordinates that lead a unit are the same in every draw, so the likelihood takes them once.

Each unit's covariance is packed (see `cholesky`), one unit after another. `points` holds uniforms
as (sets, coordinates, draws padded to a multiple of eight), with one set for all units or one for
each. If `shifts` is not empty, each row's uniforms are shifted by it modulo one and then folded.
An empty interval, or a covariance that is not positive definite, gives its unit NaN.
"""

import math

import numpy as np

from bayespanel._types import Bools, Floats, Ints
from bayespanel.kernels import lanes
from bayespanel.kernels.cholesky import factorise, pull_back, triangle
from bayespanel.kernels.intervals import SAFE_FACTORS, normal_below, normal_between
from bayespanel.kernels.jit import inlined, kernel
from bayespanel.kernels.lanes import WIDTH, Lanes, broadcast, if_less, load, store, total
from bayespanel.kernels.special import LOG_NORMAL_PEAK, NORMAL_PEAK, exp, log, normal_quantile
from bayespanel.kernels.units import longest_unit

# Draws are taken in blocks, so that the processor has independent work to overlap.
_BLOCK = 8 * WIDTH
# The tape holds a block of each of these for every coordinate.
_DRAW, _LOW_SLOPE, _HIGH_SLOPE, _LOW_PULL, _HIGH_PULL, _ADJOINT = range(0, 6 * _BLOCK, _BLOCK)
_RECORD = 6 * _BLOCK
# Keeps folded uniforms strictly inside (0, 1).
_MARGIN = 2.0**-40


@inlined
def _uniforms(points: Floats, at: int, shifts: Floats, row: int) -> Lanes:
    u = load(points, at)
    if shifts.size:
        u += shifts[row]
        u = lanes.absolute(2.0 * (u - lanes.floor(u)) - 1.0)
    return _MARGIN + (1 - 2 * _MARGIN) * u


@inlined
def _record(
    tape: Floats, at: int, draw: Lanes, slopes: tuple[Lanes, Lanes], pulls: tuple[Lanes, Lanes]
) -> None:
    """Keep a draw, and the derivatives of log probability and draw by its two bounds."""
    store(tape, at + _DRAW, draw)
    store(tape, at + _LOW_SLOPE, slopes[0])
    store(tape, at + _HIGH_SLOPE, slopes[1])
    store(tape, at + _LOW_PULL, pulls[0])
    store(tape, at + _HIGH_PULL, pulls[1])
    store(tape, at + _ADJOINT, broadcast(0.0))


@inlined
def _over_density(draw: Lanes, mantissa: Lanes, decay: Lanes) -> Lanes:
    """An interval's probability divided by the normal density at the draw."""
    return mantissa * exp(0.5 * draw * draw - decay) * (1 / NORMAL_PEAK)


@inlined
def _draw_one_sided(
    bound: Lanes, below: bool, u: Lanes, needed: bool, tape: Floats, at: int
) -> tuple[Lanes, Lanes]:
    mantissa, decay, slope = normal_below(bound if below else -bound)
    zero = draw = pull = broadcast(0.0)
    if needed:
        draw = normal_quantile(u * mantissa, decay)
        pull = u * slope * _over_density(draw, mantissa, decay)
    if below:
        _record(tape, at, draw, (zero, slope), (zero, pull))
    else:
        _record(tape, at, -draw, (-slope, zero), (pull, zero))
    return mantissa, decay


@inlined
def _draw_two_sided(
    low: Lanes, high: Lanes, u: Lanes, tape: Floats, at: int
) -> tuple[Lanes, Lanes]:
    # Mirror the interval into the lower tail, and u with it, so the draw stays continuous.
    side = low + high
    mantissa, decay, far_slope, near_slope, outside = normal_between(
        if_less(side, 0.0, low, -high), if_less(side, 0.0, high, -low)
    )
    draw = normal_quantile(outside + if_less(side, 0.0, u, 1.0 - u) * mantissa, decay)
    low_slope = if_less(side, 0.0, far_slope, near_slope)
    high_slope = if_less(side, 0.0, near_slope, far_slope)
    ratio = _over_density(draw, mantissa, decay)
    pulls = (1.0 - u) * low_slope * ratio, u * high_slope * ratio
    _record(tape, at, if_less(side, 0.0, draw, -draw), (-low_slope, high_slope), pulls)
    return mantissa, decay


@inlined
def _simulate_block(
    bounds: tuple[Floats, Floats, Bools],
    factor: Floats,
    n_known: int,
    means: Floats,
    points: Floats,
    shifts: Floats,
    draws: tuple[int, int],
    keep_last: bool,
    tape: Floats,
    heights: Floats,
) -> float:
    """Run draws[0] to draws[1] forwards; their log weights go to `heights`. Returns the largest.

    The first `n_known` coordinates are left out. Given those, the others have these `means`.
    """
    lower, upper, exact = bounds
    first = draws[0]
    count = draws[1] - draws[0]
    for k in range(0, count, WIDTH):
        store(heights, k, if_less(lanes.lane_numbers(), count - k, 0.0, -math.inf))
        store(heights, _BLOCK + k, broadcast(1.0))
    for t in range(n_known, lower.size):
        scale = 1 / factor[triangle(t) + t]
        last = t == lower.size - 1
        for k in range(0, count, WIDTH):
            mean = broadcast(means[t])
            for j in range(n_known, t):
                mean += factor[triangle(t) + j] * load(tape, j * _RECORD + _DRAW + k)
            low = (lower[t] - mean) * scale
            high = (upper[t] - mean) * scale
            u = _uniforms(points, t * points.shape[1] + first + k, shifts, t)
            at = t * _RECORD + k
            if exact[t]:
                zero = broadcast(0.0)
                mantissa = broadcast(1.0)
                decay = 0.5 * high * high - math.log(scale * NORMAL_PEAK)
                _record(tape, at, high, (zero, -high), (zero, mantissa))
            elif lower[t] == -math.inf or upper[t] == math.inf:
                below = lower[t] == -math.inf
                mantissa, decay = _draw_one_sided(
                    high if below else low, below, u, keep_last or not last, tape, at
                )
            else:
                mantissa, decay = _draw_two_sided(low, high, u, tape, at)
            product = load(heights, _BLOCK + k) * mantissa
            height = load(heights, k) - decay
            if last or t % SAFE_FACTORS == SAFE_FACTORS - 1:
                product, height = broadcast(1.0), height + log(product)
            store(heights, k, height)
            store(heights, _BLOCK + k, product)
    peak = -math.inf
    for k in range(0, count, WIDTH):
        peak = max(peak, lanes.largest(load(heights, k)))
    return peak


@inlined
def _differentiate_block(
    factor: Floats, n_known: int, size: int, count: int, weights: Floats, tape: Floats, sums: Floats
) -> None:
    """Add a block's weighted derivatives to `sums`: packed off-diagonals, then the bounds."""
    for t in range(size - 1, n_known - 1, -1):
        scale = 1 / factor[triangle(t) + t]
        low_at = WIDTH * (triangle(size) + 2 * t)
        for k in range(0, count, WIDTH):
            at = t * _RECORD + k
            weight = load(weights, k)
            by_draw = load(tape, at + _ADJOINT)
            by_low = weight * load(tape, at + _LOW_SLOPE) + by_draw * load(tape, at + _LOW_PULL)
            by_high = weight * load(tape, at + _HIGH_SLOPE) + by_draw * load(tape, at + _HIGH_PULL)
            store(sums, low_at, load(sums, low_at) + by_low * scale)
            store(sums, low_at + WIDTH, load(sums, low_at + WIDTH) + by_high * scale)
            by_mean = -(by_low + by_high) * scale
            for j in range(n_known, t):
                earlier = j * _RECORD + k
                cell = WIDTH * (triangle(t) + j)
                store(sums, cell, load(sums, cell) + by_mean * load(tape, earlier + _DRAW))
                adjoint = load(tape, earlier + _ADJOINT) + by_mean * factor[triangle(t) + j]
                store(tape, earlier + _ADJOINT, adjoint)


@inlined
def _condition(
    upper: Floats, exact: Bools, factor: Floats, known: Floats, means: Floats
) -> tuple[int, float]:
    """The number of exact coordinates that lead a unit, and their log density.

    Their e goes to `known`, and the later coordinates' means given them to `means`.
    """
    n_known = 0
    density = 0.0
    for t in range(upper.size):
        mean = 0.0
        for j in range(n_known):
            mean += factor[triangle(t) + j] * known[j]
        means[t] = mean
        if t == n_known and exact[t]:
            scale = factor[triangle(t) + t]
            known[t] = (upper[t] - mean) / scale
            density += LOG_NORMAL_PEAK - math.log(scale) - 0.5 * known[t] * known[t]
            n_known += 1
    return n_known, density


@inlined
def _differentiate_known(
    factor: Floats, known: Floats, d_lower: Floats, d_upper: Floats, gradient: Floats
) -> None:
    """From the later coordinates' derivatives, those by the leading ones' values and columns."""
    for j in range(known.size - 1, -1, -1):
        by_known = -known[j]
        for t in range(j + 1, d_upper.size):
            by_mean = -(d_lower[t] + d_upper[t])
            gradient[triangle(t) + j] = by_mean * known[j]
            by_known += by_mean * factor[triangle(t) + j]
        d_lower[j] = 0.0
        d_upper[j] = by_known / factor[triangle(j) + j]


@inlined
def _is_valid(bounds: tuple[Floats, Floats, Bools]) -> bool:
    lower, upper, exact = bounds
    valid = True
    for t in range(lower.size):
        valid &= math.isfinite(upper[t]) if exact[t] else lower[t] < upper[t]
    return valid


@kernel
def ghk_loglik(
    lower: Floats,
    upper: Floats,
    covariance: Floats,
    starts: Ints,
    exact: Bools,
    points: Floats,
    shifts: Floats,
    n_draws: int,
) -> tuple[Floats, Floats, Floats, Floats]:
    """Each unit's simulated log L, and its derivatives by lower, upper and covariance."""
    loglik = np.full(starts.size - 1, np.nan)
    d_lower = np.full(lower.size, np.nan)
    d_upper = np.full(lower.size, np.nan)
    d_covariance = np.full(covariance.size, np.nan)
    longest = longest_unit(starts)
    factor = np.empty(triangle(longest))
    tape = np.empty(longest * _RECORD)
    heights = np.empty(2 * _BLOCK)
    sums = np.empty(WIDTH * (triangle(longest) + 2 * longest))
    known = np.empty(longest)
    means = np.empty(longest)

    packed_end = 0
    for unit in range(loglik.size):
        begin = starts[unit]
        end = starts[unit + 1]
        size = end - begin
        packed = packed_end
        packed_end = packed_end + triangle(size)
        bounds = lower[begin:end], upper[begin:end], exact[begin:end]
        if not (_is_valid(bounds) and factorise(covariance[packed:packed_end], size, factor)):
            continue
        unit_points = points[unit % points.shape[0]]
        unit_shifts = shifts[begin:end]
        n_known, density = _condition(upper[begin:end], exact[begin:end], factor, known, means)

        n_sums = WIDTH * (triangle(size) + 2 * size)
        for at in range(n_sums):
            sums[at] = 0.0
        mass = broadcast(0.0)
        peak = -1e300
        for first in range(0, n_draws, _BLOCK):
            count = min(_BLOCK, n_draws - first)
            block = first, first + count
            top = _simulate_block(
                bounds,
                factor,
                n_known,
                means,
                unit_points,
                unit_shifts,
                block,
                False,
                tape,
                heights,
            )
            if top > peak:
                shrink = exp(broadcast(peak - top))
                peak = top
                mass *= shrink
                for at in range(0, n_sums, WIDTH):
                    store(sums, at, load(sums, at) * shrink)
            for k in range(0, count, WIDTH):
                weight = exp(load(heights, k) - peak)
                store(heights, k, weight)
                mass += weight
            _differentiate_block(factor, n_known, size, count, heights, tape, sums)

        share = 1 / total(mass)
        loglik[unit] = density + peak - math.log(share * n_draws)
        gradient = d_covariance[packed:packed_end]
        for t in range(n_known, size):
            row = begin + t
            d_lower[row] = total(load(sums, WIDTH * (triangle(size) + 2 * t))) * share
            d_upper[row] = total(load(sums, WIDTH * (triangle(size) + 2 * t + 1))) * share
            for cell in range(triangle(t) + n_known, triangle(t) + t):
                gradient[cell] = total(load(sums, WIDTH * cell)) * share
        _differentiate_known(
            factor, known[:n_known], d_lower[begin:end], d_upper[begin:end], gradient
        )
        for t in range(size):
            row = begin + t
            # Rescaling a coordinate leaves a probability unchanged and divides a density, which
            # gives the diagonal's derivative from the others.
            rescaling = 1.0 if exact[row] else 0.0
            if math.isfinite(lower[row]):
                rescaling += lower[row] * d_lower[row]
            if math.isfinite(upper[row]):
                rescaling += upper[row] * d_upper[row]
            for cell in range(triangle(t), triangle(t) + t):
                rescaling += factor[cell] * gradient[cell]
            gradient[triangle(t) + t] = -rescaling / factor[triangle(t) + t]
        pull_back(factor, size, gradient)
    return loglik, d_lower, d_upper, d_covariance


@kernel
def draw_effects(
    lower: Floats,
    upper: Floats,
    covariance: Floats,
    loading: Floats,
    starts: Ints,
    exact: Bools,
    points: Floats,
    n_draws: int,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Given its data, a draw of each unit's standard normal z with Cov(row, z) = loading, and of
    its vector.

    One of the unit's freshly shifted GHK draws is picked by weight; given that, z is normal.
    """
    effects = np.full(starts.size - 1, np.nan)
    vectors = np.full(lower.size, np.nan)
    longest = longest_unit(starts)
    factor = np.empty(triangle(longest))
    tape = np.empty(longest * _RECORD)
    heights = np.empty(2 * _BLOCK)
    shifts = np.empty(longest)
    slopes = np.empty(longest)
    means = np.zeros(longest)

    packed_end = 0
    for unit in range(effects.size):
        begin = starts[unit]
        end = starts[unit + 1]
        size = end - begin
        packed = packed_end
        packed_end = packed_end + triangle(size)
        bounds = lower[begin:end], upper[begin:end], exact[begin:end]
        if not (_is_valid(bounds) and factorise(covariance[packed:packed_end], size, factor)):
            continue
        variance = 1.0
        for t in range(size):
            shifts[t] = rng.random()
            rest = loading[begin + t]
            for j in range(t):
                rest -= factor[triangle(t) + j] * slopes[j]
            slopes[t] = rest / factor[triangle(t) + t]
            variance -= slopes[t] * slopes[t]

        unit_points = points[unit % points.shape[0]]
        best = -math.inf
        mean = np.nan
        for first in range(0, n_draws, _BLOCK):
            block = first, min(first + _BLOCK, n_draws)
            _simulate_block(
                bounds, factor, 0, means, unit_points, shifts, block, True, tape, heights
            )
            for k in range(block[1] - first):
                score = heights[k] - math.log(rng.standard_exponential())
                if score > best:
                    best = score
                    mean = 0.0
                    for t in range(size):
                        mean += slopes[t] * tape[t * _RECORD + _DRAW + k]
                        vectors[begin + t] = 0.0
                        for j in range(t + 1):
                            drawn = tape[j * _RECORD + _DRAW + k]
                            vectors[begin + t] += factor[triangle(t) + j] * drawn
        effects[unit] = mean + math.sqrt(variance) * rng.standard_normal()
    return effects, vectors

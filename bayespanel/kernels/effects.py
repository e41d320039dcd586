"""Integration over a few standard normal effects z per unit, by adaptive quadrature.

    L = integral of phi(z) * prod_t P(lower_t < a_t'z + shock_t < upper_t) dz

The rule's nodes x are moved to z = mode + root x, which `effects_mode` finds. Row t is then shifted
by m_t + b_t'x, where m_t = a_t'mode and b_t = root'a_t. The prior of each effect counts as one more
exact row. The gradient includes the movement of the nodes, so it is that of the rule itself however
coarse that is (compare Stringer 2024, arXiv 2310.01589).

Unit i owns rows starts[i] to starts[i + 1]. An empty or NaN interval gives its unit NaN.
"""

import math
from typing import NamedTuple

import numpy as np

from bayespanel._types import Bools, Floats, Ints
from bayespanel.kernels.effects_mode import Peak, UnitRows, empty_unit, find_peak
from bayespanel.kernels.intervals import SAFE_FACTORS, shifted_interval
from bayespanel.kernels.jit import inlined, kernel
from bayespanel.kernels.lanes import WIDTH, broadcast, load, store, total
from bayespanel.kernels.special import exp, log
from bayespanel.kernels.units import longest_unit


class _Sums(NamedTuple):
    """By row, with the priors' rows after the unit's own."""

    # m, and b by row and dimension.
    centres: Floats
    reaches: Floats
    # At eight nodes: the derivatives of the log probability by the lower and the upper bound.
    slopes: Floats
    # Over all nodes, weighted: those two, and their sum times each x. First in lanes, then means.
    running: Floats
    means: Floats
    # Each node's weight, relative to the mode's density.
    weights: Floats


class _Movement(NamedTuple):
    """The derivatives of log L through the nodes' place alone, in the coordinates x."""

    by_mode: Floats
    # By the curvature, with the sign reversed. It is symmetric.
    by_curvature: Floats


class _Bend(NamedTuple):
    """The derivatives by a row's bounds of g, its two slopes' sum, and of its curvature c."""

    g: float
    g_by_lower: float
    g_by_upper: float
    c_by_lower: float
    c_by_upper: float


@kernel
def effects_loglik(
    lower: Floats,
    upper: Floats,
    loadings: Floats,
    exact: Bools,
    starts: Ints,
    logistic: bool,
    nodes: Floats,
    uniforms: Floats,
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Each unit's log L; its derivatives by lower, upper and loadings; and any draws of z.

    `loadings` is by row and effect. An `exact` row adds -(upper - a'z)^2 / 2. `nodes` has a row for
    each dimension of x, and then the log weights over the standard normal density; its columns are
    a multiple of eight. With a uniform number for each unit, a node is drawn by its weight.
    """
    n_units = starts.size - 1
    n_effects = loadings.shape[1]
    loglik = np.full(n_units, np.nan)
    found = (
        np.full(lower.size, np.nan),
        np.full(lower.size, np.nan),
        np.full((lower.size, n_effects), np.nan),
    )
    drawn = np.full((uniforms.size, n_effects), np.nan)

    size = longest_unit(starts) + n_effects
    rows, peak = empty_unit(n_effects, size)
    sums = _Sums(
        np.empty(size),
        np.empty((size, n_effects)),
        np.empty(2 * WIDTH * size),
        np.empty((2 + n_effects) * WIDTH * size),
        np.empty((size, 2 + n_effects)),
        np.empty(nodes.shape[1]),
    )
    movement = _Movement(np.empty(n_effects), np.empty((n_effects, n_effects)))
    for unit in range(n_units):
        first = starts[unit]
        n_rows = starts[unit + 1] - first
        if not _pack((lower, upper, loadings), exact, first, n_rows, rows):
            continue
        height = find_peak(rows, n_rows, logistic, peak)
        if math.isnan(height):
            continue
        _whiten(rows, n_rows, peak, sums)
        mass = _sum_over_nodes(rows, n_rows + n_effects, logistic, nodes, height, sums)
        volume = 1.0
        for j in range(n_effects):
            volume *= peak.root[j, j]
        loglik[unit] = height + math.log(mass * volume)
        _find_movement(rows, n_rows, logistic, peak, sums, movement)
        for row in range(n_rows):
            bend = _bend(rows, row, logistic, peak)
            _write_gradient(bend, row, peak, sums, movement, found, first + row)
        if uniforms.size:
            _draw(nodes, sums.weights, uniforms[unit] * mass, peak, drawn, unit)
    return loglik, found[0], found[1], found[2], drawn


@inlined
def _pack(
    inputs: tuple[Floats, Floats, Floats], exact: Bools, first: int, n_rows: int, rows: UnitRows
) -> bool:
    """Copy a unit's rows, and say whether they are valid."""
    lower, upper, loadings = inputs
    is_valid = True
    for row in range(n_rows + WIDTH):
        is_own = row < n_rows
        is_exact = is_own and exact[first + row]
        rows.lower[row] = lower[first + row] if is_own and not is_exact else -math.inf
        rows.upper[row] = upper[first + row] if is_own else math.inf
        rows.exact[row] = 1.0 if is_exact else 0.0
        is_valid &= rows.lower[row] < rows.upper[row]
        for j in range(loadings.shape[1]):
            rows.loadings[j, row] = loadings[first + row, j] if is_own else 0.0
            is_valid &= math.isfinite(rows.loadings[j, row])
    return is_valid


@inlined
def _whiten(rows: UnitRows, n_rows: int, peak: Peak, sums: _Sums) -> None:
    """Add the priors' rows, and find m and b."""
    n_effects = peak.mode.size
    for j in range(n_effects):
        rows.upper[n_rows + j] = 0.0
        rows.exact[n_rows + j] = 1.0
        rows.loadings[j, n_rows + j] = 1.0
    for row in range(n_rows + n_effects):
        centre = 0.0
        for k in range(n_effects):
            centre += rows.loadings[k, row] * peak.mode[k]
            reach = 0.0
            for j in range(k + 1):
                reach += rows.loadings[j, row] * peak.root[j, k]
            sums.reaches[row, k] = reach
        sums.centres[row] = centre


@inlined
def _sum_over_nodes(
    rows: UnitRows, n_rows: int, logistic: bool, nodes: Floats, height: float, sums: _Sums
) -> float:
    """The nodes' total weight, where the mode's log density is `height`. Fills in the means."""
    n_effects = nodes.shape[0] - 1
    n_nodes = nodes.shape[1]
    stride = (2 + n_effects) * WIDTH
    running = sums.running
    for at in range(0, stride * n_rows, WIDTH):
        store(running, at, broadcast(0.0))
    mass = broadcast(0.0)
    for chunk in range(0, n_nodes, WIDTH):
        product = broadcast(1.0)
        logarithm = load(nodes, n_effects * n_nodes + chunk) - height
        for row in range(n_rows):
            shift = broadcast(sums.centres[row])
            for j in range(n_effects):
                shift += load(nodes, j * n_nodes + chunk) * sums.reaches[row, j]
            if rows.exact[row]:
                by_lower = broadcast(0.0)
                by_upper = shift - rows.upper[row]
                logarithm -= 0.5 * by_upper * by_upper
            else:
                mantissa, decay, by_lower, by_upper = shifted_interval(
                    rows.lower[row], rows.upper[row], shift, logistic
                )
                product *= mantissa
                logarithm -= decay
            store(sums.slopes, 2 * WIDTH * row, by_lower)
            store(sums.slopes, 2 * WIDTH * row + WIDTH, by_upper)
            if row % SAFE_FACTORS == SAFE_FACTORS - 1:
                logarithm += log(product)
                product = broadcast(1.0)
        weight = exp(logarithm) * product
        store(sums.weights, chunk, weight)
        mass += weight
        for row in range(n_rows):
            by_lower = weight * load(sums.slopes, 2 * WIDTH * row)
            by_upper = weight * load(sums.slopes, 2 * WIDTH * row + WIDTH)
            at = stride * row
            store(running, at, load(running, at) + by_lower)
            store(running, at + WIDTH, load(running, at + WIDTH) + by_upper)
            for j in range(n_effects):
                x = load(nodes, j * n_nodes + chunk)
                own = at + (2 + j) * WIDTH
                store(running, own, load(running, own) + (by_lower + by_upper) * x)

    share = 1 / total(mass)
    for row in range(n_rows):
        for j in range(2 + n_effects):
            sums.means[row, j] = share * total(load(running, stride * row + j * WIDTH))
    return total(mass)


@inlined
def _bend(rows: UnitRows, row: int, logistic: bool, peak: Peak) -> _Bend:
    """At the mode. The curvature is c = -(g_by_lower + g_by_upper)."""
    high = peak.by_upper[row]
    if rows.exact[row]:
        return _Bend(high, 0.0, -1.0, 0.0, 0.0)
    low = peak.by_lower[row]
    at_low = peak.density_at_lower[row]
    at_high = peak.density_at_upper[row]
    g = low + high
    g_by_lower = low * (at_low - g)
    g_by_upper = high * (at_high - g)
    # The second derivatives of the shock's log density.
    turn_low = (at_low * at_low - 1) / 2 if logistic else -1.0
    turn_high = (at_high * at_high - 1) / 2 if logistic else -1.0
    c_by_lower = 2 * g * g_by_lower - low * (at_low * (at_low - low) + turn_low - at_high * high)
    c_by_upper = 2 * g * g_by_upper - high * (at_high * (at_high - high) + turn_high - at_low * low)
    return _Bend(g, g_by_lower, g_by_upper, c_by_lower, c_by_upper)


@inlined
def _by_row_curvature(row: int, sums: _Sums, movement: _Movement) -> float:
    """The derivative of log L by one row's c."""
    found = 0.0
    for j in range(movement.by_mode.size):
        for k in range(movement.by_mode.size):
            found -= sums.reaches[row, j] * movement.by_curvature[j, k] * sums.reaches[row, k]
    return found


@inlined
def _find_movement(
    rows: UnitRows, n_rows: int, logistic: bool, peak: Peak, sums: _Sums, movement: _Movement
) -> None:
    """Both parts vanish as the rule becomes exact."""
    n_effects = peak.mode.size
    for j in range(n_effects):
        movement.by_mode[j] = 0.0
        for k in range(j, n_effects):
            by_root = 1.0 if j == k else 0.0
            for row in range(n_rows + n_effects):
                by_root -= sums.reaches[row, j] * sums.means[row, 2 + k]
            movement.by_curvature[j, k] = by_root / 2
            movement.by_curvature[k, j] = by_root / 2
    for row in range(n_rows + n_effects):
        pull = sums.means[row, 0] + sums.means[row, 1]
        if not rows.exact[row]:
            # A move of the mode also changes the curvature.
            bend = _bend(rows, row, logistic, peak)
            pull += _by_row_curvature(row, sums, movement) * (bend.c_by_lower + bend.c_by_upper)
        for j in range(n_effects):
            movement.by_mode[j] -= sums.reaches[row, j] * pull


@inlined
def _write_gradient(
    bend: _Bend,
    row: int,
    peak: Peak,
    sums: _Sums,
    movement: _Movement,
    found: tuple[Floats, Floats, Floats],
    position: int,
) -> None:
    """The mean derivative at fixed nodes, plus what passes through the curvature and the mode."""
    n_effects = peak.mode.size
    by_c = _by_row_curvature(row, sums, movement)
    by_g = 0.0
    for j in range(n_effects):
        by_g -= sums.reaches[row, j] * movement.by_mode[j]
    by_lower = sums.means[row, 0] + by_c * bend.c_by_lower + by_g * bend.g_by_lower
    by_upper = sums.means[row, 1] + by_c * bend.c_by_upper + by_g * bend.g_by_upper
    found[0][position] = by_lower
    found[1][position] = by_upper

    c = -(bend.g_by_lower + bend.g_by_upper)
    for j in range(n_effects):
        found[2][position, j] = -(by_lower + by_upper) * peak.mode[j]
    for k in range(n_effects):
        whitened = sums.means[row, 2 + k] + bend.g * movement.by_mode[k]
        for j in range(n_effects):
            whitened += 2 * c * movement.by_curvature[k, j] * sums.reaches[row, j]
        for j in range(k + 1):
            found[2][position, j] -= peak.root[j, k] * whitened


@inlined
def _draw(
    nodes: Floats, weights: Floats, threshold: float, peak: Peak, drawn: Floats, unit: int
) -> None:
    """z at the first node at which the weights' running sum passes the threshold."""
    chosen = 0
    passed = weights[0]
    while passed < threshold and chosen < weights.size - 1:
        chosen += 1
        passed += weights[chosen]
    for j in range(peak.mode.size):
        drawn[unit, j] = peak.mode[j]
        for k in range(j, peak.mode.size):
            drawn[unit, j] += peak.root[j, k] * nodes[k, chosen]

"""Heiss's (2006) joint methods: a weighted average over whole paths of the state.

Path r is z_t = carry_t z_(t-1) + sqrt(1 - carry_t^2) e_tr, and the unit effect takes one more e.
"""

import math

import numpy as np

from bayespanel._types import Floats, Ints
from bayespanel.kernels import lanes
from bayespanel.kernels.intervals import SAFE_FACTORS, shifted_interval
from bayespanel.kernels.jit import inlined, kernel
from bayespanel.kernels.lanes import WIDTH, Lanes, broadcast, if_less, load, store, total
from bayespanel.kernels.random import fill_normals, restart
from bayespanel.kernels.special import exp, log
from bayespanel.kernels.units import StateRows, is_valid, longest_unit, state_rows


@inlined
def _path_height(rows: StateRows, logistic: bool, normals: Floats, at: int, tape: Floats) -> Lanes:
    """The log probability of the rows along eight paths, whose states and slopes go on the tape."""
    lower, upper, loading, effect, carry = rows
    a = load(normals[lower.size], at)
    z = broadcast(0.0)
    product = broadcast(1.0)
    logarithm = broadcast(0.0)
    for row in range(lower.size):
        kept = carry[row] if row else 0.0
        z = kept * z + math.sqrt(1 - kept * kept) * load(normals[row], at)
        shift = loading[row] * z + effect[row] * a
        mantissa, decay, low, high = shifted_interval(lower[row], upper[row], shift, logistic)
        store(tape[row], 0, z)
        store(tape[row], WIDTH, low)
        store(tape[row], 2 * WIDTH, high)
        product = product * mantissa
        logarithm = logarithm - decay
        if row % SAFE_FACTORS == SAFE_FACTORS - 1:
            product, logarithm = broadcast(1.0), logarithm + log(product)
    return logarithm + log(product)


@inlined
def _add_gradient(
    rows: StateRows,
    normals: Floats,
    at: int,
    tape: Floats,
    weight: Lanes,
    shrink: Lanes,
    sums: Floats,
) -> None:
    _, _, loading, _, carry = rows
    a = load(normals[carry.size], at)
    by_state = broadcast(0.0)
    for row in range(carry.size - 1, -1, -1):
        low = load(tape[row], WIDTH)
        high = load(tape[row], 2 * WIDTH)
        by_shift = -(low + high)
        by_carry = broadcast(0.0)
        by_state += loading[row] * by_shift
        if row:
            tilt = carry[row] / math.sqrt(1 - carry[row] ** 2)
            by_carry = by_state * (load(tape[row - 1], 0) - tilt * load(normals[row], at))
            by_state *= carry[row]
        slopes = low, high, by_shift * load(tape[row], 0), by_shift * a, by_carry
        for kind in range(5):
            earlier = load(sums[row], kind * WIDTH) * shrink
            store(sums[row], kind * WIDTH, earlier + weight * slopes[kind])


@kernel
def joint_loglik(
    inputs: StateRows,
    starts: Ints,
    logistic: bool,
    points: Floats,
    weights: Floats,
    stratified: bool,
    seed: int,
) -> tuple[Floats, Floats]:
    """Each unit's log L, and its derivatives by the five inputs.

    `weights` are padded with zeros to a multiple of eight. `points` has a row for each row of the
    longest unit and one more; if it is empty, each unit gets its own random paths.
    """
    loglik = np.full(starts.size - 1, np.nan)
    results = np.full((5, inputs[0].size), np.nan)
    longest = longest_unit(starts)
    count = np.count_nonzero(weights)
    normals = points if points.size else np.empty((longest + 1, weights.size))
    tape = np.empty((longest, 3 * WIDTH))
    sums = np.empty((longest, 5 * WIDTH))
    state = np.empty(1, dtype=np.uint64)
    for unit in range(loglik.size):
        begin = starts[unit]
        size = starts[unit + 1] - starts[unit]
        rows = state_rows(inputs, begin, begin + size)
        if not is_valid(rows):
            continue
        restart(state, seed, unit)
        for row in range(0 if points.size else size + 1):
            fill_normals(normals[row], count, stratified, state)
        sums[:size] = 0.0
        mass = broadcast(0.0)
        peak = -1e300
        for at in range(0, weights.size, WIDTH):
            given = load(weights, at)
            height = _path_height(rows, logistic, normals, at, tape)
            height = if_less(0.0, lanes.absolute(given), height, -math.inf)
            new_peak = max(peak, lanes.largest(height))
            shrink = exp(broadcast(peak - new_peak))
            weight = given * exp(height - new_peak)
            mass = mass * shrink + weight
            peak = new_peak
            _add_gradient(rows, normals, at, tape, weight, shrink, sums)
        # Negative weights can make the sum negative, and its logarithm NaN.
        loglik[unit] = peak + math.log(total(mass))
        for row in range(size):
            for kind in range(5):
                results[kind, begin + row] = total(load(sums[row], kind * WIDTH)) / total(mass)
    return loglik, results

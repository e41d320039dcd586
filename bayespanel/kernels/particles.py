"""The bootstrap particle filter for an AR(1) state and a unit effect. It has no gradient."""

import math

import numpy as np

from bayespanel._types import Floats, Ints
from bayespanel.kernels.intervals import shifted_interval
from bayespanel.kernels.jit import kernel
from bayespanel.kernels.lanes import WIDTH, load, store
from bayespanel.kernels.random import fill_normals, restart, uniform
from bayespanel.kernels.special import exp, log
from bayespanel.kernels.units import StateRows, is_valid, state_rows


@kernel
def particle_loglik(
    inputs: StateRows, starts: Ints, logistic: bool, count: int, seed: int
) -> Floats:
    """Each unit's log L, with stratified innovations and systematic resampling."""
    loglik = np.full(starts.size - 1, np.nan)
    state = np.empty(1, dtype=np.uint64)
    padded = -(-count // WIDTH) * WIDTH
    z = np.zeros(padded)
    a = np.zeros(padded)
    old_z = np.zeros(padded)
    old_a = np.zeros(padded)
    noise = np.empty(padded)
    shift = np.empty(padded)
    weight = np.empty(padded)
    for unit in range(loglik.size):
        rows = state_rows(inputs, starts[unit], starts[unit + 1])
        if not is_valid(rows):
            continue
        lower, upper, loading, effect, carry = rows
        restart(state, seed, unit)
        fill_normals(a, count, True, state)
        loglik[unit] = 0.0
        for row in range(lower.size):
            kept = carry[row] if row else 0.0
            fill_normals(noise, count, True, state)
            for at in range(0, padded, WIDTH):
                moved = kept * load(z, at) + math.sqrt(1 - kept * kept) * load(noise, at)
                total = loading[row] * moved + effect[row] * load(a, at)
                mantissa, decay, _, _ = shifted_interval(lower[row], upper[row], total, logistic)
                store(old_z, at, moved)
                store(old_a, at, load(a, at))
                store(shift, at, total)
                store(weight, at, log(mantissa) - decay)
            peak = weight[:count].max()
            for at in range(0, padded, WIDTH):
                store(weight, at, exp(load(weight, at) - peak))
            mean = weight[:count].mean()
            loglik[unit] += peak + math.log(mean)
            if row == lower.size - 1:
                break
            # In sorted order a changed pick is a neighbour, which keeps the jumps in log L small.
            order = np.argsort(shift[:count])
            picked = 0
            ahead = weight[order[0]] - uniform(state) * mean
            for particle in range(count):
                while ahead <= 0 and picked < count - 1:
                    picked += 1
                    ahead += weight[order[picked]]
                z[particle] = old_z[order[picked]]
                a[particle] = old_a[order[picked]]
                ahead -= mean
    return loglik

"""Random numbers that a kernel makes for itself, from a seed and a unit's position.

NumPy's generators cannot be created in compiled code, and stored draws would not fit in memory.
This is the SplitMix64 generator; its state is an array of one unsigned integer.
"""

import numpy as np

from bayespanel._types import Floats
from bayespanel.kernels.jit import inlined
from bayespanel.kernels.lanes import WIDTH, broadcast, load, store
from bayespanel.kernels.special import normal_quantile

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_FIRST = np.uint64(0xBF58476D1CE4E5B9)
_SECOND = np.uint64(0x94D049BB133111EB)
_MARGIN = 2.0**-40


@inlined
def _scrambled(bits: np.uint64) -> np.uint64:
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND
    return bits ^ (bits >> np.uint64(31))


@inlined
def restart(state: np.ndarray, seed: int, unit: int) -> None:
    state[0] = _scrambled(_scrambled(np.uint64(seed) + _INCREMENT) + np.uint64(unit))


@inlined
def uniform(state: np.ndarray) -> float:
    state[0] += _INCREMENT
    return float(_scrambled(state[0]) >> np.uint64(11)) * 2.0**-53


@inlined
def fill_normals(out: Floats, count: int, stratified: bool, state: np.ndarray) -> None:
    """Standard normals, padded with zeros. Stratified ones are a shuffled, shifted even grid."""
    shift = uniform(state)
    for at in range(out.size):
        if at >= count:
            out[at] = 0.5
        elif stratified:
            other = int(uniform(state) * (at + 1))
            out[at] = out[other]
            out[other] = (at + shift) / count
        else:
            out[at] = uniform(state)
    for at in range(0, out.size, WIDTH):
        inside = _MARGIN + (1 - 2 * _MARGIN) * load(out, at)
        store(out, at, normal_quantile(inside, broadcast(0.0)))

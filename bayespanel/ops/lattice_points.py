"""Rank-1 lattices for quasi-Monte Carlo: point k is k times a generator over count, modulo one."""

from functools import lru_cache

import numpy as np

from bayespanel._types import Floats, Ints

# The search tries every multiplier if its table has room for them.
_TABLE_SIZE = 2**21


def lattice_points(count: int, dimensions: int) -> Floats:
    """A row for each point. The leading dimensions are the most evenly covered."""
    return np.outer(np.arange(count), _generator(count, dimensions)) % count / count


@lru_cache(maxsize=64)
def _generator(count: int, dimensions: int) -> tuple[int, ...]:
    """Each multiplier in turn minimises the worst error for smooth periodic integrands."""
    # Points k and count - k mirror each other, so half of them will do.
    steps = np.arange(1, (count + 1) // 2)
    candidates = _candidates(count, dimensions)
    place = np.arange(count) / count
    # The sum over h != 0 of exp(2 pi i h place) / h^2.
    roughness = 2 * np.pi**2 * (place * (place - 1) + 1 / 6)
    table = roughness[np.outer(candidates, steps) % count]
    product = np.ones(steps.size)
    chosen = []
    for dimension in range(1, dimensions + 1):
        errors = table @ product
        # Ties are common, and rounding must not be what breaks them.
        best = np.argmax(errors <= errors.min() + 1e-9)
        chosen.append(int(candidates[best]))
        product *= 1 + 0.1 / dimension * table[best]
    return tuple(chosen)


def _candidates(count: int, dimensions: int) -> Ints:
    numbers = np.arange(1, count // 2 + 2)
    coprime = numbers[np.gcd(numbers, count) == 1]
    most = max(2 * _TABLE_SIZE // count, dimensions, 32)
    return np.sort(np.random.default_rng(0).permutation(coprime)[:most])

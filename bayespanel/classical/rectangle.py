"""Normal probabilities of intervals and rectangles, in logs, for arrays of bounds.

A rectangle's probability is its value under independence, plus the integral over the correlation
of the density at its corners (Plackett 1954). That has a small absolute error. Small probabilities
need a small relative one, and come from a sum of positive terms.
"""

from functools import cache

import numpy as np
from scipy import special

from bayespanel._types import Floats
from bayespanel.kernels.quadrature import independent_loglik

LOG_PEAK = -0.5 * np.log(2 * np.pi)
_SMALL = 1e-6
# How far the log of an integrand falls before the rest is negligible.
_DEPTH = 36.0


def log_interval(lower: Floats, upper: Floats) -> tuple[Floats, Floats, Floats]:
    """log P(lower < X < upper), and its slopes by both bounds."""
    found = independent_loglik(lower.flatten(), upper.flatten(), np.arange(lower.size + 1), False)
    return tuple(part.reshape(lower.shape) for part in found)


def log_conditional(bounds: Floats, given: Floats, rho: float) -> Floats:
    """log P(bounds[0] < Y < bounds[1]) where the correlated X is `given`."""
    spread = np.sqrt(1 - rho**2)
    return log_interval(*((bound - rho * given) / spread for bound in bounds))[0]


@cache
def _legendre(count: int) -> tuple[Floats, Floats]:
    return special.roots_sh_legendre(count)


class Rectangles:
    """`first` and `second` hold a row of lower and a row of upper bounds; one may be infinite."""

    def __init__(self, first: Floats, second: Floats) -> None:
        self.first = first
        self.second = second
        self._independent = np.exp(log_interval(*first)[0] + log_interval(*second)[0])
        # Only finite corners have any density. Each has a rectangle, two sides and a sign.
        *self.sides, self.owner = np.nonzero(np.isfinite(first)[:, None] & np.isfinite(second))
        self.x = first[self.sides[0], self.owner]
        self.y = second[self.sides[1], self.owner]
        self.sign = np.where(self.sides[0] == self.sides[1], 1.0, -1.0)
        self._powers = np.stack([(self.x**2 + self.y**2) / 2, self.x * self.y])

    def total(self, by_corner: Floats) -> Floats:
        return np.bincount(self.owner, by_corner, self.first.shape[1])

    def log_probability(self, rho: float) -> Floats:
        # In atanh(correlation) the integrand stays smooth as the correlation nears one.
        reach = np.arctanh(rho)
        nodes, weights = _legendre(int(7 + 11 * abs(reach)))
        growth = np.cosh(reach * nodes)
        exponents = np.column_stack([-(growth**2), np.tanh(reach * nodes) * growth**2])
        added = (weights * reach / (2 * np.pi * growth)) @ np.exp(exponents @ self._powers)
        probability = self._independent + self.total(self.sign * added)
        small = probability < _SMALL
        found = np.log(probability, out=probability, where=~small)
        if small.any():
            found[small] = _log_small(self.first[:, small], self.second[:, small], rho)
        return found


def _log_small(first: Floats, second: Floats, rho: float) -> Floats:
    """Integrates over the first coordinate, in which the integrand is log-concave."""

    def height(x: Floats) -> Floats:
        return LOG_PEAK - x**2 / 2 + log_conditional(second, x, rho)

    # Start around the rectangle's densest point, and close in on where the mass is.
    densest = np.clip(rho * np.clip(0.0, *second), *first)
    ends = np.clip([densest - 9, densest + 9], *first)
    columns = np.arange(densest.size)
    for _ in range(20):
        grid = np.linspace(ends[0], ends[1], 17)
        heights = height(grid)
        high = heights >= heights.max(axis=0) - _DEPTH
        begin = np.maximum(high.argmax(0) - 1, 0)
        end = np.minimum(17 - high[::-1].argmax(0), 16)
        ends = grid[[begin, end], columns]
        if np.all(end - begin > 8):
            break
    knots = np.linspace(ends[0], ends[1], 7)
    if abs(rho) > 0.8:
        # The conditional probability then has a cliff at each bound, which gets its own panels.
        cliffs = (second[:, None] + np.sqrt(1 - rho**2) * np.array([[-6], [0], [6]])) / rho
        knots = np.sort(np.vstack([knots, np.clip(np.vstack(cliffs), *ends)]), axis=0)
    nodes, weights = _legendre(16)
    widths = np.diff(knots, axis=0)
    heights = height(knots[:-1] + nodes[:, None, None] * widths)
    peak = heights.max(axis=(0, 1))
    return peak + np.log(np.einsum("n,pr,npr->r", weights, widths, np.exp(heights - peak)))

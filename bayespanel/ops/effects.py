"""The Op for a few normal effects per unit, and the rules for adaptive quadrature over them."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from bayespanel._types import Floats
from bayespanel.kernels.effects import effects_loglik
from bayespanel.ops.base import is_logistic
from bayespanel.ops.quadrature import LinkOp
from bayespanel.ops.rules import Quadrature, Rule, padded

# By the number of dimensions: how many nodes each has on the rules that are tried in turn.
_COUNTS = {
    1: (8, 12, 16, 24, 32, 48, 64, 96),
    2: (8, 10, 13, 17, 22, 30, 40),
    3: (8, 10, 13, 17, 22),
}
MOST_EFFECTS = max(_COUNTS)
# A step, times the number of nodes in a dimension.
_SPAN = 10.4


class Nodes(NamedTuple):
    """The integral of phi(x) g(x) is about sum(exp(log_weights - |x|^2 / 2) * g(x))."""

    # By node and dimension.
    points: Floats
    log_weights: Floats

    def table(self) -> Floats:
        """For the kernel, padded with weightless nodes."""
        count, dimensions = self.points.shape
        table = np.zeros((dimensions + 1, padded(count)))
        table[-1] = -np.inf
        table[:, :count] = np.vstack([self.points.T, self.log_weights])
        return table


@dataclass(frozen=True, repr=False)
class AdaptiveHermite(Quadrature):
    """`Quadrature` by a product of Gauss-Hermite rules, around the mode of the effects."""

    dimensions: int = 1

    @property
    def count(self) -> int:
        """Of the nodes in each dimension."""
        return max(round(_SPAN / self.definite_step), 1)

    def nodes(self) -> Nodes:
        return hermite_nodes(self.count, self.dimensions)

    def ladder(self) -> list[Self]:
        if self.step is not None:
            return [self]
        return [replace(self, step=_SPAN / count) for count in _COUNTS[self.dimensions]]

    def reference(self) -> Rule:
        # The error falls exponentially with the count, and the cost grows as a power of it.
        factor = 2 if self.dimensions == 1 else 1.6
        return replace(self, step=max(min(self.definite_step, 1.3) / factor, 0.01))

    def __str__(self) -> str:
        return f"adaptive Gauss-Hermite, {' by '.join([str(self.count)] * self.dimensions)} nodes"

    def __repr__(self) -> str:
        return repr(Quadrature(self.step))


@cache
def hermite_nodes(count: int, dimensions: int) -> Nodes:
    """The product rule, without the far corners of a fine one."""
    points, weights = special.roots_hermitenorm(count)
    points = points[weights > 0]
    log_weights = np.log(weights[weights > 0] / weights.sum()) + points**2 / 2
    nodes = _product(np.tile(points, (dimensions, 1)), np.tile(log_weights, (dimensions, 1)))
    is_kept = np.linalg.norm(nodes.points, axis=1) <= max(1.1 * points[-1], 6.5)
    return Nodes(nodes.points[is_kept], nodes.log_weights[is_kept])


def shifted_nodes(dimensions: int, rng: np.random.Generator) -> Nodes:
    """A lattice that widens outwards, shifted at random. A node drawn by weight is continuous."""
    step = 0.5 + 0.1 * dimensions
    width = 2.5
    steps = math.ceil(5.6 / step)
    u = step * (np.arange(-steps, steps) + rng.random((dimensions, 1)))
    log_weights = np.log(step * np.cosh(u / width) / math.sqrt(2 * math.pi))
    return _product(width * np.sinh(u / width), log_weights)


def _product(points: Floats, log_weights: Floats) -> Nodes:
    """From one rule in each row."""
    dimensions, count = points.shape
    chosen = np.array(list(itertools.product(range(count), repeat=dimensions)))
    axis = np.arange(dimensions)
    return Nodes(points[axis, chosen], log_weights[axis, chosen].sum(axis=1))


class SeveralEffectsOp(LinkOp):
    """Each unit's log L, as `kernels.effects` defines it."""

    signature = (
        ("lower", "float64", 1),
        ("upper", "float64", 1),
        ("loadings", "float64", 2),
        ("exact", "bool", 1),
        ("starts", "int64", 1),
        ("nodes", "float64", 2),
    )
    n_differentiable = 3

    def nanoseconds(self, inputs: Sequence[Any]) -> float:
        return (100.0 + 4.0 * inputs[5].shape[1]) * inputs[0].size

    def block(self, inputs: Sequence[Any], first: int, last: int) -> list[Any]:
        found = super().block(inputs, first, last)
        starts = self.unit_starts(inputs)
        found[2] = inputs[2][starts[first] : starts[last]]
        return found

    def implementation(self) -> Callable[..., tuple[Any, ...]]:
        logistic = is_logistic(self.link)

        def several_effects(*v: Any) -> tuple[Any, ...]:
            rows = v[0].copy(), v[1].copy(), v[2].copy(), v[3].copy(), v[4].copy()
            return effects_loglik(*rows, logistic, v[5].copy(), np.empty(0))[:4]

        return several_effects

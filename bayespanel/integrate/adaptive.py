"""Adaptive Gauss-Hermite quadrature of any log density in a few dimensions, in PyTensor.

Newton's method finds each unit's mode, with differences in place of derivatives, so the density is
all that it needs. Matrices are lists of rows, whose entries have a value for each unit.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from bayespanel._types import Floats, Tensor
from bayespanel.ops.base import as_data
from bayespanel.ops.effects import Nodes

# From each dimension's values, by node and unit, and the number of nodes, to the log-likelihoods.
type Conditional = Callable[[list[Tensor], int], Tensor]

# The multiples of Newton's step that a search compares.
_LENGTHS = np.array([0.0, 1 / 256, 1 / 32, 1 / 8, 0.4, 1.0, 2.0, 5.0])
# In prior standard deviations.
_LONGEST_STEP = 4.0
# In log density below a unit's best node: what has no weight, and what has too little to matter.
WEIGHTLESS = 40.0
SLIGHT = 12.0


class Weighed(NamedTuple):
    """By node and unit. A unit's likelihood is the sum of the exponentials of its `heights`."""

    effects: list[Tensor]
    heights: Tensor

    def loglik(self) -> Tensor:
        peak = disconnected_grad(self.heights.max(axis=0))
        return peak + pt.log(pt.exp(self.heights - peak).sum(axis=0))


class _Frame(NamedTuple):
    """The effects are centre + root x. The root is upper triangular."""

    centre: list[Tensor]
    root: list[list[Tensor]]

    def at(self, points: Floats) -> list[Tensor]:
        """From x by node and dimension."""
        x = [as_data(np.ascontiguousarray(column))[:, None] for column in points.T]
        return [
            centre + sum(row[k] * x[k] for k in range(j, len(x)))
            for j, (centre, row) in enumerate(zip(self.centre, self.root, strict=True))
        ]


class AdaptiveIntegral:
    """Over standard normal effects, for each of so many units.

    Parameters
    ----------
    is_steep
        Whether the curvature has no bound, as with counts, so that Newton's method can overshoot.
    is_stable
        Whether the log-likelihood is finite, with a finite gradient, at the outer nodes too.
    """

    def __init__(
        self,
        conditional: Conditional,
        dimensions: int,
        n_units: int,
        *,
        is_steep: bool,
        is_stable: bool,
    ) -> None:
        self._conditional = conditional
        self._size = dimensions
        self._zeros = as_data(np.zeros(n_units))
        self._is_steep = is_steep
        self._is_stable = is_stable

    def weighed(self, nodes: Nodes) -> Weighed:
        frame = self._adapted()
        effects = frame.at(nodes.points)
        count = len(nodes.points)
        if self._is_stable:
            density = self._log_density(effects, count)
        else:
            density = self._guarded(effects, frame, nodes)
        log_volume = sum(pt.log(frame.root[j][j]) for j in range(self._size))
        return Weighed(effects, density + as_data(nodes.log_weights)[:, None] + log_volume)

    def _adapted(self) -> _Frame:
        """The last steps are differentiated, so that the gradient follows the nodes' movement."""
        size = self._size
        width = 0.3 if self._is_steep else 1.0
        root = [[self._zeros + width * (j == k) for k in range(size)] for j in range(size)]
        frame = _Frame([self._zeros] * size, root)
        for _ in range(3 if self._is_steep else 1):
            moved = self._newton(frame)
            centre = self._best_between(frame, moved) if self._is_steep else moved.centre
            frame = _Frame(
                [disconnected_grad(each) for each in centre],
                [[disconnected_grad(each) for each in row] for row in moved.root],
            )
        return self._newton(self._newton(frame))

    def _newton(self, frame: _Frame) -> _Frame:
        """The frame of the normal density that matches the posterior a step from the centre."""
        size = self._size
        axes = np.eye(size)
        pairs = list(itertools.combinations(range(size), 2))
        diagonals = np.reshape([axes[j] + axes[k] for j, k in pairs], (-1, size))
        points = np.vstack([np.zeros(size), axes, diagonals, -axes, -diagonals])
        heights = self._log_density(frame.at(points), len(points))
        half = size + len(pairs)
        ahead = heights[1 : 1 + half]
        behind = heights[1 + half :]
        bends = 2 * heights[0] - ahead - behind
        is_usable = pt.all((bends > 0) & (bends < np.inf), axis=0)
        slopes = [pt.switch(is_usable, (ahead[j] - behind[j]) / 2, 0.0) for j in range(size)]
        curvature = {(j, j): pt.switch(is_usable, bends[j], 1.0) for j in range(size)}
        for number, (j, k) in enumerate(pairs, size):
            curvature[k, j] = pt.switch(is_usable, (bends[number] - bends[j] - bends[k]) / 2, 0.0)

        # Gram-Schmidt makes the frame's axes orthonormal under the curvature: root' = root L^-T.
        factor: dict[tuple[int, int], Tensor] = {}
        root = [list(row) for row in frame.root]
        for k in range(size):
            for j in range(k):
                rest = curvature[k, j] - sum(factor[k, m] * factor[j, m] for m in range(j))
                factor[k, j] = rest / factor[j, j]
            rest = curvature[k, k] - sum(factor[k, m] ** 2 for m in range(k))
            # Differences need not give a positive definite matrix.
            factor[k, k] = pt.sqrt(pt.maximum(rest, 0.01 * curvature[k, k]))
            slopes[k] = (slopes[k] - sum(factor[k, m] * slopes[m] for m in range(k))) / factor[k, k]
            for j in range(k + 1):
                known = sum(factor[k, m] * root[j][m] for m in range(j, k))
                root[j][k] = (root[j][k] - known) / factor[k, k]
        steps = [sum(root[j][k] * slopes[k] for k in range(j, size)) for j in range(size)]
        length = pt.sqrt(1e-300 + sum(step**2 for step in steps))
        damping = _LONGEST_STEP / pt.maximum(length, _LONGEST_STEP)
        centre = [old + damping * step for old, step in zip(frame.centre, steps, strict=True)]
        return _Frame(centre, root)

    def _best_between(self, old: _Frame, new: _Frame) -> list[Tensor]:
        lengths = as_data(_LENGTHS)[:, None]
        pairs = list(zip(old.centre, new.centre, strict=True))
        heights = self._log_density([a + lengths * (b - a) for a, b in pairs], _LENGTHS.size)
        heights = pt.switch(pt.isnan(heights), -np.inf, heights)
        best = pt.switch(heights >= heights.max(axis=0), lengths, np.inf).min(axis=0)
        return [a + best * (b - a) for a, b in pairs]

    def _log_density(self, effects: list[Tensor], count: int) -> Tensor:
        return self._conditional(effects, count) - sum(each**2 for each in effects) / 2

    def _guarded(self, effects: list[Tensor], frame: _Frame, nodes: Nodes) -> Tensor:
        """Only the nodes that count are differentiated. It is NaN if one that may matter is."""
        count = len(nodes.points)
        rough = disconnected_grad(self._log_density(effects, count))
        is_undefined = pt.isnan(rough)
        rough = pt.switch(is_undefined, -np.inf, rough)
        counts = rough > rough.max(axis=0) - WEIGHTLESS
        safe = [pt.switch(counts, *pair) for pair in zip(effects, frame.centre, strict=True)]
        density = pt.switch(counts, self._log_density(safe, count), -np.inf)
        is_near = as_data(np.sum(nodes.points**2, axis=1) / 2 < SLIGHT)[:, None]
        return density + pt.switch((is_undefined & is_near).any(axis=0), np.nan, 0.0)

"""Integrating a normal effect or state out of any log probability, in PyTensor.

Written the ordinary way, a probability rounds to 0 at the outer nodes. They have no weight, but
their infinite derivatives would spoil the gradient. So unless a family is known to be stable, a
first pass finds the nodes that count, and only those are differentiated.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from bayespanel._types import Floats, Ints, Tensor
from bayespanel.integrate.adaptive import SLIGHT, WEIGHTLESS, Weighed
from bayespanel.ops.base import as_data
from bayespanel.ops.filter import filter_loglik
from bayespanel.ops.rules import Quadrature

# From a standardised latent variable, by node and row, to each row's log probability there.
type Measurement = Callable[[Tensor], Tensor]

# The search for a unit's mode begins on these values of u, and then halves their distance so often.
# The effect is _STRETCH * sinh(u), so it reaches a unit that one outlier puts 60 deviations out.
_FIRST_NODES = np.arange(-3.0, 3.1, 1.5)
_HALVINGS = 5
_STRETCH = 1.5
# Nodes are evenly spaced over about this many posterior standard deviations, and then spread out.
_EVEN = 2.0


@dataclass(frozen=True, repr=False)
class Lattice(Quadrature):
    """`Quadrature` for any family. Sharp or many-peaked ones may need far shorter steps."""

    def ladder(self) -> list[Self]:
        finer = (0.35, 0.25, 0.18, 0.125, 0.09, 0.0625, 0.045, 0.03) if self.step is None else ()
        return super().ladder() + [replace(self, step=step) for step in finer]

    def __repr__(self) -> str:
        return repr(Quadrature(self.step))


def reach(rule: Quadrature) -> float:
    """In standard deviations. A finer rule reaches further, so that it checks the reach too."""
    return 6.5 + min(max(math.log2(1.3 / rule.definite_step), 0.0), 3.5)


def n_effect_nodes(rule: Quadrature) -> int:
    return max(math.ceil(25 / rule.definite_step), 3)


def n_state_nodes(rule: Quadrature) -> int:
    """They are a quarter of the rule's step apart."""
    return 8 * math.ceil(reach(rule) / rule.definite_step)


class EffectLattice(NamedTuple):
    """By node and unit. A unit's likelihood is the sum of the exponentials of its `heights`."""

    nodes: Tensor
    heights: Tensor


class EffectPosterior:
    """Each unit's standardised effect, given its rows. `unit` numbers the rows' units from 0."""

    def __init__(self, measurement: Measurement, unit: Ints, is_stable: bool) -> None:
        self._measurement = measurement
        self._unit = as_data(unit)
        self._zeros = as_data(np.zeros(unit[-1] + 1))
        self._is_stable = is_stable

    def loglik(self, rule: Quadrature) -> Tensor:
        """Each unit's. It is NaN if the measurement is at a node that may matter."""
        nodes, heights = self.lattice(rule)
        return Weighed([nodes], heights).loglik()

    def lattice(self, rule: Quadrature) -> EffectLattice:
        """The trapezoid rule in u, where the effect is mode + width * sinh(u).

        So the nodes are close around the mode, and still cover the tails.
        """
        mode, spread = self._peak()
        width = _EVEN * spread
        below, above = self._extent(mode, spread, reach(rule) - 0.5)
        first = -pt.arcsinh(below / width)
        last = pt.arcsinh(above / width)
        count = n_effect_nodes(rule)
        u = first + (last - first) * as_data((np.arange(count) + 0.5) / count)[:, None]
        nodes = mode + width * pt.sinh(u)
        log_steps = pt.log(width * pt.cosh(u) * (last - first) / (count * math.sqrt(2 * math.pi)))
        heights = self._log_density(nodes) if self._is_stable else self._guarded(nodes)
        return EffectLattice(nodes, heights + log_steps)

    def _extent(self, mode: Tensor, spread: Tensor, margin: float) -> tuple[Tensor, Tensor]:
        """How far below and above the mode the posterior can have any mass."""
        if not self._is_stable:
            return pt.maximum(mode, 0) + margin, margin - pt.minimum(mode, 0)
        # A concave log density goes on falling at least as steeply as it has so far.
        probe = margin * spread
        heights = self._rough_density(mode + probe * as_data(np.arange(-1.0, 2.0))[:, None])
        below, above = (
            pt.minimum(probe * pt.maximum(margin**2 / 2 / (heights[1] - heights[side]), 1), margin)
            for side in (0, 2)
        )
        return below, above

    def _log_density(self, nodes: Tensor) -> Tensor:
        """Up to a constant, by node and unit."""
        by_unit = nodes.T
        by_row = self._measurement(by_unit[self._unit].T).T
        return (-(by_unit**2) / 2)[self._unit].inc(by_row).T

    def _rough_density(self, nodes: Tensor) -> Tensor:
        density = disconnected_grad(self._log_density(nodes))
        return pt.switch(pt.isnan(density), -np.inf, density)

    def _guarded(self, nodes: Tensor) -> Tensor:
        rough = disconnected_grad(self._log_density(nodes))
        undefined = pt.isnan(rough)
        rough = pt.switch(undefined, -np.inf, rough)
        peak = rough.max(axis=0)
        counts = rough > peak - WEIGHTLESS
        matters = rough > peak - SLIGHT
        spoilt = (undefined[1:] & matters[:-1]) | (undefined[:-1] & matters[1:])
        best = pt.switch(rough >= peak, nodes, -np.inf).max(axis=0)
        density = pt.switch(counts, self._log_density(pt.switch(counts, nodes, best)), -np.inf)
        return density + pt.switch(spoilt.any(axis=0), np.nan, 0.0)

    def _peak(self) -> tuple[Tensor, Tensor]:
        """Each unit's mode, and the standard deviation that its curvature there implies.

        Comparing heights needs no derivative, and cannot overshoot as Newton's method does.
        """
        nodes = as_data(_FIRST_NODES)[:, None] + self._zeros
        heights = self._rough_density(_STRETCH * pt.sinh(nodes))
        height = heights.max(axis=0)
        best = pt.switch(heights >= height, nodes, -np.inf).max(axis=0)
        step = float(np.diff(_FIRST_NODES)[0])
        sides = as_data(np.array([-1.0, 1.0]))[:, None]
        for _ in range(_HALVINGS):
            step /= 2
            heights = self._rough_density(_STRETCH * pt.sinh(best + step * sides))
            highest = heights.max(axis=0)
            toward = pt.switch(heights[1] > heights[0], step, -step)
            best = pt.switch(highest > height, best + toward, best)
            height = pt.maximum(highest, height)
        mode, spread = self._parabola(_STRETCH * pt.sinh(best), _STRETCH * pt.cosh(best) * step)
        return self._parabola(mode, spread)

    def _parabola(self, centre: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """The peak and the spread of the normal density through three points."""
        heights = self._rough_density(centre + step * as_data(np.arange(-1.0, 2.0))[:, None])
        slope = (heights[2] - heights[0]) / (2 * step)
        curvature = (2 * heights[1] - heights[0] - heights[2]) / step**2
        usable = (curvature > 0.5) & (curvature < np.inf)
        curvature = pt.switch(usable, curvature, 1.0)
        return centre + pt.switch(usable, slope / curvature, 0.0), 1 / pt.sqrt(curvature)


def state_loglik(
    measurement: Measurement, rho: Tensor, unit: Ints, clock: Floats, rule: Quadrature
) -> Tensor:
    """Each unit's log-likelihood with an AR(1) state, on one lattice for all."""
    return filter_loglik(
        measurement, rho, unit, clock, nodes=n_state_nodes(rule), reach=reach(rule)
    )


def guarded_rows(measurement: Measurement) -> Measurement:
    """For a state. It is NaN if the measurement is at a node that may matter."""

    def guarded(z: Tensor) -> Tensor:
        rough = disconnected_grad(measurement(z))
        undefined = pt.isnan(rough)
        rough = pt.switch(undefined, -np.inf, rough)
        counts = rough > rough.max(axis=0) - 10 * WEIGHTLESS
        safe = pt.switch(counts, z, z[rough.argmax(axis=0), 0])
        others = pt.switch(undefined & (z * z / 2 < SLIGHT), np.nan, -np.inf)
        return pt.switch(counts, measurement(safe), others)

    return guarded

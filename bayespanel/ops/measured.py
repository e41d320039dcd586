"""Integrating a normal effect or state out of a log probability that the user writes.

Written the ordinary way, a probability rounds to 0 at the outer nodes. They have no weight, but
their infinite derivatives would spoil the gradient. So a first pass finds the nodes that count, and
only those are differentiated.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from scipy import special

from bayespanel._types import Tensor
from bayespanel.data.rows import Rows
from bayespanel.ops.base import as_data
from bayespanel.ops.filter import filter_loglik
from bayespanel.ops.rules import Quadrature

# From the standardised effect, by node and row, to each row's log probability there.
type Measurement = Callable[[Tensor], Tensor]

# In log density below a unit's best node: what has no weight, and what has too little to matter.
_WEIGHTLESS, _SLIGHT = 40.0, 12.0


@dataclass(frozen=True, repr=False)
class CommonLattice(Quadrature):
    """One lattice for all units. Sharp measurements need far shorter steps than adaptive ones."""

    def ladder(self) -> list[Self]:
        finer = (0.35, 0.25, 0.18, 0.125, 0.09, 0.0625, 0.045, 0.03) if self.step is None else ()
        return super().ladder() + [replace(self, step=step) for step in finer]

    def __repr__(self) -> str:
        return repr(Quadrature(self.step))


def _reach(rule: Quadrature) -> float:
    """In standard deviations. A finer rule reaches further, so that it checks the reach too."""
    return 6.5 + min(max(math.log2(1.3 / rule.definite_step), 0.0), 3.5)


def _n_nodes(rule: Quadrature) -> int:
    """They are a quarter of the rule's step apart."""
    return 8 * math.ceil(_reach(rule) / rule.definite_step)


def effect_loglik(measurement: Measurement, rows: Rows, rule: Quadrature) -> Tensor:
    """Each unit's log-likelihood. It is NaN if the measurement is at a node that may matter."""
    nodes = np.linspace(-_reach(rule), _reach(rule), _n_nodes(rule))
    prior = as_data(np.tile(special.log_softmax(-nodes * nodes / 2), (len(rows.units), 1)))
    z, unit = as_data(nodes), as_data(rows.unit)

    rough = disconnected_grad(prior[unit].inc(measurement(z[:, None]).T))
    undefined = pt.neq(rough, rough)
    rough = pt.switch(undefined, -np.inf, rough)
    peak = rough.max(axis=1, keepdims=True)
    counts, matters = rough > peak - _WEIGHTLESS, rough > peak - _SLIGHT
    spoilt = (undefined[:, 1:] & matters[:, :-1]) | (undefined[:, :-1] & matters[:, 1:])

    safe = pt.switch(counts, z, z[rough.argmax(axis=1)][:, None])
    heights = prior[unit].inc(measurement(safe[unit].T).T)
    total = pt.switch(counts, pt.exp(pt.switch(counts, heights - peak, 0.0)), 0.0).sum(axis=1)
    return peak[:, 0] + pt.log(total) + pt.switch(spoilt.any(axis=1), np.nan, 0.0)


def state_loglik(measurement: Measurement, rho: Tensor, rows: Rows, rule: Quadrature) -> Tensor:
    """The same for an AR(1) state."""

    def guarded(z: Tensor) -> Tensor:
        rough = disconnected_grad(measurement(z))
        undefined = pt.neq(rough, rough)
        rough = pt.switch(undefined, -np.inf, rough)
        counts = rough > rough.max(axis=0) - 10 * _WEIGHTLESS
        safe = pt.switch(counts, z, z[rough.argmax(axis=0), 0])
        others = pt.switch(undefined & (z * z / 2 < _SLIGHT), np.nan, -np.inf)
        return pt.switch(counts, measurement(safe), others)

    return filter_loglik(
        guarded, rho, rows.unit, rows.clock, nodes=_n_nodes(rule), reach=_reach(rule)
    )

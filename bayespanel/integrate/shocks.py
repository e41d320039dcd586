"""One outcome with AR(1) shocks and at most one unit effect, by a filter over its errors."""

from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from bayespanel._types import Tensor
from bayespanel.integrate.base import Drawer, Integrator
from bayespanel.integrate.effect import standard_rows
from bayespanel.integrate.simulated import SimulatedIntegral
from bayespanel.kernels.shock_nodes import rule_table
from bayespanel.ops.base import as_data
from bayespanel.ops.rules import Quadrature, Rule
from bayespanel.ops.shocks import ShockFilterOp, ShockLattice
from bayespanel.parameters.algebra import summed
from bayespanel.parameters.space import Values

# A gap under this share of the typical one may leave an innovation too narrow for the nodes.
_SHORTEST_GAP = 0.01
# Up to so many rows in a unit, NUTS tries GHK with few draws first.
_MOST_ROWS_FOR_GHK = 12


class ShockFilter(Integrator):
    """GHK draws the latent variables given the data, and is the rule's `fallback`."""

    title = "a filter over the shocks"
    rules = (Quadrature,)
    draws_terms = False

    def applies(self) -> bool:
        errors = self._errors
        if not (errors.has_ar1_shocks and errors.normal and errors.is_one_threshold):
            return False
        has_other_terms = errors.has_state or errors.has_factors or errors.has_slopes
        if has_other_terms or self._evidence.links or not self._cells.seen.all():
            return False
        rows = self._rows
        return bool(np.all(rows.gap[rows.rank > 0] >= _SHORTEST_GAP * rows.typical_gap))

    def own_rule(self, rule: Rule | None) -> Rule:
        step = rule.step if isinstance(rule, Quadrature) else None
        return ShockLattice(step, bool(self._rows.rank.max() < _MOST_ROWS_FOR_GHK))

    def loglik(self, values: Values, rule: Rule) -> Tensor:
        if not isinstance(rule, Quadrature):
            return self._simulated.loglik(values, rule)
        errors = self._errors
        rows = *standard_rows(self.integrand, values), errors.carried_shock(values)
        settings = bool(errors.n_effects), rule.definite_step, rule_table()
        data = map(as_data, (self._cells.exact, self._rows.starts, *settings))
        loglik = ShockFilterOp()(*rows, *data)
        if not (exact := np.flatnonzero(self._cells.exact)).size:
            return loglik
        scale = errors.scales(values, self._cells.places[exact])
        return loglik - summed(pt.log(scale), self._rows.unit[exact], len(self._rows.units))

    def given_data(self, values: Values) -> Drawer:
        return self._simulated.given_data(values)

    def standard_effects(self, values: Values) -> Drawer:
        return self._simulated.standard_effects(values)

    @cached_property
    def _simulated(self) -> SimulatedIntegral:
        return SimulatedIntegral(self.integrand)

"""Integrators that need nothing of a family but its log probability."""

import math

import numpy as np
import pytensor.tensor as pt
from scipy import special

from bayespanel._types import Floats, Ints, Tensor
from bayespanel.data.size import require_room
from bayespanel.integrate import lattices
from bayespanel.integrate.base import Drawer, OneEffectIntegrator
from bayespanel.integrate.grid_smoother import GridSmoother, choose_nodes
from bayespanel.integrate.lattices import EffectPosterior, Lattice
from bayespanel.integrate.smoothing import Smoother
from bayespanel.integrate.state import StateIntegrator
from bayespanel.ops.base import as_data
from bayespanel.ops.rules import Exact, Quadrature, Rule
from bayespanel.parameters.algebra import summed
from bayespanel.parameters.space import Values

# About so many arrays with a value for each node and row are alive at once.
_COPIES = 8
# Effects are drawn from the nodes of this rule.
_FOR_DRAWS = Lattice(0.35)


def _as_lattice(rule: Rule | None) -> Lattice:
    return Lattice(rule.step if isinstance(rule, Quadrature) else None)


def _require_room(n_nodes: int, n_rows: int) -> None:
    remedy = "Use fewer units, or a larger step in integration=bp.Quadrature(), up to 1.3."
    require_room(_COPIES * n_nodes * n_rows, f"{n_nodes:,} nodes in each row", remedy)


class AnyFamilyQuadrature(OneEffectIntegrator):
    def applies(self) -> bool:
        return super().applies() and not self._errors.is_one_threshold

    @property
    def rules(self) -> tuple[type[Rule], ...]:
        return (Quadrature,) if self._errors.n_effects else (Exact,)

    def own_rule(self, rule: Rule | None) -> Rule:
        return _as_lattice(rule) if self._errors.n_effects else Exact()

    def loglik(self, values: Values, rule: Rule) -> Tensor:
        rows = self._rows
        if isinstance(rule, Quadrature):
            _require_room(lattices.n_effect_nodes(rule), len(rows))
            return self._posterior(values).loglik(rule)
        measurement = self.integrand.measurement(values, np.arange(len(rows)))
        return summed(measurement(0.0), rows.unit, len(rows.units))

    def standard_effects(self, values: Values) -> Drawer:
        def draw(rng: np.random.Generator, nodes: Floats, heights: Floats) -> Floats:
            chosen = choose_nodes(heights, rng)
            return nodes[chosen, np.arange(chosen.size)]

        return Drawer(list(self._posterior(values).lattice(_FOR_DRAWS)), draw)

    def _posterior(self, values: Values) -> EffectPosterior:
        measurement = self.integrand.measurement(values, np.arange(len(self._rows)))
        loadings = self._errors.effect_loadings(values)
        return EffectPosterior(
            lambda effect: measurement(loadings * effect),
            self._rows.unit,
            self._errors.is_stable,
        )


class AnyFamilyFilter(StateIntegrator):
    """With a unit effect too, each unit is filtered once for each of the effect's nodes."""

    rules = (Quadrature,)

    def applies(self) -> bool:
        return super().applies() and not self._errors.is_one_threshold

    def own_rule(self, rule: Rule | None) -> Rule:
        return _as_lattice(rule)

    def loglik(self, values: Values, rule: Rule) -> Tensor:
        assert isinstance(rule, Quadrature)
        errors = self._errors
        rows = self._rows
        effects = self._effect_nodes(rule)
        _require_room(effects.size * lattices.n_state_nodes(rule), len(rows))
        node, positions = np.divmod(np.arange(effects.size * len(rows)), len(rows))
        given_terms = self.integrand.measurement(values, positions)
        shift = errors.effect_loadings(values, positions) * as_data(effects[node])
        loadings = errors.state_loadings(values, positions)

        def measurement(state: Tensor) -> Tensor:
            return given_terms(shift + loadings * state)

        by_node = lattices.state_loglik(
            measurement if errors.is_stable else lattices.guarded_rows(measurement),
            values["rho"],
            node * len(rows.units) + rows.unit[positions],
            rows.clock[positions],
            rule,
        )
        if effects.size == 1:
            return by_node
        by_node = by_node.reshape((effects.size, -1))
        # The filter gives NaN where all its nodes have probabilities that round to 0.
        heights = pt.switch(pt.isnan(by_node), -np.inf, by_node)
        heights += special.log_softmax(-(effects**2) / 2)[:, None]
        peak = heights.max(axis=0)
        return peak + pt.log(pt.exp(heights - peak).sum(axis=0))

    def smoother(self, values: Values, positions: Ints) -> Smoother:
        return GridSmoother(self.integrand, values, positions)

    def _effect_nodes(self, rule: Quadrature) -> Floats:
        if not self._errors.n_effects:
            return np.zeros(1)
        reach = lattices.reach(rule) - 1
        return np.linspace(-reach, reach, 1 + 2 * math.ceil(2 * reach / rule.definite_step))

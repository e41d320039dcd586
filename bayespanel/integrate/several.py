"""Rows that are independent given up to three normal effects, as with random slopes."""

import math
from abc import abstractmethod

import numpy as np
import pytensor.tensor as pt

from bayespanel._types import Floats, Ints, Tensor
from bayespanel.data.size import require_room
from bayespanel.integrate.adaptive import AdaptiveIntegral
from bayespanel.integrate.base import Drawer, Integrator, Past
from bayespanel.integrate.grid_smoother import choose_nodes
from bayespanel.kernels.effects import effects_loglik
from bayespanel.ops.base import as_data
from bayespanel.ops.effects import (
    MOST_EFFECTS,
    AdaptiveHermite,
    Nodes,
    SeveralEffectsOp,
    hermite_nodes,
    shifted_nodes,
)
from bayespanel.ops.rules import Quadrature, Rule
from bayespanel.parameters.algebra import summed
from bayespanel.parameters.space import Values

# About so many arrays with a value for each node and row are alive at once.
_COPIES = 8


class SeveralEffectsIntegrator(Integrator):
    title = "adaptive quadrature"
    rules = (Quadrature,)

    def applies(self) -> bool:
        errors = self._errors
        has_other_terms = errors.has_state or errors.has_factors
        is_few = errors.has_slopes and errors.n_effects <= MOST_EFFECTS
        return self.integrand.rows_are_independent and is_few and not has_other_terms

    def own_rule(self, rule: Rule | None) -> Rule:
        step = rule.step if isinstance(rule, Quadrature) else None
        return AdaptiveHermite(step, self._errors.n_effects)

    def given_data(self, values: Values) -> Drawer:
        effects = self._all_standard_effects(values)

        def draw(rng: np.random.Generator, loadings: Floats, *inputs: Floats) -> Past:
            drawn = effects.draw(rng, *inputs)
            return Past(np.sum(loadings * drawn[self._cells.unit], axis=1))

        return Drawer([self._loadings(values), *effects.inputs], draw)

    def standard_effects(self, values: Values) -> Drawer:
        effects = self._all_standard_effects(values)
        return Drawer(effects.inputs, lambda rng, *inputs: effects.draw(rng, *inputs)[:, 0])

    def _loadings(self, values: Values, cells: Ints | slice = slice(None)) -> Tensor:
        return self._errors.effects(values, self._cells.places[cells]).loadings

    def _nodes(self, rule: Rule) -> Nodes:
        assert isinstance(rule, Quadrature)
        return AdaptiveHermite(rule.step, self._errors.n_effects).nodes()

    @abstractmethod
    def _all_standard_effects(self, values: Values) -> Drawer:
        """By unit and effect."""


class SeveralEffectsKernel(SeveralEffectsIntegrator):
    """For one threshold family."""

    def applies(self) -> bool:
        return super().applies() and self._errors.is_one_threshold

    def loglik(self, values: Values, rule: Rule) -> Tensor:
        # Given exact rows alone the effects are normal, so one node is enough.
        is_normal = self.integrand.is_gaussian
        nodes = hermite_nodes(1, self._errors.n_effects) if is_normal else self._nodes(rule)
        link = "logit" if self._errors.family.logistic else "probit"
        data = map(as_data, (self._cells.exact, self._rows.starts, nodes.table()))
        loglik = SeveralEffectsOp(link)(*self._standard_rows(values), *data)
        if not (exact := np.flatnonzero(self._cells.exact)).size:
            return loglik
        scale = self._errors.scales(values, self._cells.places[exact])
        constants = pt.log(math.sqrt(2 * math.pi) * scale)
        return loglik - summed(constants, self._rows.unit[exact], len(self._rows.units))

    def _all_standard_effects(self, values: Values) -> Drawer:
        settings = self._cells.exact, self._rows.starts, self._errors.family.logistic

        def draw(rng: np.random.Generator, *rows: Floats) -> Floats:
            table = shifted_nodes(self._errors.n_effects, rng).table()
            uniforms = rng.random(len(self._rows.units))
            arrays = (np.array(each, order="C") for each in rows)
            return effects_loglik(*arrays, *settings, table, uniforms)[-1]

        return Drawer(self._standard_rows(values), draw)

    def _standard_rows(self, values: Values) -> list[Tensor]:
        """Each row's bounds and loadings, in units of its shock."""
        loadings = self._loadings(values)
        if self._errors.standard:
            return [*self._evidence.bounds(values), loadings]
        scale = self._errors.scales(values, self._cells.places)
        return [*self._evidence.bounds(values, None, scale), loadings / scale[:, None]]


class AnyFamilySeveralEffects(SeveralEffectsIntegrator):
    """It needs nothing of the families but their log probabilities."""

    def applies(self) -> bool:
        return super().applies() and not self._errors.is_one_threshold

    def loglik(self, values: Values, rule: Rule) -> Tensor:
        nodes = self._nodes(rule)
        remedy = "Use fewer units or random slopes, or set integration=bp.Quadrature(1.3)."
        count = len(nodes.points)
        require_room(_COPIES * count * len(self._cells), f"{count:,} nodes in each row", remedy)
        return self._integral(values).weighed(nodes).loglik()

    def _all_standard_effects(self, values: Values) -> Drawer:
        n_effects = self._errors.n_effects
        weighed = self._integral(values).weighed(
            hermite_nodes((24, 13, 8)[n_effects - 1], n_effects)
        )

        def draw(rng: np.random.Generator, heights: Floats, *effects: Floats) -> Floats:
            chosen = choose_nodes(heights, rng)
            return np.column_stack([each[chosen, np.arange(chosen.size)] for each in effects])

        return Drawer([weighed.heights, *weighed.effects], draw)

    def _integral(self, values: Values) -> AdaptiveIntegral:
        cells = self._cells
        errors = self._errors
        n_units = len(self._rows.units)
        parts = []
        for variable in range(cells.width):
            seen = np.flatnonzero(cells.seen & (cells.places.variable == variable))
            measurement = self.integrand.of_cells(values, seen)
            parts.append((as_data(cells.unit[seen]), self._loadings(values, seen), measurement))

        def conditional(effects: list[Tensor], count: int) -> Tensor:
            by_unit = [each.T for each in effects]
            total = pt.zeros_like(by_unit[0])
            for unit, loadings, measurement in parts:
                terms: Tensor = sum(
                    loadings[:, j, None] * each[unit] for j, each in enumerate(by_unit)
                )
                total = total[unit].inc(measurement(terms.T).T)
            return total.T

        return AdaptiveIntegral(
            conditional,
            errors.n_effects,
            n_units,
            is_steep=errors.is_steep,
            is_stable=errors.is_stable,
        )

"""Sums over mass points, and integrals over a group's effect, around any other integrator.

The other one takes a stack of copies of all units, one for each value of the outer term.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, NoReturn

import numpy as np
import pytensor.tensor as pt

from bayespanel._types import Floats, Ints, Tensor
from bayespanel.data.size import require_room
from bayespanel.exceptions import BayespanelError
from bayespanel.integrate.adaptive import AdaptiveIntegral, Weighed
from bayespanel.integrate.base import Drawer, Integrand, Integrator, Past
from bayespanel.integrate.grid_smoother import choose_nodes
from bayespanel.latents.outer import OuterTerm, WithGroup, WithMassPoints
from bayespanel.ops.base import as_data
from bayespanel.ops.effects import AdaptiveHermite, hermite_nodes
from bayespanel.ops.rules import GHK, Exact, Quadrature, Rule
from bayespanel.parameters.algebra import gathered, joined
from bayespanel.parameters.space import Values

# From an integrand without the outer term to the integrator that takes it.
type Planner = Callable[[Integrand], Integrator]

# A group's effect is drawn from so many nodes.
_NODES_FOR_DRAWS = 16


class _Choices(NamedTuple):
    """The outer term's possible values by node and unit, and their log posterior weights."""

    values: Tensor
    heights: Tensor


class OuterIntegrator(Integrator):
    def __init__(self, integrand: Integrand, planner: Planner) -> None:
        super().__init__(integrand)
        assert isinstance(integrand.errors, OuterTerm)
        self.term = integrand.errors
        self._planner = planner
        self._inner = planner(integrand.without_outer_term())
        self.draws_terms = self._inner.draws_terms

    def applies(self) -> bool:
        return True

    def standard_effects(self, values: Values) -> NoReturn:
        raise BayespanelError("For the effects in this model, use bp.unit_effects().")

    def given_data(self, values: Values) -> Drawer:
        count = self._n_choices
        choices = self._choices(values)
        inner = self._stacked(values, choices.values, count).given_data(values)
        units = np.arange(self._owner.max() + 1)

        def draw(rng: np.random.Generator, nodes: Floats, heights: Floats, *inputs: Floats) -> Past:
            chosen = choose_nodes(heights, rng)[self._choosers]
            past = inner.draw(rng, *inputs)
            # A unit's cells in each copy, whatever its hidden lags.
            sizes = np.diff(self._cells.starts)[np.searchsorted(self._owner, units)]
            cells = np.repeat(chosen, sizes) * sizes.sum() + np.arange(sizes.sum())
            copied = past.copied_cells
            return Past(
                past.errors[cells],
                None if past.shocks is None else past.shocks[cells],
                None if copied is None else copied[cells] % len(self._cells),
                (nodes[chosen, units], *(each[chosen * units.size + units] for each in past.outer)),
            )

        return Drawer([choices.values, choices.heights, *inner.inputs], draw)

    def _given_term(self, values: Values, term: Tensor, count: int, rule: Rule) -> Tensor:
        """By node and unit, the log-likelihood given the term's values there."""
        inner = self._stacked(values, term, count)
        own_rule = inner.own_rule(rule if isinstance(rule, inner.rules) else None)
        if isinstance(rule, GHK) and own_rule.fallback():
            own_rule = rule
        return inner.loglik(values, own_rule).reshape((count, -1))

    def _stacked(self, values: Values, term: Tensor, count: int) -> Integrator:
        cells = self._cells
        remedy = "Use fewer units, or a larger step in integration=bp.Quadrature()."
        require_room(30.0 * count * len(cells), f"{count:,} copies of the rows", remedy)
        n_units = self._owner.max() + 1
        positions = np.arange(count)[:, None] * n_units + self._owner[cells.unit]
        weights = self.term.weights(values, cells.places)
        shift = gathered(term.ravel(), positions) * weights
        return self._planner(self.integrand.without_outer_term().stacked(count, shift.ravel()))

    @cached_property
    def _owner(self) -> Ints:
        """For each unit here, the model's. They differ if there are hidden lags."""
        copies = self.integrand.copies
        own = np.arange(len(self._rows.units) if copies is None else copies.size)
        return own if copies is None else np.repeat(own, copies)

    @property
    def _drawing_rule(self) -> Rule:
        """The second coarsest, whose error is far below that of any feasible simulation."""
        return self.own_rule(None).ladder()[:2][-1]

    @property
    @abstractmethod
    def _n_choices(self) -> int: ...

    @property
    @abstractmethod
    def _choosers(self) -> Ints:
        """For each unit, its column of the choices' heights."""

    @abstractmethod
    def _choices(self, values: Values) -> _Choices: ...


class SumOverPoints(OuterIntegrator):
    term: WithMassPoints

    @property
    def title(self) -> str:
        inner = self._inner.title
        return "a sum over the points" + ("" if inner == "none needed" else f", and {inner}")

    @property
    def rules(self) -> tuple[type[Rule], ...]:
        return self._inner.rules

    def own_rule(self, rule: Rule | None) -> Rule:
        return self._inner.own_rule(rule)

    def loglik(self, values: Values, rule: Rule) -> Tensor:
        return Weighed([], self._heights(values, rule)).loglik()

    def heights_for_draws(self, values: Values) -> Tensor:
        """By point and unit, the log probability of that point and the data."""
        return self._heights(values, self._drawing_rule)

    def _heights(self, values: Values, rule: Rule) -> Tensor:
        logliks = self._given_term(values, self._points(values), self._n_choices, rule)
        return logliks + pt.log(joined(*self.term.probabilities(values)))[:, None]

    def _points(self, values: Values) -> Tensor:
        return joined(*self.term.points(values))[:, None] + as_data(np.zeros(self._choosers.size))

    @property
    def _n_choices(self) -> int:
        return self.term.count

    @property
    def _choosers(self) -> Ints:
        return np.unique(self._owner)

    def _choices(self, values: Values) -> _Choices:
        return _Choices(self._points(values), self.heights_for_draws(values))


class GroupQuadrature(OuterIntegrator):
    """Its log-likelihood has a term for each group, in place of one for each unit."""

    term: WithGroup
    _n_choices = _NODES_FOR_DRAWS

    @property
    def title(self) -> str:
        inner = self._inner.title
        within = "" if inner == "none needed" else f", and within it {inner}"
        return f"adaptive quadrature over the effect of {self.term.column}{within}"

    @property
    def rules(self) -> tuple[type[Rule], ...]:
        if self._is_normal:
            return (Exact,)
        return (GHK,) if GHK in self._inner.rules else (Quadrature,)

    def own_rule(self, rule: Rule | None) -> Rule:
        if self._is_normal:
            return Exact()
        if self._inner.rules == (Exact,):
            return AdaptiveHermite(rule.step if isinstance(rule, Quadrature) else None)
        return self._inner.own_rule(rule)

    def loglik(self, values: Values, rule: Rule) -> Tensor:
        if isinstance(rule, Quadrature):
            count = AdaptiveHermite(rule.outer_step).count
        elif isinstance(rule, GHK):
            count = 2 * max(round(math.log2(rule.definite_draws)) - 3, 3)
        else:
            # Given normal outcomes the effect is normal, so one node is enough.
            count = 1
        return self._weighed(values, count, rule).loglik()

    def _weighed(self, values: Values, count: int, rule: Rule) -> Weighed:
        groups = as_data(self._choosers)

        def conditional(effects: list[Tensor], n_nodes: int) -> Tensor:
            (standard,) = effects
            term = values[self.term.scale] * standard.T[groups].T
            by_unit = self._given_term(values, term, n_nodes, rule)
            return pt.zeros_like(standard.T)[groups].inc(by_unit.T).T

        integral = AdaptiveIntegral(
            conditional,
            1,
            len(self.term.grouping.labels),
            is_steep=self._errors.is_steep,
            is_stable=self._errors.is_stable,
        )
        return integral.weighed(hermite_nodes(count, 1))

    @property
    def _is_normal(self) -> bool:
        return (
            self.term.base.normal
            and self.integrand.without_outer_term().is_gaussian
            and (self.integrand.copies is None)
        )

    @cached_property
    def _choosers(self) -> Ints:
        first_copies = np.searchsorted(self._owner, np.unique(self._owner))
        return self.term.grouping.of_units(self._rows)[first_copies]

    def _choices(self, values: Values) -> _Choices:
        weighed = self._weighed(values, self._n_choices, self._drawing_rule)
        effects = values[self.term.scale] * weighed.effects[0]
        return _Choices(effects.T[as_data(self._choosers)].T, weighed.heights)

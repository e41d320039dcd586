"""A sum over the values that a unit's hidden lags can have, around any other integrator."""

from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from bayespanel._types import Floats, Ints, Tensor
from bayespanel.integrate.base import Drawer, Integrator, Past
from bayespanel.ops.rules import Rule
from bayespanel.parameters.algebra import gathered
from bayespanel.parameters.space import Values


def log_sum_by_unit(logliks: Tensor, copies: Ints) -> Tensor:
    """The log of each unit's sum, from the logs of its copies' terms."""
    first = np.cumsum(copies) - copies
    # Units with equally many copies make one matrix.
    groups = [np.flatnonzero(copies == count) for count in np.unique(copies)]
    sums = []
    for units in groups:
        terms = gathered(logliks, first[units, None] + np.arange(copies[units[0]]))
        largest = pt.max(terms, axis=1)
        largest = pt.switch(pt.isinf(largest), 0.0, disconnected_grad(largest))
        sums.append(largest + pt.log(pt.exp(terms - largest[:, None]).sum(axis=1)))
    return gathered(pt.concatenate(sums), np.argsort(np.concatenate(groups)))


class SumOverHiddenLags(Integrator):
    """The `inner` integrator takes each copy of a unit for a unit."""

    def __init__(self, inner: Integrator) -> None:
        super().__init__(inner.integrand)
        assert inner.integrand.copies is not None
        self._inner = inner
        self._copies = inner.integrand.copies
        self.draws_terms = inner.draws_terms

    @property
    def title(self) -> str:
        inner = self._inner.title
        return "a sum over the unseen lags" + ("" if inner == "none needed" else f", and {inner}")

    @property
    def rules(self) -> tuple[type[Rule], ...]:
        return self._inner.rules

    def applies(self) -> bool:
        return self._inner.applies()

    def own_rule(self, rule: Rule | None) -> Rule:
        return self._inner.own_rule(rule)

    def loglik(self, values: Values, rule: Rule) -> Tensor:
        return log_sum_by_unit(self._inner.loglik(values, rule), self._copies)

    def given_data(self, values: Values) -> Drawer:
        inner = self._inner.given_data(values)

        def draw(rng: np.random.Generator, logliks: Floats, *inputs: Floats) -> Past:
            cells = self._cells_of(self._draw_copies(logliks, rng))
            past = inner.draw(rng, *inputs)
            return Past(
                past.errors[cells], None if past.shocks is None else past.shocks[cells], cells
            )

        return Drawer([self._copy_logliks(values), *inner.inputs], draw)

    def standard_effects(self, values: Values) -> Drawer:
        inner = self._inner.standard_effects(values)

        def draw(rng: np.random.Generator, logliks: Floats, *inputs: Floats) -> Floats:
            return inner.draw(rng, *inputs)[self._draw_copies(logliks, rng)]

        return Drawer([self._copy_logliks(values), *inner.inputs], draw)

    def _copy_logliks(self, values: Values) -> Tensor:
        """By the second coarsest rule, whose error is far below that of any feasible simulation."""
        return self._inner.loglik(values, self.own_rule(None).ladder()[:2][-1])

    def _draw_copies(self, logliks: Floats, rng: np.random.Generator) -> Ints:
        """One for each unit, by its probability: the largest after adding Gumbel noise."""
        order = np.lexsort((logliks + rng.gumbel(size=logliks.size), self._owner))
        return order[np.cumsum(self._copies) - 1]

    def _cells_of(self, chosen: Ints) -> Ints:
        is_chosen = np.zeros(self._owner.size, dtype=bool)
        is_chosen[chosen] = True
        return np.flatnonzero(is_chosen[self._cells.unit])

    @cached_property
    def _owner(self) -> Ints:
        return np.repeat(np.arange(self._copies.size), self._copies)

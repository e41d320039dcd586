"""A multinomial logit, pooled or with up to three effects."""

import numpy as np

from bayespanel._types import Floats, Tensor
from bayespanel.families.multinomial import log_probability
from bayespanel.integrate.base import Drawer, Integrator, Past
from bayespanel.kernels.multinomial import multinomial_loglik
from bayespanel.latents.categories import CategoryEffects
from bayespanel.ops.base import as_data
from bayespanel.ops.effects import MOST_EFFECTS, AdaptiveHermite, shifted_nodes
from bayespanel.ops.multinomial import MultinomialOp
from bayespanel.ops.rules import Exact, Quadrature, Rule
from bayespanel.parameters.algebra import summed
from bayespanel.parameters.space import Values


class MultinomialIntegrator(Integrator):
    _errors: CategoryEffects

    def standard_effects(self, values: Values) -> Drawer:
        raise NotImplementedError("Categories' effects have no one scale.")

    def _index(self, values: Values) -> Tensor:
        """By row and category."""
        return self._evidence.mean(values).reshape((-1, self._cells.width))


class PooledMultinomial(MultinomialIntegrator):
    title = "none needed"
    rules = (Exact,)

    def applies(self) -> bool:
        return isinstance(self._errors, CategoryEffects) and not self._errors.n_effects

    def loglik(self, values: Values, rule: Rule) -> Tensor:
        by_row = log_probability(self._index(values), self._evidence.chosen())
        return summed(by_row, self._rows.unit, len(self._rows.units))

    def given_data(self, values: Values) -> Drawer:
        return Drawer([], lambda rng: Past(np.zeros(len(self._cells))))


class MultinomialQuadrature(MultinomialIntegrator):
    title = "adaptive quadrature"
    rules = (Quadrature,)

    def applies(self) -> bool:
        errors = self._errors
        return isinstance(errors, CategoryEffects) and 0 < errors.n_effects <= MOST_EFFECTS

    def own_rule(self, rule: Rule | None) -> AdaptiveHermite:
        step = rule.step if isinstance(rule, Quadrature) else None
        return AdaptiveHermite(step, self._errors.n_effects)

    def loglik(self, values: Values, rule: Rule) -> Tensor:
        data = self._evidence.chosen(), self._rows.starts, self.own_rule(rule).nodes().table()
        return MultinomialOp()(self._index(values), self._roots(values), *map(as_data, data))

    def given_data(self, values: Values) -> Drawer:
        rows = self._rows
        chosen = self._evidence.chosen()

        def draw(rng: np.random.Generator, index: Floats, roots: Floats) -> Past:
            nodes = shifted_nodes(self._errors.n_effects, rng).table()
            arrays = (np.array(each, order="C") for each in (index, roots, chosen, rows.starts))
            standard = multinomial_loglik(*arrays, nodes, rng.random(len(rows.units)))[-1]
            return Past(np.ravel((standard @ roots[0].T)[rows.unit]))

        return Drawer([self._index(values), self._roots(values)], draw)

    def _roots(self, values: Values) -> Tensor:
        """A copy for each unit, whose own derivative the kernel gives."""
        return self._errors.root(values) + as_data(np.zeros(len(self._rows.units)))[:, None, None]

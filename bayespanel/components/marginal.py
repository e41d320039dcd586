"""Integrating an error structure out: the probability that each row's error is in its interval."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from bayespanel._types import Floats, Ints, Tensor
from bayespanel.components import smoothing
from bayespanel.components.errors import ErrorStructure, PairKinds
from bayespanel.components.parameters import Values
from bayespanel.data.repeats import Distinct, distinct
from bayespanel.data.rows import Rows
from bayespanel.exceptions import BayespanelError
from bayespanel.kernels import ghk, quadrature
from bayespanel.ops.base import as_data
from bayespanel.ops.ghk import GHKOp, packed_pairs
from bayespanel.ops.quadrature import IndependentOp, RandomEffectOp
from bayespanel.ops.rules import GHK, Exact, GaussHermite, Quadrature, Rule
from bayespanel.ops.state import STATE_RULES, apply_state_rule, carried

# Given a generator and the values of some tensors, one draw of each unit's effect.
type EffectDrawer = Callable[..., Floats]
# The intervals of the errors, in the rows at some positions or in all.
type Bounds = Callable[[Ints | None], tuple[Tensor, Tensor]]


class Integrator:
    """Chooses the Op for an error structure and a rule, and feeds it."""

    def __init__(self, errors: ErrorStructure, rows: Rows, kinds: Ints) -> None:
        """Rows of one kind have the same interval and weight, whatever the parameters."""
        self._errors, self._rows, self._kinds = errors, rows, kinds

    def choose(self, rule: Rule | None) -> Rule:
        """The user's rule if it suits these errors, or else the default."""
        kinds: list[type[Rule]] = [Quadrature, GaussHermite]
        if self._errors.name == "iid":
            kinds = [Exact]
        elif self._errors.has_state:
            kinds = list(STATE_RULES)
        elif self._errors.serial:
            kinds = []
        if not self._errors.family.logistic:
            kinds.append(GHK)
        if rule is None:
            return kinds[0]()
        if not isinstance(rule, tuple(kinds)):
            names = " or ".join(f"bp.{kind.__name__}(...)" for kind in kinds if kind is not Exact)
            raise BayespanelError(
                f"integration={rule!r} does not suit a {self._errors.family.name} model with "
                f"errors={self._errors.name!r}. Leave it out{names and ', or use '}{names}."
            )
        return rule

    def loglik(self, bounds: Bounds, values: Values, rule: Rule) -> Tensor:
        """One log-likelihood per unit."""
        rows, link = self._rows, self._errors.family.link
        if isinstance(rule, Exact):
            return IndependentOp(link)(*bounds(None), as_data(rows.starts))
        if isinstance(rule, GHK):
            exact = np.zeros(len(rows), dtype=bool)
            return GHKOp().with_rule(*bounds(None), self._packed(values), rows.starts, exact, rule)
        if self._errors.has_state:
            inputs = self.state_inputs(*bounds(None), values)
            return apply_state_rule(inputs, rows.starts, link, rule, self._errors.has_effect)
        once = self._distinct
        weights = self._errors.weight(values, as_data(rows.initial[once.rows].astype(float)))
        kept = *bounds(once.rows), values["sigma_alpha"] * weights
        found = RandomEffectOp(link).with_rule(*kept, once.starts, rule, once.copies)
        return found[as_data(once.of_unit)]

    def drawer(self, lower: Tensor, upper: Tensor, values: Values) -> tuple[list, EffectDrawer]:
        """Tensors to evaluate, and the function that draws the effects given them and the data."""
        errors, rows = self._errors, self._rows
        if not errors.has_effect:
            hint = " For its states, use bp.states()." * errors.has_state
            raise BayespanelError(f"errors={errors.name!r} has no unit effects to draw.{hint}")
        if errors.has_state:

            def by_filter(rng: np.random.Generator, sigma: float, *row_data: Floats) -> Floats:
                drawn = smoothing.draw(row_data, rows.starts, errors.family.logistic, rng)
                return sigma * drawn[1][rows.starts[:-1]]

            return [values["sigma_alpha"], *self.state_inputs(lower, upper, values)], by_filter

        inputs = [values["sigma_alpha"], lower, upper, self._loading(values)]
        if not errors.serial:

            def by_quadrature(rng: np.random.Generator, sigma: float, *row_data: Floats) -> Floats:
                settings = rows.starts, errors.family.logistic, Quadrature().definite_step
                return sigma * quadrature.draw_effects(*row_data, *settings, rng)

            return inputs, by_quadrature

        rule = GHK(256)
        units = rows.starts, np.zeros(len(rows), dtype=bool)
        draws = rule.uniforms(rows.starts)[0], rule.definite_draws

        def by_ghk(rng: np.random.Generator, sigma: float, *row_data: Floats) -> Floats:
            return sigma * ghk.draw_effects(*row_data, *units, *draws, rng)

        return [*inputs[:3], self._packed(values), inputs[3]], by_ghk

    def state_inputs(self, lower: Tensor, upper: Tensor, values: Values) -> list[Tensor]:
        """The five values of each row that the state's kernels take."""
        weights = self._errors.row_weights(values, self._rows)
        effect = (
            self._loading(values) if self._errors.has_effect else as_data(np.zeros(len(self._rows)))
        )
        carry = carried(values["rho"], self._rows.gap)
        return [lower, upper, values["sigma_state"] * weights, effect, carry]

    def _loading(self, values: Values) -> Tensor:
        return values["sigma_alpha"] * self._errors.row_weights(values, self._rows)

    @cached_property
    def _distinct(self) -> Distinct:
        return distinct(self._rows, self._kinds)

    @cached_property
    def _pairs(self) -> PairKinds:
        return PairKinds.among(self._rows, *packed_pairs(self._rows.starts))

    def _packed(self, values: Values) -> Tensor:
        kinds = pt.as_tensor_variable(self._errors.covariance(values, self._pairs))
        return kinds[as_data(self._pairs.of_pair)]

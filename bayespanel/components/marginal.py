"""Integrating the errors out: the density of what is exact, times the probability of the rest."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np
import pytensor.tensor as pt

from bayespanel._types import Floats, Ints, Tensor
from bayespanel.components import smoothing
from bayespanel.components.algebra import by_layout, gathered, summed
from bayespanel.components.errors import CellErrors, ErrorStructure
from bayespanel.components.links import Links
from bayespanel.components.parameters import Values
from bayespanel.data.cells import Cells
from bayespanel.data.repeats import Distinct, distinct, kinds
from bayespanel.exceptions import BayespanelError
from bayespanel.kernels import ghk, quadrature
from bayespanel.ops.base import as_data
from bayespanel.ops.ghk import GHKOp, packed_pairs
from bayespanel.ops.ordering import chosen_order
from bayespanel.ops.quadrature import IndependentOp, RandomEffectOp
from bayespanel.ops.rules import GHK, Exact, GaussHermite, Quadrature, Rule
from bayespanel.ops.state import STATE_RULES, apply_state_rule, carried

# Given a generator and the values of some tensors, one draw of each unit's effect.
type EffectDrawer = Callable[..., Floats]


class Intervals(Protocol):
    """What the data say of the errors."""

    cells: Cells
    links: Links | None

    def bounds(
        self, values: Values, positions: Ints | None = None, scale: Tensor = None
    ) -> tuple[Tensor, Tensor]:
        """The ends of each error's interval, over its scale, in all cells or in these."""

    def row_kinds(self) -> Ints:
        """Equal for rows that have the same interval, whatever the parameters."""


class NormalIntegrator:
    """For normal errors with any covariance."""

    # Set by the model: parameter values from the data alone, at which GHK's order is chosen.
    rough_values: Callable[[], Values] | None = None

    # Whether a unit's past is drawn as its persistent terms, and not as its whole errors.
    by_terms = False

    def __init__(self, errors: CellErrors, data: Intervals) -> None:
        self._errors, self._data, self._cells = errors, data, data.cells
        self._closed_form = not np.any(data.cells.seen & ~data.cells.exact)

    def choose(self, rule: Rule | None) -> Rule:
        """The user's rule if it suits these errors, or else the default."""
        suitable = [Exact] if self._closed_form else self._suitable()
        # A tobit's rule must carry over to a resample in which no row happens to be censored.
        if rule is None or (self._closed_form and isinstance(rule, tuple(self._suitable()))):
            return suitable[0]()
        if not isinstance(rule, tuple(suitable)):
            names = " or ".join(
                f"bp.{each.__name__}(...)" for each in suitable if each is not Exact
            )
            raise BayespanelError(
                f"integration={rule!r} does not suit this outcome with "
                f"{self._errors.as_written}. Leave it out{names and ', or use '}{names}."
            )
        return rule

    def _suitable(self) -> list[type[Rule]]:
        return [GHK]

    def loglik(self, values: Values, rule: Rule) -> Tensor:
        """One log-likelihood per unit."""
        simulator = rule if isinstance(rule, GHK) else GHK(1)
        order = self.order(simulator)
        return GHKOp().with_rule(
            *self._ghk_inputs(values, order), self._starts, self._cells.exact[order], simulator
        )

    def order(self, rule: GHK) -> Ints:
        """The cells that are seen, unit by unit, as this rule takes them."""
        return self._chosen_order if rule.reorders and not self._closed_form else self._time_order

    def drawer(self, values: Values) -> tuple[list, EffectDrawer]:
        """Tensors to evaluate, and the function that draws the effects given them and the data."""
        raise BayespanelError('For the unit effects of this model, sample with form="latent".')

    def past_drawer(self, values: Values) -> tuple[list, EffectDrawer]:
        """The same for each seen cell's latent value less its mean; see `by_terms`."""
        order, draw = self._ghk_drawer()

        def vectors(rng: np.random.Generator, *inputs: Floats) -> Floats:
            found = np.full(len(self._cells), np.nan)
            found[order] = draw(rng, *inputs, np.zeros(order.size))[1]
            return found

        return list(self._ghk_inputs(values, order)), vectors

    def _ghk_drawer(self) -> tuple[Ints, Callable[..., tuple[Floats, Floats]]]:
        rule, starts = GHK(1 if self._closed_form else 256), self._starts
        order = self.order(rule)
        settings = starts, self._cells.exact[order], rule.uniforms(starts)[0], rule.definite_draws
        return order, lambda rng, *inputs: ghk.draw_effects(*inputs, *settings, rng)

    @cached_property
    def _starts(self) -> Ints:
        """Where each unit starts among the cells that are seen."""
        return np.append(0, np.cumsum(np.bincount(self._cells.unit[self._cells.seen])))

    @cached_property
    def _time_order(self) -> Ints:
        cells, seen = self._cells, np.flatnonzero(self._cells.seen)
        # Exact cells go first, so that the others are simulated given them.
        return seen[np.lexsort((~cells.exact[seen], cells.unit[seen]))]

    @cached_property
    def _chosen_order(self) -> Ints:
        order = self._time_order
        if self.rough_values is None:
            return order
        values = {name: as_data(value) for name, value in self.rough_values().items()}
        inputs = self._ghk_inputs(values, order)
        return chosen_order(order, inputs, self._starts, self._cells.exact)

    def _ghk_inputs(self, values: Values, order: Ints) -> tuple[Tensor, Tensor, Tensor]:
        return *self._data.bounds(values, order), self._packed(values, order)

    def _packed(self, values: Values, order: Ints) -> Tensor:
        one, other = (order[side] for side in packed_pairs(self._starts))
        if not self._data.links:
            pairs, kind = self._cells.distinct_pairs(one, other)
            return gathered(pt.as_tensor_variable(self._errors.covariance(values, pairs)), kind)
        layouts, carry = self._cells.layouts, self._data.links.carry(values)
        reduced = (
            carry @ by_layout(layouts, self._errors.covariance(values, layouts.pairs)) @ carry.mT
        )
        return gathered(pt.as_tensor_variable(reduced).ravel(), layouts.flat(one, other))


class Integrator(NormalIntegrator):
    """For one outcome. Independent shocks let quadrature or the filter take GHK's place."""

    _errors: ErrorStructure

    def __init__(self, errors: ErrorStructure, data: Intervals) -> None:
        super().__init__(errors, data)
        self._rows, self._link = errors.rows, errors.family.link
        independent = not (errors.serial or errors.free_start or data.links)
        count = len(errors.persistent) - 1 + (errors.factors.count if errors.factors else 1)
        self._by_effect = independent and count <= 1 and not errors.has_state
        self.by_filter = (
            independent and errors.has_state and not errors.factors and not data.cells.exact.any()
        )
        self.by_terms = self.by_filter or (self._by_effect and not data.cells.exact.any())
        if errors.family.logistic and not self.by_terms:
            raise BayespanelError(
                f"With {errors.as_written}, a latent lag or a freely correlated start, the "
                "errors must be normal: a logistic shock allows one unit effect or factor, and a "
                "state. Use a probit family."
            )

    def _suitable(self) -> list[type[Rule]]:
        own: list[type[Rule]] = list(STATE_RULES) if self.by_filter else []
        if self._by_effect:
            own = [Quadrature, GaussHermite] if self._errors.persistent else [Exact]
        return own + [GHK] * (not self._errors.family.logistic)

    def loglik(self, values: Values, rule: Rule) -> Tensor:
        if isinstance(rule, GHK) or not (self._by_effect or self.by_filter):
            return super().loglik(values, rule)
        rows, has_effect = self._rows, self._errors.has_effect
        if self.by_filter:
            return apply_state_rule(
                self.state_inputs(values), rows.starts, self._link, rule, has_effect
            )
        if self._cells.exact.any():
            return self._given_exact_rows(values, rule)
        if not self._errors.persistent:
            return IndependentOp(self._link)(*self._standardised(values)[:2], as_data(rows.starts))
        if (once := self._distinct) is None:
            inputs = self._standardised(values)
            return RandomEffectOp(self._link).with_rule(*inputs, rows.starts, rule)
        kept = self._standardised(values, once.rows)
        lower, upper, loading = (gathered(each, once.source) for each in kept)
        found = RandomEffectOp(self._link).with_rule(
            lower, upper, loading, once.starts, rule, once.copies, once.kinds
        )
        return found[as_data(once.of_unit)]

    def _given_exact_rows(self, values: Values, rule: Rule) -> Tensor:
        """The effect is normal given them, in closed form. Only the other rows need quadrature."""
        unit, count = self._rows.unit, len(self._rows.units)
        exact, bounded = np.flatnonzero(self._cells.exact), np.flatnonzero(~self._cells.exact)
        _, error, loading = self._standardised(values, exact)
        scale = self._errors.scales(values, self._cells.places[exact])
        precision = 1 + summed(loading * loading, unit[exact], count)
        centre = summed(loading * error, unit[exact], count) / precision
        misfit = error - loading * gathered(centre, unit[exact])
        own = misfit * misfit / 2 + pt.log(math.sqrt(2 * math.pi) * scale)
        density = -summed(own, unit[exact], count) - (centre * centre + pt.log(precision)) / 2
        if not bounded.size:
            return density
        lower, upper, loading = self._standardised(values, bounded)
        shift = loading * gathered(centre, unit[bounded])
        units, sizes = np.unique(unit[bounded], return_counts=True)
        rest, starts = (lower - shift, upper - shift), np.append(0, np.cumsum(sizes))
        if isinstance(rule, Exact):
            return density + summed(IndependentOp()(*rest, as_data(starts)), units, count)
        loading = loading / gathered(pt.sqrt(precision), unit[bounded])
        return density + summed(
            RandomEffectOp().with_rule(*rest, loading, starts, rule), units, count
        )

    def drawer(self, values: Values) -> tuple[list, EffectDrawer]:
        errors, links = self._errors, self._data.links
        if not errors.has_effect or errors.free_start:
            hint = " For its states, use bp.states()." * errors.has_state
            start = " with a freely correlated start" * bool(errors.free_start)
            raise BayespanelError(f"{errors.as_written}{start} has no unit effects to draw.{hint}")
        if self.by_terms:
            inputs, firsts = self._term_inputs(values), self._rows.starts[:-1]
            return [
                values["sigma_alpha"],
                *inputs,
            ], lambda rng, sigma, *given: sigma * self._draw_terms(rng, *given)[1][firsts]
        order, draw = self._ghk_drawer()
        loading = values["sigma_alpha"] * errors.row_weights(values)
        loading = links.times(links.carry(values), loading) if links else loading
        inputs = [*self._ghk_inputs(values, order), gathered(loading, order)]
        return [
            values["sigma_alpha"],
            *inputs,
        ], lambda rng, sigma, *given: sigma * draw(rng, *given)[0]

    def past_drawer(self, values: Values) -> tuple[list, EffectDrawer]:
        if not self.by_terms:
            return super().past_drawer(values)

        def terms(rng: np.random.Generator, scale: Floats, *inputs: Floats) -> Floats:
            state, effect = self._draw_terms(rng, *inputs)
            return scale * (
                inputs[2] * state + inputs[3] * effect if self.by_filter else inputs[2] * effect
            )

        scale = pt.as_tensor_variable(self._errors.scales(values, self._rows))
        return [scale, *self._term_inputs(values)], terms

    def _term_inputs(self, values: Values) -> list[Tensor]:
        return self.state_inputs(values) if self.by_filter else list(self._standardised(values))

    def _draw_terms(self, rng: np.random.Generator, *inputs: Floats) -> Floats:
        """In each row, a draw of its standardised state and of its unit's effect."""
        rows, logistic = self._rows, self._errors.family.logistic
        if self.by_filter:
            return smoothing.draw(inputs, rows.starts, logistic, rng)
        settings = rows.starts, logistic, Quadrature().definite_step
        return np.array(
            [np.zeros(len(rows)), quadrature.draw_effects(*inputs, *settings, rng)[rows.unit]]
        )

    def state_inputs(self, values: Values) -> list[Tensor]:
        """The five values of each row that the state's kernels take."""
        errors, (lower, upper, effect) = self._errors, self._standardised(values)
        loading = values["sigma_state"] * errors.row_weights(values)
        loading = loading if errors.standard else loading / errors.scales(values, self._rows)
        return [lower, upper, loading, effect, carried(values["rho"], self._rows.gap)]

    def _standardised(
        self, values: Values, positions: Ints | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The bounds, and the loadings on the one effect, in units of each row's shock."""
        errors, chosen = self._errors, slice(None) if positions is None else positions
        loading = as_data(np.zeros(len(self._rows))[chosen])
        if errors.has_effect:
            loading = values["sigma_alpha"] * errors.row_weights(values, chosen)
        elif errors.factors:
            loading = errors.factors.loadings(values, self._cells.places[chosen])[0]
        if errors.standard:
            return *self._data.bounds(values, positions), loading
        scale = errors.scales(values, self._cells.places[chosen])
        return *self._data.bounds(values, positions, scale), loading / scale

    @cached_property
    def _distinct(self) -> Distinct | None:
        kind, role = self._data.row_kinds(), self._rows.initial.astype(np.int64)
        if self._errors.by_wave:
            role = kinds([role, self._rows.wave], kind.size)
            kind = kinds([kind, role], kind.size)
        return distinct(self._rows, kind, role)

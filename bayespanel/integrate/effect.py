"""A threshold family with independent shocks and at most one unit effect, by the tuned kernel."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayespanel._types import Floats, Ints, Tensor
from bayespanel.data.repeats import Distinct, distinct, kinds
from bayespanel.integrate.base import Drawer, Integrand, OneEffectIntegrator
from bayespanel.integrate.simulated import SimulatedIntegral
from bayespanel.kernels import quadrature
from bayespanel.ops.base import as_data
from bayespanel.ops.quadrature import IndependentOp, RandomEffectOp
from bayespanel.ops.rules import Exact, GaussHermite, Quadrature, Rule
from bayespanel.parameters.algebra import gathered, summed
from bayespanel.parameters.space import Values


class StandardRows(NamedTuple):
    """Each row's interval, and its loading on the standardised effect, in units of its shock."""

    lower: Tensor
    upper: Tensor
    loading: Tensor


def standard_rows(
    integrand: Integrand, values: Values, positions: Ints | None = None
) -> StandardRows:
    errors = integrand.errors
    chosen = slice(None) if positions is None else positions
    loading = errors.effect_loadings(values, chosen)
    if errors.standard:
        return StandardRows(*integrand.evidence.bounds(values, positions), loading)
    scale = errors.scales(values, errors.cells.places[chosen])
    return StandardRows(*integrand.evidence.bounds(values, positions, scale), loading / scale)


class EffectQuadrature(OneEffectIntegrator):
    def __init__(self, integrand: Integrand) -> None:
        super().__init__(integrand)
        self._has_exact_rows = bool(self._cells.exact.any())
        # The kernel cannot draw the effect given exact rows.
        self.draws_terms = not self._has_exact_rows

    def applies(self) -> bool:
        return super().applies() and self._errors.is_one_threshold

    @property
    def rules(self) -> tuple[type[Rule], ...]:
        return (Quadrature, GaussHermite) if self._errors.n_effects else (Exact,)

    def loglik(self, values: Values, rule: Rule) -> Tensor:
        if self._has_exact_rows:
            return self._given_exact_rows(values, rule)
        link = "logit" if self._errors.family.logistic else "probit"
        if not self._errors.n_effects:
            rows = standard_rows(self.integrand, values)
            return IndependentOp(link)(rows.lower, rows.upper, as_data(self._rows.starts))
        if (once := self._distinct) is None:
            rows = standard_rows(self.integrand, values)
            return RandomEffectOp(link).with_rule(*rows, self._rows.starts, rule)
        kept = standard_rows(self.integrand, values, once.rows)
        rows = StandardRows(*(gathered(each, once.source) for each in kept))
        units = RandomEffectOp(link).with_rule(*rows, once.starts, rule, once.copies, once.kinds)
        return units[as_data(once.of_unit)]

    def _given_exact_rows(self, values: Values, rule: Rule) -> Tensor:
        """The effect is normal given them, in closed form. Only the other rows need quadrature."""
        count = len(self._rows.units)
        exact = np.flatnonzero(self._cells.exact)
        unit = self._rows.unit[exact]
        _, error, loading = standard_rows(self.integrand, values, exact)
        scale = self._errors.scales(values, self._cells.places[exact])
        precision = 1 + summed(loading * loading, unit, count)
        centre = summed(loading * error, unit, count) / precision
        misfit = error - loading * gathered(centre, unit)
        cost = misfit * misfit / 2 + pt.log(math.sqrt(2 * math.pi) * scale)
        density = -summed(cost, unit, count) - (centre * centre + pt.log(precision)) / 2

        bounded = np.flatnonzero(~self._cells.exact)
        if not bounded.size:
            return density
        unit = self._rows.unit[bounded]
        rows = standard_rows(self.integrand, values, bounded)
        shift = rows.loading * gathered(centre, unit)
        lower = rows.lower - shift
        upper = rows.upper - shift
        units, sizes = np.unique(unit, return_counts=True)
        starts = np.append(0, np.cumsum(sizes))
        if isinstance(rule, Exact):
            rest = IndependentOp()(lower, upper, as_data(starts))
        else:
            loading = rows.loading / gathered(pt.sqrt(precision), unit)
            rest = RandomEffectOp().with_rule(lower, upper, loading, starts, rule)
        return density + summed(rest, units, count)

    def effect_drawer(self, values: Values) -> Drawer:
        if self._has_exact_rows:
            return self._simulated.effect_drawer(values)
        return super().effect_drawer(values)

    def given_data(self, values: Values) -> Drawer:
        if self._has_exact_rows:
            return self._simulated.given_data(values)
        return super().given_data(values)

    def standard_effects(self, values: Values) -> Drawer:
        settings = self._rows.starts, self._errors.family.logistic, Quadrature().definite_step

        def draw(rng: np.random.Generator, *rows: Floats) -> Floats:
            return quadrature.draw_effects(*rows, *settings, rng)

        return Drawer(list(standard_rows(self.integrand, values)), draw)

    @cached_property
    def _simulated(self) -> SimulatedIntegral:
        return SimulatedIntegral(self.integrand)

    @cached_property
    def _distinct(self) -> Distinct | None:
        """Rows and units that are alike are integrated once."""
        kind = self._evidence.row_kinds()
        role = self._rows.initial.astype(np.int64)
        if self._errors.by_wave:
            role = kinds([role, self._rows.wave], kind.size)
            kind = kinds([kind, role], kind.size)
        return distinct(self._rows, kind, role)

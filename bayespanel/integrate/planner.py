"""Choosing how to integrate, from a model's structure alone."""

from typing import NamedTuple, NoReturn

from bayespanel.exceptions import BayespanelError
from bayespanel.integrate.any_family import AnyFamilyFilter, AnyFamilyQuadrature
from bayespanel.integrate.base import Integrand, Integrator
from bayespanel.integrate.closed_form import ClosedForm
from bayespanel.integrate.effect import EffectQuadrature
from bayespanel.integrate.selection import SelectionQuadrature
from bayespanel.integrate.simulated import SimulatedIntegral
from bayespanel.integrate.state import StateFilter, StateIntegrator
from bayespanel.integrate.summed import SumOverHiddenLags
from bayespanel.ops.rules import Exact, Rule
from bayespanel.parameters.space import Values

# The first that applies is taken, so the quick and exact ones come first.
INTEGRATORS: tuple[type[Integrator], ...] = (
    ClosedForm,
    EffectQuadrature,
    StateFilter,
    AnyFamilyQuadrature,
    AnyFamilyFilter,
    SelectionQuadrature,
    SimulatedIntegral,
)


class Plan(NamedTuple):
    """`drawer` draws the latent variables given the data. A user's rule does not change it."""

    integrator: Integrator
    rule: Rule
    drawer: Integrator


def choose_integrator(integrand: Integrand, rule: Rule | None) -> Plan:
    """The first that applies, and that takes the user's rule if there is one."""
    plan = _for_each_unit(integrand, rule)
    if integrand.copies is None or isinstance(plan.integrator, NoIntegrator):
        return plan
    return Plan(SumOverHiddenLags(plan.integrator), plan.rule, SumOverHiddenLags(plan.drawer))


def _for_each_unit(integrand: Integrand, rule: Rule | None) -> Plan:
    candidates = [kind(integrand) for kind in INTEGRATORS]
    suitable = [each for each in candidates if each.applies()] or [NoIntegrator(integrand)]
    best = suitable[0]
    if rule is None:
        return Plan(best, best.own_rule(None), best)
    for integrator in suitable:
        if isinstance(rule, integrator.rules):
            # A tobit's rule must carry over to a resample in which no row happens to be censored.
            if isinstance(best, ClosedForm):
                return Plan(best, Exact(), best)
            return Plan(integrator, integrator.own_rule(rule), best)

    kinds = [] if isinstance(best, ClosedForm) else [k for each in suitable for k in each.rules]
    names = [f"bp.{kind.__name__}(...)" for kind in kinds if kind is not Exact]
    others = ", or use " + " or ".join(names) if names else ""
    raise BayespanelError(
        f"integration={rule!r} does not suit this outcome with {integrand.errors.as_written}. "
        f"Leave it out{others}."
    )


def choose_smoother(integrand: Integrand) -> StateIntegrator | None:
    """For a state given the data. The grid serves the families that the tuned filter does not."""
    candidates = StateFilter(integrand), AnyFamilyFilter(integrand)
    return next((each for each in candidates if each.smooths()), None)


class NoIntegrator(Integrator):
    """The model can still be simulated, and sampled with its latent variables."""

    title = 'none applies, so use sample(form="latent")'
    rules = (Exact,)

    def applies(self) -> bool:
        return True

    def loglik(self, values: Values, rule: Rule) -> NoReturn:
        self.refuse()

    def refuse(self) -> NoReturn:
        raise BayespanelError(
            f"With {self._errors.as_written} and the family {self._errors.family}, the latent "
            "variables cannot be integrated out: without a normal shock, the limit is one unit "
            'effect or factor, and a state. Use sample(form="latent"), simpler errors, or a '
            "probit family."
        )

    def given_data(self, values: Values) -> NoReturn:
        self.refuse()

    def standard_effects(self, values: Values) -> NoReturn:
        self.refuse()

"""Choosing how to integrate, from a model's structure alone."""

from typing import NamedTuple, NoReturn

from bayespanel.exceptions import BayespanelError, listing
from bayespanel.integrate.any_family import AnyFamilyFilter, AnyFamilyQuadrature
from bayespanel.integrate.base import Integrand, Integrator
from bayespanel.integrate.closed_form import ClosedForm
from bayespanel.integrate.conditional import ConditionalLogit
from bayespanel.integrate.effect import EffectQuadrature
from bayespanel.integrate.multinomial import MultinomialQuadrature, PooledMultinomial
from bayespanel.integrate.outer import GroupQuadrature, SumOverPoints
from bayespanel.integrate.selection import SelectionQuadrature
from bayespanel.integrate.several import AnyFamilySeveralEffects, SeveralEffectsKernel
from bayespanel.integrate.shocks import ShockFilter
from bayespanel.integrate.simulated import SimulatedIntegral
from bayespanel.integrate.state import StateFilter, StateIntegrator
from bayespanel.integrate.summed import SumOverHiddenLags
from bayespanel.latents.outer import WithGroup
from bayespanel.ops.effects import MOST_EFFECTS
from bayespanel.ops.rules import GHK, Exact, Rule
from bayespanel.parameters.space import Values

# The first that applies is taken, so the quick and exact ones come first.
INTEGRATORS: tuple[type[Integrator], ...] = (
    ConditionalLogit,
    PooledMultinomial,
    MultinomialQuadrature,
    ClosedForm,
    EffectQuadrature,
    StateFilter,
    AnyFamilyQuadrature,
    AnyFamilyFilter,
    SeveralEffectsKernel,
    AnyFamilySeveralEffects,
    SelectionQuadrature,
    ShockFilter,
    SimulatedIntegral,
)


class Plan(NamedTuple):
    """`drawer` draws the latent variables given the data. A user's rule does not change it."""

    integrator: Integrator
    rule: Rule
    drawer: Integrator


def choose_integrator(integrand: Integrand, rule: Rule | None) -> Plan:
    """The first that applies, and that takes the user's rule if there is one."""
    if integrand.errors.outer_terms:
        return _with_outer_term(integrand, rule)
    plan = _for_each_unit(integrand, rule)
    if integrand.copies is None or isinstance(plan.integrator, NoIntegrator):
        return plan
    return Plan(SumOverHiddenLags(plan.integrator), plan.rule, SumOverHiddenLags(plan.drawer))


def _with_outer_term(integrand: Integrand, rule: Rule | None) -> Plan:
    within = integrand.without_outer_term()
    best = choose_integrator(within, None).integrator
    if isinstance(best, NoIntegrator) or _why_crossed(integrand):
        return Plan(NoIntegrator(integrand), Exact(), NoIntegrator(integrand))
    kind = GroupQuadrature if isinstance(integrand.errors, WithGroup) else SumOverPoints
    drawer = kind(integrand, lambda each: choose_integrator(each, None).drawer)
    # A rule for the outer integral alone is not passed on.
    is_outer = best.rules == (Exact,) and not isinstance(rule, GHK)
    inner_rule = None if is_outer else rule
    integrator = kind(integrand, lambda each: choose_integrator(each, inner_rule).integrator)
    if integrator.rules != (Exact,) and not isinstance(rule, (*integrator.rules, type(None))):
        _refuse_rule(integrand, rule, list(integrator.rules))
    return Plan(
        integrator, integrator.own_rule(None if integrator.rules == (Exact,) else rule), drawer
    )


def _why_crossed(integrand: Integrand) -> str:
    """Any reason why the likelihood is no product over the groups of one column."""
    groups = [term for term in integrand.errors.outer_terms if isinstance(term, WithGroup)]
    if len(groups) > 1:
        names = listing(term.column for term in groups)
        return f"the groups {names} would have to be integrated together, and the limit is one"
    for term in groups:
        if len(split := term.grouping.split_units(integrand.errors.cells.rows)):
            return (
                f"{term.column} is crossed with the units, since {listing(split)} have several "
                "values of it. The likelihood is then one integral over all effects at once"
            )
    return ""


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
    _refuse_rule(integrand, rule, kinds)


def _refuse_rule(integrand: Integrand, rule: Rule | None, kinds: list[type[Rule]]) -> NoReturn:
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
        if reason := _why_crossed(self.integrand):
            raise BayespanelError(
                f"The latent variables cannot be integrated out: {reason}. Use "
                'sample(form="latent"), or dummies for one of the effects.'
            )
        if self._errors.family.unordered:
            count = self._errors.n_effects
            raise BayespanelError(
                f"{count + 1} categories have {count} unit effects, and at most {MOST_EFFECTS} can "
                "be integrated out, since each multiplies the nodes by about ten. Use "
                'sample(form="latent"), merge categories, or use errors="iid" with cov="robust".'
            )
        raise BayespanelError(
            f"With {self._errors.as_written} and the family {self._errors.family}, the latent "
            "variables cannot be integrated out: without a normal shock, the limit is one unit "
            "effect or factor and a state, or three effects and slopes without a state. Use "
            'sample(form="latent"), simpler errors, or a probit family.'
        )

    def given_data(self, values: Values) -> NoReturn:
        raise BayespanelError(
            "Forecasts, imputations and bp.unit_effects need the latent variables integrated out, "
            'and in this model they cannot be. A posterior from sample(form="latent") has their '
            "draws in idata.posterior, and serves bp.effects, bp.predict and bp.ppc."
        )

    def standard_effects(self, values: Values) -> NoReturn:
        self.given_data(values)

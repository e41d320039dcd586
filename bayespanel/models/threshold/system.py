"""The public class for several outcomes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayespanel.components.error_names import read_errors
from bayespanel.components.families import FamilySetting, read_normal_family
from bayespanel.components.initial import Heckman, Initial, as_terms_or_all, read_initial
from bayespanel.components.marginal import NormalIntegrator
from bayespanel.components.prior import Prior
from bayespanel.components.system_errors import Member, SystemErrors
from bayespanel.data.panel import Panel, require_panel
from bayespanel.data.parsing import split_formula
from bayespanel.exceptions import BayespanelError, listing, unknown_name
from bayespanel.models.threshold.base import StructuralModel
from bayespanel.models.threshold.description import describe_design
from bayespanel.models.threshold.design import Design
from bayespanel.models.threshold.intervals import DesignIntervals
from bayespanel.models.threshold.variable import Specification
from bayespanel.ops.rules import GHK, Exact


class SystemModel(StructuralModel):
    """Several outcomes of any types over time, with equations among their latent variables.

        y*_it = B y*_it + A y*_i,t-1 + Gamma x_it + alpha_i + shock_it

    Parameters
    ----------
    equations
        A formula for each outcome. latent(y) is another's latent variable in the same wave, and
        lag(latent(y)) any one's a wave earlier; lag(y) is the outcome that was seen.
    panel
        The data. A row counts if it has all the regressors and at least one outcome.
    family
        One for all outcomes, or a dict with each one's: "gaussian", "probit", "ordered_probit",
        `Tobit(...)` or `Interval(...)`.
    errors
        "iid", "re", "ar1", "re+ar1" or "unstructured", for all but the indicators of factors,
        which have "iid". In a dict, any variable can have its own.
    initial
        `Heckman(...)`, without theta, or "exogenous", for the equations that have lags.
    factors
        For each factor's name, the outcomes that measure it. The first has the loading 1. A factor
        or an indicator needs a formula only if it has regressors.
    correlated
        The variables whose effects, and whose shocks, correlate. True means all but indicators.
    varying, cuts_by_wave
        As in `ThresholdModel`, for every equation that has the terms or cuts.
    heteroskedastic
        The variables whose shock has a scale for each wave. True means all but indicators.
    priors
        A `Prior` for each label, such as "beta[union, educ]", or block, to replace.
    integration
        A `GHK` rule. By default its draws are chosen by trial against more.
    """

    def __init__(
        self,
        equations: Sequence[str],
        panel: Panel,
        family: FamilySetting | Mapping[str, FamilySetting] = "gaussian",
        errors: str | Mapping[str, str] = "re",
        initial: Initial = None,
        *,
        factors: Mapping[str, Sequence[str]] | None = None,
        correlated: bool | Sequence[str] = True,
        varying: str | Sequence[str] | bool | None = None,
        heteroskedastic: bool | Sequence[str] = False,
        cuts_by_wave: bool = False,
        priors: Mapping[str, Prior] | None = None,
        integration: GHK | None = None,
    ) -> None:
        require_panel(panel)
        self.equations = [equations] if isinstance(equations, str) else list(equations)
        self.panel, self.family, self.errors, self.correlated = panel, family, errors, correlated
        self.factors = _read_factors(factors, panel)
        self.heteroskedastic, self.cuts_by_wave = heteroskedastic, bool(cuts_by_wave)
        self._varying, initial = as_terms_or_all("varying", varying), read_initial(initial)
        if (
            not isinstance(initial, Heckman | str | None)
            or getattr(initial, "theta", None) is not None
        ):
            raise BayespanelError(
                'A system starts by bp.Heckman(...), without theta, or "exogenous".'
            )
        each = errors.values() if isinstance(errors, Mapping) else [errors]
        self._design = design = Design(
            specifications(self.equations, family, self.factors),
            panel,
            initial,
            named=True,
            varying=self._varying,
            cuts_by_wave=self.cuts_by_wave,
            by_wave=bool(heteroskedastic) or any(read_errors(own).by_wave for own in each),
        )
        design.rows.require_waves("A system")
        self.outcomes = [variable.name for variable in design.outcomes]
        self._categories = design.outcomes[0].categories if len(self.outcomes) == 1 else None
        self._null = {}

        members, free = self._members(), getattr(initial, "correlation", "") == "free"
        self._require_every_wave(members)
        self._errors = SystemErrors(members, design.cells, free)
        self._integrator = NormalIntegrator(self._errors, DesignIntervals(design))
        self._assemble(priors, integration)
        self._require_identified_structure(
            "Give each latent regressor a regressor of its own that the other equation lacks, and "
            "each factor more indicators; or use correlated=False, simpler errors or more waves."
        )
        self._warn_of_exogenous_start(any(member.errors.terms for member in members))

    def _members(self) -> list[Member]:
        variables, errors = self._design.variables, self.errors
        names = [variable.name for variable in variables]
        structural = [v.name for v in variables if not v.specification.measures]
        own = dict(errors) if isinstance(errors, Mapping) else dict.fromkeys(structural, errors)
        _require_known("variable in errors", own, names)

        def chosen(argument: str, given: bool | Sequence[str]) -> Sequence[str]:
            found = structural * given if isinstance(given, bool) else given
            found = [found] if isinstance(found, str) else found
            _require_known(f"variable in {argument}", found, names)
            return found

        linked = chosen("correlated", self.correlated)
        by_wave = chosen("heteroskedastic", self.heteroskedastic)
        return [
            Member(
                v.name,
                read_errors(own.get(v.name, "re" if v.name in structural else "iid")),
                v.size,
                v.family.scaled,
                len(v.equations) > 1,
                v.anchored,
                v.name in linked,
                v.name in by_wave,
            )
            for v in variables
        ]

    def _require_every_wave(self, members: list[Member]) -> None:
        rows = self._design.rows
        for variable, member in zip(self._design.variables, members, strict=True):
            options = {
                "cuts_by_wave": self.cuts_by_wave and variable.n_cuts,
                "heteroskedastic": member.heteroskedastic,
                'errors="unstructured"': member.errors.by_wave,
            }
            unseen = np.setdiff1d(rows.wave[~variable.initial], rows.wave[variable.seen])
            if variable.observation and unseen.size and any(options.values()):
                raise BayespanelError(
                    f"{variable.name} is never seen in {listing(rows.times[at] for at in unseen)}, "
                    "so it can have no parameters there. Leave those waves out of the data, or do "
                    f"without {listing(name for name, used in options.items() if used)} for it."
                )

    def _describe(self) -> list[str]:
        return [
            f"Model: a system (errors {self._errors.name}{self._initial_setting()})",
            *(f"  {equation}" for equation in self.equations),
            *(f"  {name} is measured by {', '.join(own)}" for name, own in self.factors.items()),
            *describe_design(self._design),
        ]

    def _specification(self) -> tuple[dict[str, Any], set[str]]:
        names = "equations", "family", "errors", "initial", "factors", "correlated"
        arguments = {name: getattr(self, name) for name in names} | {
            "varying": self._varying,
            "heteroskedastic": self.heteroskedastic,
            "cuts_by_wave": self.cuts_by_wave,
            "priors": dict(self.priors),
            "integration": None if isinstance(self._rule, Exact) else self._rule,
        }
        return arguments, self._design.columns


def specifications(
    equations: Sequence[str], family: Any, factors: Mapping[str, Sequence[str]]
) -> list[Specification]:
    written = [split_formula(equation) for equation in equations]
    regressors = {_plain(left): (left, right) for left, right in written}
    if len(regressors) < len(written):
        raise BayespanelError("An outcome has two equations. Give it one.")
    for factor, indicators in factors.items():
        for name in factor, *indicators:
            regressors.setdefault(name, (f"`{name}`", "1"))
    outcomes = [name for name in regressors if name not in factors]
    if not outcomes:
        raise BayespanelError('A system needs equations, such as ["y1 ~ x", "y2 ~ latent(y1)"].')
    families = dict(family) if isinstance(family, Mapping) else dict.fromkeys(outcomes, family)
    _require_known("outcome in family", families, outcomes)
    if lacking := [name for name in outcomes if name not in families]:
        raise BayespanelError(f"family has no entry for {listing(lacking)}. Add one for each.")
    return [
        Specification(name, right, None)
        if name in factors
        else Specification(
            left,
            right,
            read_normal_family(families[name]),
            tuple(factor for factor, own in factors.items() if name in own),
            tuple(factor for factor, own in factors.items() if name == own[0]),
        )
        for name, (left, right) in regressors.items()
    ]


def _plain(outcome: str) -> str:
    return (
        outcome[1:-1] if outcome.count("`") == 2 and outcome[0] == outcome[-1] == "`" else outcome
    )


def _require_known(kind: str, given: Any, known: list[str]) -> None:
    for name in given:
        if name not in known:
            raise unknown_name(kind, name, known)


def _read_factors(factors: object, panel: Panel) -> dict[str, list[str]]:
    given = {} if factors is None else factors
    if not isinstance(given, Mapping) or any(
        isinstance(v, str) or not len(v) for v in given.values()
    ):
        raise BayespanelError('Write factors as {"health": ["pain", "sleep", "walking"]}.')
    for name, indicators in given.items():
        if name in panel._rows.columns:
            raise BayespanelError(f"The factor {name!r} has a column's name. Give it another.")
        for each in name, *indicators:
            if not isinstance(each, str) or "`" in each:
                raise BayespanelError(f"{each!r} cannot name a factor or an indicator. Rename it.")
        for indicator in indicators:
            panel._column(indicator)
    return {name: list(indicators) for name, indicators in given.items()}

"""All that a user says of a model, before it meets any data."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from bayespanel.exceptions import BayespanelError, listing, unknown_name
from bayespanel.families.base import Family
from bayespanel.families.registry import FamilySetting, nearest_normal, read_family
from bayespanel.formula.parsing import interval_ends, split_formula
from bayespanel.formula.random_terms import RandomTerm, split_random_terms
from bayespanel.latents.initial import (
    BhargavaSargan,
    Heckman,
    Initial,
    as_terms_or_all,
    read_initial,
)
from bayespanel.latents.names import ErrorNames, Errors, read_errors
from bayespanel.model.equation import Condition, Equation, plain_name, read_condition

type Formulas = str | Equation | Sequence[str | Equation]
type Families = FamilySetting | Mapping[str, FamilySetting] | None
type SomeTerms = str | Sequence[str] | bool | None


@dataclass(frozen=True)
class Declaration:
    """One latent variable: an outcome, or a factor, which has no family since it is never seen."""

    outcome: str
    regressors: str
    family: Family | None
    # The factors that it measures, and those of them whose scale it sets.
    measures: tuple[str, ...] = ()
    marks: tuple[str, ...] = ()
    seen_if: Condition | None = None
    ends_unit: bool = False
    # What messages call its equation, if a preset has a name for it.
    title: str = ""
    # Whether a preset has made sure that none of its columns is redundant.
    is_vetted: bool = False
    # Its formula's ( | ) terms, which are not among the `regressors`.
    random: tuple[RandomTerm, ...] = ()

    @property
    def key(self) -> str:
        """What the model's other arguments call it."""
        return plain_name(self.outcome)

    @property
    def terms(self) -> str:
        return self.regressors + "".join(f" + latent(`{name}`)" for name in self.measures)


@dataclass(frozen=True, eq=False)
class Specification:
    """The arguments of `Model`, checked and in one form each.

    In a system, every label begins with its variable's name.
    """

    equations: tuple[Equation, ...]
    is_system: bool
    family: Families
    errors: Errors | Mapping[str, str]
    initial: Initial
    absorbing: Any
    mundlak: str | bool
    varying: str | bool
    heteroskedastic: bool | Sequence[str]
    cuts_by_wave: bool
    factors: Mapping[str, Sequence[str]]
    correlated: bool | Sequence[str]
    shared: bool
    gaps: str

    @classmethod
    def read(
        cls,
        formula: Formulas,
        family: Families = None,
        errors: Errors | Mapping[str, str] = "re",
        initial: Initial = None,
        *,
        absorbing: Any = None,
        mundlak: SomeTerms = None,
        varying: SomeTerms = None,
        heteroskedastic: bool | Sequence[str] = False,
        cuts_by_wave: bool = False,
        factors: Mapping[str, Sequence[str]] | None = None,
        correlated: bool | Sequence[str] = True,
        shared: bool = False,
        gaps: str = "drop",
    ) -> "Specification":
        is_several = isinstance(formula, Iterable) and not isinstance(formula, str)
        given: Any = formula if is_several else [formula]
        by_outcome = isinstance(family, Mapping) or isinstance(errors, Mapping)
        is_system = is_several or by_outcome or bool(factors)
        return cls(
            equations=tuple(
                each if isinstance(each, Equation) else Equation(each) for each in given
            ),
            is_system=is_system,
            family=family,
            errors=errors
            if is_system or isinstance(errors, Mapping)
            else read_errors(errors).setting,
            initial=read_initial(initial),
            absorbing=absorbing,
            mundlak=as_terms_or_all("mundlak", mundlak),
            varying=as_terms_or_all("varying", varying),
            heteroskedastic=heteroskedastic if is_system else bool(heteroskedastic),
            cuts_by_wave=bool(cuts_by_wave),
            factors=_read_factors(factors),
            correlated=correlated,
            shared=bool(shared),
            gaps=gaps,
        )

    def __post_init__(self) -> None:
        if self.is_system:
            self._check_system()
        elif self.correlated is not True:
            raise BayespanelError("correlated= is for a list of equations. Leave it out.")
        if self.shared:
            self._check_sharing()
        for declaration in self.declarations:
            if declaration.family is not None:
                self._check_family(declaration.family)
            if declaration.seen_if:
                self._check_condition(declaration)
            if declaration.ends_unit:
                self._check_ending(declaration)
        self._check_gaps()

    @cached_property
    def declarations(self) -> list[Declaration]:
        written = {}
        for equation in self.equations:
            outcome, regressors = split_formula(equation.formula)
            terms = split_random_terms(regressors)
            written[plain_name(outcome)] = Declaration(
                outcome,
                terms.fixed,
                random=terms.random,
                family=None,
                seen_if=read_condition(equation.seen_if),
                ends_unit=equation.ends_unit,
            )
        if len(written) < len(self.equations):
            raise BayespanelError("An outcome has two equations. Give it one.")
        own_families = dict(zip(written, (each.family for each in self.equations), strict=True))
        for factor, indicators in self.factors.items():
            for name in factor, *indicators:
                written.setdefault(name, Declaration(f"`{name}`", "1", None))
        outcomes = [name for name in written if name not in self.factors]
        if not outcomes:
            raise BayespanelError(
                'A system needs equations, such as ["y1 ~ x", "y2 ~ latent(y1)"].'
            )
        families = self._families(outcomes, own_families)

        declarations = []
        for name, each in written.items():
            if name in self.factors:
                declarations.append(replace(each, outcome=name))
                continue
            measures = tuple(factor for factor, own in self.factors.items() if name in own)
            marks = tuple(factor for factor in measures if self.factors[factor][0] == name)
            declarations.append(
                replace(each, family=families[name], measures=measures, marks=marks)
            )
        return declarations

    @property
    def is_joint(self) -> bool:
        """Whether it is a system whose equations may each hold in rows of their own."""
        hides = any(each.seen_if or each.ends_unit for each in self.declarations)
        return len(self.declarations) > 1 and (hides or self.shared)

    @property
    def error_names(self) -> list[ErrorNames]:
        """Each setting that is given."""
        settings = self.errors.values() if isinstance(self.errors, Mapping) else [self.errors]
        return [read_errors(setting) for setting in settings]

    @property
    def n_points(self) -> int:
        """Of the mass points, if it has any."""
        return max((names.n_points for names in self.error_names), default=0)

    @property
    def by_wave(self) -> bool:
        """Whether the errors have parameters that belong to single waves."""
        return bool(self.heteroskedastic) or any(names.by_wave for names in self.error_names)

    @property
    def habit_start(self) -> Initial:
        """How the first wave is treated if there is a latent lag, and no `initial` is given."""
        if self.is_system:
            return None
        is_plain = not self.heteroskedastic and not self.declarations[0].random
        stationary = self.errors in ("re", "iid") and is_plain
        return BhargavaSargan() if stationary else Heckman()

    @property
    def has_free_start(self) -> bool:
        return isinstance(self.initial, Heckman) and self.initial.correlation == "free"

    def _families(
        self, outcomes: list[str], own: Mapping[str, FamilySetting | None]
    ) -> dict[str, Family]:
        """An equation's own comes first, then the model's, and then the default."""
        if isinstance(self.family, Mapping):
            require_known("outcome in family", self.family, outcomes)
            shared = dict(self.family)
        else:
            shared = {name: self.family or self._default_family(name) for name in outcomes}
        settings = shared | {name: family for name, family in own.items() if family is not None}
        if lacking := [name for name in outcomes if name not in settings]:
            raise BayespanelError(f"family has no entry for {listing(lacking)}. Add one for each.")
        return {name: read_family(settings[name]) for name in outcomes}

    def _default_family(self, outcome: str) -> str:
        return "gaussian" if self.is_system or interval_ends(outcome) else "probit"

    def _check_gaps(self) -> None:
        if self.gaps == "restart":
            raise BayespanelError('Write initial=bp.Heckman(..., gaps="restart") for that.')
        if self.gaps not in ("drop", "integrate"):
            raise unknown_name("treatment of gaps", self.gaps, ["drop", "integrate"])
        if not isinstance(self.initial, Heckman | BhargavaSargan) or self.initial.gaps == "drop":
            return
        if self.gaps == "integrate":
            raise BayespanelError('Give gaps="integrate" or the start\'s gaps="restart", not both.')
        if self.is_joint:
            raise BayespanelError(
                "With seen_if, ends_unit or shared, each unit has one start. Leave gaps= out."
            )

    def _check_system(self) -> None:
        has_theta = isinstance(self.initial, Heckman) and self.initial.theta is not None
        if has_theta or not isinstance(self.initial, Heckman | str | None):
            raise BayespanelError(
                'A system starts by bp.Heckman(...), without theta, or "exogenous". For '
                "Wooldridge's approach, put initial(y) and mean(x) in its formulas."
            )
        if self.n_points and isinstance(self.errors, Mapping):
            raise BayespanelError(
                'A unit is at one mass point in all equations. Give errors="mass(k)" for all at '
                "once, and the same ( | ) terms for their unit effects."
            )
        if self.absorbing is not None:
            raise BayespanelError("absorbing= is for one formula, which is not in a list.")
        if self.mundlak:
            raise BayespanelError("In a system, put mean(x) in the formulas in place of mundlak=.")

    def _check_sharing(self) -> None:
        if len(self.equations) < 2 or self.factors:
            raise BayespanelError(
                "shared=True needs a list of two or more equations, and no factors."
            )
        terms = set() if isinstance(self.errors, Mapping) else set(self.error_names[0].terms)
        has_others = self.n_points or self.declarations[0].random
        is_common = not isinstance(self.errors, Mapping) and bool(terms or has_others)
        if not is_common or not terms <= {"re", "state"}:
            raise BayespanelError(
                'With shared=True, errors is made of "re", "state" and "mass(k)", for all '
                f"equations at once, and not {self.errors!r}. For correlated shocks, leave shared "
                "out."
            )
        if self.correlated is not True or self.has_free_start:
            raise BayespanelError(
                "With shared=True the shocks are independent, and the loadings relate the "
                'outcomes. Leave correlated= and correlation="free" out.'
            )

    def _check_condition(self, declaration: Declaration) -> None:
        """Follow its conditions back to an outcome that is always seen."""
        by_key = {each.key: each for each in self.declarations if each.family}
        if declaration.family is None:
            raise BayespanelError(f"The factor {declaration.key} is never seen: leave seen_if out.")
        chain = [declaration.key]
        while condition := by_key[chain[-1]].seen_if:
            if condition.outcome not in by_key:
                raise BayespanelError(
                    f"{chain[-1]} is seen if {condition.outcome!r}, which has no equation. The "
                    f"outcomes are {listing(by_key)}. Write one's name, as in 'works' or "
                    "'not dies', and pass a list that has an equation for it too."
                )
            if condition.outcome in chain:
                raise BayespanelError(
                    f"seen_if goes in a circle through {listing(chain)}. One of them must be seen "
                    "whatever the others are."
                )
            chain.append(condition.outcome)
        _require_binary(by_key[chain[1]], "seen_if")

    def _check_ending(self, declaration: Declaration) -> None:
        _require_binary(declaration, "ends_unit")
        if self.absorbing is not None:
            raise BayespanelError("ends_unit=True already makes the event absorbing. Use one.")

    def _check_family(self, family: Family) -> None:
        if family.normal:
            return
        if family.unordered:
            self._check_unordered()
        serial = any(names.has_serial_shock for names in self.error_names)
        if serial and not self.is_system:
            remedy = nearest_normal(family) if family.ordered or family.binary else "."
            raise BayespanelError(
                f"A serially correlated shock must be normal, and the family {family} has "
                f'{"another" if family.shock else "none"}{remedy} errors="state" gives serial '
                "correlation with any family."
            )
        if serial or (len(self.declarations) > 1 and not self.shared):
            raise BayespanelError(
                f"Correlated shocks must be normal{nearest_normal(family)} With shared=True, "
                "outcomes of any families share a unit effect or a state instead."
            )
        if self.has_free_start:
            raise BayespanelError(
                f"With a freely correlated start the errors must be normal{nearest_normal(family)}"
            )
        if self.heteroskedastic and not family.shock:
            raise BayespanelError(
                f"The family {family} has no shock to scale. Leave heteroskedastic= out."
            )

    def _check_unordered(self) -> None:
        if self.is_system:
            raise BayespanelError(
                "A multinomial logit is a model of one formula, which is not in a list. To model "
                "dropout or death beside it, make that one more category, named in absorbing=."
            )
        if self.errors not in ("re", "iid"):
            raise BayespanelError(
                'A multinomial logit takes errors="re", a normal effect for each category but the '
                f'base, or "iid", and not {self.errors!r}. For more persistence add lag(y), or '
                'fit a "logit" of one category against the rest, which takes more kinds of errors.'
            )
        if isinstance(self.initial, Heckman | BhargavaSargan):
            raise BayespanelError(
                "A multinomial logit has no equation for the first wave. Use "
                'initial=bp.Wooldridge(), or "exogenous".'
            )


def _require_binary(declaration: Declaration, argument: str) -> None:
    if not (declaration.family and declaration.family.binary):
        raise BayespanelError(
            f"{argument} needs {declaration.key} to be binary, and its family is "
            f'{declaration.family}. Give its equation the family "probit", "logit" or "cloglog".'
        )


def require_known(kind: str, given: Iterable[str], known: list[str]) -> None:
    for name in given:
        if name not in known:
            raise unknown_name(kind, name, known)


def _read_factors(factors: object) -> dict[str, list[str]]:
    given = {} if factors is None else factors
    if not isinstance(given, Mapping) or any(
        isinstance(indicators, str) or not len(indicators) for indicators in given.values()
    ):
        raise BayespanelError('Write factors as {"health": ["pain", "sleep", "walking"]}.')
    for name, indicators in given.items():
        for each in name, *indicators:
            if not isinstance(each, str) or "`" in each:
                raise BayespanelError(f"{each!r} cannot name a factor or an indicator. Rename it.")
    return {name: list(indicators) for name, indicators in given.items()}

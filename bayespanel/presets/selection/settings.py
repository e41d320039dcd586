"""From a selection model's arguments to its survey, its design and its errors."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayespanel._types import Tensor
from bayespanel.data.panel import Panel
from bayespanel.exceptions import BayespanelError, unknown_name
from bayespanel.families.threshold import ThresholdFamily
from bayespanel.formula.parsing import split_formula
from bayespanel.formula.variables import Variables
from bayespanel.latents.initial import Heckman, Initial, Wooldridge
from bayespanel.latents.names import read_errors
from bayespanel.latents.system import SystemErrors
from bayespanel.latents.system_scales import Member
from bayespanel.model.design.unit_columns import varies_within
from bayespanel.model.equation import Equation, plain_name
from bayespanel.model.specification import Specification
from bayespanel.parameters.space import Values
from bayespanel.presets.selection.design import OUTCOME, RESPONSE, SurveyDesign
from bayespanel.presets.selection.outcome import SurveyOutcome
from bayespanel.presets.selection.response import choose_responses

ERRORS = ("re", "iid", "ar1", "re+ar1", "state", "re+state")


@dataclass(frozen=True)
class EquationErrors:
    """The names of the two equations' errors."""

    outcome: str
    response: str

    def __post_init__(self) -> None:
        for name in self.outcome, self.response:
            if not isinstance(name, str) or name not in ERRORS:
                raise unknown_name("errors for a selection model", name, ERRORS)

    @property
    def has_alpha(self) -> bool:
        return self.outcome.startswith("re")

    @property
    def has_xi(self) -> bool:
        return self.response.startswith("re")

    @property
    def are_serial(self) -> bool:
        """Whether either has more than an effect that lasts from wave to wave."""
        return not {self.outcome, self.response} <= {"re", "iid"}


def survey_design(
    outcome: SurveyOutcome, errors: EquationErrors, initial: Initial, absorbing: bool
) -> SurveyDesign:
    survey = outcome.survey
    if isinstance(initial, Wooldridge):
        # Its terms are in the formulas by now.
        initial = "exogenous"
    elif isinstance(initial, Heckman):
        initial = Heckman()
    equations = [
        Equation(
            f"{survey.outcome_text} ~ 1", outcome.rule.family, seen_if=f"`{survey.indicator}`"
        ),
        Equation(f"`{survey.indicator}` ~ 1", "probit"),
    ]
    # The design takes its terms from the survey, and the model makes its errors.
    specification = Specification.read(equations, initial=initial)
    responses = choose_responses(outcome, absorbing, errors.has_xi)
    design = SurveyDesign(
        specification, outcome, responses, absorbing=absorbing, has_effect=errors.has_alpha
    )
    if design.lags and not survey.attendance.by_design and not design.needs.has_initial_equation:
        raise BayespanelError(
            "Some units miss their first wave, so the first outcome that they show is selected, "
            "and cannot be taken as given. Pass initial=bp.Heckman(), or keep the units that are "
            "seen in the first wave."
        )
    return design


def require_start(initial: Initial, is_dynamic: bool) -> None:
    if initial is None:
        return
    if not is_dynamic:
        raise BayespanelError(
            "initial= is for an outcome equation with a lag of the outcome. Leave it out."
        )
    is_plain = isinstance(initial, Heckman) and initial == Heckman(
        initial.formula, theta=initial.theta
    )
    if not (is_plain or isinstance(initial, Wooldridge | str)):
        raise BayespanelError(
            'A selection model starts by bp.Heckman(...), bp.Wooldridge(...) or "exogenous". It '
            "integrates over missed waves, so leave gaps= and correlation= out."
        )


def with_wooldridge_terms(
    formula: str, selection: str, panel: Panel, start: Wooldridge, family: ThresholdFamily
) -> tuple[str, str]:
    """Both effects shift with the first outcome, and the outcome's with the regressors too."""
    outcome, regressors = split_formula(formula)
    first = f"C(initial({outcome}))" if family.ordered else f"initial({outcome})"
    name = plain_name(outcome)
    data = Variables(panel, spells={name: np.zeros(panel.n_rows, dtype=bool)})
    text = regressors if start.variables is None else str(start.variables or "1")
    terms = data.terms(text, latent=[name])
    current = [each for each in terms.sources.values() if not (each.depth or each.summary)]
    summaries = []
    for column in dict.fromkeys(source.column for source in current):
        if start.variables is not None or _varies_both_ways(panel, column):
            if "`" in column:
                raise BayespanelError(f"A formula cannot name the column {column!r}. Rename it.")
            functions = ["history"] if start.method == "history" else ["mean", "initial"]
            summaries += [f"{function}(`{column}`)" for function in functions]
    return " + ".join([formula, first, *summaries]), f"{selection} + {first}"


def _varies_both_ways(panel: Panel, name: str) -> bool:
    """Whether a column of numbers varies within units and within waves, other than as age does."""
    column = panel.sorted_column(name)
    if column.dtype.kind not in "iufb":
        return False
    known = np.flatnonzero(column.notna())
    values = column.iloc[known].to_numpy(float)
    unit = panel.unit_code[known]
    changes = values - values[np.searchsorted(unit, unit)]
    elapsed = panel.clock[known] - panel.clock[known][np.searchsorted(unit, unit)]
    by_wave = varies_within(values[:, None], panel.clock[known])[0]
    return bool(by_wave and varies_within(changes[:, None], elapsed)[0])


class SelectionErrors(SystemErrors):
    """Those of a system, with the names that the papers give to its effects."""

    def __init__(self, design: SurveyDesign, errors: EquationErrors) -> None:
        members = [
            Member(
                name=variable.name,
                errors=read_errors(setting),
                size=variable.size,
                family=variable.family,
                starts=variable.start is not None,
                anchored=variable.anchored,
                correlated=True,
                heteroskedastic=False,
            )
            for variable, setting in zip(design.variables, vars(errors).values(), strict=True)
        ]
        super().__init__(members, design.cells, free_start=False)
        self._names_of_effects = {OUTCOME: "alpha"} if errors.has_alpha else {}
        self._names_of_effects |= {RESPONSE: "xi"} if errors.has_xi else {}

    def add_effects(self, values: Values) -> Tensor:
        import pymc as pm

        root = self.effect_root(values)
        standard = {}
        effects = []
        for variable, name in self._names_of_effects.items():
            n_units = len(self.cells.rows.units)
            standard[variable] = pm.Normal(f"{name}_standard", shape=n_units, dims="unit")
            effect = sum(root[variable, other] * own for other, own in standard.items())
            effects.append(pm.Deterministic(name, effect, dims="unit"))
        return pt.stack(effects, axis=1)

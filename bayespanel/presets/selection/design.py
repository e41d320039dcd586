"""A survey's two equations as a design of the engine."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from bayespanel._types import Bools, Floats, Ints
from bayespanel.data.panel import Panel
from bayespanel.data.rows import Rows, waves_since_first
from bayespanel.exceptions import BayespanelError
from bayespanel.families.binary import PROBIT
from bayespanel.formula.shorthand import Derived
from bayespanel.formula.survey import Survey
from bayespanel.formula.terms import Source, Terms
from bayespanel.formula.variables import Variables
from bayespanel.latents.initial import Heckman
from bayespanel.model.design.design import Design, Scores
from bayespanel.model.design.hidden_lags import require_bridges
from bayespanel.model.design.needs import Needs
from bayespanel.model.design.row_choice import latent_chains, up_to_last
from bayespanel.model.design.sample import Coverage, Sample
from bayespanel.model.design.variable import Variable
from bayespanel.model.design.visibility import Ending, Gate, Visibility
from bayespanel.model.specification import Declaration, Specification
from bayespanel.presets.selection.equations import OUTCOME_TITLE, RESPONSE_TITLE
from bayespanel.presets.selection.outcome import SurveyOutcome
from bayespanel.presets.selection.response import Responses

# The two variables' positions.
OUTCOME, RESPONSE = 0, 1

_UNUSABLE = "first wave with a missing outcome or regressor"
_CONDITIONED = "initial wave, conditioned on"


@dataclass(frozen=True, eq=False)
class Reach:
    """How far a survey's equations go in a panel. The masks are of its sorted rows."""

    # The columns of mean(x), lag(s) and their like.
    derived: Mapping[str, pd.Series]
    # Where each equation holds, if it has its regressors there.
    outcome: Bools
    response: Bools
    # Where a seen outcome is explained, and not taken as given.
    explained: Bools
    # The rows that the design has even if neither equation holds.
    always: Bools | bool = False


class SurveyDesign(Design):
    """A row is a wave whose response is explained, whose outcome is, or both.

    A static outcome equation learns its coding and its priors from the waves that show the outcome.
    `widened` then extends it to the others.
    """

    def __init__(
        self,
        specification: Specification,
        outcome: SurveyOutcome,
        responses: Responses,
        *,
        absorbing: bool,
        has_effect: bool,
    ) -> None:
        self.survey = outcome.survey
        self.survey_outcome = outcome
        self.responses = responses
        self.absorbing = absorbing
        self._has_effect = has_effect
        self._is_fitted = True
        self.pasts = {
            name: partial(_past, self.survey, outcome.rule.name, derived)
            for name, derived in self.survey.derived.items()
            if derived.role != "regressor"
        }
        holds = responses.kept & (self.survey.is_dynamic | ~np.isnan(outcome.score))
        self._reach = Reach(outcome.derived, holds, responses.explained, responses.kept)
        super().__init__(specification, self.survey.grid)

    @property
    def outcome(self) -> Variable:
        return self.variables[OUTCOME]

    @property
    def response(self) -> Variable:
        return self.variables[RESPONSE]

    @property
    def response_reads_outcome(self) -> bool:
        pasts = self.pasts_of(self.response)
        return self.survey.outcome_in_response or any(past.role == "outcome" for past in pasts)

    def pasts_of(self, variable: Variable) -> list[Derived]:
        """What its formula reads of earlier responses and outcomes, in the survey's dialect."""
        columns = dict.fromkeys(source.column for source in variable.terms.sources.values())
        derived = [self.survey.derived.get(column) for column in columns]
        return [each for each in derived if each and each.role != "regressor"]

    def over(
        self, panel: Panel, reach: Reach, scores: Floats, pending: Bools | None = None
    ) -> Self:
        """In other rows. With `pending` ones, an outcome that is not seen can serve as a lag."""
        other = copy.copy(self)
        other._reach = reach
        other._is_fitted = False
        asked = np.ones(panel.n_rows, dtype=bool) if pending is None else None
        return Design.on(other, panel, asked=asked, pending=pending, scores=scores)

    def widened(self) -> Self:
        """In the same rows, with the outcome's equation in all that have its regressors."""
        if self.survey.is_dynamic and not (self.absorbing and self.lags):
            return self
        is_row = np.isin(np.arange(self.panel.n_rows), self.rows.index)
        reach = replace(self._reach, outcome=is_row, always=is_row)
        other = self.over(self.panel, reach, self.scores, np.zeros_like(is_row))
        other.sample = replace(other.sample, left_out=self.sample.left_out)
        return other

    def with_outcome_at_risk(self) -> Self:
        """For a response equation that holds the outcome, which it then needs in all its rows."""
        other = self.widened()
        if (broken := self.rows.index[self.response.seen & ~other.outcome.applies]).size:
            raise BayespanelError(
                "The response depends on the outcome, whose regressors are inf or NaN in "
                f"{self.panel.name_rows(broken)}. Correct them."
            )
        return other

    def in_every_wave(self) -> Self:
        """For simulation: with all eligible waves, also those after a dropout in the data."""
        after = ~self.responses.at_risk
        derived = dict(self._reach.derived)
        for name in self.pasts:
            # A simulation replaces these stand-ins, and they make the formulas' rows known.
            derived[name] = derived[name].fillna(derived[name].dropna().iloc[0])
        holds = self.responses.kept | after | (not self.survey.is_dynamic)
        reach = Reach(derived, holds, self.responses.explained | after, self.responses.kept, True)
        return self.over(self.panel, reach, self.scores, np.zeros_like(after))

    def on(
        self,
        panel: Panel,
        *,
        asked: Bools | None = None,
        pending: Bools | None = None,
        scores: Floats | None = None,
    ) -> Self:
        raise BayespanelError("For other outcomes or responses, make a SelectionModel of them.")

    def read_variable(self, declaration: Declaration) -> Variable:
        if declaration.seen_if:
            declaration = replace(declaration, title=OUTCOME_TITLE)
            return Variable(declaration, self.survey_outcome.rule, self.panel)
        observation = PROBIT.encode(declaration.outcome, self.panel)
        return Variable(replace(declaration, title=RESPONSE_TITLE), observation, self.panel)

    def read_visibility(self) -> Visibility:
        endings = [Ending(RESPONSE, code=0)] if self.absorbing else []
        return Visibility(self.outcomes, self.panel, [Gate(OUTCOME, RESPONSE, opens=1)], endings)

    def read_columns(
        self,
        recoded: dict[str, pd.Series],
        spells: dict[str, Bools],
        codings: dict[str, tuple[object, ...]],
    ) -> Variables:
        columns = {**recoded, **self._reach.derived}
        return Variables(self.panel, columns, spells, codings | self.survey_outcome.codings)

    def read_terms(self, variable: Variable) -> Terms:
        if variable is self.outcome:
            self.data.require_spells(self.survey_outcome.terms)
            return self.survey_outcome.terms
        terms = self.survey.terms("response")
        if self.survey.outcome_in_response:
            terms.links = [Source(self.outcome.name, 0)]
        return terms

    def read_needs(self) -> Needs:
        needs = super().read_needs()
        if not (isinstance(needs.initial, Heckman) and self.survey.has_initial_formula):
            return needs
        terms = self.survey.terms("initial", force_intercept=not self.outcome.has_level)
        return replace(needs, starting={self.outcome.name: terms})

    def anchor_variables(self) -> None:
        """Ridder's form reads an initial outcome only if the first response is by chance."""
        is_read = self.survey.outcome_in_response and not self.survey.attendance.by_design
        self.outcome.anchored = is_read or bool(self.needs.habits)

    def check_data(self) -> None:
        """The survey has set aside any outcome that a missed wave holds."""

    def check_sample(self) -> None:
        """The survey knows whether its first wave is complete by design."""

    def choose_sample(self, without_outcome: Bools, *, with_hidden_lags: bool) -> Sample:
        reach = self._reach
        name = self.outcome.name
        is_initial = np.zeros(self.panel.n_rows, dtype=bool)
        has_begun = reach.outcome
        if self.needs.has_initial_equation:
            # In other data, a unit of the fit starts where it did there.
            age = self._age(among=without_outcome | with_hidden_lags)
            has_begun = reach.outcome & (age >= 0)
            is_initial = has_begun & (age < self.needs.n_initial)
        # Under absorbing dropout no seen outcome has a lag that the response hides.
        if with_hidden_lags and self.lags and not (self._is_fitted and self.absorbing):
            self.bridge([name], kept=has_begun, is_initial=is_initial)

        holds = self._outcome_rows(is_initial) & has_begun
        explains = holds & reach.explained & ~np.isnan(self.outcome.score)
        responds = self._known_rows(self.response, initial=False) & reach.response
        if self.survey.outcome_in_response:
            if self._is_fitted and self.survey.is_dynamic:
                self._require_outcome_equation(responds & ~holds)
            responds &= holds | self._is_fitted
        chosen = holds | responds | reach.always
        left_out = dict(self.responses.left_out)
        if self._is_fitted:
            self._require_lags(has_begun, holds, is_initial)
            self.survey_outcome.require_information(explains & ~is_initial, self._has_effect)
            chosen = explains | responds | (holds & self._carries_on(explains))
            if count := int(np.sum(self.responses.kept & ~chosen)):
                conditioned = self.survey.is_dynamic and not self.needs.has_initial_equation
                left_out[_CONDITIONED if conditioned else _UNUSABLE] = count

        rows = Rows(self.panel, chosen, is_initial)
        coverage = {
            name: Coverage(holds[rows.index], explains[rows.index]),
            self.response.name: Coverage(responds[rows.index], responds[rows.index]),
        }
        return Sample(rows, left_out, coverage=coverage)

    @property
    def redrawn(self) -> Bools:
        was_hidden = self.response.score[self.rows.index] == 0
        outcome = self.outcome
        is_needed = was_hidden | self.bridged_rows(outcome)[self.rows.index]
        drawn = outcome.seen | (outcome.applies & outcome.has_limits & is_needed)
        return np.column_stack([drawn, self.response.applies])

    def _age(self, among: Bools) -> Ints:
        """Waves since a unit's first in which the initial equation holds and gives a lag."""
        can_start = self._known_rows(self.outcome, initial=True) & among
        if self.absorbing and not self.needs.habits:
            can_start &= ~np.isnan(self.outcome.score) | (self.response.score != 1)
        return waves_since_first(self.panel, can_start)

    def _outcome_rows(self, is_initial: Bools) -> Bools:
        """Where the outcome's equation holds."""
        holds = self._known_rows(self.outcome, initial=False)
        if is_initial.any():
            holds = np.where(is_initial, self._known_rows(self.outcome, initial=True), holds)
        holds &= self._reach.outcome
        if habits := self.needs.habits:
            no_restart = np.zeros_like(holds)
            holds = latent_chains(self.data, habits, holds, holds & is_initial, no_restart).chosen
        return holds

    def _known_rows(self, variable: Variable, *, initial: bool) -> Bools:
        """Those with all regressors of one of its equations."""
        terms = self.needs.starting[variable.name] if initial else variable.terms
        is_outcome = variable is self.outcome
        among = self._reach.outcome if is_outcome else self._reach.response
        # The outcome can be predicted from data that lack the response's regressors.
        if not (is_outcome or all(self.data.has(own.column) for own in terms.sources.values())):
            return np.zeros_like(among)
        known = self.data.all_known(terms) & among
        if not self._is_fitted and terms.has_transforms:
            equation = variable.equation_for(initial)
            known[known] = equation.terms.is_finite_in(self.data, np.flatnonzero(known))
        return known

    def _carries_on(self, explains: Bools) -> Bools:
        """The rows whose unseen outcome a later one depends on."""
        if self.needs.habits:
            return up_to_last(self.data, explains)
        return self.hidden_lags.needed.get(self.outcome.name, np.zeros_like(explains))

    def _require_lags(self, kept: Bools, holds: Bools, is_initial: Bools) -> None:
        outcome = self.outcome
        if self.hidden_lags.bridged:
            excused = {outcome.name: self.survey.attendance.responded}
            hidden = self.hidden_lags
            require_bridges(
                self.data, [outcome], hidden, kept=kept, is_initial=is_initial, excused=excused
            )
        if self.needs.habits:
            is_read = up_to_last(self.data, ~np.isnan(outcome.score))
            self._require_outcome_equation(kept & is_read & ~holds)

    def _require_outcome_equation(self, lacking: Bools) -> None:
        if lacking.any():
            raise BayespanelError(
                f"The latent value of {self.outcome.name} is a regressor, so its equation must "
                "hold also where it is not seen. Its regressors or lags are unknown in "
                f"{lacking.sum():,} rows, such as {self.panel.name_rows(np.flatnonzero(lacking))}. "
                "Fill them in, or use regressors that are known in every wave."
            )


def _past(survey: Survey, outcome: str, derived: Derived, scores: Scores) -> Floats:
    return derived.of_past(survey.attendance, scores[str(survey.indicator)], scores[outcome])

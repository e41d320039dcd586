"""The rows of a selection model's expectations and forecasts, which are before selection."""

import numpy as np

from bayespanel._types import Bools
from bayespanel.data.attendance import read_indicator
from bayespanel.data.completion import continued, taken
from bayespanel.data.panel import Panel
from bayespanel.exceptions import BayespanelError, warn
from bayespanel.formula.known_column import KnownColumn
from bayespanel.formula.new_data import Extended, NewData
from bayespanel.formula.terms import Source
from bayespanel.model.forecast import Forecaster
from bayespanel.model.parts import Parts
from bayespanel.model.surface import ModelSurface
from bayespanel.presets.selection.design import Reach, SurveyDesign


class SelectionSurface(ModelSurface):
    """Every wave that has the regressors counts, whether or not its outcome was seen."""

    def __init__(self, parts: Parts, fitted: SurveyDesign, new: NewData | None) -> None:
        self._survey = survey = fitted.survey
        rule = fitted.survey_outcome.rule
        derived = fitted.survey_outcome.derived
        score = rule.score
        if new is None:
            entry = np.arange(survey.grid.n_rows)
            place = Extended(survey.grid, survey.panel, survey.attendance.source, entry >= 0)
        else:
            new.fill_from(survey.grid, survey.completion.filled)
            # Who could respond in which waves follows from all the units.
            place = new.with_history(every_unit=True)
            entry = new.rows_in(survey.grid, place.panel)
            rule = rule.on(place.panel)
            rule.require_limits(place.asked)
            score = rule.score
            if survey.has_indicator and survey.indicator in place.panel.sorted_data:
                # A missed wave may hold a placeholder, which is no lag.
                is_missed = read_indicator(place.panel, str(survey.indicator)) == 0
                score = np.where(is_missed, np.nan, score)
            derived = survey.derived_in(new, place.panel, score, derived)

        # A lag needs the unit's earlier rows too.
        holds = place.asked | survey.is_dynamic
        responds = place.asked & ((entry < 0) | fitted.responses.explained[entry])
        reach = Reach(derived, holds, responds, explained=holds)
        scores = np.column_stack([score, np.full(entry.size, np.nan)])
        design = fitted.over(place.panel, reach, scores)
        super().__init__(design, parts.errors, parts.parameterisation, place)

        if count := np.sum(design.outcome.applies & ~design.outcome.has_limits):
            warn(
                f"The limits are unknown in {count:,} missed waves. Those have no expected outcome "
                "and are left out of its averages, which selection then biases. Fill the limits in."
            )

    def inputs(self) -> dict[Source, KnownColumn]:
        survey = self._survey
        # Summaries of a unit stay as they are. So does the first outcome, where it starts the lag.
        constant = {
            name
            for name, derived in survey.derived.items()
            if derived.role == "regressor" or (derived.function == "initial" and survey.is_dynamic)
        }
        return {own: known for own, known in super().inputs().items() if own.column not in constant}

    def label(self, source: Source) -> str:
        return self._survey.labels.get(source.column, str(source))


def forecaster(parts: Parts, fitted: SurveyDesign, panel: Panel, pending: Bools) -> Forecaster:
    """Of the outcome alone, given the unit's outcomes and its responses."""
    survey = fitted.survey
    if any(past.function != "initial" for past in fitted.pasts_of(fitted.outcome)):
        raise BayespanelError(
            "The outcome depends on past responses, which are unknown in the future. Use "
            "bp.predict() with the responses that you assume."
        )
    both = continued(survey.grid, panel, pending)
    is_known = both.entry >= 0
    missed = np.flatnonzero(both.pending & is_known & fitted.responses.explained[both.entry])
    if missed.size:
        raise BayespanelError(
            f"{both.panel.name_rows(missed)} is a wave that the unit missed, which says something "
            "of its outcome. Use bp.unseen_outcomes()."
        )
    # What is left of the derived columns is constant in a unit, as its last wave has it.
    unit = survey.grid.units.get_indexer(both.panel.units)[both.panel.unit_code]
    last = np.searchsorted(survey.grid.unit_code, unit, side="right") - 1
    derived = {name: taken(own, last) for name, own in fitted.survey_outcome.derived.items()}

    kept = is_known & fitted.responses.kept[both.entry]
    is_later = both.pending | (is_known & ~fitted.responses.at_risk[both.entry])
    was_explained = is_known & np.isin(both.entry, fitted.rows.index[fitted.outcome.seen])
    nowhere = np.zeros_like(kept)
    reach = Reach(derived, kept | is_later, nowhere, was_explained | both.pending, always=True)
    scores = np.where(is_known[:, None], fitted.scores[both.entry], np.nan)
    design = fitted.over(both.panel, reach, scores, both.pending)
    design.pasts = {}
    return Forecaster(parts, design, both.pending, [fitted.outcome.name])

"""The waves whose response a selection model explains."""

from typing import NamedTuple

import numpy as np

from bayespanel._types import Bools
from bayespanel.data.rows import RowChoice
from bayespanel.exceptions import BayespanelError, warn
from bayespanel.formula.terms import Source, Terms
from bayespanel.presets.selection.outcome import SurveyOutcome


class Responses(NamedTuple):
    """By entry of the survey."""

    # Those up to a unit's dropout; those of them that have all that a response needs, if it is by
    # chance; and those of these in which it is.
    at_risk: Bools
    kept: Bools
    explained: Bools
    left_out: dict[str, int]


def choose_responses(outcome: SurveyOutcome, absorbing: bool, has_effect: bool) -> Responses:
    survey = outcome.survey
    attendance = survey.attendance
    terms = survey.terms("response")
    _check_past(outcome, terms, absorbing)
    at_risk = ~attendance.after_first(~attendance.responded & absorbing)
    if np.any(returns := attendance.responded & ~at_risk):
        raise BayespanelError(
            f"Units respond after a missed wave, in {attendance.name(np.flatnonzero(returns))}"
            f". Leave absorbing=True out, and use lag({survey.indicator}) for the persistence."
        )
    choice = RowChoice(survey.grid)
    choice.drop(~at_risk, "after dropout")
    by_chance = ~(attendance.first & attendance.by_design)
    _drop_unknown(outcome, terms, choice, by_chance, absorbing)
    if survey.outcome_in_response:
        _drop_unknown(outcome, outcome.terms, choice, by_chance, absorbing)

    explained = choice.kept & by_chance
    answers = attendance.responded[explained]
    if np.unique(answers).size < 2:
        state = "missed" if answers.size and not answers[0] else "answered"
        raise BayespanelError(
            f"Every wave that the response equation explains is {state}, so there is no selection "
            "to model. Check the response indicator, absent= and complete_first_wave=."
        )
    if has_effect and np.bincount(attendance.unit[explained]).max() < 2:
        raise BayespanelError(
            "sigma_xi cannot be identified: no unit has two waves in which it might not "
            'respond. Use selection_errors="iid", or for a single wave errors="iid".'
        )
    return Responses(at_risk, choice.kept, explained, choice.left_out)


def _check_past(outcome: SurveyOutcome, terms: Terms, absorbing: bool) -> None:
    survey = outcome.survey
    by_design = survey.attendance.by_design
    for derived in (survey.derived.get(source.column) for source in terms.sources.values()):
        if derived and derived.role == "outcome":
            if not by_design or (derived.function == "lag" and not absorbing):
                also = " and absorbing=True" if derived.function == "lag" else ""
                other = " For a lagged outcome, use initial=bp.Heckman()." * (not also)
                raise BayespanelError(
                    f"{derived.label} is unknown after a missed wave. In the response equation it "
                    f"needs a complete first wave{also}.{other}"
                )
        elif derived and derived.role == "response" and not by_design:
            warn(
                f"{derived.label} is taken as 0 before a unit's first wave. If units could "
                "respond earlier, that biases its coefficient: give the first wave a dummy and "
                "slopes of its own, or pass complete_first_wave=True."
            )


def _drop_unknown(
    outcome: SurveyOutcome, terms: Terms, choice: RowChoice, among: Bools, absorbing: bool
) -> None:
    """Leaving out only missed waves would hide non-response, so those are an error."""
    survey = outcome.survey
    attendance = survey.attendance
    sources = [
        (source, survey.derived.get(source.column))
        for source in terms.sources.values()
        if source.column != outcome.rule.name
    ]
    for source, derived in sources:
        lagged = derived and derived.role == "outcome"
        depth = derived.number if derived and lagged else source.depth
        choice.drop(among & (attendance.rank < depth), "lag unknown at the start of a unit")

    def refuse(name: str, source: Source, where: Bools) -> None:
        column = source.column
        remedies = "Fill it in from another source"
        if column not in survey.derived:
            remedies += f", use its first value as initial({column})"
            if absorbing and not source.depth:
                remedies += f" or its last as lag({column})"
        raise BayespanelError(
            f"The response equation needs {name} in missed waves, but it is unknown in "
            f"{where.sum():,}, such as {attendance.name(np.flatnonzero(where))}. {remedies}, "
            "or leave it out. If those units were not eligible then, make the response indicator "
            'missing there, or pass absent="ineligible" for waves without a row.'
        )

    missed = among & choice.kept & ~attendance.responded
    for source, derived in sources:
        unknown = ~outcome.variables.known(source)
        if np.any(unknown & missed):
            refuse(derived.label if derived else str(source), source, unknown & missed)
        # A mean over the waves with a response would give the response away.
        if derived and derived.function == "mean":
            plain = Source(derived.column, 0)
            gaps = ~attendance.responded & ~outcome.variables.known(plain)
            if gaps.any():
                refuse(f"{derived.column}, in {derived.label},", plain, gaps)
        choice.drop(among & unknown, "missing regressor of the response equation")

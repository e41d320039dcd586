"""What a selection model says of its design: its summary, and whether it has an instrument."""

import numpy as np

from bayespanel._types import Floats
from bayespanel.formula.collinearity import redundant_columns
from bayespanel.formula.terms import INTERCEPT
from bayespanel.model.design.variable import Variable
from bayespanel.presets.selection.design import SurveyDesign


def left_out(design: SurveyDesign) -> dict[str, int]:
    return design.survey.attendance.left_out | design.sample.left_out


def has_exclusion(design: SurveyDesign) -> bool:
    """Whether a regressor moves the response beside those of the outcome.

    Where the response depends on the outcome, one that moves only the outcome serves too.
    """
    both = design.outcome.seen & ~design.outcome.initial & design.response.seen

    def columns(variable: Variable) -> Floats:
        return variable.main.columns[both[variable.main.positions]]

    def adds(base: Floats, more: Floats) -> bool:
        matrix = np.column_stack([np.ones(len(base)), base, more])
        redundant = redundant_columns(matrix, [INTERCEPT] + [""] * (matrix.shape[1] - 1))
        return any(at not in redundant for at in range(1 + base.shape[1], matrix.shape[1]))

    x = columns(design.outcome)
    z = columns(design.response)
    return bool(both.any()) and (adds(x, z) or (design.survey.outcome_in_response and adds(z, x)))


def describe(design: SurveyDesign, dropped: dict[str, str]) -> list[str]:
    """`dropped` has the reason for each label that the model does without."""
    survey = design.survey
    outcome = design.outcome
    response = design.response
    rows = design.rows
    source = f"the column {survey.indicator}" if survey.has_indicator else "a known outcome"
    missed = rows.index[response.own == 0]
    absent = int(np.sum(survey.attendance.source[missed] < 0))
    dropout = "; dropout is absorbing" if design.absorbing else ""
    without_row = f", {absent:,} of them absent from the data" if absent else ""
    lines = [
        f"Outcome: {outcome.observed_at(outcome.seen).describe(outcome.own[outcome.seen])}",
        f"Response: {source}{dropout}",
        f"Rows: {len(rows):,} in {len(rows.units):,} of {survey.panel.n_units:,} units",
        f"  {outcome.seen.sum():,} with an outcome",
        f"  {missed.size:,} missed{without_row}",
    ]
    lacking = "outcome, regressor or lag" if survey.is_dynamic else "outcome or regressor"
    counts = {
        f"with a response, but a missing {lacking}": np.sum((response.own == 1) & ~outcome.seen),
        "in a first wave that is complete by design": np.sum(~response.seen),
        "in the initial equation": np.sum(outcome.seen & outcome.initial),
        "unseen outcomes are integrated out as lags": design.hidden_lags.n_needed,
    } | {f"left out: {reason}": count for reason, count in left_out(design).items()}
    lines += [f"  {count:,} {what}" for what, count in counts.items() if count]
    lines += survey.completion.describe(survey.columns)
    reasons = ", ".join(f"{label} ({why})" for label, why in dropped.items())
    return lines + ([f"Dropped: {reasons}"] if dropped else [])

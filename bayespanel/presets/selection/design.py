"""From the two formulas and a panel to two equations on one set of rows."""

from functools import cached_property

import numpy as np

from bayespanel._types import Floats, Ints
from bayespanel.data.rows import RowChoice, Rows
from bayespanel.data.sample import Sample
from bayespanel.exceptions import BayespanelError
from bayespanel.formula.collinearity import redundant_columns
from bayespanel.formula.survey import Survey
from bayespanel.formula.terms import INTERCEPT
from bayespanel.ops.selection import JointRows
from bayespanel.presets.selection.outcome import OutcomeEquation, SurveyOutcome
from bayespanel.presets.selection.response import ResponseEquation


def given_rows(survey: Survey, entries: Ints) -> Rows:
    """The rows that the units of these entries have in the user's panel."""
    panel = survey.panel
    chosen = np.isin(panel.unit_code, panel.unit_code[survey.attendance.of_unit[entries]])
    return Rows(panel, chosen)


class SelectionDesign:
    """A row is a wave whose response is explained, whose outcome is, or both."""

    def __init__(self, data: SurveyOutcome, absorbing: bool, has_alpha: bool, has_xi: bool) -> None:
        self.data = data
        self.survey = data.survey
        grid = self.survey.grid
        self.attendance = self.survey.attendance
        choice = RowChoice(grid)
        self.response = ResponseEquation(data, choice, absorbing, has_xi)
        self.outcome = OutcomeEquation(data, choice.kept & data.usable, has_alpha)
        used = np.zeros(grid.n_rows, dtype=bool)
        used[self.response.entries] = used[self.outcome.entries] = True
        choice.drop(~used, "first wave with a missing outcome or regressor")
        self.left_out = self.attendance.left_out | choice.left_out
        self.rows = Rows(grid, used)
        modelled = np.where(choice.kept & data.usable, data.score, np.nan)
        self.observed = Sample(modelled, self.attendance.response)

        # Each equation's rows among all.
        self.explained: Ints = np.searchsorted(self.rows.index, self.response.entries)
        self.seen: Ints = np.searchsorted(self.rows.index, self.outcome.entries)
        answers = np.full(len(self.rows), -1)
        exact, bounded = np.zeros((2, len(self.rows)), bool)
        answers[self.explained] = self.response.codes
        exact[self.seen] = self.outcome.exact
        bounded[self.seen] = ~self.outcome.exact
        self.joint = JointRows(self.rows.starts, answers, exact, bounded)

    def outcome_matrix(self, entries: Ints) -> Floats:
        """The outcome's regressors in any entries, with NaN where they are unknown."""
        return self.outcome.index.at(entries, self.attendance.response, self.data.score)

    @cached_property
    def outcome_matrix_at_risk(self) -> Floats:
        """For a response equation that holds the outcome."""
        matrix = self.outcome_matrix(self.response.entries)
        if np.any(broken := np.isnan(matrix).any(axis=1)):
            raise BayespanelError(
                "The response depends on the outcome, whose regressors are inf or NaN in "
                f"{self.attendance.name(self.response.entries[broken])}. Correct them."
            )
        return matrix

    @property
    def given_rows(self) -> Rows:
        return given_rows(self.survey, self.rows.index)

    @property
    def response_reads_outcome(self) -> bool:
        past = self.response.index.dynamic.values()
        return self.survey.outcome_in_response or any(d.role == "outcome" for d in past)

    def has_exclusion(self) -> bool:
        """Whether a regressor moves the response beside those of the outcome.

        Where the response depends on the outcome, one that moves only the outcome serves too.
        """
        _, of_outcome, of_response = np.intersect1d(self.seen, self.explained, return_indices=True)
        x = self.outcome.index.columns[of_outcome]
        z = self.response.index.columns[of_response]

        def adds(base: Floats, more: Floats) -> bool:
            both = np.column_stack([np.ones(len(base)), base, more])
            redundant = redundant_columns(both, [INTERCEPT] + [""] * (both.shape[1] - 1))
            return any(at not in redundant for at in range(1 + base.shape[1], both.shape[1]))

        return bool(len(x)) and (adds(x, z) or (self.survey.outcome_in_response and adds(z, x)))

    def describe(self) -> list[str]:
        survey = self.survey
        attendance = self.attendance
        joint = self.joint
        source = f"the column {survey.indicator}" if survey.has_indicator else "a known outcome"
        missed = self.rows.index[joint.response == 0]
        absent = int(np.sum(attendance.source[missed] < 0))
        dropout = "; dropout is absorbing" if self.response.absorbing else ""
        without_row = f", {absent:,} of them absent from the data" if absent else ""
        lines = [
            f"Outcome: {self.outcome.rule.describe(self.outcome.score)}",
            f"Response: {source}{dropout}",
            f"Rows: {len(self.rows):,} in {len(self.rows.units):,} of "
            f"{survey.panel.n_units:,} units",
            f"  {self.seen.size:,} with an outcome",
            f"  {missed.size:,} missed{without_row}",
        ]
        counts = {
            "with a response, but a missing outcome or regressor": np.sum(
                (joint.response == 1) & ~joint.exact & ~joint.bounded
            ),
            "in a first wave that is complete by design": np.sum(joint.response < 0),
        } | {f"left out: {reason}": count for reason, count in self.left_out.items()}
        lines += [f"  {count:,} {what}" for what, count in counts.items() if count]
        if survey.filled:
            filled = ", ".join(f"{name} ({how})" for name, how in survey.filled.items())
            lines.append(f"Filled in for missed waves: {filled}")
        dropped = self.outcome.index.dropped | self.response.index.dropped
        reasons = ", ".join(f"{label} ({why})" for label, why in dropped.items())
        return lines + ([f"Dropped: {reasons}"] if dropped else [])

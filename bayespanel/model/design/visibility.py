"""Which of a system's outcomes are hidden by its others: by `seen_if`, or by a unit's end."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayespanel._types import Bools, Floats
from bayespanel.data.panel import Panel
from bayespanel.exceptions import BayespanelError, warn
from bayespanel.formula.absorbing import rows_after
from bayespanel.model.design.variable import Variable


class Gate(NamedTuple):
    """The outcome in the column `hides` is seen only where that in `reads` has the code `opens`."""

    hides: int
    reads: int
    opens: int


class Visibility:
    """Its methods take scores on the panel's sorted rows, with a column for each outcome.

    Attributes
    ----------
    endings
        The columns whose event ends a unit.
    gates
        Each comes after any that hides the outcome that it reads.
    """

    def __init__(self, outcomes: Sequence[Variable], panel: Panel) -> None:
        self._outcomes = outcomes
        self._panel = panel
        declarations = [outcome.declaration for outcome in outcomes]
        columns = {each.key: column for column, each in enumerate(declarations)}
        self.endings = [column for column, each in enumerate(declarations) if each.ends_unit]

        self.gates: list[Gate] = []

        def add_gate(column: int) -> None:
            condition = declarations[column].seen_if
            if condition and column not in [gate.hides for gate in self.gates]:
                add_gate(columns[condition.outcome])
                self.gates.append(Gate(column, columns[condition.outcome], condition.code))

        for column in columns.values():
            add_gate(column)

    def after_end(self, scores: Floats) -> Bools:
        """The rows that follow an event that ends their unit."""
        after = np.zeros(len(scores), dtype=bool)
        for column in self.endings:
            after |= rows_after(self._panel, scores[:, column], 1)
        return after

    def closed(self, scores: Floats) -> Bools:
        """The outcomes whose condition is known to fail."""
        closed = np.zeros(scores.shape, dtype=bool)
        for gate in self.gates:
            closed[:, gate.hides] = closed[:, gate.reads] | (
                scores[:, gate.reads] == 1 - gate.opens
            )
        return closed

    def as_seen(self, scores: Floats, *, by_endings_alone: bool = False) -> Floats:
        """With NaN for all that would be hidden, or only for what a unit's end would hide."""
        scores = scores.copy()
        for gate in self.gates:
            read = scores[:, gate.reads]
            is_ignored = by_endings_alone and gate.reads not in self.endings
            scores[np.isnan(read) if is_ignored else read != gate.opens, gate.hides] = np.nan
        scores[self.after_end(scores)] = np.nan
        return scores

    def check(self, scores: Floats) -> None:
        """Refuse data that show what the model hides."""
        is_seen = ~np.isnan(scores)
        for gate in self.gates:
            outcome = self._outcomes[gate.hides]
            wrong = np.flatnonzero(is_seen[:, gate.hides] & (scores[:, gate.reads] != gate.opens))
            if wrong.size:
                condition = self._outcomes[gate.reads]
                assert condition.categories
                level = condition.categories.levels[gate.opens]
                raise BayespanelError(
                    f"{outcome.name} is seen only if {condition.name} is {level!r}, but it has a "
                    f"value in {wrong.size:,} other rows, such as {self._panel.name_rows(wrong)}. "
                    f"Set {outcome.name} to NaN there, or correct {condition.name}."
                )
        for column in self.endings:
            ending = self._outcomes[column]
            after = rows_after(self._panel, scores[:, column], 1)
            for outcome, seen in zip(self._outcomes, is_seen.T, strict=True):
                if (wrong := np.flatnonzero(seen & after)).size:
                    raise BayespanelError(
                        f"{ending.name} ends a unit, but {outcome.name} has a value in "
                        f"{wrong.size:,} later rows, such as {self._panel.name_rows(wrong)}. Drop "
                        "those rows. If units can return, use seen_if= in place of ends_unit=."
                    )
            self._warn_of_unrecorded_survival(ending, is_seen.any(axis=1))

    def _warn_of_unrecorded_survival(self, ending: Variable, has_outcome: Bools) -> None:
        """A unit that is seen again has survived, which tells of its latent terms."""
        panel = self._panel
        rows = np.flatnonzero(has_outcome)
        earlier = rows[:-1]
        later = rows[1:]
        is_unrecorded = np.isnan(ending.score[earlier])
        if panel.spacing != "continuous":
            is_unrecorded |= panel.wave[later] - panel.wave[earlier] > 1
        is_unrecorded &= panel.unit_code[later] == panel.unit_code[earlier]
        if is_unrecorded.any():
            warn(
                f"{is_unrecorded.sum():,} rows follow a wave that has no value of {ending.name}, "
                f"such as {panel.name_rows(later[is_unrecorded])}. The unit did not end in that "
                "wave, and leaving it out overstates the risk. Give every wave up to a unit's "
                f"last a row with {ending.name}."
            )

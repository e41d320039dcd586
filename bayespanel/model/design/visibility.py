"""Which of a system's outcomes are hidden by its others: by `seen_if`, or by a unit's end."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from bayespanel._types import Bools, Floats
from bayespanel.data.panel import Panel
from bayespanel.data.sample import Sample
from bayespanel.exceptions import BayespanelError, warn
from bayespanel.formula.absorbing import rows_after
from bayespanel.model.design.variable import Variable


class Gate(NamedTuple):
    """The outcome in the column `hides` is seen only where that in `reads` has the code `opens`.

    The code is 1 for a score that is `above` some limit, as a binary outcome's event is.
    """

    hides: int
    reads: int
    opens: int
    above: float = 0.0

    def state(self, scores: Floats) -> Floats:
        """1 where it is open, 0 where it is closed, and NaN where that is unknown."""
        read = scores[:, self.reads]
        return np.where(np.isnan(read), np.nan, (read > self.above) == self.opens)


class Ending(NamedTuple):
    """A unit's last row is its first in which the outcome in this column has this code."""

    column: int
    code: int


class Visibility:
    """Its methods take scores on the panel's sorted rows, with a column for each outcome.

    Each of the `gates` comes after any that hides the outcome that it reads.
    """

    def __init__(
        self,
        outcomes: Sequence[Variable],
        panel: Panel,
        gates: Sequence[Gate],
        endings: Sequence[Ending] = (),
    ) -> None:
        self._outcomes = outcomes
        self._panel = panel
        self.gates = gates
        self.endings = endings

    @classmethod
    def declared(cls, outcomes: Sequence[Variable], panel: Panel) -> Self:
        """By `seen_if`, `ends_unit` and `absorbing`."""
        declarations = [outcome.declaration for outcome in outcomes]
        columns = {each.key: column for column, each in enumerate(declarations)}
        gates: list[Gate] = []

        def add_gate(column: int) -> None:
            condition = declarations[column].seen_if
            if condition and column not in [gate.hides for gate in gates]:
                add_gate(columns[condition.outcome])
                gates.append(Gate(column, columns[condition.outcome], condition.code))

        for column in columns.values():
            add_gate(column)
        endings = [
            Ending(column, outcome.absorption.code)
            for column, outcome in enumerate(outcomes)
            if outcome.absorption
        ]
        return cls(outcomes, panel, gates, endings)

    @property
    def hidden_for_a_time(self) -> set[int]:
        """The columns that can be hidden in one wave, and seen in a later one."""
        columns: set[int] = set()
        for gate in self.gates:
            if not self._is_final(gate) or gate.reads in columns:
                columns.add(gate.hides)
        return columns

    def after_end(self, scores: Floats) -> Bools:
        """The rows that follow an event that ends their unit."""
        after = np.zeros(len(scores), dtype=bool)
        for ending in self.endings:
            after |= rows_after(self._panel, scores[:, ending.column], ending.code)
        return after

    def closed(self, scores: Floats) -> Bools:
        """The outcomes whose condition is known to fail."""
        closed = np.zeros(scores.shape, dtype=bool)
        for gate in self.gates:
            closed[:, gate.hides] = closed[:, gate.reads] | (gate.state(scores) == 0)
        return closed

    def as_seen(self, scores: Floats) -> Floats:
        """With NaN for all that would be hidden."""
        scores = scores.copy()
        for gate in self.gates:
            scores[gate.state(scores) != 1, gate.hides] = np.nan
        scores[self.after_end(scores)] = np.nan
        return scores

    def while_present(self, scores: Floats) -> Floats:
        """With NaN only for what a unit's end hides, and not for what non-response does."""
        is_gone = np.zeros(scores.shape, dtype=bool)
        for gate in self.gates:
            is_gone[:, gate.hides] = is_gone[:, gate.reads]
            if self._is_final(gate):
                is_gone[:, gate.hides] |= gate.state(scores) == 0
        is_gone[self.after_end(np.where(is_gone, np.nan, scores))] = True
        return np.where(is_gone, np.nan, scores)

    def responses(self, scores: Floats) -> Sample | None:
        """The first outcome that is ever hidden, and whether its conditions held.

        Without conditions, it is the first that no event ends, and whether the unit went on.
        """
        ending_columns = [ending.column for ending in self.endings]
        if self.gates:
            # A condition may be hidden too, and the outcome that counts is none.
            conditions = [gate.reads for gate in self.gates]
            gate = min(each for each in self.gates if each.hides not in conditions)
            is_closed = self.closed(scores)[:, gate.hides]
            return Sample(scores[:, gate.hides], np.where(is_closed, 0.0, gate.state(scores)))
        others = [column for column in range(scores.shape[1]) if column not in ending_columns]
        if not (ending_columns and others):
            return None
        return Sample(scores[:, others[0]], 1 - scores[:, ending_columns].max(axis=1))

    def _is_final(self, gate: Gate) -> bool:
        """Whether the unit ends when it closes."""
        return Ending(gate.reads, 1 - gate.opens) in self.endings

    def check(self, scores: Floats) -> None:
        """Refuse data that show what the model hides."""
        is_seen = ~np.isnan(scores)
        for gate in self.gates:
            outcome = self._outcomes[gate.hides]
            wrong = np.flatnonzero(is_seen[:, gate.hides] & (gate.state(scores) != 1))
            if wrong.size:
                condition = self._outcomes[gate.reads]
                assert condition.categories
                level = condition.categories.levels[gate.opens]
                unknown = wrong[np.isnan(scores[wrong, gate.reads])]
                if unknown.size:
                    raise BayespanelError(
                        f"{condition.name} is missing in {unknown.size:,} rows that have "
                        f"{outcome.name}, such as {self._panel.name_rows(unknown)}. Since "
                        f"{outcome.name} was seen, set {condition.name} to {level!r} there."
                    )
                raise BayespanelError(
                    f"{outcome.name} is seen only if {condition.name} is {level!r}, but it has a "
                    f"value in {wrong.size:,} other rows, such as {self._panel.name_rows(wrong)}. "
                    f"Set {outcome.name} to NaN there, or correct {condition.name}."
                )
        for column, code in self.endings:
            ending = self._outcomes[column]
            after = rows_after(self._panel, scores[:, column], code)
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

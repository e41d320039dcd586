"""Formula terms that summarise a unit's waves: its past responses, or a regressor's history."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayespanel._types import Floats
from bayespanel.data.attendance import Attendance
from bayespanel.formula.parsing import outcome_term, parse
from bayespanel.formula.terms import SUMMARIES

_QUOTED = r"`[^`]*`"
_STRING = r"\"[^\"]*\"|'[^']*'"


@dataclass(frozen=True)
class Derived:
    """`function` of a column, or of the "response" or the "outcome" as its `role` says."""

    label: str
    function: str
    column: str
    role: str = "regressor"
    # How many waves back a lag is, or which wave of a history this is.
    number: int = 1

    def of_past(self, attendance: Attendance, response: Floats, score: Floats) -> Floats:
        """Its value in each wave, given the responses and outcomes. Before entry, no response."""
        series = response if self.role == "response" else score
        rank = attendance.rank
        unknown = 0.0 if self.role == "response" else np.nan
        if self.function == "duration":
            run = np.zeros(rank.size)
            for entries in attendance.by_rank[1:]:
                run[entries] = series[entries - 1] * (run[entries - 1] + 1)
            return run
        back = np.maximum(rank, 1) if self.function == "initial" else self.number
        return np.where(rank >= back, series[np.maximum(np.arange(rank.size) - back, 0)], unknown)


class Shorthand:
    """Replaces those terms by plain names, and remembers what the names stand for.

    Without an `outcome`, every column counts as a regressor.
    """

    def __init__(self, outcome: str | None, indicator: str | None, times: Sequence[object]) -> None:
        self._outcome = outcome
        self._times = times
        self._roles = {
            name: role for name, role in ((outcome, "outcome"), (indicator, "response")) if name
        }
        self.derived: dict[str, Derived] = {}
        arguments = "|".join([*map(re.escape, self._roles), _QUOTED, r"[^\W\d]\w*"])
        self._pattern = re.compile(
            rf"{_QUOTED}|{_STRING}|(?<![\w.])(lag|duration|mean|initial|history)"
            rf"\(\s*({arguments})\s*(?:,\s*(\d+)\s*)?\)"
        )

    def expand(self, text: str, *, but_outcome_lags: bool = False) -> str:
        def replacement(match: re.Match[str]) -> str:
            is_outcome_lag = match[1] == "lag" and self._roles.get(match[2]) == "outcome"
            return match[0] if but_outcome_lags and is_outcome_lag else self._replacement(match)

        return self._pattern.sub(replacement, text)

    def without_outcome(self, text: str) -> tuple[str, bool]:
        """Expanded text less the outcome as a term of its own, and whether it had that term."""
        expanded = self.expand(text)
        outcome = outcome_term(str(self._outcome))
        found = any(term in list(parse(expanded)) for term in parse(f"0 + {outcome}"))
        return (f"{expanded} - {outcome}" if found else expanded), found

    def _replacement(self, match: re.Match[str]) -> str:
        function, argument, count = match.groups()
        role = self._roles.get(argument, "regressor")
        column = (argument or "").strip("`")
        allowed = {
            "regressor": SUMMARIES,
            "response": ("lag", "duration"),
            "outcome": ("lag", "initial"),
        }
        if function not in allowed[role] or (count and (function != "lag" or not int(count))):
            return match.group()
        if function == "history":
            labels = [f"{column}@{time}" for time in self._times]
            waves = [Derived(label, function, column, role, k) for k, label in enumerate(labels)]
            return "(" + " + ".join(map(self._name, waves)) + ")"
        depth = int(count or 1)
        label = f"{function}({column}, {depth})" if depth > 1 else f"{function}({column})"
        return self._name(Derived(label, function, column, role, depth))

    def _name(self, derived: Derived) -> str:
        names = {known: name for name, known in self.derived.items()}
        name = names.get(derived, f"_derived{len(names)}_")
        self.derived[name] = derived
        return name

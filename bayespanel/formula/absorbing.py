"""A category that ends a unit's time at risk."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayespanel._types import Bools, Floats, Ints
from bayespanel.data.panel import Panel
from bayespanel.data.rows import first_row_where
from bayespanel.exceptions import BayespanelError
from bayespanel.formula.outcome import Outcome


@dataclass(frozen=True, eq=False)
class Absorption:
    """The absorbing category's code, and the sorted rows that follow it in the data."""

    code: int
    after: Bools


def rows_after(panel: Panel, codes: Ints | Floats, code: int) -> Bools:
    """The sorted rows that come after their unit's first with this code."""
    first = first_row_where(panel, codes == code)
    return (first >= 0) & (np.arange(panel.n_rows) > first)


def at_risk(panel: Panel, outcome: Outcome, level: Any) -> tuple[Outcome, Absorption]:
    """The outcome with nothing after absorption, however the data record those rows."""
    code = outcome.position(level)
    after = rows_after(panel, outcome.codes, code)
    left = after & (outcome.codes >= 0) & (outcome.codes != code)
    if left.any():
        firsts = np.unique(first_row_where(panel, left)[left])
        raise BayespanelError(
            f"{outcome.name!r} leaves the absorbing state {level!r} in {panel.name_rows(firsts)}. "
            "Correct those rows, or if units can return, leave absorbing= or ends_unit= out."
        )
    return replace(outcome, codes=np.where(after, -1, outcome.codes)), Absorption(code, after)

"""Tables as plain text."""

import math
from typing import Any, Self

import pandas as pd


class Summary(str):
    """Text that also carries its numbers, as the DataFrame `table`."""

    table: pd.DataFrame

    def __new__(cls, text: str, table: pd.DataFrame | None = None) -> Self:
        summary = super().__new__(cls, text)
        summary.table = table
        return summary

    def __repr__(self) -> str:
        return str(self)


def format_number(value: Any) -> str:
    """Four decimals, or four digits for a number that they would hide or swamp."""
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return ""
    return f"{value:.4f}" if value == 0 or 0.005 <= abs(value) < 1e5 else f"{value:.3e}"


_FORMATS = {"z": ".2f", "p": ".3f", "r_hat": ".3f", "ess_bulk": ".0f", "ess_tail": ".0f"}


def format_table(table: pd.DataFrame) -> str:
    def cell(value: Any, column: Any) -> str:
        special = column in _FORMATS and not math.isnan(value)
        return format(value, _FORMATS[column]) if special else format_number(value)

    cells = pd.DataFrame(
        {column: [cell(value, column) for value in table[column]] for column in table},
        index=table.index,
    )
    return "\n".join(line.rstrip() for line in cells.to_string(col_space=8).splitlines())

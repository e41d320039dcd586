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


_FORMATS = {"z": ".2f", "p": ".3f", "r_hat": ".3f", "ess_bulk": ".0f", "ess_tail": ".0f"}


def format_table(table: pd.DataFrame) -> str:
    """Four decimals, or four digits in a row whose numbers decimals would hide or swamp."""
    plain = table.select_dtypes("float")
    sizes = (
        plain[[column for column in plain if column not in _FORMATS]].abs().max(axis=1).fillna(0)
    )
    styles = [".4f" if size == 0 or 0.005 <= size < 1e5 else ".3e" for size in sizes]

    def cell(value: Any, column: Any, style: str) -> str:
        if not isinstance(value, float):
            return f" {value}"
        return "" if math.isnan(value) else " " + format(value, _FORMATS.get(column, style))

    cells = table.apply(
        lambda values: [cell(v, values.name, s) for v, s in zip(values, styles, strict=True)]
    )
    return "\n".join(line.rstrip() for line in cells.to_string().splitlines())

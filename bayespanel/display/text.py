"""Tables as plain text."""

from typing import Self

import pandas as pd

from bayespanel.console import plain_arrows, printable
from bayespanel.display.grid import Grid, body, lay_out
from bayespanel.display.tabular import Tabular


class Summary(Tabular, str):
    """Text that also carries its numbers, as the DataFrame `table`, and has the other formats."""

    table: pd.DataFrame
    _grid: Grid | None
    _converged: bool

    def __new__(
        cls,
        text: str,
        table: pd.DataFrame | None = None,
        grid: Grid | None = None,
        converged: bool = True,
    ) -> Self:
        summary = super().__new__(cls, text)
        summary.table = table
        summary._grid = grid
        summary._converged = converged
        return summary

    def __repr__(self) -> str:
        return printable(self.table_text())

    __str__ = __repr__

    def table_text(self) -> str:
        return super().__str__()

    def table_grid(self) -> Grid:
        return self._grid or lay_out(self.table)

    def table_exported(self) -> pd.DataFrame:
        # CSV has no notes, and this one must not be lost.
        return self.table if self._converged else self.table.assign(converged=False)


def format_table(table: pd.DataFrame) -> str:
    texts = [[f" {cell.text}" if cell.text else "" for cell in row] for row in body(table)]
    cells = pd.DataFrame(texts, table.index, table.columns, dtype=object)
    cells = cells.rename(lambda name: plain_arrows(name) if isinstance(name, str) else name)
    return "\n".join(line.rstrip() for line in cells.to_string().splitlines())

"""Groups of rows above or across the units, such as schools."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespanel._types import Ints
from bayespanel.data.panel import Panel
from bayespanel.data.rows import Rows
from bayespanel.exceptions import BayespanelError


@dataclass(frozen=True, eq=False)
class Grouping:
    """`of_row` has each row's position among the `labels`."""

    column: str
    labels: pd.Index
    of_row: Ints

    @classmethod
    def read(cls, panel: Panel, rows: Rows, column: str) -> "Grouping":
        """A row without a value, as for a missed wave, is in its unit's group if that has one."""
        codes, labels = pd.factorize(panel.sorted_column(column))
        lowest = pd.Series(np.where(codes < 0, np.nan, codes)).groupby(panel.unit_code).min()
        highest = pd.Series(codes).groupby(panel.unit_code).max()
        of_unit = np.where(lowest == highest, highest, -1)
        codes = np.where(codes < 0, of_unit[panel.unit_code], codes)[rows.index]
        if (codes < 0).any():
            raise BayespanelError(
                f"The group {column!r} is missing in {panel.name_rows(rows.index[codes < 0])}. "
                "Fill it in, or drop those rows from the data."
            )
        used, of_row = np.unique(codes, return_inverse=True)
        return cls(column, pd.Index(np.asarray(labels)[used], name=column), of_row)

    @classmethod
    def by_unit(cls, rows: Rows, column: str) -> "Grouping":
        """With each unit as a group of its own."""
        return cls(column, pd.RangeIndex(len(rows.units), name=column), rows.unit)

    def of_units(self, rows: Rows) -> Ints:
        """The group of each unit's first row."""
        return self.of_row[rows.starts[:-1]]

    def split_units(self, rows: Rows) -> pd.Index:
        """Those that are in several groups."""
        return rows.units[np.unique(rows.unit[self.of_row != self.of_units(rows)[rows.unit]])]

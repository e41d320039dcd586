"""The subgroups of rows that an average is taken within."""

import itertools
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayespanel._types import Bools, Ints
from bayespanel.data.completion import taken
from bayespanel.data.names import composed
from bayespanel.exceptions import BayespanelError, listing
from bayespanel.model.prediction import Surface

# A column of numbers with more values than this is taken for a continuous one.
_MOST_NUMBERS = 20
_MOST_GROUPS = 1000


@dataclass(frozen=True, eq=False)
class Groups:
    """`codes` has each row's position among the `names`, or -1 if it is in no average.

    `base` is the position of the group that the others are compared with, if they are.
    """

    names: list[str]
    codes: Ints
    base: int | None
    notes: list[str]

    @property
    def compared(self) -> list[int]:
        if self.base is None:
            return []
        return [group for group in range(len(self.names)) if group != self.base]

    @property
    def labels(self) -> list[str]:
        """The groups, and then the comparisons."""
        base = self.names[self.base or 0]
        return self.names + [f"{self.names[group]} versus {base}" for group in self.compared]


@dataclass(frozen=True, eq=False)
class _Column:
    """A missing value has the code after the last level's."""

    name: str
    levels: list[Any]
    codes: Ints

    def label(self, code: int) -> str:
        if code == len(self.levels):
            return f"{self.name} is missing"
        return f"{self.name} = {_shown(self.levels[code])}"

    def code_of(self, value: Any) -> int:
        for code, level in enumerate(self.levels):
            if np.ndim(value) == 0 and (_shown(level) == str(value) or level == value):
                return code
        raise BayespanelError(
            f"{self.name} is never {value!r}. For versus=, use "
            f"{listing(map(_shown, self.levels), 12)}."
        )


def _shown(level: Any) -> str:
    # One missing value turns a column of whole numbers into floats.
    if isinstance(level, float) and level.is_integer():
        return str(int(level))
    return str(level).removesuffix(" 00:00:00")


def read_groups(
    by: str | Sequence[str] | None,
    versus: Any,
    surface: Surface,
    used: Bools,
    outcomes: Collection[str],
) -> Groups:
    """Among the `used` rows of a surface."""
    if by is None:
        if versus is not None:
            raise BayespanelError("versus= names one of the groups of by=. Give by= too.")
        return Groups([""], np.zeros(used.size, dtype=np.int64), None, [])
    columns = [_read_column(name, surface, used) for name in _column_names(by, outcomes)]
    cells, positions, sizes = np.unique(
        np.column_stack([column.codes for column in columns]),
        axis=0,
        return_inverse=True,
        return_counts=True,
    )
    if len(cells) > _MOST_GROUPS:
        raise BayespanelError(
            f"by= makes {len(cells):,} groups, and the limit is {_MOST_GROUPS:,}. Merge some, or "
            "use fewer columns."
        )
    names = [_label(columns, cell) for cell in cells]
    codes = np.full(used.size, -1)
    codes[used] = positions

    counts = (f"{name} ({size:,})" for name, size in zip(names, sizes, strict=True))
    notes = [f"The groups, with their rows: {listing(counts, 12)}."]
    if math.prod(len(column.levels) for column in columns) <= _MOST_GROUPS:
        possible = itertools.product(*(range(len(column.levels)) for column in columns))
        labels = (_label(columns, cell) for cell in possible)
        if empty := [label for label in labels if label not in names]:
            notes.append(f"There is no row to average over where {listing(empty, 12)}.")
    else:
        notes.append("Groups without a row to average over are not shown.")
    base = None if versus is None else _base(columns, names, versus)
    return Groups(names, codes, base, notes)


def _column_names(by: str | Sequence[str], outcomes: Collection[str]) -> list[str]:
    names = list(by) if isinstance(by, list | tuple) else [by]
    if not names or not all(isinstance(name, str) for name in names):
        raise BayespanelError(
            "by= takes a column's name, or a list of them. For a new column, pass "
            "data=df.assign(...)."
        )
    columns = list(dict.fromkeys(composed(str(name)) for name in names))
    for name in columns:
        if name in outcomes:
            raise BayespanelError(
                f"by= cannot be the outcome {name}: rows with one outcome have other latent "
                "variables than the population, which the average is over. Group by a regressor "
                "or another column."
            )
    return columns


def _read_column(name: str, surface: Surface, used: Bools) -> _Column:
    whole = surface.panel.sorted_column(name)
    values = _in_rows(name, surface)[used]
    is_number = whole.dtype.kind in "iufmM" and name != surface.panel.time
    if is_number and (count := values.nunique()) > _MOST_NUMBERS:
        raise BayespanelError(
            f"{name} has {count:,} values, so it looks continuous. Group them in a column, as in "
            f"data=df.assign(band=pd.qcut(df[{name!r}], 4)). For a group of each value, make the "
            "column a category."
        )
    # Levels that only other rows have are kept, to say that their groups are empty.
    declared = pd.Categorical(whole).categories
    levels = declared.append(pd.Categorical(values).categories.difference(declared))
    codes = levels.get_indexer(values.astype(object))
    return _Column(name, levels.tolist(), np.where(codes < 0, len(levels), codes))


def _in_rows(name: str, surface: Surface) -> pd.Series:
    """A model may have waves that the data lack, and may have filled some values in."""
    panel = surface.panel
    whole = panel.sorted_column(name)
    values = taken(whole, surface.rows).astype(object)
    if name in surface.grid.sorted_data:
        filled = taken(surface.grid.sorted_column(name), surface.grid_rows)
        values = values.where(values.notna(), filled.astype(object))
    by_unit = whole.groupby(panel.unit_code)
    if (is_absent := surface.rows < 0).any() and by_unit.nunique().max() <= 1:
        constant = taken(by_unit.first(), panel.units.get_indexer(surface.units))
        values = values.where(values.notna() | ~is_absent, constant.astype(object))
    return values


def _label(columns: list[_Column], cell: Sequence[int]) -> str:
    return " & ".join(column.label(code) for column, code in zip(columns, cell, strict=True))


def _base(columns: list[_Column], names: list[str], versus: Any) -> int:
    values = list(versus) if isinstance(versus, list | tuple) else [versus]
    if len(values) != len(columns):
        raise BayespanelError(
            f"versus= needs one value for each column of by=: {listing(c.name for c in columns)}."
        )
    cell = [column.code_of(value) for column, value in zip(columns, values, strict=True)]
    if (name := _label(columns, cell)) not in names:
        raise BayespanelError(
            f"There is no row to average over where {name}. For versus=, choose among "
            f"{listing(names, 12)}."
        )
    if len(names) == 1:
        raise BayespanelError(f"All rows have {name}, so there is no group to compare with it.")
    return names.index(name)

"""A table laid out as cells of text, before any format's markup."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

_FORMATS = {"z": ".2f", "p": ".3f", "r_hat": ".3f", "ess_bulk": ".0f", "ess_tail": ".0f"}


@dataclass(frozen=True)
class Cell:
    text: str = ""
    # Anything that is not a number may be a user's, and is escaped.
    number: bool = False
    stars: int = 0
    span: int = 1


type Row = list[Cell]


@dataclass(frozen=True)
class Grid:
    head: list[Row]
    # Groups of rows, with a rule between them.
    groups: list[list[Row]]
    # How many leading columns label the rows.
    stubs: int
    title: str = ""
    # A note of several lines is preformatted.
    notes: Sequence[str] = ()

    @property
    def rows(self) -> list[Row]:
        return [row for group in self.groups for row in group]

    @property
    def left(self) -> list[bool]:
        """For each column, whether it holds words, which are set flush left."""
        rows = self.rows
        return [
            at < self.stubs or not any(row[at].number for row in rows)
            for at in range(len(self.head[-1]))
        ]


def words(value: Any, span: int = 1) -> Cell:
    return Cell("" if is_missing(value) else " ".join(str(value).split()), span=span)


def is_missing(value: Any) -> bool:
    return bool(pd.api.types.is_scalar(value) and pd.isna(value))


def levels(index: pd.Index) -> list[tuple[Any, ...]]:
    if isinstance(index, pd.DatetimeIndex):
        index = index.astype(str)
    return list(index) if isinstance(index, pd.MultiIndex) else [(each,) for each in index]


def flat_rows(table: pd.DataFrame) -> list[list[Any]]:
    """One row of headings, and then the labels and the values as they are."""
    names = [
        name[0] if len(name) == 1 else " ".join(filter(None, map(str, name)))
        for name in levels(table.columns)
    ]
    values = table.astype(object).to_numpy().tolist()
    rows = [[*key, *row] for key, row in zip(levels(table.index), values, strict=True)]
    return [[*table.index.names, *names], *rows]


def body(table: pd.DataFrame) -> list[Row]:
    """Four decimals, or four digits in a row whose numbers decimals would hide or swamp."""
    special = [_FORMATS.get(name[-1]) for name in levels(table.columns)]

    def cell(value: Any, style: str) -> Cell:
        if is_missing(value):
            return Cell()
        if isinstance(value, float | np.floating):
            return Cell(format(value, style), number=True)
        whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
        return Cell(str(value), number=True) if whole else words(value)

    def row(values: Sequence[Any]) -> Row:
        pairs = list(zip(values, special, strict=True))
        plain = [abs(v) for v, own in pairs if isinstance(v, float) and not own]
        size = max(filter(math.isfinite, plain), default=0)
        style = ".4f" if size == 0 or 0.005 <= size < 1e5 else ".3e"
        return [cell(value, own or style) for value, own in pairs]

    return [row(values) for values in table.astype(object).to_numpy().tolist()]


def lay_out(table: pd.DataFrame, title: str = "", notes: Sequence[str] = ()) -> Grid:
    """Outer labels of rows are given once, and those of columns span their columns."""
    stubs = table.index.nlevels
    names = levels(table.columns)
    head = []
    for depth in range(1, table.columns.nlevels):
        runs = itertools.groupby(name[:depth] for name in names)
        head.append([Cell()] * stubs + [words(key[-1], len(list(run))) for key, run in runs])
    head.append([*map(words, table.index.names), *(words(name[-1]) for name in names)])
    rows: list[Row] = []
    before: tuple[Any, ...] = ()
    for key, cells in zip(levels(table.index), body(table), strict=True):
        labels = [
            Cell() if at < stubs - 1 and key[: at + 1] == before[: at + 1] else words(key[at])
            for at in range(stubs)
        ]
        rows.append(labels + cells)
        before = key
    return Grid(head, [rows], stubs, title, notes)

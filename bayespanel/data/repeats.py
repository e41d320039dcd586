"""Rows and units that repeat others, whose likelihood needs computing only once."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespanel._types import Ints
from bayespanel.data.rows import Rows


@dataclass(frozen=True, eq=False)
class Distinct:
    """The distinct units, each with its distinct rows in no particular order."""

    # Positions among all rows, and how many of its unit's rows each stands for.
    rows: Ints
    copies: Ints
    starts: Ints
    # For every unit, the distinct one that it equals.
    of_unit: Ints


def kinds(columns: Iterable[np.ndarray], size: int) -> Ints:
    """Numbers from 0 that are equal exactly where all the columns are."""
    kind = np.zeros(size, dtype=np.int64)
    for column in columns:
        codes, values = pd.factorize(column)
        kind, found = pd.factorize(kind * len(values) + codes)
        if len(found) == size:
            break
    return kind


def unit_kinds(content: Ints, sizes: Ints) -> Ints:
    """Equal for units, laid end to end with these sizes, that have the same sequence."""
    begins = np.cumsum(sizes) - sizes
    by_rank = (
        np.where(rank < sizes, content[begins + np.minimum(rank, sizes - 1)], -1)
        for rank in range(sizes.max())
    )
    return kinds(by_rank, sizes.size)


def distinct(rows: Rows, kind: Ints) -> Distinct:
    """For a likelihood in which the order of a unit's rows plays no part."""
    _, first, copies = np.unique(rows.unit * len(rows) + kind, True, return_counts=True)
    unit, content = rows.unit[first], kinds([kind[first], copies], first.size)
    sizes = np.bincount(unit)
    # Kinds are numbered in order of appearance, so their first units are in order too.
    _, leaders, of_unit = np.unique(unit_kinds(content, sizes), True, True)
    kept = np.isin(unit, leaders)
    return Distinct(first[kept], copies[kept], np.append(0, np.cumsum(sizes[leaders])), of_unit)

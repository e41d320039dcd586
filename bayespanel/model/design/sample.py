"""The rows that a model explains, by which equation, and why the others are left out."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bayespanel._types import Bools, Ints
from bayespanel.data.rows import Rows


class Coverage(NamedTuple):
    """Of the chosen rows: those in which an equation holds, and those that it may explain."""

    applies: Bools
    explains: Bools


@dataclass(frozen=True, eq=False)
class Sample:
    rows: Rows
    left_out: dict[str, int]
    n_restarted: int = 0
    # For Wooldridge's approach: the panel row that each unit's others are conditioned on.
    anchors: Ints = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    # By variable, unless its equations hold in all the rows.
    coverage: Mapping[str, Coverage] = field(default_factory=dict)

"""A standardised latent state given the data."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from bayespanel._types import Floats, Ints, Tensor
from bayespanel.data.rows import Rows


class StateMoments(NamedTuple):
    """In each row, given the unit's rows so far and given all of them."""

    filtered: Floats
    filtered_square: Floats
    smoothed: Floats
    smoothed_square: Floats


class Terms(NamedTuple):
    """In each row, one joint draw of its standardised state and of its unit's effect."""

    state: Floats
    effect: Floats


class Smoother(ABC):
    """For the units that own some `positions`. Its methods take the values of its `inputs`."""

    inputs: list[Tensor]

    def __init__(self, rows: Rows, positions: Ints) -> None:
        self._starts: Ints = np.append(np.flatnonzero(rows.rank[positions] == 0), positions.size)

    @abstractmethod
    def moments(self, *inputs: Floats) -> StateMoments: ...

    @abstractmethod
    def draw(self, rng: np.random.Generator, *inputs: Floats) -> Terms: ...

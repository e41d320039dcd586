"""A guess at a group of parameters, and the start that such guesses make together."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from bayespanel._types import Floats
from bayespanel.inference.maximum.optimise import holding
from bayespanel.inference.protocol import Start
from bayespanel.parameters.space import ParameterSpace


@dataclass(frozen=True, eq=False)
class Guess:
    """Values for some parameters, whose rough covariance is `basis @ basis.T`."""

    labels: list[str]
    point: Floats
    basis: Floats
    # The labels with no finite estimate, and what to tell the user about them.
    infinite: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @classmethod
    def single(cls, label: str, value: float, spread: float) -> Self:
        """A guess at one parameter, whose rough standard error is `spread`."""
        return cls([label], np.array([value]), np.array([[spread]]))


def assembled(space: ParameterSpace, guesses: Iterable[Guess], fixed: Mapping[str, float]) -> Start:
    """Join independent guesses into a start, whose basis moves no `fixed` parameter."""
    point = np.zeros(len(space))
    bases = [np.empty((len(space), 0))]
    infinite: list[int] = []
    notes: list[str] = []
    for guess in guesses:
        positions = [space.position(label) for label in guess.labels]
        point[positions] += guess.point

        held = [row for row, label in enumerate(guess.labels) if label in fixed]
        free_directions = holding(guess.basis, held)
        basis = np.zeros((len(space), free_directions.shape[1]))
        basis[positions] = free_directions
        bases.append(basis)

        infinite += [space.position(label) for label in guess.infinite]
        notes += guess.notes
    for label, value in fixed.items():
        point[space.position(label)] = value
    return Start(point, np.hstack(bases), infinite=tuple(infinite), notes=tuple(notes))

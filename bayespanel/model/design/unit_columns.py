"""Regressors with one value per unit, which let the unit effect depend on what is observed."""

from typing import Protocol

import numpy as np

from bayespanel._types import Bools, Floats, Ints
from bayespanel.exceptions import BayespanelError, listing
from bayespanel.formula.matrix import TermMatrix
from bayespanel.formula.terms import INTERCEPT, Terms
from bayespanel.formula.variables import Variables
from bayespanel.model.design.sample import Sample


class UnitColumns(Protocol):
    def __call__(self, variables: Variables, sample: Sample) -> dict[str, Floats]:
        """The columns by name, in the data that it was made for or in others."""


class InitialOutcomes:
    """The outcomes that Wooldridge's approach conditions on, as numbers or as dummies."""

    def __init__(self, name: str, depth: int, variables: Variables, sample: Sample) -> None:
        self._name = name
        self._depth = depth
        self._levels = [
            own.dropna().sort_values().unique()[1:] if own.dtype == "category" else None
            for own in self._outcomes(variables, sample)
        ]

    def _outcomes(self, variables: Variables, sample: Sample) -> list:
        column = variables.column(self._name)
        return [column.iloc[variables.earlier(k)[sample.anchors]] for k in range(self._depth)]

    def __call__(self, variables: Variables, sample: Sample) -> dict[str, Floats]:
        columns = {}
        for back, own in enumerate(self._outcomes(variables, sample)):
            number = f", {self._depth - back}" if self._depth > 1 else ""
            label = f"initial({self._name}{number})"
            if (levels := self._levels[back]) is None:
                columns[label] = own.to_numpy(float)
            else:
                columns |= {
                    f"{label}[T.{level}]": (own == level).to_numpy(float) for level in levels
                }
        return columns


class Summaries:
    """Some regressors over a unit's rows. With `automatic`, those that vary over units and time.

    `method` is "mean"; "means", which adds the values in the row conditioned on; "history", their
    values in each wave; or "later", in each but the first.
    """

    def __init__(
        self, terms: Terms, automatic: bool, method: str, variables: Variables, sample: Sample
    ) -> None:
        self._method = method
        rows = sample.rows
        self._wanted = np.empty(0, dtype=int)
        self._matrix = None
        if terms.sources:
            self._matrix = matrix = TermMatrix(terms, variables, self._evaluated(sample))
            wanted = np.array(matrix.names) != INTERCEPT
            own = matrix.values[: len(rows)]
            if matrix.is_offset.any() and not automatic:
                raise BayespanelError(f"offset() has no place in {terms.text!r}: leave it out.")
            wanted &= ~matrix.is_offset
            if automatic:
                wanted &= varies_within(own, rows.unit) & varies_within(own, rows.clock)
            self._wanted = np.flatnonzero(wanted)
            self._variables = variables
            self._waves = (
                np.unique(rows.clock),
                rows.times if method in ("history", "later") else [],
            )

    def _evaluated(self, sample: Sample) -> Ints:
        return np.append(
            sample.rows.index, sample.anchors[: None if self._method == "means" else 0]
        )

    def __call__(self, variables: Variables, sample: Sample) -> dict[str, Floats]:
        rows = sample.rows
        matrix = self._matrix
        if matrix is None or not self._wanted.size:
            return {}
        if variables is not self._variables:
            matrix = matrix.on(variables, self._evaluated(sample))
        names = [matrix.names[at] for at in self._wanted]
        values = matrix.values[:, self._wanted]
        if self._method in ("mean", "means"):
            tables = {"mean": rows.unit_means(values[: len(rows)]), "initial": values[len(rows) :]}
            return {
                f"{summary}({name})": table[:, column]
                for summary, table in tables.items()
                for column, name in enumerate(names)
                if len(table)
            }
        clocks, times = self._waves
        own = np.isin(rows.clock, clocks)
        if (lacking := np.bincount(rows.unit, own) < clocks.size).any():
            raise BayespanelError(
                f"The regressors' history needs every unit in all {clocks.size} waves, which units "
                f'{listing(rows.units[lacking])} are not. Use method="means".'
            )
        history = values[own].reshape(len(rows.units), clocks.size, len(names))
        return {
            f"{name}@{times[wave]}": history[:, wave, column]
            for column, name in enumerate(names)
            for wave in range(self._method == "later", clocks.size)
        }


def varies_within(values: Floats, groups: Ints | Floats) -> Bools:
    """Which columns differ between some rows of one group."""
    _, first, group = np.unique(groups, return_index=True, return_inverse=True)
    spread = np.abs(values - values[first[group]]).max(axis=0)
    return np.asarray(spread > 1e-12 * np.abs(values).max(axis=0))

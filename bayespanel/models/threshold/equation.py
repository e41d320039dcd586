"""One linear index with its cuts."""

import numpy as np

from bayespanel._types import Ints, Tensor
from bayespanel.components.families import Family
from bayespanel.components.index import LinearIndex
from bayespanel.components.parameters import Values
from bayespanel.data.formula import Terms
from bayespanel.data.matrix import TermMatrix, Variables
from bayespanel.data.outcome import Outcome
from bayespanel.data.rows import Rows
from bayespanel.models.threshold.unit_columns import UnitColumns


class Equation(LinearIndex):
    """The main or the initial equation, on its share of the model's rows."""

    def __init__(
        self,
        terms: Terms,
        unit_columns: UnitColumns,
        variables: Variables,
        rows: Rows,
        outcome: Outcome,
        family: Family,
        initial: bool,
    ) -> None:
        self.family, self.n_levels = family, len(outcome.levels)
        self.positions: Ints = np.flatnonzero(rows.initial == initial)
        self.codes: Ints = outcome.codes[rows.index[self.positions]]
        self.terms = TermMatrix(terms, variables, rows.index[self.positions])

        names = self.terms.names + list(unit_columns)
        self.by_unit = np.column_stack([np.empty((len(rows.units), 0)), *unit_columns.values()])
        matrix = np.hstack([self.terms.values, self.by_unit[rows.unit[self.positions]]])
        name, title = ("initial", "initial equation") if initial else ("beta", "main equation")
        super().__init__(name, title, names, matrix, (self.n_levels - 1) * family.ordered)

    def cuts(self, values: Values) -> Tensor:
        return values[self.cut_name] if self.family.ordered else np.zeros(1)

    def index(self, values: Values, among: Ints | None = None) -> Tensor:
        """The linear index as a tensor, in all of its rows or some."""
        return self.times(self.matrix if among is None else self.matrix[among], values)

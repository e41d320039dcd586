"""One linear index with its cuts."""

import numpy as np

from bayespanel._types import Floats, Ints, Tensor
from bayespanel.components.families import Family
from bayespanel.components.parameters import Block, Values
from bayespanel.components.prior import Prior
from bayespanel.data.formula import Terms
from bayespanel.data.matrix import INTERCEPT, TermMatrix, Variables, redundant_columns
from bayespanel.data.outcome import Outcome
from bayespanel.data.rows import Rows
from bayespanel.exceptions import warn
from bayespanel.models.threshold.unit_columns import UnitColumns
from bayespanel.ops.base import as_data


class Equation:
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
        self.name, self.cut_name = ("initial", "initial_cut") if initial else ("beta", "cut")
        self.title = "initial equation" if initial else "main equation"
        self.family, self.n_levels = family, len(outcome.levels)
        self.positions: Ints = np.flatnonzero(rows.initial == initial)
        self.codes: Ints = outcome.codes[rows.index[self.positions]]
        self.terms = TermMatrix(terms, variables, rows.index[self.positions])

        names = self.terms.names + list(unit_columns)
        self.by_unit = np.column_stack([np.empty((len(rows.units), 0)), *unit_columns.values()])
        matrix = np.hstack([self.terms.values, self.by_unit[rows.unit[self.positions]]])
        redundant = redundant_columns(matrix, names)
        self.dropped = {f"{self.name}[{names[at]}]": reason for at, reason in redundant.items()}
        if redundant:
            reasons = "; ".join(f"{names[at]} is {reason}" for at, reason in redundant.items())
            warn(f"Columns were dropped from the {self.title}: {reasons}.")
        # The cuts take the intercept's place.
        unwanted = {*redundant, *([names.index(INTERCEPT)] if family.ordered else [])}
        self.kept: Ints = np.array(
            [at for at in range(len(names)) if at not in unwanted], dtype=int
        )
        self.names = [names[at] for at in self.kept]
        self.matrix: Floats = np.ascontiguousarray(matrix[:, self.kept])

    @property
    def blocks(self) -> list[Block]:
        """The coefficients and cuts, with priors that follow the regressors' scales."""
        scale = self.family.shock_sd
        location = Prior("Normal", sigma=5 * scale, centred=True)
        means, spreads = self.matrix.mean(axis=0), self.matrix.std(axis=0)
        # Without an intercept a column may be constant; its size then sets its scale.
        spreads = np.where(spreads > 1e-12 * np.abs(means), spreads, np.abs(means))
        priors = tuple(
            location if name == INTERCEPT else Prior("Normal", sigma=2.5 * scale / spread)
            for name, spread in zip(self.names, spreads, strict=True)
        )
        at_means = {f"{self.name}[{n}]": float(m) for n, m in zip(self.names, means, strict=True)}
        intercept = f"{self.name}[{INTERCEPT}]"
        centring = {intercept: at_means} if at_means.pop(intercept, None) else {}
        cuts = tuple(str(k) for k in range(1, self.n_levels if self.family.ordered else 0))
        against_means = {label: -mean for label, mean in at_means.items()}
        return [
            Block(self.name, priors, tuple(self.names), centring=centring),
            Block(
                self.cut_name,
                (location,) * len(cuts),
                cuts,
                increasing=True,
                centring={f"{self.cut_name}[{cut}]": against_means for cut in cuts},
            ),
        ]

    def coefficients(self, values: Values) -> Tensor:
        return values[self.name] if self.names else np.empty(0)

    def cuts(self, values: Values) -> Tensor:
        return values[self.cut_name] if self.family.ordered else np.zeros(1)

    def index(self, values: Values, among: Ints | None = None) -> Tensor:
        """The linear index as a tensor, in all of its rows or some."""
        matrix = self.matrix if among is None else self.matrix[among]
        return as_data(matrix) @ values[self.name] if self.names else as_data(np.zeros(len(matrix)))

"""An outcome in categories that depends on its last value."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayespanel._types import Floats, Ints
from bayespanel.data.cells import Cells
from bayespanel.data.groups import Grouping
from bayespanel.data.rows import Rows
from bayespanel.formula.terms import Source
from bayespanel.latents.errors import CellErrors
from bayespanel.model.design.design import Design
from bayespanel.model.design.variable import Variable
from bayespanel.parameters.space import ParameterSpace, Values


@dataclass(frozen=True, eq=False)
class Chain:
    design: Design
    errors: CellErrors
    space: ParameterSpace

    @property
    def outcome(self) -> Variable:
        return self.design.outcomes[0]

    @property
    def levels(self) -> tuple[Any, ...]:
        assert self.outcome.categories
        return self.outcome.categories.levels

    @property
    def lag(self) -> Source:
        return Source(self.outcome.name, 1)

    @property
    def origins(self) -> list[int]:
        """The codes of the categories that a unit can move on from."""
        ended = self.design.absorption.code if self.design.absorption else None
        return [code for code in range(len(self.levels)) if code != ended]

    @property
    def pasts(self) -> list[Any]:
        """Those categories, as the formula sees them."""
        return [self.levels[code] if self.outcome.dummies else code for code in self.origins]

    @property
    def is_markov_given_effect(self) -> bool:
        return self.errors.name in ("re", "iid")

    def why_no_long_run(self) -> str:
        design = self.design
        reasons = {
            "every unit is absorbed in the end": design.absorption,
            "the outcome has more lags than lag(y)": design.lags != [1] or design.links,
            "the errors differ by wave": self.errors.by_wave,
            "the cuts differ by wave": design.specification.cuts_by_wave,
            "time is continuous": design.rows.continuous,
        }
        return next((reason for reason, holds in reasons.items() if holds), "")

    def columns(self) -> Floats:
        """The main equation's, by past category, row and column."""
        main = self.outcome.main
        terms: Sequence[Floats] = [main.terms.with_constants({self.lag: p}) for p in self.pasts]
        return np.array([main.completed(each, self.design.rows, main.positions) for each in terms])

    def errors_in(self, rows: Rows, like: Ints) -> CellErrors:
        """In other rows, each with the regressors of one of the main equation's.

        Each of their units is in a group of its own.
        """
        none = np.zeros((len(rows), 1), dtype=bool)
        covariates = self.design.cells.covariates[self.outcome.main.positions[like]]
        groupings = {name: Grouping.by_unit(rows, name) for name in self.design.cells.groupings}
        return self.errors.on(
            Cells(rows, none, ~none, none, False).with_terms(covariates, groupings)
        )

    def index(self, columns: Floats, values: Values) -> Floats:
        """In a multinomial logit it has a last axis, for the categories but the base."""
        slopes = np.column_stack([each.main.slopes(values) for each in self.design.variables])
        return np.asarray(columns @ slopes[:, self.design.latent_columns(self.outcome)])

    def probabilities(self, index: Floats, values: Values) -> Floats:
        """Of each category, which is the first axis, given the index with its persistent terms."""
        assert self.outcome.observation
        return self.outcome.observation.category_probabilities(index, self._cuts(values), values)

    def drawn(self, latent: Floats, values: Values, rng: np.random.Generator) -> Floats:
        """Categories, given the index with its whole error."""
        assert self.outcome.observation
        return self.outcome.observation.drawn(latent, self._cuts(values), values, rng)

    def _cuts(self, values: Values) -> Floats:
        main = self.outcome.main
        return np.asarray(self.outcome.cuts(values, main, main.positions[:1]))

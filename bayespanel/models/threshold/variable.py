"""One latent variable of a model: what is seen of it, and its equations."""

import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayespanel._types import Bools, Floats, Ints, Tensor
from bayespanel.components.families import FamilySetting, read_family
from bayespanel.components.observation import Observation
from bayespanel.components.parameters import Values
from bayespanel.data.absorbing import Absorption, at_risk, rows_after
from bayespanel.data.formula import Terms
from bayespanel.data.outcome import Outcome
from bayespanel.data.panel import Panel
from bayespanel.data.rows import Rows
from bayespanel.exceptions import BayespanelError, listing
from bayespanel.models.threshold.equation import Equation
from bayespanel.ops.base import as_data


@dataclass(frozen=True)
class Specification:
    outcome: str
    regressors: str
    # None for a factor, which is never seen.
    family: FamilySetting | None
    # The factors that it measures, and those of them whose scale it sets.
    measures: tuple[str, ...] = ()
    marks: tuple[str, ...] = ()

    @property
    def terms(self) -> str:
        return self.regressors + "".join(f" + latent(`{name}`)" for name in self.measures)


class Variable:
    """`score` is on the panel's sorted rows. `place` adds what is on the model's rows."""

    terms: Terms
    equations: list[Equation]

    def __init__(self, specification: Specification, panel: Panel, absorbing: object) -> None:
        self.specification, self.name = specification, specification.outcome
        self.family = read_family(specification.family or "gaussian")
        self.score: Floats = np.full(panel.n_rows, np.nan)
        self.observation: Observation | None = None
        self.categories: Outcome | None = None
        self.absorption: Absorption | None = None
        if specification.family is not None:
            self.observation = seen = Observation(specification.family, self.name, panel)
            self.name, self.score, self.categories = seen.name, seen.score, seen.categories
        if absorbing is not None:
            if self.categories is None:
                raise BayespanelError("absorbing= names a category, and this outcome has none.")
            self.categories, self.absorption = at_risk(panel, self.categories, absorbing)
            self.score = np.where(self.absorption.after, np.nan, self.score)
        # Where its latent values lie, and their spread, for the priors.
        self.centre, self.size = 0.0, self.family.shock_sd
        # Whether its initial values must be on the scale of the later ones.
        self.anchored = self.observation is None

    def on(self, panel: Panel, pending: Bools) -> Self:
        """In other data. Rows that are `pending` get a stand-in for an outcome yet to be drawn."""
        other = copy.copy(self)
        other.score = score = np.full(panel.n_rows, np.nan)
        if self.observation:
            stand_in = self.own[self.seen & (self.own != getattr(self.absorption, "code", None))][0]
            other.observation = self.observation.on(panel)
            other.observation.require_limits(pending)
            score[:] = np.where(pending, stand_in, other.observation.score)
        if self.absorption:
            other.absorption = replace(
                self.absorption, after=rows_after(panel, score, self.absorption.code)
            )
            score[other.absorption.after] = np.nan
        return other

    @property
    def n_cuts(self) -> int:
        return len(self.categories.levels) - 1 if self.categories and self.family.ordered else 0

    @property
    def dummies(self) -> bool:
        """Whether it gives dummies as a regressor."""
        return bool(self.observation and self.categories and not self.observation.binary)

    def as_regressor(self, score: Floats) -> pd.Series:
        if self.categories is None:
            return pd.Series(score)
        codes, levels = np.nan_to_num(score, nan=-1).astype(np.int64), self.categories.levels
        if not self.dummies:
            return pd.Series(codes, dtype="Int64").mask(codes < 0)
        # No row at risk follows the absorbing level, so it needs no dummy.
        ended = [levels[self.absorption.code]] if self.absorption else []
        column = pd.Categorical.from_codes(codes, levels, ordered=True)
        return pd.Series(column.remove_categories(ended))

    def place(self, rows: Rows, initial: Bools) -> None:
        self.initial, self.own, self._rows = initial, self.score[rows.index], rows
        self.seen: Bools = ~np.isnan(self.own)
        self.exact: Bools = np.zeros(len(rows), dtype=bool)
        self.codes: Ints = np.zeros(len(rows), dtype=np.int64)
        if self.observation:
            self.exact[self.seen], self.codes[self.seen] = self.rule(self.seen).classify(
                self.own[self.seen]
            )

    def require_variation(self, left_out: dict[str, int]) -> None:
        if self.observation is None:
            return
        found = np.unique(self.own[self.seen & ~self.initial])
        if found.size < 2:
            state = (
                f"is always {self.observation.decode(found).tolist()[0]!r}"
                if found.size
                else "is missing"
            )
            raise BayespanelError(
                f"The outcome {self.name!r} {state} in the rows of the main equation, so there is "
                f"nothing to explain. Check its coding and the rows left out "
                f"({listing(left_out) or 'none'})."
            )
        if self.family.scaled and not (self.categories or self.exact.any()):
            raise BayespanelError(f"Every value of {self.name!r} is censored. Check the limits.")

    def measure(self) -> None:
        """Find its centre and size, if it has a scale of its own."""
        if self.observation and self.family.scaled:
            offset = np.zeros(self.own.size)
            for equation in self.equations:
                offset[equation.positions] = equation.offset
            found = self.rule(self.seen).latent_scale(self.own[self.seen], offset[self.seen])
            self.centre, self.size = found.centre, found.size

    def rule(self, positions: Ints | Bools, rows: Rows | None = None) -> Observation:
        """Its observation rule at these positions among the model's rows, or among other `rows`."""
        assert self.observation
        return self.observation.at((rows or self._rows).index[positions])

    def cuts(
        self, values: Values, equation: Equation, positions: Ints, rows: Rows | None = None
    ) -> Tensor:
        """At these positions of an equation: one vector, or one for each if they differ."""
        if not self.family.ordered:
            return self.rule(positions, rows).limits
        owner = equation if equation.n_cuts else self.equations[0]
        return owner.cuts_at(values, rows or self._rows, positions)

    def index(self, values: Values, positions: Ints | None = None) -> Tensor:
        """In all of the model's rows, or in these."""
        if len(self.equations) == 1:
            return self.equations[0].index(values, positions)
        chosen = np.arange(self.initial.size) if positions is None else positions
        initial = self.initial[chosen]
        parts = [
            equation.index(values, np.searchsorted(equation.positions, chosen[initial == own]))
            for own, equation in enumerate(self.equations)
        ]
        return pt.concatenate(parts)[as_data(np.argsort(np.argsort(initial, kind="stable")))]

    def edges(self, values: Values, positions: Ints) -> tuple[list[Tensor], list[Floats]]:
        """As `Observation.edges`, in rows that are seen."""
        rule, score = self.rule(positions), self.own[positions]
        if not self.family.ordered:
            return rule.edges(score, rule.limits)
        owners = [equation for equation in self.equations if equation.n_cuts]
        # Each row's first cut, among all equations' end to end.
        first = np.full(positions.size, owners[0].n_cuts * len(owners[0].cut_waves))
        main = ~self.initial[positions] | (len(owners) == 1)
        first[main] = self.n_cuts * owners[0].cut_sets(self._rows, positions[main])
        return rule.edges(score, pt.concatenate([each.cuts(values) for each in owners]), first)

    def unseen_levels(self) -> list[str]:
        """A sentence for each set of cuts whose rows lack some category."""
        sentences = []
        for equation in (each for each in self.equations if each.n_cuts):
            assert self.categories
            seen = equation.positions[self.seen[equation.positions]]
            sets = equation.cut_sets(self._rows, seen)
            for at, wave in enumerate(equation.cut_waves):
                unseen = np.setdiff1d(np.arange(self.n_cuts + 1), self.codes[seen[sets == at]])
                if unseen.size:
                    levels = listing(repr(self.categories.levels[code]) for code in unseen)
                    where = equation.title + f" in {wave}" * bool(wave)
                    sentences.append(
                        f"Level {levels} of {self.name!r} never occurs in the {where}."
                    )
        return sentences

    def describe(self) -> str:
        if self.observation is None:
            return f"Factor: {self.name}"
        text = "Outcome: " + self.rule(self.seen).describe(self.own[self.seen])
        if self.absorption and self.categories:
            count = np.sum(self.own == self.absorption.code)
            text += f"; {self.categories.levels[self.absorption.code]!r} absorbs {count:,} units"
        return text

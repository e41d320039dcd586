"""One linear index, with its cuts and the coefficients of any latent regressors."""

import copy
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayespanel._types import Bools, Floats, Ints, Tensor
from bayespanel.data.rows import Rows
from bayespanel.exceptions import BayespanelError, listing
from bayespanel.formula.matrix import TermMatrix
from bayespanel.formula.terms import INTERCEPT, Source, Terms
from bayespanel.formula.variables import Variables
from bayespanel.model.design.sample import Sample
from bayespanel.model.design.unit_columns import InitialOutcomes, UnitColumns, varies_within
from bayespanel.parameters.algebra import gathered
from bayespanel.parameters.index import LinearIndex
from bayespanel.parameters.prior import Prior
from bayespanel.parameters.space import Block, Values


@dataclass(frozen=True)
class Role:
    """An equation's place in its model."""

    initial: bool
    # In a system, the variable whose name leads its labels.
    variable: str
    n_cuts: int
    intercept: bool
    cuts_by_wave: bool


class EquationIndex(LinearIndex):
    """A main or an initial equation, on the `positions` that it has among the model's rows.

    `varying` names the columns, or their terms, that have a coefficient for each wave.
    """

    def __init__(
        self,
        terms: Terms,
        summaries: Sequence[UnitColumns],
        variables: Variables,
        sample: Sample,
        positions: Ints,
        role: Role,
        varying: Collection[str] | bool = False,
    ) -> None:
        self.positions = positions
        self.role = role
        self._summaries = summaries
        rows = sample.rows
        # The latent regressors whose coefficients follow the columns' in its block.
        self.links: list[Source] = []
        self.own_blocks: list[Block] = []
        self.terms = TermMatrix(terms, variables, rows.index[positions])
        unit_columns = self._summarise(variables, sample)
        bases = self.terms.names + list(unit_columns)
        split = np.append(self._varying(varying, rows), np.zeros(len(unit_columns), dtype=bool))
        waves = np.unique(rows.wave[positions]).tolist() if split.any() else []
        columns = [(at, wave) for at, own in enumerate(split) for wave in (waves if own else [-1])]
        self._column, self._wave = np.array(columns, dtype=int).reshape(-1, 2).T
        self._clock = np.unique(rows.clock)[self._wave] if waves else None

        is_offset = np.append(self.terms.is_offset, np.zeros(len(unit_columns), dtype=bool))
        names = [bases[at] + (f"@{rows.times[wave]}" if wave >= 0 else "") for at, wave in columns]
        title = ("initial" if role.initial else "main") + " equation"
        self._cut_clocks = None
        cut_waves = None
        if role.cuts_by_wave:
            rows.require_waves("cuts_by_wave=True")
            self._cut_clocks = np.unique(rows.clock[positions])
            times = [rows.times[wave] for wave in np.unique(rows.wave[positions])]
            cut_waves = self.cut_sets(rows, positions), times
        super().__init__(
            "initial" if role.initial else "beta",
            title + f" of {role.variable}" * bool(role.variable),
            names,
            self._all_columns(self.terms.values, rows, positions),
            role.n_cuts,
            is_offset=is_offset[self._column],
            prefix=role.variable and f"{role.variable}, ",
            intercept=role.intercept,
            waves=cut_waves,
        )
        # Each column's name without its wave.
        self.bases = [bases[at] for at in self._column[self.used]]

    def drop_intercept(self) -> None:
        keep = np.array(self.column_names) != INTERCEPT
        self.role = replace(self.role, intercept=False)
        self.used = self.used[keep]
        self.columns = np.ascontiguousarray(self.columns[:, keep])
        self.column_names = [name for name in self.column_names if name != INTERCEPT]
        self.bases = [name for name in self.bases if name != INTERCEPT]

    def _summarise(self, variables: Variables, sample: Sample) -> list[str]:
        columns = {k: v for each in self._summaries for k, v in each(variables, sample).items()}
        self._by_unit = np.column_stack([np.empty((len(sample.rows.units), 0)), *columns.values()])
        return list(columns)

    def on(self, variables: Variables, sample: Sample, positions: Ints, units: Ints) -> Self:
        """In other data. `units` has each one's place among its own, whose summaries it keeps."""
        other = copy.copy(self)
        rows = sample.rows
        other.positions = positions
        other.terms = self.terms.on(variables, rows.index[positions])
        other._by_unit = self._by_unit[units]
        # The initial outcomes come first. Like lags, they are read from the data.
        starts = [own for own in self._summaries if isinstance(own, InitialOutcomes)]
        read = [column for own in starts for column in own(variables, sample).values()]
        if np.any(units < 0):
            other._summarise(variables, sample)
            other._by_unit[units >= 0] = self._by_unit[units[units >= 0]]
        for at, column in enumerate(read):
            other._by_unit[:, at] = column
        other.columns = other.completed(other.terms.values, rows, positions)
        return other

    @property
    def by_wave(self) -> bool:
        return self._clock is not None or self.role.cuts_by_wave

    def cut_sets(self, rows: Rows, positions: Ints) -> Ints:
        """Which of its sets of cuts holds in each of these rows."""
        if self._cut_clocks is None:
            return np.zeros(positions.size, dtype=np.int64)
        if not np.isin(rows.clock[positions], self._cut_clocks).all():
            raise BayespanelError(
                f"The {self.title} has cuts for the waves {listing(self.cut_waves)} only. Leave "
                "the other waves out, or use common cuts."
            )
        return np.searchsorted(self._cut_clocks, rows.clock[positions])

    def cuts_at(self, values: Values, rows: Rows, positions: Ints) -> Tensor:
        """One vector, or if they differ by wave, one for each of these rows."""
        if self._cut_clocks is None:
            return self.cuts(values)
        first = self.n_cuts * self.cut_sets(rows, positions)
        table = gathered(self.cuts(values), (first[:, None] + np.arange(self.n_cuts)).ravel())
        return table.reshape((-1, self.n_cuts))

    def _varying(self, varying: Collection[str] | bool, rows: Rows) -> Bools:
        names = np.array(self.terms.names, dtype=object)
        if not varying:
            return np.zeros(names.size, dtype=bool)
        rows.require_waves("varying=")
        if isinstance(varying, bool):
            varies = varies_within(self.terms.values, rows.clock[self.positions])
            return varies & ~self.terms.is_offset
        owners = self.terms.term_of_columns()
        return np.isin(owners, list(varying)) | np.isin(names, list({*varying} - {INTERCEPT}))

    @property
    def term_names(self) -> set[str]:
        """What `varying` may name."""
        offsets = np.array(self.terms.names)[self.terms.is_offset]
        return {*self.terms.term_of_columns(), *self.terms.names} - {INTERCEPT, *offsets}

    def _all_columns(self, terms: Floats, rows: Rows, positions: Ints) -> Floats:
        matrix = np.hstack([terms, self._by_unit[rows.unit[positions]]])
        if self._clock is None:
            return matrix
        wanted = (self._wave < 0) | (rows.clock[positions, None] == self._clock)
        return np.asarray(matrix[:, self._column] * wanted)

    def completed(self, terms: Floats, rows: Rows, positions: Ints) -> Floats:
        """Its columns in any rows of its units, from the values of its terms there."""
        return self._all_columns(terms, rows, positions)[:, self.used]

    def inestimable_rows(self, terms: Floats, rows: Rows) -> Bools:
        """Which of its own rows would, with these terms, need a coefficient that was dropped."""
        columns = self._all_columns(terms, rows, self.positions)
        return self.inestimable(columns, self.cut_sets(rows, self.positions))

    def reading(self, columns: Collection[str]) -> Bools:
        """Which of its columns depend on any of these data columns."""
        reads = np.zeros(len(self.terms.names) + self._by_unit.shape[1], dtype=bool)
        for column in columns:
            reads[: len(self.terms.names)] |= self.terms.reading(column)
        return reads[self._column[self.used]]

    def index(self, values: Values, among: Ints | None = None) -> Tensor:
        """The linear index as a tensor, in all of its rows or some."""
        return self.times(self.columns if among is None else self.columns[among], values)

    def with_links(
        self, block: Block, size: float, sources: dict[str, tuple[float, float]]
    ) -> Block:
        """Its block of coefficients, followed by the links'. A source has a centre and a size."""
        entries = [f"{self.prefix}{replace(s, column=f'latent({s.column})')}" for s in self.links]
        # A lag's coefficient is rarely beyond 1. In the same wave, it is a slope like any other.
        priors = [
            Prior("Normal", sigma=(1.0 if link.depth else 2.5) * size / sources[link.column][1])
            for link in self.links
        ]
        at_means = {
            f"{self.name}[{entry}]": sources[link.column][0]
            for entry, link in zip(entries, self.links, strict=True)
        }
        return replace(
            block,
            priors=(*block.priors, *priors),
            entries=(*(block.entries or ()), *entries),
            centring={label: {**own, **at_means} for label, own in block.centring.items()},
        )

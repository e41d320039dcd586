"""A main equation's index under past outcomes other than the data's."""

import itertools
import math
from collections.abc import Mapping

import numpy as np

from bayespanel._types import Floats, Ints
from bayespanel.data.rows import Rows, spell_lengths
from bayespanel.exceptions import BayespanelError
from bayespanel.formula.terms import Source
from bayespanel.model.design.design import Design
from bayespanel.model.design.variable import Variable
from bayespanel.parameters.space import Values

# Up to these sizes, an equation's columns are stored for every past.
_MOST_PASTS, _MOST_CELLS = 64, 50_000_000

# By outcome, on the panel's sorted rows.
type Scores = Mapping[str, Floats]


class LaggedIndex:
    """In some `positions` among the `rows`, which may be more than the design's.

    Evaluating a formula is slow, so two shortcuts cover the usual cases: a table of the columns
    for each past of a few categories, and lags that enter as they are.
    """

    def __init__(self, design: Design, variable: Variable, rows: Rows, positions: Ints) -> None:
        self._design = design
        self._rows = rows
        self._positions = positions
        self._equation = variable.main
        self._has_designs_rows = len(rows) == len(design.rows)

        outcomes = {each.name for each in design.outcomes}
        sources = dict.fromkeys(variable.terms.sources.values())
        self._sources = [each for each in sources if each.column in outcomes and not each.summary]
        self._is_lagged = design.lagged_columns(self._equation)
        self._static = self._equation.columns[:, ~self._is_lagged]

        source_of = {str(source): number for number, source in enumerate(self._sources)}
        names = np.array(self._equation.column_names, dtype=object)[self._is_lagged]
        is_plain = set(names) <= set(source_of) and self._has_designs_rows
        self._plain_sources = [source_of[name] for name in names] if is_plain else None

        self._n_values = [self._count_values(source) for source in self._sources]
        self._table: Floats | None = None
        room = _MOST_CELLS / (1 + positions.size * self._is_lagged.sum())
        if 0 < math.prod(self._n_values) <= min(_MOST_PASTS, room):
            self._tabulate()

    def __call__(self, values: Values, positions: Ints, scores: Scores) -> Floats:
        slopes = self._equation.slopes(values)
        past = [self._past(source, positions, scores) for source in self._sources]
        own = np.searchsorted(self._positions, positions)
        if self._table is not None:
            history = np.ravel_multi_index(np.array(past, dtype=int), self._n_values) if past else 0
            lagged = self._table[history, own]
        elif self._plain_sources is not None:
            lagged = np.reshape([past[k] for k in self._plain_sources], (-1, positions.size)).T
        else:
            return self._columns(positions, past) @ slopes
        return self._static[own] @ slopes[~self._is_lagged] + lagged @ slopes[self._is_lagged]

    def _count_values(self, source: Source) -> int:
        """Zero if they are not few."""
        categories = self._design.variable(source.column).categories
        return len(categories.levels) if categories and not source.spell else 0

    def _tabulate(self) -> None:
        tables = [
            self._columns(self._positions, [np.full(self._positions.size, 1.0 * k) for k in codes])
            for codes in itertools.product(*map(range, self._n_values))
        ]
        self._static = tables[0][:, ~self._is_lagged]
        self._table = np.array([table[:, self._is_lagged] for table in tables])

    def _past(self, source: Source, positions: Ints, scores: Scores) -> Floats:
        score = scores[source.column]
        if source.spell:
            inside = self._design.variable(source.column).spell_rows(score)
            score = spell_lengths(self._design.panel, inside).astype(float)
        return score[self._design.data.earlier(source.depth)[self._rows.index[positions]]]

    def _columns(self, positions: Ints, past: list[Floats]) -> Floats:
        given = {}
        for source, score in zip(self._sources, past, strict=True):
            outcome = self._design.variable(source.column)
            if outcome.absorption and not source.spell:
                # What follows absorption is overwritten, so any other level can stand in for it.
                code = outcome.absorption.code
                score = np.where(score == code, code - 1 if code else 1, score)
            given[source] = score if source.spell else outcome.as_regressor(score).array
        is_whole = self._has_designs_rows and positions is self._positions
        matrix = self._equation.terms
        terms = matrix.with_constants(given, None if is_whole else self._rows.index[positions])
        if not np.isfinite(terms).all():
            raise BayespanelError(
                f"{matrix.terms.text!r} is inf or NaN for some outcomes or rows that a simulation "
                "can reach. Change the transform."
            )
        return self._equation.completed(terms, self._rows, positions)

"""A main equation's index under past outcomes other than the data's."""

import itertools
import math
from functools import cached_property

import numpy as np

from bayespanel._types import Floats, Ints
from bayespanel.data.rows import spell_lengths
from bayespanel.exceptions import BayespanelError
from bayespanel.formula.terms import Source
from bayespanel.model.design.design import Design, Scores
from bayespanel.model.design.hidden_lags import lag_sources
from bayespanel.model.design.variable import Variable
from bayespanel.parameters.space import Values

# Up to these sizes, an equation's columns are stored for every past.
_MOST_PASTS, _MOST_CELLS = 64, 50_000_000


class LaggedIndex:
    """It is NaN in a row whose past is unknown. `sources` are what it reads of the past.

    Evaluating a formula is slow, so two shortcuts cover the usual cases: lags that enter as they
    are, and a table of the columns for each past of a few categories.
    """

    def __init__(self, design: Design, variable: Variable) -> None:
        self._design = design
        self._equation = equation = variable.main
        self.sources = lag_sources(variable, [*design.lag_scores, *design.pasts])
        self._is_lagged = design.lagged_columns(equation)
        self._static = equation.columns[:, ~self._is_lagged]

        labels = [variable.terms.restore(str(source)) for source in self.sources]
        names = np.array(equation.column_names, dtype=object)[self._is_lagged]
        is_plain = set(names) <= set(labels)
        self._plain_sources = [labels.index(name) for name in names] if is_plain else None
        self._n_values = [self._count_values(source) for source in self.sources]

    def __call__(self, values: Values, positions: Ints, scores: Scores) -> Floats:
        """In some of its equation's rows."""
        slopes = self._equation.slopes(values)
        if not self._is_lagged.any() and positions.size == len(self._static):
            return np.asarray(self._static @ slopes)
        past = [self._past(source, positions, scores) for source in self.sources]
        own = np.searchsorted(self._equation.positions, positions)
        if self._plain_sources is not None:
            lagged = np.reshape([past[k] for k in self._plain_sources], (-1, positions.size)).T
            return self._static[own] @ slopes[~self._is_lagged] + lagged @ slopes[self._is_lagged]

        index = np.full(positions.size, np.nan)
        is_known = ~np.isnan(past).any(axis=0)
        past = [each[is_known] for each in past]
        if self._table is None:
            index[is_known] = self.columns(positions[is_known], past) @ slopes
            return index
        history = np.ravel_multi_index(np.array(past, dtype=int), self._n_values)
        index[is_known] = self._table[history, own[is_known]] @ slopes[self._is_lagged]
        return index + self._static[own] @ slopes[~self._is_lagged]

    def columns(self, positions: Ints, past: list[Floats]) -> Floats:
        """Its equation's, in rows whose sources have these scores."""
        given = {}
        for source, score in zip(self.sources, past, strict=True):
            is_number = source.spell or source.column in self._design.pasts
            given[source] = score if is_number else self._as_regressor(source, score)
        rows = self._design.rows
        matrix = self._equation.terms
        is_whole = positions is self._equation.positions
        terms = matrix.with_constants(given, None if is_whole else rows.index[positions])
        if not np.isfinite(terms).all():
            raise BayespanelError(
                f"{matrix.terms.text!r} is inf or NaN for some outcomes or rows that a simulation "
                "can reach. Change the transform."
            )
        return self._equation.completed(terms, rows, positions)

    def _count_values(self, source: Source) -> int:
        """Zero if they are not few."""
        if source.spell or source.column in self._design.pasts:
            return 0
        categories = self._design.variable(source.column).categories
        return len(categories.levels) if categories else 0

    @cached_property
    def _table(self) -> Floats | None:
        """The lagged columns, by past and row."""
        positions = self._equation.positions
        room = _MOST_CELLS / (1 + positions.size * self._is_lagged.sum())
        if not 0 < math.prod(self._n_values) <= min(_MOST_PASTS, room):
            return None
        tables = [
            self.columns(positions, [np.full(positions.size, 1.0 * code) for code in codes])
            for codes in itertools.product(*map(range, self._n_values))
        ]
        return np.array([table[:, self._is_lagged] for table in tables])

    def _past(self, source: Source, positions: Ints, scores: Scores) -> Floats:
        design = self._design
        if source.column in design.pasts:
            score = design.pasts[source.column](scores)
        else:
            score = scores[source.column]
        if source.spell:
            inside = design.variable(source.column).spell_rows(score)
            score = spell_lengths(design.panel, inside).astype(float)
        return score[design.data.earlier(source.depth)[design.rows.index[positions]]]

    def _as_regressor(self, source: Source, score: Floats) -> object:
        outcome = self._design.variable(source.column)
        if outcome.absorption:
            # What follows absorption is overwritten, so any other level can stand in for it.
            code = outcome.absorption.code
            score = np.where(score == code, code - 1 if code else 1, score)
        return outcome.as_regressor(score).array

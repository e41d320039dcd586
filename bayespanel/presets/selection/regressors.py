"""One equation's regressors: in its own rows, and in any wave under another past."""

from functools import cached_property

import numpy as np

from bayespanel._types import Bools, Floats, Ints
from bayespanel.formula.matrix import TermMatrix
from bayespanel.formula.survey import Survey
from bayespanel.formula.terms import Source, Terms
from bayespanel.formula.variables import Variables
from bayespanel.parameters.index import LinearIndex


class Regressors(LinearIndex):
    """`entries` are the survey's entries that the equation explains."""

    def __init__(
        self,
        name: str,
        title: str,
        terms: Terms,
        survey: Survey,
        variables: Variables,
        entries: Ints,
        n_cuts: int = 0,
    ) -> None:
        self.entries = entries
        self._survey = survey
        self._variables = variables
        self.terms = TermMatrix(terms, variables, entries)
        super().__init__(
            name, title, self.terms.names, self.terms.values, n_cuts, is_offset=self.terms.is_offset
        )
        # The sources that depend on past responses or outcomes.
        self.dynamic = {
            source: survey.derived[source.column]
            for source in terms.sources.values()
            if source.column in survey.derived and survey.derived[source.column].role != "regressor"
        }

    @cached_property
    def known(self) -> Bools:
        """The entries in which all is known that does not depend on the past."""
        known = np.ones(self._survey.grid.n_rows, dtype=bool)
        for source in self.terms.terms.sources.values():
            if source not in self.dynamic:
                known &= self._variables.known(source)
        return known

    def at(self, entries: Ints, response: Floats, score: Floats) -> Floats:
        """Its columns in these entries after that past, with NaN in the rows that are unknown."""
        attendance = self._survey.attendance
        matrix = self._everywhere[entries]
        past = {s: d.of_past(attendance, response, score)[entries] for s, d in self.dynamic.items()}
        if self._plain_columns is not None:
            for source, columns in self._plain_columns.items():
                matrix[:, columns] = past[source][:, None]
            return matrix
        usable = self.known[entries] & ~np.isnan(sum(past.values()))
        matrix[~usable] = np.nan
        if usable.any():
            given = {source: values[usable] for source, values in past.items()}
            matrix[usable] = self.terms.with_constants(given, entries[usable])[:, self.used]
        return np.where(np.isinf(matrix), np.nan, matrix)

    @cached_property
    def _everywhere(self) -> Floats:
        """With stand-ins for the past."""
        stand_ins = {s: self._variables.values(s, self.entries[:1])[0] for s in self.dynamic}
        matrix = np.full((self.known.size, self.used.size), np.nan)
        found = self.terms.with_constants(stand_ins, np.flatnonzero(self.known))[:, self.used]
        matrix[self.known] = np.where(np.isinf(found), np.nan, found)
        return matrix

    @cached_property
    def _plain_columns(self) -> dict[Source, Ints] | None:
        """Where each dynamic source stands, if none is inside a transform or an interaction."""
        columns = {s: np.flatnonzero(self.terms.reading(s.column)[self.used]) for s in self.dynamic}
        plain = all(
            self.column_names[at] == self.dynamic[s].label for s in columns for at in columns[s]
        )
        return columns if plain else None

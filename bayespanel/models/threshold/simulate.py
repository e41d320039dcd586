"""Drawing outcomes from a threshold model."""

import itertools
import math
from collections.abc import Mapping

import numpy as np

from bayespanel._types import Bools, Floats, Ints
from bayespanel.components.errors import CellErrors
from bayespanel.components.parameters import Values
from bayespanel.data.absorbing import rows_after
from bayespanel.data.formula import Source
from bayespanel.data.rows import Rows, spell_lengths
from bayespanel.exceptions import BayespanelError, warn
from bayespanel.models.threshold.design import Design
from bayespanel.models.threshold.variable import Variable

# Up to these sizes, an equation's columns are stored for every past.
_MOST_PASTS, _MOST_CELLS = 64, 50_000_000

type Scores = Mapping[str, Floats]


class _MainIndex:
    """A variable's main equation in some rows, under any past outcomes."""

    def __init__(self, design: Design, variable: Variable, rows: Rows, positions: Ints) -> None:
        self._design, self._rows, self.positions = design, rows, positions
        self._equation = equation = variable.equations[0]
        self._outcomes = {each.name: each for each in design.outcomes}
        read = dict.fromkeys(variable.terms.sources.values())
        self._sources = [source for source in read if source.column in self._outcomes]
        self._dynamic = equation.reading(self._outcomes)
        self._own_rows = len(rows) == len(design.rows)
        self._sizes = [self._n_values(source) for source in self._sources]

        # Where sources stand that enter as they are, such as a metric lag.
        plain = {str(source): at for at, source in enumerate(self._sources)}
        dynamic = np.array(equation.column_names, dtype=object)[self._dynamic]
        self._plain = [plain[name] for name in dynamic] if set(dynamic) <= set(plain) else None
        self._static = equation.columns[:, ~self._dynamic]
        count, self._table = math.prod(self._sizes), None
        if 0 < count <= min(_MOST_PASTS, _MOST_CELLS / (1 + positions.size * self._dynamic.sum())):
            pasts = itertools.product(*map(range, self._sizes))
            tables = [self._matrix(positions, self._constant(past)) for past in pasts]
            self._static = tables[0][:, ~self._dynamic]
            self._table = np.array([table[:, self._dynamic] for table in tables])

    def _n_values(self, source: Source) -> int:
        categories = self._outcomes[source.column].categories
        return len(categories.levels) if categories and not source.spell else 0

    def _constant(self, past: tuple[int, ...]) -> list[Floats]:
        return [np.full(self.positions.size, float(code)) for code in past]

    def _matrix(self, positions: Ints, past: list[Floats]) -> Floats:
        given = {}
        for source, score in zip(self._sources, past, strict=True):
            outcome = self._outcomes[source.column]
            if outcome.absorption and not source.spell:
                # What follows absorption is overwritten, so any other level can stand in for it.
                code = outcome.absorption.code
                score = np.where(score == code, code - 1 if code else 1, score)
            given[source] = score if source.spell else outcome.as_regressor(score).array
        whole = self._own_rows and positions is self.positions
        terms = self._equation.terms.with_constants(
            given, None if whole else self._rows.index[positions]
        )
        if not np.isfinite(terms).all():
            raise BayespanelError(
                f"{self._equation.terms.terms.text!r} is inf or NaN for some outcomes or rows that "
                "a simulation can reach. Change the transform."
            )
        return self._equation.completed(terms, self._rows, positions)

    def _past(self, source: Source, positions: Ints, scores: Scores) -> Floats:
        score, observation = scores[source.column], self._outcomes[source.column].observation
        if source.spell and observation:
            inside = observation.in_spell(np.nan_to_num(score)) & ~np.isnan(score)
            score = spell_lengths(self._design.panel, inside).astype(float)
        return score[self._design.data.earlier(source.depth)[self._rows.index[positions]]]

    def __call__(self, values: Values, positions: Ints, scores: Scores) -> Floats:
        slopes = self._equation.slopes(values)
        past = [self._past(source, positions, scores) for source in self._sources]
        at = np.searchsorted(self.positions, positions)
        if self._table is None and self._plain is not None and self._own_rows:
            columns = np.reshape([past[k] for k in self._plain], (-1, positions.size))
            return self._static[at] @ slopes[~self._dynamic] + slopes[self._dynamic] @ columns
        if self._table is None:
            return self._matrix(positions, past) @ slopes
        history = np.ravel_multi_index(np.array(past, dtype=int), self._sizes) if past else 0
        return (
            self._static[at] @ slopes[~self._dynamic]
            + self._table[history, at] @ slopes[self._dynamic]
        )


class Simulator:
    """Regenerates the explained rows wave by wave, feeding each outcome into the later lags.

    Outcomes that the model conditions on keep their observed values, and missing ones stay so.
    """

    def __init__(self, design: Design, errors: CellErrors, outlive: bool = False) -> None:
        """With `outlive`, units go on into the rows after their absorption in the data."""
        self._design, self._errors, self._outlive = design, errors, outlive
        self._rows = rows = self._with_later_rows() if outlive else design.rows
        self._starts = np.array([len(v.equations) > 1 for v in design.variables])
        self._main = [
            _MainIndex(design, variable, rows, np.flatnonzero(~(rows.initial & starts)))
            for variable, starts in zip(design.variables, self._starts, strict=True)
        ]
        for variable in design.outcomes:
            self._warn_of_frozen_lag(variable)

    def __call__(self, values: Values, rng: np.random.Generator) -> Floats:
        return self.given(values, self._errors.simulate(values, self._rows, rng))

    def given(self, values: Values, errors: Floats, wanted: Bools | None = None) -> Floats:
        """Scores on the panel's sorted rows, a column for each outcome.

        Only the `wanted` rows of the panel change, if those are given. After
        absorption they are NaN, or with `outlive` the absorbing code.
        """
        scores, absorption = self._draw(values, errors, wanted), self._design.absorption
        if absorption:
            after = rows_after(self._design.panel, scores[:, 0], absorption.code)
            scores[after] = absorption.code if self._outlive else np.nan
        return scores

    def _draw(self, values: Values, errors: Floats, wanted: Bools | None) -> Floats:
        design, rows, links = self._design, self._rows, self._design.links
        latent = errors.reshape(len(rows), -1)
        kept = np.zeros(len(rows), dtype=bool) if wanted is None else ~wanted[rows.index]
        scores = {variable.name: variable.score.copy() for variable in design.outcomes}
        for at, variable in enumerate(design.variables):
            for initial in variable.equations[1:]:
                latent[rows.initial, at] += initial.columns @ initial.slopes(values)

        in_turn = design.lags or (links and links.lagged)
        for positions in rows.by_rank if in_turn else [np.arange(len(rows))]:
            positions = positions if links else positions[~kept[positions]]
            for first in np.unique(rows.initial[positions]):
                own = positions[rows.initial[positions] == first]
                self._advance(values, own, first & self._starts, latent, scores)
                for variable in design.outcomes if links else []:
                    old = rows.index[own[kept[own]]]
                    scores[variable.name][old] = variable.score[old]
        return np.column_stack(list(scores.values()))

    def _advance(
        self, values: Values, positions: Ints, initial: Floats, latent: Floats, scores: Scores
    ) -> None:
        """Complete the latent values in these rows, and record what is seen of them."""
        design, index, links = self._design, self._rows.index, self._design.links
        for at in np.flatnonzero(initial == 0).tolist():
            latent[positions, at] += self._main[at](values, positions, scores)
        if links:
            for link in (each for each in links.each if each.depth and not initial[each.target]):
                earlier = np.searchsorted(index, design.data.earlier(link.depth)[index[positions]])
                latent[positions, link.target] += (
                    links.coefficient(link, values) * latent[earlier, link.source]
                )
            latent[positions] = latent[positions] @ links.within_row(values, initial).T
        for at, variable in enumerate(design.variables):
            if variable.observation:
                equation = variable.equations[int(initial[at])]
                cuts = variable.cuts(values, equation, positions, self._rows)
                seen = variable.rule(positions, self._rows).scored(latent[positions, at], cuts)
                missing = np.isnan(variable.score[index[positions]])
                if self._outlive and design.absorption:
                    missing &= ~design.absorption.after[index[positions]]
                scores[variable.name][index[positions]] = np.where(missing, np.nan, seen)

    def _with_later_rows(self) -> Rows:
        """The model's rows, and those after absorption that have regressors and lags."""
        design, panel, (outcome,) = self._design, self._design.panel, self._design.variables
        assert design.absorption
        chosen, initial = np.zeros((2, panel.n_rows), dtype=bool)
        chosen[design.rows.index], initial[design.rows.index] = True, design.rows.initial
        later = design.absorption.after & np.isin(panel._unit_code, panel._unit_code[chosen])
        for source in outcome.terms.sources.values():
            if source.column != outcome.name:
                later &= design.data.known(source)
        # A row that cannot be simulated leaves the next one without its lag.
        count, habits = -1, [link.depth for link in outcome.terms.links]
        while count != (count := int(later.sum())):
            for depths, known in (design.lags, ~np.isnan(outcome.score)), (habits, chosen):
                for earlier in map(design.data.earlier, depths):
                    later &= (earlier >= 0) & (later | known)[earlier]
        return Rows(panel, chosen | later, initial)

    def _warn_of_frozen_lag(self, variable: Variable) -> None:
        design, main = self._design, variable.equations[0]
        earlier = design.data.earlier(1)[design.rows.index[main.positions]]
        known = (earlier >= 0) & ~np.isnan(variable.score[earlier])
        lag, dynamic = variable.score[earlier[known]], main.reading([variable.name])
        for name, column, regenerated in zip(main.names, main.matrix.T, dynamic, strict=False):
            copies = known.sum() > 20 and np.ptp(lag) and not np.ptp(column[known] - lag)
            if copies and not regenerated:
                computed = variable.observation and variable.observation.inputs
                lagged = "the outcome as a column, and use its lag()," if computed else ""
                warn(
                    f"{name} equals the lagged outcome, but as a column it stays fixed when "
                    f"outcomes are simulated. Write {lagged or f'lag({variable.name})'} to "
                    "regenerate it."
                )

"""Drawing outcomes from a model: for replications, forecasts and PyMC's predictive draws."""

import numpy as np

from bayespanel._types import Bools, Floats, Ints
from bayespanel.data.rows import Rows
from bayespanel.exceptions import warn
from bayespanel.formula.absorbing import rows_after
from bayespanel.latents.errors import CannotSimulate, CellErrors
from bayespanel.model.design.design import Design
from bayespanel.model.design.lagged_index import LaggedIndex, Scores
from bayespanel.model.design.variable import Variable
from bayespanel.parameters.space import Values

# A frozen lag is told from chance only with more rows than this.
_FEWEST_ROWS = 20


class Simulator:
    """Regenerates the explained rows wave by wave, feeding each outcome into the later lags.

    Outcomes that the model conditions on keep their observed values. Missing ones stay so, unless
    another outcome hid them.
    With `outlive`, units go on into the rows after their absorption in the data.
    """

    def __init__(self, design: Design, errors: CellErrors, outlive: bool = False) -> None:
        self._design = design
        self._errors = errors
        self._outlive = outlive
        self._rows = self._with_later_rows() if outlive else design.rows
        self._has_start = np.array([variable.start is not None for variable in design.variables])
        self._in_main = [self._main_rows(variable) for variable in design.variables]
        self._main = [
            LaggedIndex(design, variable, self._rows, np.flatnonzero(in_main))
            for variable, in_main in zip(design.variables, self._in_main, strict=True)
        ]
        self._is_drawn = self._drawn_rows()
        for variable in design.outcomes:
            _warn_of_frozen_lag(design, variable)

    def __call__(self, values: Values, rng: np.random.Generator) -> Floats:
        return self.given(values, self._errors.simulate(values, self._rows, rng), rng)

    def given(
        self, values: Values, errors: Floats, rng: np.random.Generator, wanted: Bools | None = None
    ) -> Floats:
        """Scores on the panel's sorted rows, a column for each outcome, given each cell's error.

        Only the `wanted` rows of the panel change, if those are given. After absorption they are
        NaN, or with `outlive` the absorbing code. In wanted rows, non-response hides nothing.
        """
        scores = self._draw(values, errors, rng, wanted)
        if self._design.specification.is_joint:
            return self._design.visibility.as_seen(scores, by_endings_alone=wanted is not None)
        if absorption := self._design.absorption:
            after = rows_after(self._design.panel, scores[:, 0], absorption.code)
            scores[after] = absorption.code if self._outlive else np.nan
        return scores

    def _main_rows(self, variable: Variable) -> Bools:
        """Which of the simulated rows follow its main equation."""
        if self._outlive:
            return ~self._rows.initial if variable.start else np.ones(len(self._rows), dtype=bool)
        return variable.applies & ~variable.initial

    def _drawn_rows(self) -> dict[str, Bools]:
        """For each outcome, which of the simulated rows get a new one."""
        design = self._design
        index = self._rows.index
        if self._outlive and design.absorption:
            (outcome,) = design.outcomes
            return {outcome.name: (~np.isnan(outcome.score) | design.absorption.after)[index]}
        was_hidden = design.visibility.closed(design.scores)[index]
        return {
            outcome.name: outcome.seen | (outcome.applies & hidden)
            for outcome, hidden in zip(design.outcomes, was_hidden.T, strict=True)
        }

    def _draw(
        self, values: Values, errors: Floats, rng: np.random.Generator, wanted: Bools | None
    ) -> Floats:
        design = self._design
        rows = self._rows
        scores = {variable.name: variable.score.copy() for variable in design.outcomes}
        is_kept = np.zeros(len(rows), dtype=bool) if wanted is None else ~wanted[rows.index]
        latent = errors.reshape(len(rows), -1)
        for column, variable in enumerate(design.variables):
            if start := variable.start:
                first = np.searchsorted(rows.index, design.rows.index[start.positions])
                latent[first, column] += start.columns @ start.slopes(values)

        in_turn = design.lags or (design.links and design.links.lagged)
        for wave in rows.by_rank if in_turn else [np.arange(len(rows))]:
            # Rows that keep their outcomes still carry a latent lag on.
            needed = wave if design.links else wave[~is_kept[wave]]
            for is_initial in np.unique(rows.initial[needed]):
                positions = needed[rows.initial[needed] == is_initial]
                starting = is_initial & self._has_start
                self._complete(latent, values, positions, starting, scores)
                self._record(scores, latent, values, positions[~is_kept[positions]], starting, rng)
        return np.column_stack(list(scores.values()))

    def _complete(
        self, latent: Floats, values: Values, positions: Ints, starting: Bools, scores: Scores
    ) -> None:
        """Add the main equations' indices to these rows, unless a variable is `starting` there."""
        for column in np.flatnonzero(~starting).tolist():
            if (own := positions[self._in_main[column][positions]]).size:
                latent[own, column] += self._main[column](values, own, scores)
        links = self._design.links
        if not links:
            return
        index = self._rows.index
        for link in links.each:
            if link.depth and not starting[link.target]:
                earlier_rows = self._design.data.earlier(link.depth)[index[positions]]
                earlier = latent[np.searchsorted(index, earlier_rows), link.source]
                latent[positions, link.target] += links.coefficient(link, values) * earlier
        latent[positions] = latent[positions] @ links.within_row(values, starting).T

    def _record(
        self,
        scores: Scores,
        latent: Floats,
        values: Values,
        positions: Ints,
        starting: Bools,
        rng: np.random.Generator,
    ) -> None:
        """Write what is seen of the latent values in these rows."""
        for column, variable in enumerate(self._design.variables):
            if variable.observation is None:
                continue
            own = positions[self._is_drawn[variable.name][positions]]
            if not own.size:
                continue
            cuts = variable.cuts(values, variable.equation_for(starting[column]), own, self._rows)
            observation = variable.observed_at(own, self._rows)
            params = variable.family_values(values)
            with np.errstate(invalid="ignore"):
                drawn = observation.drawn(latent[own, column], cuts, params, rng)
            if not variable.family.shock and not np.isfinite(drawn).all():
                raise _explosion(variable)
            scores[variable.name][self._rows.index[own]] = drawn

    def _with_later_rows(self) -> Rows:
        """The model's rows, and those after absorption that have regressors and lags."""
        design = self._design
        panel = design.panel
        (outcome,) = design.variables
        assert design.absorption
        chosen = np.zeros(panel.n_rows, dtype=bool)
        chosen[design.rows.index] = True
        initial = np.zeros(panel.n_rows, dtype=bool)
        initial[design.rows.index] = design.rows.initial

        later = design.absorption.after & np.isin(panel.unit_code, panel.unit_code[chosen])
        for source in outcome.terms.sources.values():
            if source.column != outcome.name:
                later &= design.data.known(source)
        needed = [(depth, ~np.isnan(outcome.score)) for depth in design.lags]
        needed += [(link.depth, chosen) for link in outcome.terms.links]
        # A row that cannot be simulated leaves the next one without its lag.
        while True:
            count = later.sum()
            for depth, known in needed:
                earlier = design.data.earlier(depth)
                later &= (earlier >= 0) & (later | known)[earlier]
            if later.sum() == count:
                return Rows(panel, chosen | later, initial)


def comparable(design: Design, drawn: Floats) -> tuple[Floats, Floats | None]:
    """A joint model's replication, and if need be its data, with the same chances to be seen.

    A replication cannot go past a unit's end in the data, so the data are cut at its own. Nor can
    it show an outcome in a row whose regressors were hidden with it. Both then keep that outcome
    only where both have it.
    """
    visibility = design.visibility
    data = design.scores
    was_hidden = visibility.closed(data)[design.rows.index]
    cut = data.copy()
    cut[visibility.after_end(drawn)] = np.nan
    for column, outcome in enumerate(design.outcomes):
        if np.any(was_hidden[:, column] & ~outcome.applies):
            is_lacking = np.isnan(drawn[:, column] + cut[:, column])
            drawn[is_lacking, column] = np.nan
            cut[is_lacking, column] = np.nan
    return drawn, None if np.array_equal(cut, data, equal_nan=True) else cut


def _explosion(variable: Variable) -> CannotSimulate:
    problem = f"At these parameters, simulated values of {variable.name} are inf or NaN."
    if variable.main.reading([variable.name]).any():
        return CannotSimulate(
            f"{problem} With a log link, a lagged outcome makes the mean explode: use "
            f"np.log1p(lag({variable.name})) in its place."
        )
    return CannotSimulate(f"{problem} Check them, and the regressors' scale.")


def _warn_of_frozen_lag(design: Design, variable: Variable) -> None:
    main = variable.main
    earlier = design.data.earlier(1)[design.rows.index[main.positions]]
    known = (earlier >= 0) & ~np.isnan(variable.score[earlier])
    lag = variable.score[earlier[known]]
    if lag.size <= _FEWEST_ROWS or not np.ptp(lag) or design.conditions_on_start:
        return
    remedy = f"lag({variable.name})"
    if variable.observation and variable.observation.inputs:
        remedy = "the outcome as a column, and use its lag(),"
    regenerated = main.reading([variable.name])
    for name, column, is_regenerated in zip(main.names, main.matrix.T, regenerated, strict=False):
        if not is_regenerated and not np.ptp(column[known] - lag):
            warn(
                f"{name} equals the lagged outcome, but as a column it stays fixed when outcomes "
                f"are simulated. Write {remedy} to regenerate it."
            )

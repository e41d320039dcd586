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

    Outcomes that the model conditions on keep their observed values, and missing ones stay so.
    With `outlive`, units go on into the rows after their absorption in the data.
    """

    def __init__(self, design: Design, errors: CellErrors, outlive: bool = False) -> None:
        self._design = design
        self._errors = errors
        self._outlive = outlive
        self._rows = self._with_later_rows() if outlive else design.rows
        self._has_start = np.array([variable.start is not None for variable in design.variables])
        self._main = [
            LaggedIndex(
                design, variable, self._rows, np.flatnonzero(~(self._rows.initial & starts))
            )
            for variable, starts in zip(design.variables, self._has_start, strict=True)
        ]
        for variable in design.outcomes:
            _warn_of_frozen_lag(design, variable)

    def __call__(self, values: Values, rng: np.random.Generator) -> Floats:
        return self.given(values, self._errors.simulate(values, self._rows, rng), rng)

    def given(
        self, values: Values, errors: Floats, rng: np.random.Generator, wanted: Bools | None = None
    ) -> Floats:
        """Scores on the panel's sorted rows, a column for each outcome, given each cell's error.

        Only the `wanted` rows of the panel change, if those are given. After absorption they are
        NaN, or with `outlive` the absorbing code.
        """
        scores = self._draw(values, errors, rng, wanted)
        if absorption := self._design.absorption:
            after = rows_after(self._design.panel, scores[:, 0], absorption.code)
            scores[after] = absorption.code if self._outlive else np.nan
        return scores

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
                latent[rows.initial, column] += start.columns @ start.slopes(values)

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
            latent[positions, column] += self._main[column](values, positions, scores)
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
        absorption = self._design.absorption
        panel_rows = self._rows.index[positions]
        for column, variable in enumerate(self._design.variables):
            if variable.observation is None:
                continue
            cuts = variable.cuts(
                values, variable.equation_for(starting[column]), positions, self._rows
            )
            observation = variable.observed_at(positions, self._rows)
            params = variable.family_values(values)
            with np.errstate(invalid="ignore"):
                drawn = observation.drawn(latent[positions, column], cuts, params, rng)
            if not variable.family.shock and not np.isfinite(drawn).all():
                raise _explosion(variable)
            missing = np.isnan(variable.score[panel_rows])
            if self._outlive and absorption:
                missing &= ~absorption.after[panel_rows]
            scores[variable.name][panel_rows] = np.where(missing, np.nan, drawn)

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

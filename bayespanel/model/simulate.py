"""Drawing outcomes from a model: for replications, forecasts and PyMC's predictive draws."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayespanel._types import Bools, Floats, Ints
from bayespanel.exceptions import warn
from bayespanel.latents.errors import CannotSimulate, CellErrors
from bayespanel.latents.fixed import FixedEffects
from bayespanel.model.design.design import Design, Scores
from bayespanel.model.design.lagged_index import LaggedIndex
from bayespanel.model.design.variable import Variable
from bayespanel.parameters.space import Values

# A frozen lag is told from chance only with more rows than this.
_FEWEST_ROWS = 20


class _Stage(NamedTuple):
    """Rows that can be drawn at once, and by outcome those of them in which it is."""

    positions: Ints
    # By variable, whether these are the rows of its initial equation.
    starting: Bools
    drawn: list[Ints]


class Simulator:
    """Regenerates the explained rows wave by wave, feeding each outcome into the later lags.

    Outcomes that the model conditions on keep their observed values. Missing ones stay so, unless
    another outcome hid them. Its methods give scores on the panel's sorted rows, with a column for
    each outcome.
    """

    def __init__(self, design: Design, errors: CellErrors) -> None:
        self.design = design
        self._errors = errors.on(design.cells)
        self._rows = design.rows
        self._has_start = np.array([variable.start is not None for variable in design.variables])
        self._in_main = [variable.applies & ~variable.initial for variable in design.variables]
        self._main = [LaggedIndex(design, variable) for variable in design.variables]
        self._redrawn = design.redrawn
        for variable in design.outcomes:
            _warn_of_frozen_lag(design, variable)

    def __call__(self, values: Values, rng: np.random.Generator) -> Floats:
        """As the data would record them."""
        return self.design.as_recorded(self.unhidden(values, rng))

    def unhidden(self, values: Values, rng: np.random.Generator) -> Floats:
        return self.draw(values, self._errors.simulate(values, rng), rng)

    def draw(
        self,
        values: Values,
        errors: Floats,
        rng: np.random.Generator,
        *,
        wanted: Bools | None = None,
        given: Floats | None = None,
    ) -> Floats:
        """Given each cell's error, and with nothing hidden.

        If only some are `wanted`, by the design's row and outcome, the others are those `given`.
        """
        design = self.design
        rows = self._rows
        table = design.scores if given is None else given.copy()
        scores = {each.name: column for each, column in zip(design.outcomes, table.T, strict=True)}
        latent = errors.reshape(len(rows), -1)
        for column, variable in enumerate(design.variables):
            if start := variable.start:
                latent[start.positions, column] += start.columns @ start.slopes(values)

        for stage in self._usual_stages if wanted is None else self._stages(wanted):
            self._complete(latent, values, stage.positions, stage.starting, scores)
            for outcome, own in zip(design.outcomes, stage.drawn, strict=True):
                if own.size:
                    drawn = self._outcomes(outcome, latent, values, own, rng)
                    scores[outcome.name][rows.index[own]] = drawn
        return table

    @cached_property
    def _usual_stages(self) -> list[_Stage]:
        return self._stages(self._redrawn)

    def _stages(self, wanted: Bools) -> list[_Stage]:
        design = self.design
        rows = self._rows
        stages = []
        for wave in rows.by_rank if design.reads_past else [np.arange(len(rows))]:
            # Rows that keep their outcomes still carry a latent lag on.
            needed = wave if design.links else wave[wanted[wave].any(axis=1)]
            for is_initial in False, True:
                positions = needed[rows.initial[needed] == is_initial]
                if positions.size:
                    drawn = [positions[is_wanted] for is_wanted in wanted[positions].T]
                    stages.append(_Stage(positions, is_initial & self._has_start, drawn))
        return stages

    def comparable(self, drawn: Floats) -> tuple[Floats, Floats | None]:
        """A replication, and if need be the data, with the same chances to be seen.

        A replication cannot go past a unit's end in the data, so the data are cut at its own. Nor
        can it show an outcome in a row whose regressors were hidden with it. Both then keep that
        outcome only where both have it.
        """
        visibility = self.design.visibility
        if not (visibility.endings or self._columns_with_lost_rows):
            return drawn, None
        data = self.design.scores
        cut = data.copy()
        cut[visibility.after_end(drawn)] = np.nan
        for column in self._columns_with_lost_rows:
            is_lacking = np.isnan(drawn[:, column] + cut[:, column])
            drawn[is_lacking, column] = np.nan
            cut[is_lacking, column] = np.nan
        return drawn, None if np.array_equal(cut, data, equal_nan=True) else cut

    @cached_property
    def _columns_with_lost_rows(self) -> list[int]:
        """The outcomes that cannot be drawn in some row that hid them."""
        design = self.design
        was_hidden = design.visibility.closed(design.scores)[design.rows.index]
        return np.flatnonzero(np.any(was_hidden & ~self._redrawn, axis=0)).tolist()

    def _complete(
        self, latent: Floats, values: Values, positions: Ints, starting: Bools, scores: Scores
    ) -> None:
        """Add the main equations' indices to these rows, unless a variable is `starting` there."""
        for column in np.flatnonzero(~starting).tolist():
            if (own := positions[self._in_main[column][positions]]).size:
                latent[own, column] += self._main[column](values, own, scores)
        links = self.design.links
        if not links:
            return
        index = self._rows.index
        for link in links.each:
            if link.depth and not starting[link.target]:
                earlier_rows = self.design.data.earlier(link.depth)[index[positions]]
                earlier = latent[np.searchsorted(index, earlier_rows), link.source]
                latent[positions, link.target] += links.coefficient(link, values) * earlier
        within_row = links.within_row(values, starting)
        # An unknown latent value spoils just those that depend on it.
        is_unknown = np.isnan(latent[positions]) @ (within_row != 0).T
        known = np.where(np.isnan(latent[positions]), 0.0, latent[positions])
        latent[positions] = np.where(is_unknown, np.nan, known @ within_row.T)

    def _outcomes(
        self,
        outcome: Variable,
        latent: Floats,
        values: Values,
        positions: Ints,
        rng: np.random.Generator,
    ) -> Floats:
        """What is seen of its latent values in these rows, which follow one of its equations."""
        column = self.design.latent_columns(outcome)
        if isinstance(self._errors, FixedEffects):
            return self._errors.draw_outcomes(latent[positions, column], rng)
        equation = outcome.equation_for(outcome.initial[positions[0]])
        cuts = outcome.cuts(values, equation, positions)
        params = outcome.family_values(values)
        with np.errstate(invalid="ignore"):
            drawn = outcome.observed_at(positions).drawn(
                latent[positions, column], cuts, params, rng
            )
        if not outcome.family.shock and not np.isfinite(drawn).all():
            raise _explosion(outcome)
        return drawn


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
    if lag.size <= _FEWEST_ROWS or not np.ptp(lag) or design.conditions_on_start or design.pasts:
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

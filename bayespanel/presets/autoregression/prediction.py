"""The rows and regressors of an autoregression's expectations and forecasts."""

import numpy as np
import pandas as pd

from bayespanel._types import Bools, Floats
from bayespanel.data.completion import continued
from bayespanel.data.panel import Panel
from bayespanel.exceptions import BayespanelError
from bayespanel.formula.matrix import RowValues
from bayespanel.formula.new_data import Extended, NewData
from bayespanel.formula.terms import INTERCEPT, Source
from bayespanel.formula.variables import Variables
from bayespanel.model.forecast import Forecaster
from bayespanel.model.parts import Parts
from bayespanel.model.prediction import Changes, Expected, Surface
from bayespanel.model.surface import ModelSurface
from bayespanel.presets.autoregression.coordinates import Coordinates
from bayespanel.presets.autoregression.data import WideData
from bayespanel.presets.autoregression.design import AutoregressionDesign, Waves
from bayespanel.presets.autoregression.mean import summaries


class _Columns:
    """The regressors in a panel's rows, with NaN where they are unknown."""

    def __init__(self, data: WideData, panel: Panel) -> None:
        variables = Variables(panel)
        self._size = panel.n_rows
        self.matrices = [
            matrix.on(variables, np.flatnonzero(variables.all_known(matrix.terms)))
            for matrix in data.matrices
        ]

    def __call__(self, changes: Changes) -> dict[str, Floats]:
        found: dict[str, Floats] = {}
        for matrix in self.matrices:
            table = np.full((self._size, len(matrix.names)), np.nan)
            table[matrix.rows] = matrix.with_constants(changes)
            found |= zip(matrix.names, table.T, strict=True)
        return {name: column for name, column in found.items() if name != INTERCEPT}


def _fitted_summaries(data: WideData) -> dict[str, Floats]:
    """For every unit of the fitted panel."""
    names = data.predetermined_names + data.exogenous_names
    columns = np.dstack([data.predetermined, data.exogenous]).transpose(2, 0, 1)
    return summaries(data, dict(zip(names, columns, strict=True)))


class AutoregressionSurface(Surface):
    """Given the regressors alone. A change acts in each row's own wave."""

    def __init__(
        self, parts: Parts, fitted: AutoregressionDesign, at: Coordinates, new: NewData | None
    ) -> None:
        place = Extended.plain(at.data.panel) if new is None else new.with_history()
        panel = place.panel
        if np.any((panel.wave < 0) | (panel.wave >= at.n_waves)):
            raise BayespanelError(
                "New units need the model's own waves. For later ones, use bp.forecast()."
            )
        self._columns = _Columns(at.data, panel)
        wide = {}
        for name, column in self._columns({}).items():
            wide[name] = np.full((panel.n_units, at.n_waves), np.nan)
            wide[name][panel.unit_code, panel.wave] = column
        known = np.ones((panel.n_units, at.n_waves), dtype=bool)
        for values in wide.values():
            known &= np.logical_and.accumulate(~np.isnan(values), axis=1)
        known &= known[:, at.lags - 1 : at.lags]
        rows = np.flatnonzero(known[panel.unit_code, panel.wave] & place.asked)
        super().__init__(place, rows, self._columns.matrices, panel.wave[rows] >= at.lags)
        by_unit = summaries(at.data, wide)
        unit = at.data.panel.units.get_indexer(panel.units)
        for name, summary in _fitted_summaries(at.data).items():
            kept = (unit >= 0) & ~np.isnan(summary[unit, 0])
            by_unit[name][kept] = summary[unit[kept]]

        unit, wave = np.nonzero(known)
        regressors = {name: values[unit, wave] for name, values in (wide | by_unit).items()}
        grid = fitted.panel_of(Waves(panel.units[unit], at.data.times[wave], wave), regressors)
        design = fitted.on(grid, scores=np.full((grid.n_rows, at.width), np.nan))
        self._engine = ModelSurface(
            design, parts.errors, parts.parameterisation, Extended.plain(grid)
        )
        # Each of its rows among the engine's.
        position = np.cumsum(known).reshape(known.shape) - 1
        self._positions = position[panel.unit_code[rows], panel.wave[rows]]
        self._regressors = regressors
        self._sources = {
            column.regressor: Source(name, 0)
            for column, name in fitted.column_names.items()
            if column.wave is None
        }

    def inestimable(self, changes: Changes) -> Bools:
        # The model refuses a regressor that others take up.
        return np.zeros(self.rows.size, dtype=bool)

    def expected(self, changes: Changes) -> Expected:
        changed = {}
        for name, column in self._columns(changes).items() if changes else []:
            values = self._regressors[name].copy()
            values[self._positions] = column[self.grid_rows]
            changed[self._sources[name]] = RowValues(values)
        evaluate = self._engine.expected(changed)
        return lambda vector: {name: own[self._positions] for name, own in evaluate(vector).items()}


def forecaster(
    parts: Parts, fitted: AutoregressionDesign, at: Coordinates, panel: Panel, pending: Bools
) -> Forecaster:
    """Of the outcomes, whether or not they would be seen."""
    labels = parts.parameterisation.space.labels
    is_by_wave = not {f"delta[{at.names[0]}]", f"sigma_eps[{at.names[0]}]"} <= set(labels)
    wave = panel.wave[pending]
    if is_by_wave and wave.max() >= at.n_waves:
        raise BayespanelError(
            "Later waves have no time effect or variance of their own. To forecast them, fit "
            "with time_effects=False and heteroskedastic=False."
        )
    if np.any(early := pending & (panel.wave < at.lags)):
        raise BayespanelError(
            f"{panel.name_rows(np.flatnonzero(early))} cannot be forecast: it is an initial wave."
        )
    units = panel.units[panel.unit_code[pending]]
    regressors = {name: own[pending] for name, own in _Columns(at.data, panel)({}).items()}
    for name, by_unit in _fitted_summaries(at.data).items():
        regressors[name] = by_unit[at.data.panel.units.get_indexer(units), 0]
    times = pd.Index(panel.sorted_column(panel.time)[pending])
    future = fitted.panel_of(Waves(units, times, wave), regressors)

    both = continued(fitted.panel, future, np.ones(future.n_rows, dtype=bool))
    scores = np.where(both.pending[:, None], np.nan, fitted.scores[both.entry])
    design = fitted.on(both.panel, pending=both.pending, scores=scores)
    return Forecaster(parts, design, both.pending, at.data.names)

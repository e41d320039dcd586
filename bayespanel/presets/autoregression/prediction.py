"""An autoregression's expectations and forecasts, under its full-information model."""

import numpy as np

from bayespanel._types import Bools, Floats
from bayespanel.data.panel import Panel
from bayespanel.exceptions import BayespanelError
from bayespanel.families.expectations import Spread, censored_expectations, event
from bayespanel.formula.new_data import Extended, NewData
from bayespanel.formula.terms import INTERCEPT
from bayespanel.formula.variables import Variables
from bayespanel.model.prediction import Changes, Expected, Surface
from bayespanel.presets.autoregression.data import WideData
from bayespanel.presets.autoregression.joint import JointModel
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

    def __init__(self, joint: JointModel, new: NewData | None) -> None:
        self._joint = joint
        at = joint.coordinates
        place = Extended.plain(at.data.panel) if new is None else new.with_history()
        panel = place.panel
        if np.any((panel.wave < 0) | (panel.wave >= at.n_waves)):
            raise BayespanelError(
                "New units need the model's own waves. For later ones, use bp.forecast()."
            )
        self._columns = _Columns(at.data, panel)
        self._plain = self._columns({})
        wide = {}
        for name, column in self._plain.items():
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
        for name, fitted in _fitted_summaries(at.data).items():
            kept = (unit >= 0) & ~np.isnan(fitted[unit, 0])
            by_unit[name][kept] = fitted[unit[kept]]
        self._features = joint.mean.features_from(wide | by_unit, panel.n_units)

    def inestimable(self, changes: Changes) -> Bools:
        # The model refuses a regressor that others take up.
        return np.zeros(self.rows.size, dtype=bool)

    def expected(self, changes: Changes) -> Expected:
        joint = self._joint
        at = self._joint.coordinates
        rows = self.grid_rows
        moved = {
            name: (own - self._plain[name])[rows] * self.main
            for name, own in self._columns(changes).items()
        }

        def evaluate(vector: Floats) -> dict[str, Floats]:
            slopes, root = joint.reduced_form(vector)
            params = dict(zip(joint.space.labels, vector, strict=True)) | joint.mean.held
            means = self._features @ slopes
            variances = np.sum(root**2, axis=1)
            found = {}
            for variable, name in enumerate(at.names):
                where = at.at(self.grid.wave[rows], variable)
                selects = name == at.data.indicator
                label = "selection[{1}]" if selects else "beta[{0}, {1}]"
                mean = means[self.grid.unit_code[rows], where]
                mean = mean + sum(
                    params.get(label.format(name, x), 0) * shift for x, shift in moved.items()
                )
                if selects:
                    found[event(name, 1)] = Spread(variances[where]).below(mean)
                else:
                    found |= censored_expectations(
                        name, mean, variances[where], (at.data.limits[variable], np.inf)
                    )
            return found

        return evaluate


class AutoregressionForecaster:
    """The unit effects and the hidden past are drawn given the data, and the recursion goes on."""

    def __init__(self, joint: JointModel, panel: Panel, pending: Bools) -> None:
        self._joint = joint
        at = joint.coordinates
        self._unit = at.rows.units.get_indexer(panel.units)[panel.unit_code[pending]]
        self._wave = panel.wave[pending]
        self._x = {k: v[pending] for k, v in _Columns(at.data, panel)({}).items()}
        follows = np.append(False, (np.diff(self._unit) == 0) & (np.diff(self._wave) == 1))
        covered = at.covered[self._unit, at.at(np.clip(self._wave - 1, 0, at.n_waves - 1), 0)]
        usable = (follows | (covered & (self._wave <= at.n_waves))) & (self._wave >= at.lags)
        if not (
            usable := usable & ~np.isnan([0 * self._wave, *self._x.values()]).any(axis=0)
        ).all():
            raise BayespanelError(
                f"{panel.name_rows(np.flatnonzero(pending)[~usable])} cannot be forecast. Give "
                "every wave since the unit's last, with all its regressors."
            )
        by_wave = {f"delta[{at.names[0]}]", f"sigma_eps[{at.names[0]}]"} - set(joint.space.labels)
        if by_wave and self._wave.max() >= at.n_waves:
            raise BayespanelError(
                "Later waves have no time effect or variance of their own. To forecast them, fit "
                "with time_effects=False and heteroskedastic=False."
            )
        units = at.units[self._unit]
        self._summaries = {name: own[units, 0] for name, own in _fitted_summaries(at.data).items()}

    def __call__(self, vector: Floats, rng: np.random.Generator) -> dict[str, Floats]:
        joint = self._joint
        at = self._joint.coordinates
        unit = self._unit
        wave = self._wave
        p = dict(zip(joint.space.labels, vector, strict=True))
        names = at.data.names
        p |= joint.mean.held
        past, effects, within = joint.draw_given_data(vector, rng)
        latent = np.zeros((len(past), max(int(wave.max()) + 1, at.n_waves), len(names)))
        latent[:, : at.n_waves] = past.reshape(len(past), at.n_waves, -1)[..., : len(names)]
        shocks = rng.standard_normal((wave.size, at.width)) @ within.T
        for now in np.unique(wave):
            own = wave == now
            for k, name in enumerate(names):
                key = at.label(now, k) if now < at.n_waves else name
                level, size = (
                    p.get(f"{b}[{name}]", p.get(f"{b}[{key}]")) for b in ("delta", "sigma_eps")
                )
                total = level + effects[unit[own], k] + size * shocks[own, k]
                for block, columns in ("beta", self._x), ("effect", self._summaries):
                    total += sum(
                        p.get(f"{block}[{name}, {x}]", 0) * v[own] for x, v in columns.items()
                    )
                for lag in range(1, at.lags + 1):
                    total += latent[unit[own], now - lag] @ [
                        p[f"ar{lag}[{name}, {y}]"] for y in names
                    ]
                latent[unit[own], now, k] = total
        found = {}
        for name, limit, drawn in zip(names, at.data.limits, latent[unit, wave].T, strict=True):
            found[f"E({name})"] = np.maximum(drawn, limit)
            found |= (
                {f"P({name} is uncensored)": 1.0 * (drawn > limit)} if np.isfinite(limit) else {}
            )
        return found

"""A unit's latent vector, and what the data show of each of its coordinates."""

import numpy as np

from bayespanel._types import Bools, Floats, Ints
from bayespanel.data.rows import RowChoice, Rows
from bayespanel.exceptions import BayespanelError
from bayespanel.parameters.prior_scales import latent_scale
from bayespanel.presets.autoregression.data import WideData


class Coordinates:
    """Wave after wave: the outcomes, then any selection utility. Arrays are (unit, coordinate).

    Attributes
    ----------
    lower, upper
        Equal for an exact value, and both infinite for one that is not seen.
    covered
        The coordinates of the waves that the model covers: those before a regressor is unknown.
    trends, spreads
        For starting values: each coordinate's mean less its variable's centre, and each variable's
        standard deviation around those means.
    """

    def __init__(self, data: WideData, lags: int, time_effects: bool) -> None:
        if data.truncated:
            raise BayespanelError(
                "A truncated panel does not say which rows it lacks, so it has no full-information "
                "model. Use fit_als(), or add those rows at the limit as censored ones."
            )
        self.data = data
        self.lags = lags
        panel = data.panel
        self.names = data.names + ([str(data.indicator)] if data.indicator else [])
        self.width = len(self.names)
        self.n_waves = len(data.times)
        regressors = np.concatenate(
            [data.predetermined, data.exogenous, data.selection_regressors], 2
        )
        known = np.logical_and.accumulate(~np.isnan(regressors).any(axis=2), axis=1)
        known &= known[:, lags - 1 : lags]

        lower = np.where(np.isnan(data.y) | (data.y <= data.limits), -np.inf, data.y)
        upper = np.where(np.isnan(data.y), np.inf, data.y)
        if data.indicator:
            lower = np.dstack([lower, np.where(data.selected == 1, 0.0, -np.inf)])
            upper = np.dstack([upper, np.where(data.selected == 0, 0.0, np.inf)])
        informative = (np.isfinite(lower) | np.isfinite(upper)).any(axis=2)
        choice = RowChoice(panel)
        cells = (panel.unit_code, panel.wave)
        choice.drop(~informative[cells], "missing outcomes")
        choice.drop(
            ~known[cells], "a regressor is unknown in this wave, an earlier or an initial one"
        )
        if not np.any(choice.kept & (panel.wave > lags)):
            raise BayespanelError(
                f"No unit has its regressors in the first {lags + 2} waves, which the likelihood "
                "needs. Fill them in, or leave the incomplete ones out."
            )
        self.left_out = choice.left_out
        self.rows = Rows(panel, choice.kept, np.zeros_like(choice.kept))
        self.units = units = self.rows.unit_codes
        self.covered: Bools = np.repeat(known[units], self.width, axis=1)
        self.lower: Floats = np.where(self.covered, lower[units].reshape(units.size, -1), -np.inf)
        self.upper: Floats = np.where(self.covered, upper[units].reshape(units.size, -1), np.inf)
        self.exact: Bools = self.lower == self.upper
        self.seen: Bools = np.isfinite(self.lower) | np.isfinite(self.upper)

        # Each variable's rough place and size; a selection utility has no scale of its own.
        values = data.y[units]
        self.centres = np.append(np.nanmean(values, axis=(0, 1)), [0.0] if data.indicator else [])
        self.scales = np.append(np.nanstd(values, axis=(0, 1)), [1.0] if data.indicator else [])
        for at in np.flatnonzero(np.isfinite(data.limits)):
            seen = values[:, :, at][~np.isnan(values[:, :, at])]
            found = latent_scale(np.where(seen <= data.limits[at], -np.inf, seen), seen, seen)
            self.centres[at] = found.centre
            self.scales[at] = found.size
        self.trends, self.spreads = np.zeros(self.n_waves * self.width), self.scales.copy()
        if time_effects:
            self._take_out_wave_means(values)

    def _take_out_wave_means(self, values: Floats) -> None:
        """A search that began from the pooled moments would take a trend for persistence."""
        deviations = np.ma.masked_invalid(values - np.nanmean(values, axis=(0, 1)))
        means = deviations.mean(axis=0).filled(0.0)
        count = values.shape[2]
        self.trends.reshape(self.n_waves, self.width)[:, :count] = means
        share = ((deviations - means).std(axis=(0, 1)) / deviations.std(axis=(0, 1))).filled(0.0)
        self.spreads[:count] *= np.where(share > 0, share, 1.0)

    def at(self, wave: int | Ints, variable: int) -> Ints:
        return np.asarray(wave) * self.width + variable

    def label(self, wave: int, variable: int) -> str:
        return f"{self.names[variable]}@{self.data.times[wave]}"

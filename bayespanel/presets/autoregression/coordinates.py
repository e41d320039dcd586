"""The units and waves that an autoregression's likelihood covers, and its variables' scales."""

import numpy as np

from bayespanel._types import Bools, Floats
from bayespanel.data.rows import RowChoice, Rows
from bayespanel.exceptions import BayespanelError
from bayespanel.parameters.prior_scales import latent_scale
from bayespanel.presets.autoregression.data import WideData


class Coordinates:
    """The variables are the outcomes, and then any selection utility.

    Attributes
    ----------
    rows, units
        The panel's rows that show something, and their units.
    covered
        By unit and wave: the waves before a regressor is unknown.
    trends, spreads
        For starting values: by wave and variable the mean less the variable's centre, and each
        variable's standard deviation around those means.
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

        informative = ~np.isnan(data.y).all(axis=2)
        if data.indicator:
            informative |= ~np.isnan(data.selected)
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
        self.covered: Bools = known[units]

        # Each variable's rough place and size; a selection utility has no scale of its own.
        values = data.y[units]
        self.centres = np.append(np.nanmean(values, axis=(0, 1)), [0.0] if data.indicator else [])
        self.scales = np.append(np.nanstd(values, axis=(0, 1)), [1.0] if data.indicator else [])
        for at in np.flatnonzero(np.isfinite(data.limits)):
            seen = values[:, :, at][~np.isnan(values[:, :, at])]
            found = latent_scale(np.where(seen <= data.limits[at], -np.inf, seen), seen, seen)
            self.centres[at] = found.centre
            self.scales[at] = found.size
        self.trends = np.zeros((self.n_waves, self.width))
        self.spreads = self.scales.copy()
        if time_effects:
            self._take_out_wave_means(values)

    def _take_out_wave_means(self, values: Floats) -> None:
        """A search that began from the pooled moments would take a trend for persistence."""
        deviations = np.ma.masked_invalid(values - np.nanmean(values, axis=(0, 1)))
        means = deviations.mean(axis=0).filled(0.0)
        count = values.shape[2]
        self.trends[:, :count] = means
        share = ((deviations - means).std(axis=(0, 1)) / deviations.std(axis=(0, 1))).filled(0.0)
        self.spreads[:count] *= np.where(share > 0, share, 1.0)

    def label(self, wave: int, variable: int) -> str:
        return f"{self.names[variable]}@{self.data.times[wave]}"

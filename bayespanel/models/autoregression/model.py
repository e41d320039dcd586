"""The public class."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayespanel._types import Floats
from bayespanel.classical.limited import TooThin
from bayespanel.components.index import LinearIndex
from bayespanel.components.initial import as_terms
from bayespanel.data.matrix import INTERCEPT
from bayespanel.data.panel import Panel, require_panel
from bayespanel.exceptions import BayespanelError, require_count, unknown_name, warn
from bayespanel.inference.estimates import Estimates, Record
from bayespanel.models.autoregression import als
from bayespanel.models.autoregression.data import Limits, Regressors, WideData
from bayespanel.models.autoregression.first_stage import choose_first_stage, regress_outcomes
from bayespanel.models.autoregression.projections import Chain
from bayespanel.models.autoregression.result import ALSEstimates

# With fewer units than this for each restriction, the optimal weights are too noisy to trust.
_UNITS_PER_RESTRICTION = 30


class CensoredVAR:
    """A vector autoregression in latent outcomes that are only partly seen.

        y*_it = delta_t + A_1 y*_i,t-1 + ... + A_p y*_i,t-p + B x_it + eta_i + v_it

    Parameters
    ----------
    outcomes
        The names of the columns in y.
    panel
        The data, in a few consecutive waves.
    lags
        The order p.
    lower
        A limit at which outcomes are censored: one for all, or a dict for some. An outcome that is
        missing wherever another is censored, as wages are at zero hours, is hidden by that rule.
    truncated
        Whether rows at or below the limit are absent from the data instead.
    selection
        In place of a limit, "s ~ z": the column that is 1 where the outcomes are seen, and any
        regressors that move it beside the past outcomes. Write "s ~ 1" for none.
    exogenous, predetermined
        Regressors, as "x1 + x2" or a list. The first are unrelated to all shocks; the second may
        respond to past ones.
    time_effects
        Whether each wave has its own intercept delta_t.
    """

    def __init__(
        self,
        outcomes: Sequence[str] | str,
        panel: Panel,
        lags: int = 1,
        lower: Limits = None,
        *,
        truncated: bool = False,
        selection: str | None = None,
        exogenous: Regressors = "",
        predetermined: Regressors = "",
        time_effects: bool = True,
    ) -> None:
        require_panel(panel)
        require_count("lags", lags)
        self.outcomes = [outcomes] if isinstance(outcomes, str) else list(outcomes)
        if not self.outcomes or len(set(self.outcomes)) < len(self.outcomes):
            raise BayespanelError(f"outcomes must name one or more columns once, not {outcomes!r}.")
        self.panel, self.lags, self.time_effects = panel, int(lags), bool(time_effects)
        self._settings: dict[str, Any] = {
            "lower": lower,
            "truncated": truncated,
            "selection": selection,
            "exogenous": as_terms("exogenous", exogenous),
            "predetermined": as_terms("predetermined", predetermined),
        }
        self._data = WideData(self.outcomes, panel, **self._settings)
        if len(self._data.times) < lags + 2:
            raise BayespanelError(
                f"With unit effects, {lags} lag{'s' * (lags > 1)} cannot be identified from "
                f"{len(self._data.times)} waves: it takes {lags + 2}. Use fewer lags, or add waves."
            )

    @property
    def labels(self) -> list[str]:
        """The coefficients' labels, such as `ar1[hours, lwage]`: equation, then regressor."""
        return self._labels(self._data.predetermined_names + self._data.exogenous_names)

    def __repr__(self) -> str:
        return "\n".join(self._describe())

    def subsamples(self, window: int | None = None) -> pd.DataFrame:
        """For each wave, the units whose earlier outcomes were all seen, and how many then are not.

        With `window`, only that many earlier waves count.
        """
        moments = als.Moments(self.lags, self.time_effects, "differences", 0, window)
        data, rows = self._data, []
        for wave in range(1, len(data.times)):
            units = Chain(data, "ols", moments.origin(wave)).subsample(wave)
            selected = data.selected[units, wave]
            rows.append((units.sum(), np.sum(selected == 0), np.isnan(selected).sum()))
        table = pd.DataFrame(rows, data.times[1:], ["units", "unseen", "missing"])
        return table.assign(share_unseen=table["unseen"] / (table["units"] - table["missing"]))

    def fit_als(
        self,
        first_stage: str | None = None,
        *,
        transform: str | None = None,
        weighting: str = "optimal",
        backdate: int = 0,
        window: int | None = None,
    ) -> ALSEstimates:
        """Arellano, Bover and Labeaga's asymptotic least squares.

        Parameters
        ----------
        first_stage
            How each wave is regressed on an uncensored past: "tobit", "scls" (Powell), "heckman",
            "truncated", or "ols", which makes no correction. The default suits the model.
        transform
            What removes the unit effect: forward "orthogonal" deviations, or first "differences",
            which are the default only with `window`.
        weighting
            "optimal", or "one_step" for least squares on the predicted differences.
        backdate
            By how many waves to backdate the instruments. 1 allows for measurement error that is
            not serially correlated.
        window
            Condition on only this many earlier waves, which keeps more units.
        """
        if weighting not in ("optimal", "one_step"):
            raise unknown_name("weighting", weighting, ["optimal", "one_step"])
        data, stage = self._data, choose_first_stage(self._data, first_stage)
        transform = transform or ("orthogonal" if window is None else "differences")
        moments = als.Moments(self.lags, self.time_effects, transform, backdate, window)
        names = [f"lag({name}, {lag + 1})" for lag in range(self.lags) for name in self.outcomes]
        names += data.predetermined_names + data.exogenous_names
        found = als.solve(data, stage, moments, names, weighting == "optimal")

        sizes, count, notes = self.subsamples(window)["units"], found.df + len(names), []
        if weighting == "optimal" and found.df and sizes.min() < _UNITS_PER_RESTRICTION * count:
            notes.append(
                f"The smallest subsample has {sizes.min():,} units for {count} restrictions, so "
                "the optimal standard errors are likely to be too small, and the test too quick "
                'to reject. Compare with weighting="one_step", or use window=.'
            )
        if stage == "heckman" and not data.selection_names:
            notes.append("No regressor moves the selection alone, so only normality identifies it.")
        for note in notes:
            warn(note)
        settings = f"first stage {stage}, {transform}, {weighting.replace('_', '-')} weights"
        settings += f", backdated by {backdate}" * bool(backdate) + f", window {window}" * bool(
            window
        )
        facts = [
            f"Settings: {settings}",
            f"Units with a seen past: {sizes.max():,} to {sizes.min():,} per wave",
        ]
        details = {"statistics": found.statistics, "df": found.df, "first_stage": stage}
        details |= {"backdate": backdate, "window": window}
        record = Record("ALS", facts, found.n_units, int(sizes.sum()), True, {}, notes, details)
        params = pd.Series(found.slopes.ravel(), self.labels)
        return ALSEstimates(self, params, _root(found.influence), record)

    def fit_levels(
        self, first_stage: str | None = None, *, covariates: Regressors = ""
    ) -> Estimates:
        """The pooled equations without unit effects, on the waves whose whole past is seen.

        Their lags take up all persistence, so they are for comparison. `covariates` are added to
        the regressors, and may be constant over time. Standard errors are robust by unit.
        """
        data, stage = self._data, choose_first_stage(self._data, first_stage)
        extra_names, extra = data.regressors(as_terms("covariates", covariates))
        names = data.predetermined_names + data.exogenous_names + extra_names
        current = np.concatenate([data.predetermined, data.exogenous, extra], axis=2)
        usable = np.logical_and.accumulate(data.exact, axis=1)[:, :-1]
        usable &= ~np.isnan(current).any(axis=2)[:, 1:] & ~np.isnan(data.selected[:, 1:])
        usable[:, : self.lags - 1] = False
        unit, wave = np.nonzero(np.pad(usable, ((0, 0), (1, 0))))
        dummies = wave[:, None] == np.unique(wave)[1 : None if self.time_effects else 0]
        lagged = [data.y[unit, wave - lag] for lag in range(1, self.lags + 1)]
        x = np.column_stack([np.ones(unit.size), dummies, *lagged, current[unit, wave]])
        first = 1 + dummies.shape[1]
        columns = [INTERCEPT, *[""] * (x.shape[1] - len(names) - 1), *names]
        try:
            if not unit.size:
                raise TooThin("no unit has a seen past")
            index = LinearIndex("beta", "levels equations", columns, x)
            if not np.isin(np.arange(x.shape[1] - len(names)), index.kept).all():
                raise TooThin("the lags are collinear")
            given = (
                data.y[unit, wave],
                data.selected[unit, wave],
                data.selection_regressors[unit, wave],
            )
            fits = regress_outcomes(data, stage, index.matrix, *given)
        except TooThin as error:
            raise BayespanelError(
                f"The pooled sample is too thin: {error}. Use fewer lags or regressors."
            ) from None

        labels = self._labels([name for name in index.names[first:] if name])
        influence = (
            pd.DataFrame(np.hstack([fit.influence[:, first:] for fit in fits])).groupby(unit).sum()
        )
        params = pd.Series(np.concatenate([fit.coefficients[first:] for fit in fits]), labels)
        facts = [f"Settings: {stage}, no unit effects, {unit.size:,} rows with a seen past"]
        record = Record("levels", facts, len(influence), unit.size, True, {}, [])
        return Estimates(self, params, _root(influence.to_numpy()), record)

    def _labels(self, regressors: list[str]) -> list[str]:
        terms = [(f"ar{lag + 1}", name) for lag in range(self.lags) for name in self.outcomes]
        terms += [("beta", name) for name in regressors]
        return [f"{block}[{outcome}, {name}]" for outcome in self.outcomes for block, name in terms]

    def _has_data_of(self, other: "CensoredVAR") -> bool:
        return np.array_equal(self._data.y, other._data.y, equal_nan=True)

    def _describe(self) -> list[str]:
        terms = [
            f"{kind} {self._settings[kind]}"
            for kind in ("exogenous", "predetermined")
            if self._settings[kind]
        ]
        terms += ["time effects"] * self.time_effects
        return [
            f"Model: autoregression of order {self.lags}" + "".join(f"; {t}" for t in terms),
            *self._data.describe(),
        ]

    def _specification(self) -> tuple[dict[str, Any], set[str]]:
        own = {"outcomes": self.outcomes, "lags": self.lags, "time_effects": self.time_effects}
        return own | self._settings, self._data.columns


def _root(influence: Floats) -> Floats:
    """A square root of the influences' outer product."""
    return np.linalg.qr(influence, mode="r").T

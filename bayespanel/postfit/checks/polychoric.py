"""The latent correlations between waves, as a predictive check."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayespanel._types import Bools, Floats
from bayespanel.classical.margins import Margin
from bayespanel.classical.polychoric import unrestricted
from bayespanel.data.rows import Rows
from bayespanel.data.sample import Sample
from bayespanel.display.style import literal, new_figure
from bayespanel.exceptions import BayespanelError
from bayespanel.families.threshold import Thresholds
from bayespanel.formula.collinearity import redundant_columns
from bayespanel.formula.matrix import TermMatrix
from bayespanel.formula.terms import INTERCEPT
from bayespanel.formula.variables import Variables
from bayespanel.model.base import PanelModel
from bayespanel.postfit.checks.statistics import Statistic

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_MARGINS = 40
_NO_ESTIMATE = "Some replications have no estimate."


class Polychoric(Statistic):
    """Each wave has its own regression on the regressors that are not lags."""

    title = "Latent correlations between waves, given the regressors"
    axis_labels = ("Waves", "Correlation")
    _unweighted = (
        "This check cannot use the fit's weights, so it may reject a model that holds in the "
        'population. Use "correlation_by_lag", which can.'
    )

    def __init__(self, model: PanelModel, among: Bools, covariates: str | None = None) -> None:
        self._observations = [
            each
            for each in model.observations()
            if isinstance(each, Thresholds) and each.has_pooled_regression
        ]
        if len(self._observations) < len(model.observations()):
            raise BayespanelError(
                'This check needs outcomes with common cuts or limits. Use "correlation_by_lag".'
            )
        variables = Variables(model.grid)
        terms = model.covariates(covariates)
        self._rows = rows = Rows(model.grid, among & variables.all_known(terms))
        rows.require_waves("This check")
        several = len(self._observations) > 1
        self._names = [
            f"{o.name}@{t}" if several else t for t in rows.times for o in self._observations
        ]
        if not 2 <= len(self._names) <= _MOST_MARGINS:
            raise BayespanelError(
                f"This check takes 2 to {_MOST_MARGINS} waves times outcomes, not "
                f'{len(self._names):,}. Use "correlation_by_lag".'
            )
        self._matrix = TermMatrix(terms, variables, rows.index)
        self._pairs = np.tril_indices(len(self._names), -1)
        sides = [np.array(self._names)[side] for side in self._pairs]
        self.index = pd.MultiIndex.from_arrays(sides, names=["later", "earlier"])
        # What stops the data's own regressions is worth an error; in a replication it is not.
        try:
            self._correlations(model.observed)
        except BayespanelError as error:
            raise BayespanelError(f"{error} This check's regressors are covariates=.") from None

    def __call__(self, sample: Sample) -> Floats:
        try:
            return self._correlations(sample)
        except BayespanelError as error:
            if not any(own.startswith(_NO_ESTIMATE) for own in self.remarks):
                self.remarks = [*self.remarks, f"{_NO_ESTIMATE} {error}"]
            return np.full(len(self.index), np.nan)

    def _correlations(self, sample: Sample) -> Floats:
        rows = self._rows
        margins = []
        places = []
        scores = sample.score.reshape(len(sample.score), -1)[rows.index]
        for at, name in enumerate(self._names):
            wave, outcome = divmod(at, len(self._observations))
            used = (rows.wave == wave) & ~np.isnan(score := scores[:, outcome])
            if np.unique(score[used]).size < 2:
                continue
            matrix = self._matrix.values[used]
            names = self._matrix.names
            redundant = redundant_columns(matrix, names)
            kept = sorted(
                set(range(len(names))) - set(redundant), key=lambda k: names[k] != INTERCEPT
            )
            given = rows.unit[used], matrix[:, kept], [names[k] for k in kept], score[used]
            rule = self._observations[outcome].at(rows.index[used])
            margins.append(Margin.of(name, rule, *given, seen_levels=True))
            places.append(at)
        table = np.full((len(self._names),) * 2, np.nan)
        if margins:
            stages = unrestricted(margins, len(rows.units), with_influence=False)
            for (later, earlier), value in zip(stages.pairs, stages.correlations, strict=True):
                table[places[later], places[earlier]] = value
        return table[self._pairs]

    def plot(self, observed: pd.Series, tables: dict[str, pd.DataFrame], level: str) -> "Figure":
        panels = {"Observed": observed} | {
            f"{n}: replicated mean": t["mean"] for n, t in tables.items()
        }
        count = len(self._names)
        side = min(2.2 + 0.3 * len(self._names), 8)
        figure, all_axes = new_figure(0.8 + side * len(panels), side + 0.7, 1, len(panels))
        for axes, (title, values), own in zip(
            all_axes, panels.items(), [None, *tables.values()], strict=True
        ):
            table = np.full((count, count), np.nan)
            table[self._pairs] = values
            image = axes.imshow(table[1:, :-1], cmap="RdBu_r", vmin=-1, vmax=1)
            outside = (
                np.zeros(len(values))
                if own is None
                else (observed < own["lower"]) | (observed > own["upper"])
            )
            for later, earlier, value, flagged in zip(*self._pairs, values, outside, strict=True):
                if count <= 16 and not np.isnan(value):
                    style = {"color": "white" if abs(value) > 0.6 else "black", "fontsize": 7}
                    axes.text(
                        earlier,
                        later - 1,
                        f"{value:.2f}*" if flagged else f"{value:.2f}",
                        ha="center",
                        va="center",
                        **style,
                    )
            axes.set_xticks(range(count - 1), map(literal, self._names[:-1]), rotation=90)
            axes.set_yticks(range(count - 1), map(literal, self._names[1:]))
            axes.set_title(literal(title), fontsize=10)
        figure.colorbar(image, ax=all_axes, shrink=0.7, label="Correlation")
        figure.suptitle(self.title)
        figure.supxlabel(f"* The observed value is outside the replications' {level}", fontsize=9)
        return figure

"""The latent state of each unit over time, given the data."""

import itertools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayespanel._types import Floats, Seed
from bayespanel.analysis.sources import parameter_draws
from bayespanel.analysis.style import literal, new_figure, series_styles
from bayespanel.components import smoothing
from bayespanel.console import printable
from bayespanel.exceptions import BayespanelError, listing
from bayespanel.inference.result import Result
from bayespanel.inference.tabular import Tabular
from bayespanel.inference.text import format_table
from bayespanel.inference.without_data import lacks_data, needs_data
from bayespanel.models.threshold.model import ThresholdModel
from bayespanel.ops.compiling import interpreted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 6


class States(Tabular):
    """The states of some units, averaged over draws of the parameters."""

    def __init__(
        self, model: ThresholdModel, vectors: Floats, units: Sequence[Hashable] | None
    ) -> None:
        rows, panel = model._rows, model.panel
        self._model, self._vectors = model, vectors
        wanted = rows.units if units is None else pd.Index(list(units))
        if not len(wanted) or not wanted.isin(rows.units).all():
            absent = listing(wanted[~wanted.isin(rows.units)]) or "an empty list"
            raise BayespanelError(
                f"The model has no rows for {absent}. Pass units that it explains."
            )
        chosen = rows.units.isin(wanted)
        self._units, self._positions = wanted.unique(), np.flatnonzero(chosen[rows.unit])
        self._starts = np.append(0, np.cumsum(np.diff(rows.starts)[chosen]))
        keys = panel._rows[[panel.unit, panel.time]].iloc[rows.index[self._positions]]
        self._index = pd.MultiIndex.from_frame(keys)

    @cached_property
    def table(self) -> pd.DataFrame:
        """By unit and time, the mean and standard deviation of the state.

        `filtered` uses the unit's rows up to that one, and `smoothed` all of them.
        """
        vectors, counts = np.unique(self._vectors, axis=0, return_counts=True)
        sums = np.zeros((4, self._positions.size))
        for count, (sigma, row_data) in zip(counts, self._row_data(vectors), strict=True):
            moments = smoothing.moments(row_data, self._starts, self._model._errors.family.logistic)
            sums += count * moments * sigma ** np.array([[1], [2], [1], [2]])
        means, squares = sums[::2] / counts.sum(), sums[1::2] / counts.sum()
        spreads = np.sqrt(squares - means**2)
        columns = {"filtered": means[0], "filtered_sd": spreads[0]}
        return pd.DataFrame(
            columns | {"smoothed": means[1], "smoothed_sd": spreads[1]}, self._index
        )

    def paths(self, *, random_seed: Seed = None) -> pd.DataFrame:
        """Whole paths from the posterior: a column for each draw of the parameters."""
        rng, logistic = np.random.default_rng(random_seed), self._model._errors.family.logistic
        drawn = [
            sigma * smoothing.draw(row_data, self._starts, logistic, rng)[0]
            for sigma, row_data in self._row_data(self._vectors)
        ]
        return pd.DataFrame(np.transpose(drawn), self._index).rename_axis(columns="draw")

    def _row_data(self, vectors: Floats) -> Iterator[tuple[float, list[Floats]]]:
        vector = pt.dvector("parameters")
        values = self._model._space.split(vector)
        evaluate = interpreted(
            [vector], [values["sigma_state"], *self._model._integrator.state_inputs(values)]
        )
        for each in vectors:
            sigma, *row_data = evaluate(each)
            yield float(sigma), [values[self._positions] for values in row_data]

    def _table_title(self) -> str:
        return "Latent states"

    def __repr__(self) -> str:
        return printable(format_table(self.table) if len(self._index) <= 60 else repr(self.table))

    def plot(self, units: Sequence[Hashable] | None = None) -> "Figure":
        """Trajectories with the observed outcomes, for these units or else the first six."""
        model = self._model
        own = States(
            model, self._vectors, list(self._units[:_MOST_PANELS]) if units is None else units
        )
        (outcome,) = model._design.outcomes
        assert outcome.observation
        table = own.table.assign(
            outcome=outcome.observation.decode(outcome.own[own._positions]).array
        )
        columns = min(len(own._units), 3)
        lines = -(-len(own._units) // columns)
        figure, panels = new_figure(
            max(3.4 * columns, 6), 0.6 + 2.6 * lines, lines, columns, sharey=True
        )
        smoothed, filtered = itertools.islice(series_styles(), 2)
        for axes, unit in zip(panels, own._units, strict=False):
            rows = table.loc[unit]
            times = (
                rows.index.to_timestamp() if isinstance(rows.index, pd.PeriodIndex) else rows.index
            )
            band = (
                rows["smoothed"] - 2 * rows["smoothed_sd"],
                rows["smoothed"] + 2 * rows["smoothed_sd"],
            )
            axes.fill_between(times, *band, color=smoothed["color"], alpha=0.15, linewidth=0)
            axes.plot(times, rows["smoothed"], label="Smoothed, with 2 sd", **smoothed)
            axes.plot(times, rows["filtered"], ls="--", label="Filtered", **filtered)
            top = axes.secondary_xaxis("top")
            labels = [literal(level) for level in rows["outcome"]]
            slant = 45 * (len(labels) * max(map(len, labels)) > 36)
            top.set_ticks(axes.convert_xunits(times), labels, fontsize=8, rotation=slant)
            axes.set_title(literal(f"{model.panel.unit} {unit}: {outcome.name}"), fontsize=10)
        for axes in panels[len(own._units) :]:
            axes.set_visible(False)
        panels[0].legend(frameon=False, fontsize=8)
        figure.supxlabel(literal(model.panel.time))
        figure.supylabel("Latent state")
        return figure


def states(
    source: Result | ThresholdModel,
    params: Mapping[str, float] | None = None,
    *,
    units: Sequence[Hashable] | None = None,
    draws: int = 100,
    random_seed: Seed = None,
) -> States:
    """The latent state in a model with errors="state" or "re+state", on the utility's scale.

    Parameters
    ----------
    source, params
        A result; or a model, with values for its parameters.
    units
        The labels of the units wanted. By default all.
    draws
        How many draws of a posterior to average over, and how many paths `paths()` gives.
    """
    model = source.model if isinstance(source, Result) else source
    if lacks_data(source):
        raise needs_data()
    if not isinstance(model, ThresholdModel) or not model._integrator.by_filter:
        raise BayespanelError(
            'States need an outcome in categories, with errors="state" or "re+state" and no '
            "latent lag."
        )
    vectors = parameter_draws(source, params, draws, np.random.default_rng(random_seed))
    return States(model, vectors, units)

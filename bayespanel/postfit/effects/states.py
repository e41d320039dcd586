"""The latent state of each unit over time, given the data."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayespanel._types import Floats, Seed
from bayespanel.console import printable
from bayespanel.display.style import literal, new_figure, series_styles
from bayespanel.display.tabular import Tabular
from bayespanel.display.text import format_table
from bayespanel.exceptions import BayespanelError, listing
from bayespanel.inference.results.result import Result
from bayespanel.integrate.smoothing import StateMoments
from bayespanel.model.base import PanelModel
from bayespanel.ops.compiling import interpreted
from bayespanel.postfit.sources import panel_model_of, parameter_draws

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 6


class States(Tabular):
    """The states of some units, averaged over draws of the parameters.

    Examples
    --------
    >>> drifting = bp.Model("union ~ married", panel, "logit", "state").fit_ml()
    >>> bp.states(drifting, units=[13], draws=3).paths(random_seed=1).shape
    (8, 3)
    """

    def __init__(
        self, model: PanelModel, vectors: Floats, units: Sequence[Hashable] | None
    ) -> None:
        rows = model.rows
        panel = model.panel
        self._model = model
        self._vectors = vectors
        wanted = rows.units if units is None else pd.Index(list(units))
        if not len(wanted) or not wanted.isin(rows.units).all():
            absent = listing(wanted[~wanted.isin(rows.units)]) or "an empty list"
            raise BayespanelError(
                f"The model has no rows for {absent}. Pass units that it explains."
            )
        chosen = rows.units.isin(wanted)
        self._units = wanted.unique()
        self._positions = np.flatnonzero(chosen[rows.unit])
        vector = pt.dvector("parameters")
        values = model.space.split(vector)
        self._smoother = model.state_integrator().smoother(values, self._positions)
        self._evaluate = interpreted([vector], [values["sigma_state"], *self._smoother.inputs])
        keys = panel.sorted_data[[panel.unit, panel.time]].iloc[rows.index[self._positions]]
        self._index = pd.MultiIndex.from_frame(keys)

    @cached_property
    def table(self) -> pd.DataFrame:
        """By unit and time, the mean and standard deviation of the state.

        `filtered` uses the unit's rows up to that one, and `smoothed` all of them.
        """
        vectors, counts = np.unique(self._vectors, axis=0, return_counts=True)
        averages = np.zeros((4, self._positions.size))
        for share, vector in zip(counts / counts.sum(), vectors, strict=True):
            sigma, *inputs = self._evaluate(vector)
            powers = sigma ** np.array([[1], [2], [1], [2]])
            averages += share * powers * np.array(self._smoother.moments(*inputs))
        moments = StateMoments(*averages)
        columns = {
            "filtered": moments.filtered,
            "filtered_sd": np.sqrt(moments.filtered_square - moments.filtered**2),
            "smoothed": moments.smoothed,
            "smoothed_sd": np.sqrt(moments.smoothed_square - moments.smoothed**2),
        }
        return pd.DataFrame(columns, self._index)

    def paths(self, *, random_seed: Seed = None) -> pd.DataFrame:
        """Whole paths from the posterior: a column for each draw of the parameters.

        Parameters
        ----------
        random_seed
            A number or a NumPy generator, for the same draws each time.

        Returns
        -------
        DataFrame
            A row for each unit and time.
        """
        rng = np.random.default_rng(random_seed)
        drawn = []
        for vector in self._vectors:
            sigma, *inputs = self._evaluate(vector)
            drawn.append(sigma * self._smoother.draw(rng, *inputs).state)
        return pd.DataFrame(np.transpose(drawn), self._index).rename_axis(columns="draw")

    def _table_title(self) -> str:
        return "Latent states"

    def __repr__(self) -> str:
        return printable(format_table(self.table) if len(self._index) <= 60 else repr(self.table))

    def plot(self, units: Sequence[Hashable] | None = None) -> "Figure":
        """Trajectories with the observed outcomes, for these units or else the first six.

        Parameters
        ----------
        units
            The labels of the units to show.

        Returns
        -------
        Figure
            Matplotlib's, to show, change or save.
        """
        model = self._model
        own = States(
            model, self._vectors, list(self._units[:_MOST_PANELS]) if units is None else units
        )
        outcome = model.observations()[0]
        scores = model.observed.table()[model.rows.index[own._positions], 0]
        table = own.table.assign(outcome=outcome.decode(scores).array)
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
            labels = [literal(_brief(value)) for value in rows["outcome"]]
            slant = 45 * (len(labels) * max(map(len, labels)) > 36)
            top.set_ticks(axes.convert_xunits(times), labels, fontsize=8, rotation=slant)
            axes.set_title(literal(f"{model.panel.unit} {unit}: {outcome.name}"), fontsize=10)
        for axes in panels[len(own._units) :]:
            axes.set_visible(False)
        panels[0].legend(frameon=False, fontsize=8)
        figure.supxlabel(literal(model.panel.time))
        figure.supylabel("Latent state")
        return figure


def _brief(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def states(
    source: Result | PanelModel,
    params: Mapping[str, float] | None = None,
    *,
    units: Sequence[Hashable] | None = None,
    draws: int = 100,
    random_seed: Seed = None,
) -> States:
    """The latent state in a model with errors="state" or "re+state", on the index's scale.

    Parameters
    ----------
    source, params
        A result; or a model, with values for its parameters.
    units
        The labels of the units wanted. By default all.
    draws
        How many draws of a posterior to average over, and how many paths `paths()` gives.
    random_seed
        A number or a NumPy generator, for the same draws each time.

    Returns
    -------
    States
        Their means and standard deviations, draws of whole paths, and a plot.

    Examples
    --------
    >>> drifting = bp.Model("union ~ married", panel, "logit", "state").fit_ml()
    >>> bp.states(drifting, units=[13]).table.shape
    (8, 4)
    """
    model = panel_model_of(source, 'States need a model with errors="state", or a result of one.')
    model.state_integrator()
    vectors = parameter_draws(source, params, draws, np.random.default_rng(random_seed))
    return States(model, vectors, units)

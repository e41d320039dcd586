"""Each unit's own intercept and slopes, each group's effect, and each unit's mass point."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayespanel._types import Seed
from bayespanel.console import printable
from bayespanel.data.size import require_room
from bayespanel.display.style import literal, new_figure, series_styles
from bayespanel.display.tabular import Report
from bayespanel.exceptions import BayespanelError, require_count
from bayespanel.inference.results.posterior import Posterior
from bayespanel.inference.results.result import Result, tails
from bayespanel.model.base import PanelModel
from bayespanel.model.engine import EngineModel
from bayespanel.model.unit_effects import POINT, DrawnEffects, EffectDrawer
from bayespanel.postfit.sources import panel_model_of, parameter_draws

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PRINTED = 60
_MOST_LABELLED = 30


class UnitEffects(Report):
    """The effects given the data, as departures from their means.

    Attributes
    ----------
    table
        By effect and unit or group: the `mean`, the `sd`, and the interval's `lower` and `upper`.
    draws
        With the same rows, and a column for each draw.
    probabilities
        With mass points: by unit and point, the probability that the unit is there. Otherwise None.

    Examples
    --------
    >>> list(bp.unit_effects(fit, draws=20, random_seed=1).table.columns)
    ['mean', 'sd', 'lower', 'upper']
    """

    def __init__(self, drawn: list[DrawnEffects], level: float, notes: list[str]) -> None:
        keys = pd.concat(drawn[0].effects, names=["effect", "of"]).index
        values = np.column_stack([np.concatenate(list(each.effects.values())) for each in drawn])
        self.draws = pd.DataFrame(values, keys).rename_axis(columns="draw")
        self.probabilities: pd.DataFrame | None = None
        if drawn[0].at_points is not None:
            shares = np.mean([each.at_points for each in drawn], axis=0)
            points = pd.RangeIndex(1, shares.shape[1] + 1, name="point")
            self.probabilities = pd.DataFrame(shares, drawn[0].effects[POINT].index, points)
        lower, upper = np.quantile(values, tails(level), axis=1)
        columns = {"mean": values.mean(axis=1), "sd": values.std(axis=1, ddof=1)}
        table = pd.DataFrame(columns | {"lower": lower, "upper": upper}, keys)
        super().__init__("Effects given the data", table, notes)

    def __repr__(self) -> str:
        if len(self.table) <= _MOST_PRINTED:
            return super().__repr__()
        return printable("\n".join([repr(self.table.round(4)), *self.notes]))

    def plot(self) -> "Figure":
        """For each effect, the units' means in increasing order, with their intervals.

        Returns
        -------
        Figure
            Matplotlib's, to show, change or save.
        """
        names = self.table.index.unique("effect")
        figure, panels = new_figure(7, 0.6 + 2.4 * len(names), len(names))
        for axes, name, style in zip(panels, names, series_styles(), strict=False):
            rows = self.table.loc[name].sort_values("mean")
            ranks = np.arange(1, len(rows) + 1)
            is_few = len(rows) <= _MOST_LABELLED
            opacity = 0.8 if is_few else 0.25
            axes.vlines(ranks, rows["lower"], rows["upper"], color=style["color"], alpha=opacity)
            axes.plot(ranks, rows["mean"], "o", color=style["color"], markersize=4 if is_few else 1)
            axes.axhline(0, color="grey", linewidth=0.8)
            axes.set_ylabel(literal(name))
            if is_few:
                axes.set_xticks(ranks, map(literal, rows.index), rotation=90, fontsize=8)
        figure.supxlabel("In order of the mean")
        return figure


def unit_effects(
    source: Result | PanelModel,
    params: Mapping[str, float] | None = None,
    *,
    draws: int = 200,
    level: float = 0.95,
    random_seed: Seed = None,
) -> UnitEffects:
    """Each unit's intercept and random slopes, each group's effect, and the mass points.

    They are drawn given the data. Add a coefficient to a unit's slope for its whole slope.

    Parameters
    ----------
    source, params
        A result; or a model, with values for its parameters.
    draws
        How many to take. For a posterior, each is at another draw of the parameters.
    level
        The probability of the intervals.
    random_seed
        A number or a NumPy generator, for the same draws each time.

    Returns
    -------
    UnitEffects
        Their means and intervals, their draws, and a plot.

    Examples
    --------
    >>> classes = bp.Model("union ~ married", panel, errors="mass(2)").fit_ml()
    >>> bp.unit_effects(classes, draws=20, random_seed=1).probabilities.shape
    (545, 2)
    """
    require_count("draws", draws, least=2)
    tails(level)
    model = panel_model_of(source, "Unit effects need a bp.Model, or a result of one.")
    if not isinstance(model, EngineModel):
        raise BayespanelError("Unit effects need a bp.Model, or a result of one.")
    drawer = EffectDrawer(model.parts)
    count = 4 * draws * model.n_units * (1 + model.parts.errors.n_effects)
    require_room(count, "The effects' draws", "Take fewer draws.")
    rng = np.random.default_rng(random_seed)
    notes = [f"From {draws:,} draws, so a mean is off by about {draws**-0.5:.2f} of its sd."]
    if isinstance(source, Result) and not isinstance(source, Posterior) and params is None:
        params = source.params.to_dict()
        vectors = source.params.to_numpy()[None].repeat(draws, axis=0)
    else:
        vectors = parameter_draws(source, params, draws, rng)
    if params is not None:
        notes.append("The parameters are taken as known. A posterior includes their uncertainty.")
    drawn = []
    for vector, repeats in zip(*np.unique(vectors, axis=0, return_counts=True), strict=True):
        drawn += drawer.at(vector, repeats, rng)
    return UnitEffects([drawn[at] for at in rng.permutation(draws)], level, notes)

"""The result of varying the assumed strength of selection, and its plot."""

import math
import textwrap
from typing import TYPE_CHECKING

import pandas as pd
from scipy import special

from bayespanel.display.style import literal, new_figure, series_styles
from bayespanel.display.tabular import Report
from bayespanel.inference.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

NOT_CONVERGED = "not converged"
FAILED = "failed"


class SelectionSensitivity(Report):
    """Estimates under each assumed correlation of selection.

    Attributes
    ----------
    table
        By quantity and held value: `estimate`, `std_error`, `lower` and `upper`; the refit's
        `loglik`; for ML without sampling weights, the `pvalue` of the likelihood-ratio test of
        that value; and a `status`, which is empty, "estimate", "not converged" or "failed".
    free
        The first four columns for the fit that estimates the correlation.
    fits
        Each value's refit, or None if it failed.
    notes
        What was held, and anything that the refits warned of.

    Examples
    --------
    >>> hidden = bp.Panel(df.assign(lwage=df["lwage"].where(df["union"] == 1)), "nr", "year")
    >>> selection = bp.SelectionModel("lwage ~ educ", "union ~ married", hidden, errors="iid")
    >>> list(bp.selection_sensitivity(selection, values=[0, 0.5]).fits)
    [0.0, 0.5]
    """

    def __init__(
        self,
        table: pd.DataFrame,
        notes: list[str],
        *,
        free: pd.DataFrame,
        free_fit: Fit,
        fits: dict[float, Fit | None],
        held: list[str],
        level: float,
    ) -> None:
        super().__init__("Sensitivity to the assumed selection", table, notes)
        self.free = free
        self.fits = fits
        self._estimates = free_fit.params[held]
        self._peak = free_fit.loglik
        self._level = level

    def _table_shown(self) -> pd.DataFrame:
        return self.table.rename(index=lambda value: f"{value:.4g}", level=1)

    def plot(self) -> "Figure":
        """A panel for each quantity against the held value, and one for the log-likelihood.

        Returns
        -------
        Figure
            Matplotlib's, to show, change or save.
        """
        count = len(self.free) + 1
        n_columns = 2 if count in (2, 4) else 3
        n_rows = math.ceil(count / n_columns)
        figure, panels = new_figure(3.4 * n_columns, 0.9 + 2.5 * n_rows, n_rows, n_columns)
        for axes, quantity in zip(panels, self.free.index, strict=False):
            self._plot_quantity(axes, quantity)
        self._plot_loglik(panels[count - 1])
        for axes in panels[:count]:
            axes.sharex(panels[0])
            axes.set_xlabel(literal(textwrap.fill(str(self.table.index.names[1]), 40)))
        for axes in panels[count:]:
            axes.remove()

        entries: dict[str, Artist] = {}
        for axes in panels[:count]:
            handles, names = axes.get_legend_handles_labels()
            entries |= dict(zip(names, handles, strict=True))
        figure.legend(
            list(entries.values()),
            list(entries),
            loc="outside lower center",
            ncols=n_columns,
            frameon=False,
        )
        return figure

    def _plot_quantity(self, axes: "Axes", quantity: str) -> None:
        rows = self.table.xs(quantity)
        sound = self._plot_curve(axes, rows, "estimate")
        axes.fill_between(
            rows.index,
            sound["lower"],
            sound["upper"],
            color=next(series_styles())["color"],
            alpha=0.18,
            linewidth=0,
            label=f"{100 * self._level:g}% interval, given the value",
        )
        free = self.free.loc[quantity]
        self._mark_estimate(axes, free["estimate"])
        axes.vlines(self._estimates, free["lower"], free["upper"], color="black", linewidth=1)
        axes.set_title(literal(textwrap.fill(quantity, 36)), loc="left", fontsize=10)

    def _plot_loglik(self, axes: "Axes") -> None:
        rows = self.table.xs(self.free.index[0])
        self._plot_curve(axes, rows.assign(loglik=rows["loglik"] - self._peak), "loglik")
        self._mark_estimate(axes, 0.0)
        if "pvalue" in rows:
            size = 1 - self._level
            limit = -special.chdtri(len(self._estimates), size) / 2
            label = f"Below: rejected at {100 * size:g}%"
            axes.axhline(limit, color="0.4", linestyle="--", linewidth=1, label=label)
        axes.set_title("log L, less that of the free fit", loc="left", fontsize=10)

    def _plot_curve(self, axes: "Axes", rows: pd.DataFrame, column: str) -> pd.DataFrame:
        """Returns the rows that the line joins: NaN stands for refits that did not converge."""
        styles = series_styles()
        is_unfinished = rows["status"] == NOT_CONVERGED
        sound = rows.drop(columns="status").mask(is_unfinished, axis=0)
        axes.plot(rows.index, sound[column], ".-", color=next(styles)["color"], label="Held")
        alarm = next(styles)["color"]
        if is_unfinished.any():
            points = rows.loc[is_unfinished, column]
            axes.plot(points.index, points, "x", color=alarm, label="Not converged")
        for value in rows.index[rows["status"] == FAILED]:
            axes.axvline(value, color=alarm, linestyle=":", linewidth=1, label="Failed")
        return sound

    def _mark_estimate(self, axes: "Axes", height: float) -> None:
        heights = [height] * len(self._estimates)
        axes.plot(self._estimates, heights, "D", color="black", markersize=5, label="Estimated")

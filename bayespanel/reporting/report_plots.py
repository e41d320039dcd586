"""The report's own figures. Each parameter has a panel, since their scales may differ widely."""

import itertools
import textwrap
from typing import TYPE_CHECKING

import numpy as np
from scipy import stats

from bayespanel.display.style import literal, new_figure, series_styles
from bayespanel.inference.results.posterior import Posterior
from bayespanel.inference.results.result import Result
from bayespanel.postfit.checks.predictive import PredictiveCheck

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DASHES = ("-", "--", "-.", ":")
_BINS = 10


def _title(label: str, width: int) -> str:
    return literal(textwrap.fill(label, width, max_lines=2, placeholder="..."))


def intervals(results: dict[str, Result], labels: list[str], level: float) -> "Figure":
    columns = min(len(labels), 3)
    count = len(results)
    lines = -(-len(labels) // columns)
    figure, panels = new_figure(
        1.2 + 3 * columns, 0.4 + lines * (0.85 + 0.2 * count), lines, columns, sharey=True
    )
    figure.set_layout_engine("constrained", h_pad=0.1, w_pad=0.1)
    ends = {name: result.conf_int(level) for name, result in results.items()}
    # The rows are named, so colour is left to mean one thing: a result in the checks.
    style = {"color": "0.15", "marker": "o", "markersize": 5}
    for axes, label in zip(panels, labels, strict=False):
        for at, (name, result) in enumerate(results.items()):
            if label not in result.params:
                continue
            why = getattr(result, "status", {}).get(label, "")
            if why:
                place = axes.get_yaxis_transform()
                axes.text(0.99, at, why, transform=place, ha="right", va="center", fontsize=8)
            # A stand-in for infinity would squash everything else.
            if why != "perfect predictor":
                axes.plot(ends[name].loc[label], [at, at], color=style["color"])
                axes.plot(result.params[label], at, **style)
        if np.prod(axes.get_xlim()) < 0:
            axes.axvline(0, color="0.6", linewidth=0.8, zorder=0)
        axes.set_title(_title(label, 36), fontsize=10)
        axes.set_yticks(range(count), [_title(name, 24) for name in results])
        axes.set_ylim(count - 0.4, -0.6)
        axes.locator_params("x", nbins=4)
        axes.tick_params(labelsize=9)
    for axes in panels[len(labels) :]:
        axes.set_visible(False)
    figure.supxlabel(f"Estimate and {100 * level:g}% interval", fontsize=10)
    return figure


def chains(posterior: Posterior, labels: list[str]) -> "Figure":
    """Traces on the left; on the right, how each chain's draws rank among all."""
    count = posterior.idata["posterior"].sizes["chain"]
    draws = posterior.draws
    figure, panels = new_figure(
        10, 0.9 + 1.35 * len(labels), len(labels), 2, sharex="col", width_ratios=[3, 2]
    )
    edges = np.linspace(0, 100, _BINS + 1)
    for (trace, rank), label in zip(panels.reshape(-1, 2), labels, strict=True):
        values = draws[label].to_numpy().reshape(count, -1)
        ranks = 100 * (stats.rankdata(values).reshape(count, -1) - 0.5) / values.size
        styles = zip(series_styles(), itertools.cycle(_DASHES))
        for chain, (style, dash) in enumerate(itertools.islice(styles, count)):
            trace.plot(values[chain], color=style["color"], ls=dash, linewidth=0.5, alpha=0.8)
            shares = 100 * np.histogram(ranks[chain], edges)[0] / values.shape[1]
            rank.plot(
                (edges[1:] + edges[:-1]) / 2,
                shares,
                **style | {"markersize": 3.5},
                ls=dash,
                linewidth=1,
                label=f"Chain {chain + 1}",
            )
        rank.axhline(100 / _BINS, color="0.4", linewidth=0.8, zorder=0)
        rank.set(ylim=(0, max(200 / _BINS, rank.get_ylim()[1])), ylabel="% of chain")
        own = posterior.diagnostics.loc[label]
        rank.set_title(f"R-hat {own['r_hat']:.3f}, ESS {own['ess_bulk']:,.0f}", fontsize=10)
        trace.set_title(_title(label, 70), fontsize=10)
        trace.set(ylabel="Value", xmargin=0.01)
    panels[-2].set_xlabel("Draw")
    panels[-1].set_xlabel("Percentile among all chains' draws")
    legend = panels[1].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=min(count, 6), frameon=False)
    return figure


def check(found: PredictiveCheck, outcome: str | None, level: float) -> "Figure":
    """The check's own figure, for all of it or one outcome, with room for upright labels."""
    if outcome is None:
        figure = found.plot()
    else:
        tables = {name: table.loc[outcome] for name, table in found.tables_by_result.items()}
        interval = f"{100 * level:g}% interval"
        figure = found.statistic.plot(found.observed.loc[outcome], tables, interval)
        figure.axes[0].set_title(literal(f"{found.statistic.title}: {outcome}"))
    upright = [text for text in figure.axes[0].get_xticklabels() if text.get_rotation() == 90]
    longest = max((len(text.get_text()) for text in upright), default=0)
    figure.set_figheight(figure.get_figheight() + 0.075 * longest)
    return figure

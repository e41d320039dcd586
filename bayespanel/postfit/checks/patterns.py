"""In which waves units responded."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayespanel._types import Floats, Ints
from bayespanel.console import printable
from bayespanel.data.attendance import Attendance, read_attendance
from bayespanel.data.panel import Panel, require_panel
from bayespanel.display.style import literal, new_figure, series_styles
from bayespanel.display.tabular import Tabular
from bayespanel.display.text import format_table
from bayespanel.exceptions import BayespanelError, require_count
from bayespanel.formula.survey import read_responses
from bayespanel.model.base import PanelModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# For a missed wave, a response, a wave in which the unit is not eligible, and an unknown one.
_SIGNS = np.array([".", "X", "-", "?"], dtype="S1")
_SHOWN = 20


def unit_patterns(attendance: Attendance, response: Floats) -> tuple[Ints, list[str]]:
    """Each unit's pattern, as a position among the distinct ones, which are given as text."""
    table = np.full((attendance.unit[-1] + 1, len(attendance.times)), _SIGNS[2])
    table[attendance.unit, attendance.wave] = _SIGNS[np.nan_to_num(response, nan=3).astype(int)]
    found, of_unit = np.unique(table.view(f"S{table.shape[1]}").ravel(), return_inverse=True)
    return of_unit, [pattern.decode() for pattern in found]


class ResponsePatterns(Tabular):
    """A pattern has an X for each response, a dot for each missed wave, and a dash if not eligible.

    Attributes
    ----------
    table
        For each pattern, most frequent first: its units, their share, its number of responses, and
        its kind: "complete", "dropout", "late entry", "intermittent" or "never".
    by_wave
        For each wave: the eligible units, those that responded, and their rate.

    Examples
    --------
    >>> figure = bp.response_patterns(panel).plot()
    """

    def __init__(self, attendance: Attendance) -> None:
        of_unit, patterns = unit_patterns(attendance, attendance.response)
        counts = np.bincount(of_unit)
        columns = {
            "units": counts,
            "share": counts / counts.sum(),
            "responses": [pattern.count("X") for pattern in patterns],
            "kind": [_kind(pattern.replace("-", "")) for pattern in patterns],
        }
        table = pd.DataFrame(columns, pd.Index(patterns, name="pattern"))
        self.table = table.sort_values(["units", "responses"], ascending=False)
        eligible = np.bincount(attendance.wave)
        responded = np.bincount(attendance.wave[attendance.responded], minlength=eligible.size)
        self.by_wave = pd.DataFrame(
            {"eligible": eligible, "responded": responded, "rate": responded / eligible},
            attendance.times,
        )

    def _table_title(self) -> str:
        return "Response patterns (X responded, . missed, - not eligible)"

    def _table_notes(self) -> list[str]:
        kinds = self.table.groupby("kind", sort=False)["units"].sum()
        return [", ".join(f"{kind}: {count:,}" for kind, count in kinds.items())]

    def __repr__(self) -> str:
        lines = [self._table_title(), format_table(self.table.head(_SHOWN))]
        if len(rest := self.table.iloc[_SHOWN:]):
            lines.append(f"{len(rest):,} more patterns hold {rest['units'].sum():,} units.")
        return printable("\n".join([*lines, "", *self._table_notes()]))

    def plot(self, most: int = _SHOWN) -> "Figure":
        """The most frequent patterns with their numbers of units, under the rate in each wave.

        Parameters
        ----------
        most
            How many patterns to show.

        Returns
        -------
        Figure
            Matplotlib's, to show, change or save.
        """
        require_count("most", most)
        table = self.table.head(most)
        waves = np.arange(len(self.by_wave))
        height = 0.6 + 0.24 * len(table)
        layout = {"height_ratios": [1.3, height], "width_ratios": [3, 1], "sharex": "col"}
        figure, (rates, corner, cells, bars) = new_figure(7.5, 2.2 + height, 2, 2, **layout)
        style = next(series_styles())
        signs = np.array([list(p) for p in table.index])
        rates.plot(waves, self.by_wave["rate"], **style)
        rates.set(ylabel="Response rate", ylim=(0, 1.05))
        corner.axis("off")
        for sign, label, face in ("X", "Responded", style["color"]), (".", "Missed", "white"):
            line, wave = np.nonzero(signs == sign)
            cells.plot(wave, line, "s", ms=9, mec=style["color"], mfc=face, label=label)
        corner.legend(*cells.get_legend_handles_labels(), loc="lower left", frameon=False)
        cells.set_xticks(waves, map(literal, self.by_wave.index), rotation=90 * (waves.size > 12))
        shown = f"{len(table)} of {len(self.table):,} patterns"
        cells.set(
            xlabel=literal(self.by_wave.index.name), ylabel=shown, xlim=(-0.5, waves.size - 0.5)
        )
        drawn = bars.barh(range(len(table)), table["units"], color=style["color"])
        bars.bar_label(drawn, fmt="{:,.0f}", padding=2, fontsize=8)
        bars.set(xlabel="Units", xlim=(0, 1.3 * table["units"].max()))
        for axes in cells, bars:
            axes.set(yticks=[], ylim=(len(table) - 0.5, -0.5))
        return figure


def _kind(pattern: str) -> str:
    if "." not in pattern or "X" not in pattern:
        return "complete" if "X" in pattern else "never"
    if "." not in pattern.rstrip("."):
        return "dropout"
    return "intermittent" if "." in pattern.lstrip(".") else "late entry"


def response_patterns(
    source: Panel | PanelModel,
    outcome: str | None = None,
    *,
    indicator: str | None = None,
    absent: str = "missed",
) -> ResponsePatterns:
    """Count the units by the waves in which they responded.

    Parameters
    ----------
    source
        A selection model, or a panel.
    outcome, indicator
        For a panel: a response is a row in which the `outcome` is not missing, or in which the
        column `indicator` is 1. With neither, it is any row.
    absent
        For a panel: whether a wave without a row was "missed", or the unit was "ineligible".

    Returns
    -------
    ResponsePatterns
        How many units have each pattern, with a plot.

    Examples
    --------
    >>> hidden = bp.Panel(df.assign(lwage=df["lwage"].where(df["union"] == 1)), "nr", "year")
    >>> patterns = bp.response_patterns(hidden, "lwage")
    >>> type(patterns).__name__
    'ResponsePatterns'
    """
    if isinstance(source, PanelModel):
        if (outcome, indicator, absent) != (None, None, "missed"):
            raise BayespanelError("A model knows its own responses: pass it alone.")
        return ResponsePatterns(source.attendance())
    require_panel(source)
    if indicator is not None:
        source.sorted_column(indicator)
    name = outcome or source.unit
    text = f"`{name}`" if name in source.sorted_data.columns else name
    return ResponsePatterns(
        read_attendance(source, read_responses(source, text, indicator)[0], absent, False)
    )

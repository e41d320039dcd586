"""In which waves each unit could have responded, and in which it did."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayespanel._types import Bools, Floats, Ints
from bayespanel.data.names import YES_NO
from bayespanel.data.panel import Panel
from bayespanel.data.rows import RowChoice, positions_by_rank, waves_since_first
from bayespanel.exceptions import BayespanelError, unknown_name

_MOST_CELLS = 2_000_000
_MOST_CELLS_PER_ROW = 30


@dataclass(frozen=True, eq=False)
class Attendance:
    """One entry for each wave in which a unit is eligible, in order of unit and time."""

    panel: Panel
    # The panel's sorted row, or -1 if it has none; and a row of the same unit, and of the wave.
    source: Ints
    of_unit: Ints
    of_wave: Ints
    responded: Bools
    # Whether a unit enters by responding, so that its first response is no chance event.
    by_design: bool
    left_out: dict[str, int]

    @cached_property
    def unit(self) -> Ints:
        """The units that have entries, numbered from 0."""
        return np.cumsum(self.first) - 1

    @property
    def response(self) -> Floats:
        """`responded`, as a new array of numbers."""
        return self.responded.astype(float)

    @cached_property
    def first(self) -> Bools:
        return np.diff(self.panel.unit_code[self.of_unit], prepend=-1) > 0

    @cached_property
    def rank(self) -> Ints:
        return np.arange(self.source.size) - np.flatnonzero(self.first)[self.unit]

    @cached_property
    def by_rank(self) -> list[Ints]:
        return positions_by_rank(self.rank)

    @cached_property
    def wave(self) -> Ints:
        """The waves that have entries, numbered from 0."""
        return np.unique(self.panel.wave[self.of_wave], return_inverse=True)[1]

    @cached_property
    def times(self) -> pd.Index:
        """The time of each wave."""
        if self.panel.spacing == "continuous":
            return pd.RangeIndex(1, self.wave.max() + 2, name="wave")
        rows = self.of_wave[np.unique(self.wave, return_index=True)[1]]
        return pd.Index(self.panel.sorted_column(self.panel.time).iloc[rows])

    def after_first(self, mask: Bools) -> Bools:
        """The entries that come after their unit's first in the mask."""
        before = np.cumsum(mask) - mask
        return before > before[self.first][self.unit]

    def absent_units(self) -> float:
        """Chao's lower bound on the units with no response at all, if the data hold none."""
        counts = np.bincount(np.bincount(self.unit, self.responded).astype(int), minlength=3)
        if self.by_design or counts[0]:
            return 0.0
        return float(self.wave.max() / (self.wave.max() + 1) * counts[1] ** 2 / (2 * counts[2] + 2))

    def name(self, entries: Ints) -> str:
        return self.panel.name_rows(self.of_unit[entries], self.of_wave[entries])


def read_indicator(panel: Panel, name: str) -> Ints:
    """A column that says who responded, as 1, 0, and -1 where it is missing."""
    column = panel.sorted_column(name)
    meaning: dict[object, int] = {}
    for value in column.dropna().drop_duplicates().tolist():
        word = str(value).strip().lower()
        answers = [pair.index(word) for pair in (*YES_NO, ("0", "1")) if word in pair]
        if not answers and value not in (0, 1):
            raise BayespanelError(
                f"The response indicator {name!r} holds {value!r}. Code it 1 or True for a "
                "response and 0 or False for none; leave it missing where a unit was not eligible."
            )
        meaning[value] = answers[0] if answers else int(value)
    return column.astype(object).map(meaning).to_numpy(float, na_value=-1).astype(np.int64)


def read_attendance(
    panel: Panel, response: Ints, absent: str, complete_first_wave: bool | None
) -> Attendance:
    """`response` is 1, 0 or -1 (not eligible) for each of the panel's sorted rows."""
    panel.require_time("A model of responses")
    if absent not in ("missed", "ineligible"):
        raise unknown_name("meaning of absent rows", absent, ["missed", "ineligible"])
    if not isinstance(complete_first_wave, bool | None):
        raise BayespanelError("complete_first_wave must be True, False, or None to detect it.")
    choice = RowChoice(panel)
    choice.drop(response < 0, "not eligible (the response indicator is missing)")
    if not np.any(response == 1):
        raise BayespanelError("No row has a response. Check the outcome and its indicator.")
    source = of_unit = of_wave = np.arange(panel.n_rows)
    if absent == "missed":
        source, of_unit, of_wave = _every_wave(panel, choice.kept)
    answer = np.where(source < 0, 0, response[source])
    eligible = answer >= 0

    if complete_first_wave is None:
        units = panel.unit_code[of_unit[eligible]]
        complete_first_wave = bool(np.all(answer[eligible][np.diff(units, prepend=-1) > 0] == 1))
    if complete_first_wave:
        choice.drop(waves_since_first(panel, response == 1) < 0, "before the unit's first response")
        entry = np.full(panel.n_units, np.iinfo(np.int64).max)
        np.minimum.at(entry, panel.unit_code[response == 1], panel.wave[response == 1])
        eligible &= panel.wave[of_wave] >= entry[panel.unit_code[of_unit]]
    kept = source[eligible], of_unit[eligible], of_wave[eligible]
    return Attendance(panel, *kept, answer[eligible] == 1, complete_first_wave, choice.left_out)


def _every_wave(panel: Panel, eligible: Bools) -> tuple[Ints, Ints, Ints]:
    """The panel's row, or -1, for every unit that is ever eligible in every wave."""
    if panel.spacing == "continuous":
        raise BayespanelError(
            'With spacing="continuous" units share no waves, so an absent row cannot be a missed '
            'one. Number the planned visits and use those as time, or pass absent="ineligible".'
        )
    _, of_wave, wave = np.unique(panel.wave, return_index=True, return_inverse=True)
    cells = panel.n_units * of_wave.size
    if cells > max(_MOST_CELLS, _MOST_CELLS_PER_ROW * panel.n_rows):
        raise BayespanelError(
            f"{panel.n_units:,} units in {of_wave.size:,} waves would make nearly all of {cells:,} "
            'rows missed ones. Use survey waves as time, or pass absent="ineligible".'
        )
    source = np.full((panel.n_units, of_wave.size), -1)
    source[panel.unit_code, wave] = np.arange(panel.n_rows)
    # A wave or a unit whose every row is marked as not eligible has no missed rows either.
    units = np.unique(panel.unit_code[eligible])
    waves = np.unique(wave[eligible])
    of_unit = np.searchsorted(panel.unit_code, units)
    return (
        source[np.ix_(units, waves)].ravel(),
        np.repeat(of_unit, waves.size),
        np.tile(of_wave[waves], units.size),
    )

"""From one row per unit to one row per unit and time."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayespanel.data.dates import spans_two_centuries
from bayespanel.data.names import composed
from bayespanel.data.wide_names import BARE, find_stubs
from bayespanel.exceptions import BayespanelError, listing


class Stubs:
    """`columns[stub][time]` names the wide column that holds a variable at a time."""

    def __init__(
        self, names: Iterable[Any], unit: str, time: str, given: Sequence[str] | None
    ) -> None:
        self._time = time
        names = list(names)
        wanted = [given] if isinstance(given, str) else list(given or ())
        wanted = [composed(str(stub)).rstrip("_. ") for stub in wanted]
        found = find_stubs([name for name in names if name != unit], wanted)
        chosen = [stub or BARE for stub in wanted] or list(found)
        if not chosen or any(stub not in found for stub in chosen):
            stub = next((stub for stub in chosen if stub not in found), "union")
            raise BayespanelError(
                f"No columns are named like {stub}1980, {stub}_1, w1_{stub}, r1{stub} or a_{stub}, "
                f"as wide data need. The columns are: {listing(names, 20)}."
            )
        self.columns = {stub: dict(found[stub]) for stub in chosen}
        for stub, columns in self.columns.items():
            for at, name in found[stub]:
                if columns[at] != name:
                    raise BayespanelError(
                        f"{name!r} and {columns[at]!r} both give {stub!r} at {at}. Rename one."
                    )
        self.times = sorted({at for columns in self.columns.values() for at in columns})
        has_leap = self.times[-1] < 100 and np.diff(self.times).max(initial=0) > 50
        if has_leap and not spans_two_centuries(np.array(self.times)):
            raise BayespanelError(
                f"The column names end in {listing(self.times, 12)}, which look like years of two "
                "centuries. Rename the columns with four-digit years."
            )
        used = {name for columns in self.columns.values() for name in columns.values()}
        self._constant = [name for name in names if name not in used]
        taken = [*self._constant, *chosen, time]
        for name in [*chosen, time]:
            if taken.count(name) > 1:
                raise BayespanelError(
                    f"Reshaping would make a second column {name!r}. Rename the one that is "
                    "there, or choose other stubs or another name for the time."
                )

    def long(self, data: pd.DataFrame) -> pd.DataFrame:
        """Wave after wave, each with the index of `data`."""
        rows = np.tile(np.arange(len(data)), len(self.times))
        columns = {self._time: np.repeat(self.times, len(data))}
        for stub, names in self.columns.items():
            waves = [data[names[at]] if at in names else None for at in self.times]
            columns[stub] = _stacked(waves, len(data)).array
        return data[self._constant].iloc[rows].assign(**columns)

    def notes(self, long: pd.DataFrame) -> list[str]:
        notes = [
            f"Reshaped {listing(self.columns, 12)} from wide, at {listing(self.times, 12)}. "
            f"The same at every time: {listing(self._constant, 12)}."
        ]
        for stub, names in self.columns.items():
            if absent := [at for at in self.times if at not in names]:
                notes.append(f"{stub!r} has no column for {listing(absent)}, so is missing there.")
        if empty := long[list(self.columns)].isna().all(axis=1).sum():
            notes.append(f"Rows kept although every reshaped value is missing: {empty:,}.")
        return notes


def _stacked(waves: list[pd.Series | None], size: int) -> pd.Series:
    # An absent or empty wave must not decide the type.
    seen = {k: w for k, w in enumerate(waves) if w is not None and w.notna().any()}
    if not seen:
        return pd.Series(np.nan, range(size * len(waves)))
    parts = [wave.set_axis(range(k * size, (k + 1) * size)) for k, wave in seen.items()]
    if all(part.dtype == "category" for part in parts):
        fullest = max((part.dtype for part in parts), key=lambda dtype: len(dtype.categories))
        order = list(fullest.categories)
        owns = [list(part.cat.categories) for part in parts]
        if all(own == [level for level in order if level in own] for own in owns):
            parts = [part.astype(fullest) for part in parts]
    return pd.concat(parts).reindex(range(size * len(waves)))

"""A panel with a row for every missed wave, holding what follows from the other rows."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from bayespanel._types import Bools, Ints
from bayespanel.data.attendance import Attendance
from bayespanel.data.panel import Panel


def completed(attendance: Attendance, columns: Iterable[str]) -> tuple[Panel, dict[str, str]]:
    """The panel of the eligible waves with these columns, and how each was filled in, if it was.

    Only missed waves are filled, and only by a rule that every known value obeys.
    """
    panel = attendance.panel
    filled: dict[str, str] = {}
    frame = {
        panel.unit: panel.sorted_column(panel.unit).array[attendance.of_unit],
        panel.time: panel.sorted_column(panel.time).array[attendance.of_wave],
    }
    for name in columns:
        if name not in frame:
            frame[name], how = _filled(attendance, panel.sorted_column(name))
            filled |= {name: how} if how else {}
    grid = panel.with_rows(pd.DataFrame(frame))
    # Its waves are the panel's, even if some of those have no eligible row.
    grid.wave = panel.wave[attendance.of_wave]
    grid.clock = panel.clock[attendance.of_wave]
    return grid, filled


def taken(column: pd.Series, rows: Ints) -> pd.Series:
    """The column's values in these rows, and missing for -1. Whole numbers stay whole."""
    if np.any(rows < 0) and isinstance(column.dtype, np.dtype) and column.dtype.kind in "iub":
        column = column.astype("boolean" if column.dtype.kind == "b" else "Int64")
    return pd.Series(column.array.take(rows, allow_fill=True))


def _filled(attendance: Attendance, column: pd.Series) -> tuple[pd.Series, str]:
    panel = attendance.panel
    source = attendance.source
    known = column.notna().to_numpy()
    wanted = ~attendance.responded & ((source < 0) | ~known[source])
    if not wanted.any():
        return taken(column, source), ""
    codes = pd.factorize(column)[0]
    rows = np.flatnonzero(known)
    unit = panel.unit_code
    wave = np.unique(panel.wave, return_inverse=True)[1]

    def donors(groups: Ints) -> Ints:
        """For each sorted row, one of its group in which the column is known, or -1."""
        donor = np.full(groups.max() + 1, -1)
        donor[groups[rows]] = rows
        return donor[groups]

    def borrowed(donor: Ints) -> tuple[pd.Series, Bools]:
        return taken(column, np.where(wanted, donor, source)), wanted & (donor >= 0)

    # A rule counts only if the data could have broken it.
    in_unit = donors(unit)
    in_wave = donors(wave)
    for donor, own, how in [
        (in_unit, attendance.of_unit, "constant within units"),
        (in_wave, attendance.of_wave, "the same for all units in a wave"),
    ]:
        if np.array_equal(codes[donor[rows]], codes[rows]) and np.any(donor[rows] != rows):
            values, found = borrowed(donor[own])
            return values, how if found.any() else ""

    others = rows[in_unit[rows] != rows]
    if column.dtype.kind in "iuf" and others.size:
        numbers = column.to_numpy(float, na_value=np.nan)
        clock = panel.clock
        with np.errstate(invalid="ignore"):
            rates = (numbers - numbers[in_unit])[others] / (clock - clock[in_unit])[others]
        if np.all(np.abs(rates - rates[0]) <= 1e-9 * abs(rates[0])):
            donor = in_unit[attendance.of_unit]
            values, found = borrowed(donor)
            growth = np.where(found, rates[0] * (clock[attendance.of_wave] - clock[donor]), 0.0)
            whole = column.dtype.kind != "f" and np.array_equal(growth, np.round(growth))
            values = values.astype("Int64" if whole else float)
            how = f"changes by {rates[0]:g} in every wave"
            values = values + (growth.astype(np.int64) if whole else growth)
            return values, how if found.any() else ""
    return taken(column, source), ""

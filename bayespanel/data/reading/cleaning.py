"""From a table of cells to typed columns, with notes and the faults that wait for a use."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayespanel._types import Bools
from bayespanel.data.dates import hidden_calendar
from bayespanel.data.frames import NO_TIME, VALUE_CODES
from bayespanel.data.reading.categories import in_order, labelled
from bayespanel.data.reading.columns import TextColumn, Unreadable, missing_note
from bayespanel.data.reading.table import Options, Table, as_list
from bayespanel.data.time_codes import PLAIN, detect_code
from bayespanel.data.wide import Stubs
from bayespanel.exceptions import BayespanelError, listing

_OBJECTS = {"decimal": float, "boolean": "boolean", "date": "datetime64[us]"}


class Cleaned:
    """`frame` has the table's rows in order. `faults` says why some columns cannot be used."""

    def __init__(
        self, table: Table, options: Options, unit: str, time: str, stubs: Stubs | None
    ) -> None:
        self._table = table
        self._options = options
        self._stubs = stubs
        self._unit = unit
        self._time = time
        self._text = {table.find(name) for name in as_list(options.text)}
        self._numeric = {table.find(name) for name in as_list(options.numeric)}
        self._orders = {table.find(name): order for name, order in options.categories.items()}
        if isinstance(options.missing, Mapping):
            self._codes = {table.find(n): as_list(codes) for n, codes in options.missing.items()}
        else:
            # 99 may be a missing age and a real id.
            others = table.cells.columns.drop([unit, time], errors="ignore")
            self._codes = dict.fromkeys(others, as_list(options.missing))
        self.faults = {name: fault for name, fault in table.faults.items() if name in table.cells}
        self._value_codes: dict[str, dict[str, float]] = {}
        self._missing: dict[str, Counter[str]] = {name: Counter() for name in table.cells}

        cells = table.cells.reset_index(drop=True)
        texts = {name: self._as_texts(own) for name, own in cells.items() if _is_text(own)}
        self._marks = {
            m for name, own in texts.items() if name not in self._text for m in own.marks
        }
        columns = {name: self._column(own, texts.get(name)) for name, own in cells.items()}
        self.frame = pd.DataFrame(columns)
        if value_codes := {name: own for name, own in self._value_codes.items() if own}:
            self.frame.attrs[VALUE_CODES] = value_codes
        if ordered := [n for n in table.labels if n in columns and columns[n].dtype == "category"]:
            table.notes.append(f"Value labels order the categories of {listing(ordered, 12)}.")
        table.notes += missing_note(self._missing)
        self._check_keys()
        table.notes += [f"Not usable yet: {fault}" for fault in self.faults.values()]

    def _as_texts(self, cells: pd.Series) -> TextColumn:
        name = cells.name
        typed = self._table.typed
        stored = np.zeros(len(cells), bool) if typed is None else typed[name].eq(True).to_numpy()
        role = {self._unit: "unit", self._time: "time"}.get(name, "other")
        # A category that the caller lists, such as "NA", is no missing code.
        listed = {str(level) for level in as_list(self._orders.get(name))}
        verbatim = name in self._text or "NA" in listed
        return TextColumn(cells, stored, self._codes.get(name, []), role, verbatim)

    def _column(self, cells: pd.Series, text: TextColumn | None) -> pd.Series:
        name = cells.name
        table = self._table
        values = _plain(cells) if text is None else self._interpreted(text).rename(name)
        values = self._without_codes(values)
        labels = table.labels.get(name)
        is_key = name in (self._unit, self._time)
        if labels and not is_key and name not in self._numeric:
            codes = self._codes.get(name, [])
            kept = {
                k: label for k, label in labels.items() if k not in codes and label not in codes
            }
            values, self._value_codes[name] = labelled(values, kept, table.notes)
        if name in self._orders:
            ordered = in_order(values, self._orders[name])
            if (others := (ordered.isna() & values.notna()).to_numpy()).any():
                raise BayespanelError(
                    f"{self._cell(name, others, str(values[others].iloc[0]))} which is not in "
                    f"categories[{name!r}]. Add it there, or name it in missing=."
                )
            return ordered
        if name in self._text:
            return values if is_key else values.astype("category")
        if name == self._time and (calendar := hidden_calendar(values)):
            table.notes.append(f"The times in {name!r} are read as {calendar[1]}.")
            return pd.Series(calendar[0])
        return values

    def _interpreted(self, text: TextColumn) -> pd.Series:
        name = text.name
        self._missing[name] += text.missing
        if name in self._text:
            return text.as_text()
        try:
            if name not in self._orders:
                text.merge_look_alikes()
            values = text.interpret(self._options, self._marks, self._table.sep)
        except Unreadable as fault:
            if name not in self._orders:
                rows = (text.codes >= 0) & fault.culprits[text.codes]
                value = text.texts[text.codes[rows.argmax()]]
                self.faults[name] = f"{self._cell(name, rows, value)} {fault.problem}"
            return text.as_text()
        self._table.notes += [note for note in text.notes if note not in self._table.notes]
        return _plain(values)

    def _without_codes(self, values: pd.Series) -> pd.Series:
        """Less the caller's missing codes, given as numbers in any spelling or as labels."""
        codes = self._codes.get(values.name)
        if not codes or not (values.dtype.kind in "iuf" or values.dtype == "category"):
            return values
        labels = self._table.labels.get(values.name, {})
        numbers = pd.to_numeric(pd.Series(codes, dtype=object), errors="coerce").dropna().tolist()
        absent = values.isin([*codes, *numbers, *(k for k in labels if labels[k] in codes)])
        self._missing[values.name].update(str(code).removesuffix(".0") for code in values[absent])
        if values.dtype == "category":
            return values.cat.remove_categories(values[absent].unique().tolist())
        return values.mask(absent)

    def _cell(self, name: str, rows: Bools, value: str) -> str:
        first = int(rows.argmax())
        count = int(rows.sum())
        if self._stubs and name in self._stubs.columns:
            name = self._stubs.columns[name][self._table.cells[self._time].iloc[first]]
        more = f" (the first of {count:,} such cells)" if count > 1 else ""
        place = self._table.rows(self._table.cells.index[[first]])
        return f"Column {name!r} has {value[:60]!r} on {place}{more},"

    def _check_keys(self) -> None:
        table = self._table
        keys = [name for name in (self._unit, self._time) if name != NO_TIME]
        for name in keys:
            if name in self.faults:
                raise BayespanelError(self.faults[name])
            if (lines := table.cells.index[self.frame[name].isna()].unique()).size:
                raise BayespanelError(
                    f"Column {name!r} has no value on {table.rows(lines)}. Every row needs a unit "
                    "and a time: fill them in or delete those rows."
                )
        if self._time == NO_TIME:
            return
        times = self.frame[self._time]
        is_plain_text = _is_text(times) and detect_code(times, "step") == PLAIN
        if is_plain_text and (words := pd.to_numeric(times, "coerce").isna().to_numpy()).any():
            raise BayespanelError(
                f"{self._cell(self._time, words, times[words].iloc[0])} which is not a number or "
                f"a date. List the times in order with categories={{{self._time!r}: [...]}}."
            )
        if (repeated := self.frame.duplicated(keys, keep=False)).any():
            unit, time = next(self.frame.loc[repeated, keys].itertuples(index=False))
            same = (self.frame[self._unit] == unit) & (times == time)
            raise BayespanelError(
                f"More than one row for the same unit and time: ({self._unit}={unit}, "
                f"{self._time}={time}) is on {table.rows(table.cells.index[same])}, and "
                f"{repeated.sum():,} rows in all share their keys. Keep one row for each, or "
                "choose columns that identify the rows."
            )


def _is_text(values: pd.Series) -> bool:
    kind = pd.api.types.infer_dtype(values)
    return bool(values.dtype.kind == "O" and kind in ("string", "mixed", "mixed-integer")) and (
        kind == "string" or all(map(np.isscalar, values.dropna()))
    )


def _plain(values: pd.Series) -> Any:
    """The same types whichever format held the values: whole numbers as integers."""
    if values.dtype == object:
        kind = _OBJECTS.get(pd.api.types.infer_dtype(values))
        values = values.astype(kind) if kind else values.infer_objects()
    if values.dtype == object and values.dropna().infer_objects().dtype.kind in "iuf":
        values = values.astype(float)
    if values.dtype == float and values.abs().lt(2**53).all() and values.eq(values.round()).all():
        return values.astype(np.int64)
    return values

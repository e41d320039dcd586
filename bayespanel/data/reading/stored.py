"""Formats whose columns have types: Stata, SPSS and Parquet."""

import io
from typing import Any

import pandas as pd

from bayespanel.data.reading.table import Options, Table, tidy_name
from bayespanel.exceptions import BayespanelError, listing

# Stata counts these from 1960 and pandas from 1970: the frequency, and periods in ten years.
_PERIODS = {"%tm": ("M", 120), "%tq": ("Q", 40)}


def read_parquet(raw: bytes, options: Options) -> Table:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        frame = pq.ParquetFile(io.BytesIO(raw)).read().to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise BayespanelError(f"The Parquet file is damaged ({error}). Write it again.") from None
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    return _table(frame.reset_index(levels) if levels else frame, [])


def read_stata(raw: bytes, options: Options) -> Table:
    frame, meta = _read("Stata", "read_dta", raw, options)
    counts = {}
    for name, letters in meta.missing_user_values.items():
        if frame[name].dtype.kind == "O":
            extended = frame[name].isin(letters)
            counts[name] = extended.sum()
            frame[name] = frame[name].mask(extended).astype(float)
    for name, display in meta.original_variable_types.items():
        if display and display[:3] in _PERIODS and frame[name].dtype.kind in "iuf":
            frequency, offset = _PERIODS[display[:3]]
            known = frame[name].notna()
            ordinals = (frame[name].fillna(0) - offset).astype("int64")
            periods = pd.PeriodIndex.from_ordinals(ordinals, freq=frequency)
            frame[name] = pd.Series(periods).where(known)
    return _table(frame, _counted("Extended missing values (.a to .z)", counts), meta)


def read_spss(raw: bytes, options: Options) -> Table:
    frame, meta = _read("SPSS", "read_sav", raw, options)
    counts = {}
    for name, ranges in meta.missing_ranges.items():
        column, labels = frame[name], meta.variable_value_labels.get(name, {})
        if column.dtype.kind in "iuf" or isinstance(ranges[0]["lo"], str):
            for ends in ranges:
                frame[name] = frame[name].mask(column.between(ends["lo"], ends["hi"]))
                labels = {k: v for k, v in labels.items() if not ends["lo"] <= k <= ends["hi"]}
        counts[name] = column.count() - frame[name].count()
        meta.variable_value_labels[name] = labels
    return _table(frame, _counted("User-missing values", counts), meta)


def _read(program: str, function: str, raw: bytes, options: Options) -> tuple[pd.DataFrame, Any]:
    import pyreadstat

    try:
        return getattr(pyreadstat, function)(
            io.BytesIO(raw),
            user_missing=True,
            dates_as_pandas_datetime=True,
            encoding=options.encoding,
        )
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise BayespanelError(
            f"The file cannot be read as {program} data ({error}). If it is not damaged, its text "
            "may be in another code page: pass encoding=, such as 'cp1252'."
        ) from None


def _counted(what: str, counts: dict[str, int]) -> list[str]:
    found = [f"{count:,} in {name!r}" for name, count in counts.items() if count]
    return [f"{what} read as missing: {listing(found, 8)}."] if found else []


def _table(frame: pd.DataFrame, notes: list[str], meta: Any = None) -> Table:
    if frame.empty:
        raise BayespanelError("The file has no rows.")
    labels = {tidy_name(k): v for k, v in meta.variable_value_labels.items()} if meta else {}
    cells = frame.rename(columns=tidy_name).set_axis(range(1, len(frame) + 1))
    return Table(cells, notes, labels=labels)

"""Formats whose columns have types: Stata, SPSS, SAS, Parquet and Arrow."""

import io
from collections.abc import Callable
from typing import Any

import pandas as pd

from bayespanel.data.frames import from_arrow
from bayespanel.data.reading import stored_dates
from bayespanel.data.reading.table import Options, Table, refusing_damage, typed_table
from bayespanel.exceptions import BayespanelError, listing

_OTHER_ENCODING = "If it is whole, its text may be in another code page: pass encoding='cp1252'."
_TRANSPORT_RECORD = 80


def read_parquet(raw: bytes, options: Options) -> Table:
    import pyarrow.parquet as pq

    with refusing_damage("Parquet"):
        return _arrow_table(pq.ParquetFile(io.BytesIO(raw)).read())


def read_arrow(raw: bytes, options: Options) -> Table:
    """Feather, which is Arrow's file format, or an Arrow stream."""
    import pyarrow as pa
    from pyarrow import feather

    with refusing_damage("Feather or Arrow"):
        if raw.startswith(b"FEA1"):
            return _arrow_table(feather.read_table(pa.BufferReader(raw)))
        opened = pa.ipc.open_file(raw) if raw.startswith(b"ARROW1") else pa.ipc.open_stream(raw)
        return _arrow_table(opened.read_all())


def _arrow_table(table: Any) -> Table:
    frame, unread = from_arrow(table)
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    return typed_table(frame.reset_index(levels) if levels else frame, [], unread=unread)


def read_sas(raw: bytes, options: Options) -> Table:
    frame, meta = _read("SAS", "read_sas7bdat", raw, options)
    return _table(frame, [], meta, stored_dates.from_sas)


def read_sas_transport(raw: bytes, options: Options) -> Table:
    with refusing_damage("SAS transport"):
        # The format has no count of rows, so a cut would otherwise lose some in silence.
        if len(raw) % _TRANSPORT_RECORD:
            raise EOFError
    if raw.count(b"HEADER RECORD*******MEMB") > 1:
        raise BayespanelError("The SAS file holds several data sets. Export the panel by itself.")
    frame, meta = _read("SAS transport", "read_xport", raw, options)
    rows = raw[raw.find(b"HEADER RECORD*******OBS") + _TRANSPORT_RECORD :]
    width = sum(meta.variable_storage_width.values())
    with refusing_damage("SAS transport"):
        # Only blanks may follow the last whole row.
        if width and rows[len(rows) // width * width :].strip(b" \0"):
            raise EOFError
    return _table(frame, [], meta, stored_dates.from_sas)


def read_stata(raw: bytes, options: Options) -> Table:
    frame, meta = _read("Stata", "read_dta", raw, options, user_missing=True)
    counts = {}
    for name, letters in meta.missing_user_values.items():
        if frame[name].dtype.kind == "O":
            extended = frame[name].isin(letters)
            counts[name] = extended.sum()
            frame[name] = frame[name].mask(extended).astype(float)
    notes = _counted("Extended missing values (.a to .z)", counts)
    return _table(frame, notes, meta, stored_dates.from_stata)


def read_spss(raw: bytes, options: Options) -> Table:
    frame, meta = _read("SPSS", "read_sav", raw, options, user_missing=True)
    counts = {}
    for name, ranges in meta.missing_ranges.items():
        column = frame[name]
        labels = meta.variable_value_labels.get(name, {})
        if column.dtype.kind in "iuf" or isinstance(ranges[0]["lo"], str):
            for ends in ranges:
                frame[name] = frame[name].mask(column.between(ends["lo"], ends["hi"]))
                labels = {k: v for k, v in labels.items() if not ends["lo"] <= k <= ends["hi"]}
        counts[name] = column.count() - frame[name].count()
        meta.variable_value_labels[name] = labels
    return _table(frame, _counted("User-missing values", counts), meta, stored_dates.from_spss)


def _read(
    program: str, function: str, raw: bytes, options: Options, **settings: bool
) -> tuple[pd.DataFrame, Any]:
    import pyreadstat

    with refusing_damage(program, _OTHER_ENCODING):
        # pyreadstat knows only some date formats, and stops at a date that is out of range.
        return getattr(pyreadstat, function)(
            io.BytesIO(raw), disable_datetime_conversion=True, encoding=options.encoding, **settings
        )


def _counted(what: str, counts: dict[str, int]) -> list[str]:
    found = [f"{count:,} in {name!r}" for name, count in counts.items() if count]
    return [f"{what} read as missing: {listing(found, 8)}."] if found else []


def _table(
    frame: pd.DataFrame,
    notes: list[str],
    meta: Any,
    dated: Callable[[pd.Series, str, list[str]], pd.Series],
) -> Table:
    for name, display in meta.original_variable_types.items():
        if not display or name not in frame:
            continue
        values = frame[name]
        # Whole numbers with a missing value come as objects.
        if values.dtype == object and values.dropna().infer_objects().dtype.kind in "iuf":
            values = values.astype(float)
        if values.dtype.kind in "iuf":
            frame[name] = dated(values, display, notes)
    return typed_table(frame, notes, meta.variable_value_labels)

"""Reading a panel from a file."""

import gzip
import os
import zlib
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from bayespanel.data.names import composed
from bayespanel.data.panel import Panel
from bayespanel.data.reading.cleaning import Cleaned
from bayespanel.data.reading.delimited import read_delimited
from bayespanel.data.reading.stored import read_parquet, read_spss, read_stata
from bayespanel.data.reading.table import Options, Table, as_list, tidy_name
from bayespanel.data.reading.workbook import read_workbook
from bayespanel.data.wide import Stubs
from bayespanel.exceptions import BayespanelError, listing

_Reader = Callable[[bytes, Options], Table]
_SIGNATURES: dict[bytes, _Reader] = {
    b"PK\x03\x04": read_workbook,
    b"\xd0\xcf\x11\xe0": read_workbook,
    b"PAR1\x15": read_parquet,
    b"<stata_dta>": read_stata,
    b"$FL2": read_spss,
    b"$FL3": read_spss,
}
# Stata's formats before release 13 have no signature.
_SUFFIXES: dict[str, _Reader] = {".dta": read_stata, ".sav": read_spss, ".parquet": read_parquet}
_APPLIES: dict[str, tuple[_Reader, ...]] = {
    "sheet": (read_workbook,),
    "sep": (read_delimited,),
    "header": (read_delimited, read_workbook),
    "encoding": (read_delimited, read_stata, read_spss),
}


def read_panel(
    path: str | os.PathLike[str],
    unit: str,
    time: str,
    spacing: str = "step",
    *,
    wide: bool | Sequence[str] = False,
    sheet: str | int | None = None,
    header: int | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    missing: Collection[Any] | Mapping[str, Collection[Any]] = (),
    text: Collection[str] = (),
    numeric: Collection[str] = (),
    categories: Mapping[str, Sequence[Any]] | None = None,
) -> Panel:
    """Read a CSV, TSV, Stata, SPSS, Excel or Parquet file, which may be gzipped.

    What was detected, skipped or cleaned is listed in the panel's `notes`. A column that cannot be
    read, such as one of numbers with a stray word, raises an error only when it is used.

    Parameters
    ----------
    unit, time, spacing
        As for `Panel`.
    wide
        True, or the stubs, for one row per unit: see `Panel.from_wide`. `time` names the new
        column.
    sheet
        A sheet's name, or its number from 1. By default, the one whose header has the keys.
    header
        The line or row of the column names, from 1. By default, the first that has the keys.
    encoding, sep, decimal, dayfirst
        Detected where the file leaves no doubt.
    missing
        Further values that mean no value, such as [-9, "refused"]: for all columns but the keys,
        or as a mapping from column to values.
    text
        Columns to take as categories exactly as they are written, "007" and "NA" included.
    numeric
        Columns of a Stata or SPSS file that keep their codes in spite of value labels.
    categories
        For each ordered column, its values from lowest to highest.
    """
    keys, orders = (unit,) if wide else (unit, time), categories or {}
    options = Options(
        keys, sheet, header, encoding, sep, decimal, dayfirst, missing, text, numeric, orders
    )
    if unit == time:
        raise BayespanelError(f"unit and time must be different columns, but both are {unit!r}.")
    table, stubs = _read_table(path, options), None
    if (twice := table.cells.columns[table.cells.columns.duplicated()]).size:
        raise BayespanelError(f"Column names appear more than once: {listing(twice)}. Rename them.")
    unit = table.find(tidy_name(unit))
    if wide:
        time = composed(time)
        stubs = Stubs(table.cells.columns, unit, time, None if wide is True else as_list(wide))
        _reshape(table, stubs)
    time = table.find(tidy_name(time) if stubs is None else time)
    cleaned = Cleaned(table, options, unit, time, stubs)
    panel = Panel(cleaned.frame, unit, time, spacing)
    panel.notes = (*table.notes, *(stubs.notes(cleaned.frame) if stubs else ()))
    panel._faults = cleaned.faults
    return panel


def _read_table(path: str | os.PathLike[str], options: Options) -> Table:
    if not isinstance(path, str | os.PathLike):
        raise BayespanelError(
            f"read_panel needs a file's path, not {type(path).__name__}. For a frame, use bp.Panel."
        )
    try:
        raw = Path(path).expanduser().read_bytes()
        raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    except FileNotFoundError:
        raise BayespanelError(f"There is no file {str(path)!r}.") from None
    except (OSError, EOFError, zlib.error) as error:
        raise BayespanelError(f"Cannot read {str(path)!r}: {error}.") from None
    if not raw:
        raise BayespanelError(f"The file {str(path)!r} is empty.")
    by_name = _SUFFIXES.get(Path(str(path).lower().removesuffix(".gz")).suffix, read_delimited)
    reader = next((own for start, own in _SIGNATURES.items() if raw.startswith(start)), by_name)
    for name, readers in _APPLIES.items():
        if getattr(options, name) is not None and reader not in readers:
            raise BayespanelError(f"{name}= has no meaning for the format of {str(path)!r}.")
    return reader(raw, options)


def _reshape(table: Table, stubs: Stubs) -> None:
    """Before the columns are interpreted, so that all waves of a variable are read alike."""
    table.cells = stubs.long(table.cells)
    table.typed = None if table.typed is None else stubs.long(table.typed)
    for stub, names in stubs.columns.items():
        merged: dict[Any, str] = {}
        for name in names.values():
            for code, label in table.labels.pop(name, {}).items():
                if merged.setdefault(code, label) != label:
                    table.notes.append(
                        f"Code {code} is {label!r} in {name!r} but {merged[code]!r} in an earlier "
                        "column, whose label is used. Check that the waves are coded alike."
                    )
        if merged:
            table.labels[stub] = merged

"""Excel and OpenDocument spreadsheets."""

import io
import re
import zipfile
from typing import Any

import pandas as pd
from python_calamine import CalamineWorkbook, SheetTypeEnum

from bayespanel.data.reading.layout import HEADER_WITHIN, header_line, under_header
from bayespanel.data.reading.table import Options, Table, refusing_damage, trimmed
from bayespanel.exceptions import BayespanelError, listing, unknown_name

# calamine gives these as empty cells, so they are counted in the XML.
_LOST = {
    "an error such as #DIV/0!": rb'<c [^>]*\bt="e"',
    "a formula that was never calculated": rb"</f>(?:<v ?/>|<v></v>)?</c>",
}


def read_workbook(raw: bytes, options: Options) -> Table:
    with refusing_damage("Excel", "If it has a password, remove that."):
        with CalamineWorkbook.from_filelike(io.BytesIO(raw)) as book:
            sheets = [s.name for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet]
            name = _chosen(book, sheets, options)
            sheet = book.get_sheet_by_name(name)
            rows = sheet.to_python(skip_empty_area=False)
            merged = sheet.merged_cell_ranges
        notes = [f"Sheet: {name!r}, of {len(sheets)}."] * (len(sheets) > 1) + _lost_cells(raw)
    if not rows:
        raise BayespanelError(f"The sheet {name!r} is empty.")
    # Only a merge down a column means that its value holds for each cell.
    tall = [(a[0], b[0], a[1]) for a, b in merged or () if a[1] == b[1] < len(rows[0])]
    for top, bottom, column in tall:
        for row in rows[top + 1 : bottom + 1]:
            row[column] = rows[top][column]
    if tall:
        notes.append(f"Merged cells whose value was repeated down their rows: {len(tall):,}.")
    typed = [[isinstance(cell, float) for cell in row] for row in rows]
    table = Table(_as_text(rows), notes, typed=pd.DataFrame(typed, range(1, len(rows) + 1)))
    return under_header(table, options)


def _chosen(book: CalamineWorkbook, sheets: list[str], options: Options) -> str:
    if isinstance(options.sheet, int) and 1 <= options.sheet <= len(sheets):
        return sheets[options.sheet - 1]
    if options.sheet is not None:
        if options.sheet not in sheets:
            raise unknown_name("sheet (by name, or counted from 1)", options.sheet, sheets)
        return str(options.sheet)
    if len(sheets) == 1:
        return sheets[0]
    tops = {name: book.get_sheet_by_name(name).to_python(nrows=HEADER_WITHIN) for name in sheets}
    fitting = [name for name, top in tops.items() if header_line(_as_text(top), options)]
    if len(fitting) != 1:
        raise BayespanelError(
            f"{'Several sheets have' if fitting else 'No sheet has'} a header with "
            f"{' and '.join(map(repr, options.keys))}. Choose with sheet=, from: "
            f"{listing(map(repr, fitting or sheets), 20)}."
        )
    return fitting[0]


def _as_text(rows: list[list[Any]]) -> pd.DataFrame:
    texts = [[_spelt(cell) for cell in row] for row in rows]
    return pd.DataFrame(texts, range(1, len(rows) + 1), dtype=object).apply(trimmed)


def _spelt(cell: Any) -> str:
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def _lost_cells(raw: bytes) -> list[str]:
    counts = dict.fromkeys(_LOST, 0)
    if raw.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            for part in archive.namelist():
                if re.fullmatch(r"xl/worksheets/[^/]+\.xml", part):
                    xml = archive.read(part)
                    for what, pattern in _LOST.items():
                        counts[what] += len(re.findall(pattern, xml))
    return [
        f"Cells in the workbook with {what}, which reads as missing: {count:,}."
        for what, count in counts.items()
        if count
    ]

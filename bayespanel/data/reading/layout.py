"""Finding the table among titles, blank rows and footers."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from bayespanel.data.names import folded, unknown_column
from bayespanel.data.reading.table import Options, Table, tidy_name
from bayespanel.data.strays import number_like
from bayespanel.exceptions import BayespanelError, listing, warn

HEADER_WITHIN = 100
_TOTAL = r"(grand |sub)?totals?|totale?|sum|summe|gesamt|insgesamt|mean|average"
_REMARK = r"(sources?|notes?|quelle|fuente)\s*:.*|[#*].*"


def names_keys(cells: Iterable[object], options: Options) -> bool:
    return {folded(tidy_name(key)) for key in options.keys} <= {
        folded(tidy_name(cell)) for cell in cells
    }


def header_line(cells: pd.DataFrame, options: Options) -> int | None:
    """The first line that names the keys."""
    top = cells.head(HEADER_WITHIN).iterrows()
    return next((line for line, row in top if names_keys(row.dropna(), options)), None)


def under_header(table: Table, options: Options) -> Table:
    """The data rows of a grid of text, under their column names."""
    line = _find_header(table, options)
    grid = table.cells
    blank = grid.isna().all(axis=1)
    _skip(table, grid.index[(grid.index < line) & ~blank], "above the header")
    body = grid[(grid.index > line) & ~blank]
    names = grid.loc[line]
    if body.empty:
        raise BayespanelError(f"There are no rows below the header on {table.rows([line])}.")
    _skip(table, grid.index[(grid.index > line) & blank], "as blank")

    widths = None if table.widths is None else table.widths[body.index]
    width = len(names) if table.widths is None else table.widths[line]
    if widths is not None and (widths == width + 1).all() and body[width].notna().any():
        names = _with_row_names(table, names, body)
        width = width + 1
    spelt = [folded(tidy_name(name)) for name in names.fillna("")]
    for key in options.keys:
        if folded(tidy_name(key)) not in spelt:
            raise unknown_column(key, names.dropna())
    keys = [spelt.index(folded(tidy_name(key))) for key in options.keys]

    again = (body[keys] == names[keys]).all(axis=1)
    body = body.drop(_skip(table, body.index[again], "as a repeat of the header"))
    body = body.drop(_skip(table, _subheading(body, keys), "as a second line of the header"))
    short = pd.Series(False, body.index) if widths is None else widths[body.index] < width
    body = body.drop(_skip(table, _footer(body, keys, short, blank), "as a footer"))
    if body.empty:
        raise BayespanelError(f"There are no rows below the header on {table.rows([line])}.")
    if widths is not None:
        _check_widths(table, body, widths[body.index], width, names)

    kept = body.columns[names.notna() | body.notna().any()]
    if unnamed := [at + 1 for at in kept if pd.isna(names[at])]:
        table.notes.append(f"Named by position, for lack of a name: column_{listing(unnamed)}.")
    titles = [f"column_{at + 1}" if pd.isna(names[at]) else tidy_name(names[at]) for at in kept]
    table.cells = body[kept].set_axis(titles, axis=1)
    if table.typed is not None:
        table.typed = table.typed.loc[body.index, kept].set_axis(titles, axis=1)
    return table


def _find_header(table: Table, options: Options) -> int:
    grid = table.cells
    if options.header is not None:
        if options.header not in grid.index:
            raise BayespanelError(f"header={options.header}, but the file has no such row.")
        return options.header
    if (line := header_line(grid, options)) is not None:
        return line
    filled = grid.head(HEADER_WITHIN).notna().sum(axis=1)
    if not filled.any():
        raise BayespanelError("The file is empty.")
    line = (filled >= 0.75 * filled.max()).idxmax()
    names = grid.loc[line].dropna()
    key = next(key for key in options.keys if folded(key) not in set(map(folded, names)))
    remedy = "header= or sep=" if table.sep else "header="
    raise BayespanelError(
        f"{unknown_column(key, names)} These are from {table.rows([line])}. If that is not the "
        f"header, pass {remedy}."
    )


def _with_row_names(table: Table, names: pd.Series, body: pd.DataFrame) -> pd.Series:
    """R's write.table gives the row names no place in the header."""
    if not (body[0].is_unique and body[0].str.isdigit().all()):
        raise BayespanelError(
            f"Every line from {table.rows(body.index[:1])} has one field more than the header. "
            "Add the missing column name."
        )
    table.notes.append("The header is one name short, so the first column is taken as row names.")
    return names.shift()


def _skip(table: Table, lines: pd.Index, why: str) -> pd.Index:
    if lines.size:
        first = table.cells.loc[lines[0]].dropna()
        sample = f" ({first.iloc[0][:40]!r})" if first.size else ""
        table.notes.append(f"Skipped {lines.size:,} {why}: {table.rows(lines)}{sample}.")
    return lines


def _subheading(body: pd.DataFrame, keys: list[int]) -> pd.Index:
    """A first row of units or descriptions: without numbers, and without a time like the rest."""
    if len(body) < 3 or number_like(body.iloc[0].dropna()).any():
        return body.index[:0]
    dated = body[keys[-1]].head(HEADER_WITHIN).str.contains(r"\d", na=False)
    keyless = body[keys].iloc[0].isna().all()
    return body.index[: int(keyless or (not dated.iloc[0] and dated.iloc[1:].all()))]


def _footer(body: pd.DataFrame, keys: list[int], short: pd.Series, blank: pd.Series) -> pd.Index:
    """The last rows that hold a remark or totals, and belong to no unit above."""
    units = body[keys[0]]
    start = len(body)
    numbered = units.iloc[: max(start // 2, 1)].str.isdigit().all()
    while start > max(len(body) - HEADER_WITHIN, 1):
        line = body.index[start - 1]
        row = body.loc[line].dropna()
        unit = units[line]
        first = folded(row.iloc[0])
        keyless = body.loc[line, keys].isna().any()
        if (units.iloc[: start - 1] == unit).any() and not re.fullmatch(_REMARK, first):
            break
        apart = blank.get(line - 1, False)
        lone = row.size == 1 and not number_like(row)[0] and (keyless or apart or numbered)
        remark = re.fullmatch(_REMARK, first) and (keyless or short[line])
        if not (lone or remark or re.fullmatch(f"({_TOTAL}):?", first) or (apart and short[line])):
            break
        start -= 1
    return body.index[start:]


def _check_widths(
    table: Table, body: pd.DataFrame, widths: pd.Series, width: int, names: pd.Series
) -> None:
    beyond = body.iloc[:, width:].notna().any(axis=1)
    # An extra field shifts the cells even when the last of them is empty.
    if (long := body.index[beyond | (widths > max(width, widths.mode()[0]))]).size:
        spilled = beyond.any() or body.loc[long, width - 1].notna().sum() < long.size
        if spilled or long.size * 10 < len(body):
            raise BayespanelError(
                f"The header has {width} fields, but there are more on {table.rows(long)}. Put "
                f"values that hold {table.sep!r} in quotes, or pass the right sep=."
            )
    named = np.flatnonzero(names.notna())[-1] + 1
    if (short := body.index[widths < named]).size:
        note = (
            f"The header has {named} fields, but there are fewer on {table.rows(short)}. Their "
            "last columns are read as missing: check that the file is whole."
        )
        table.notes.append(note)
        warn(note)

"""A grid as text, HTML, Markdown and LaTeX, and a data frame as CSV. All escaping is here."""

import csv
import html
import io
import re
import textwrap
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from bayespanel.console import plain_arrows
from bayespanel.display.grid import Cell, Grid, Row, flat_rows, is_missing


def _flat_head(grid: Grid) -> list[str]:
    """One heading for each column, for formats without spans."""
    lines = [[cell.text for cell in row for _ in range(cell.span)] for row in grid.head]
    return [" ".join(filter(None, parts)) for parts in zip(*lines, strict=True)]


def _padded(rows: list[list[str]], left: list[bool], least: int = 0) -> list[list[str]]:
    widths = [max(least, *map(len, column)) for column in zip(*rows, strict=True)]
    return [
        [t.ljust(w) if flush else t.rjust(w) for t, w, flush in zip(row, widths, left, strict=True)]
        for row in rows
    ]


def as_text(grid: Grid) -> str:
    room = max((cell.stars for row in grid.rows for cell in row), default=0)

    def text(cell: Cell) -> str:
        if not cell.number:
            return plain_arrows(cell.text)
        # Stars and closing brackets hang to the right of the digits.
        closed = cell.text.endswith(")")
        return plain_arrows(cell.text) + ("*" * cell.stars).ljust(max(room, hang) - closed)

    hang = int(any(cell.number and cell.text.endswith(")") for row in grid.rows for cell in row))
    head = [[c.text if k == 0 else "" for c in row for k in range(c.span)] for row in grid.head]
    head = [[text + " " * max(room, hang) for text in row] for row in head]
    rows = _padded(head + [list(map(text, row)) for row in grid.rows], grid.left)
    lines = iter("  ".join(row).rstrip() for row in rows)
    rule = "-" * len("  ".join(rows[0]))
    parts = [grid.title] if grid.title else []
    for group in grid.head, *grid.groups:
        parts += [rule, *(next(lines) for _ in group)]
    notes = [note if "\n" in note else textwrap.fill(note, 100) for note in grid.notes]
    return plain_arrows("\n".join([*parts, rule, *notes]))


def html_note(note: str) -> str:
    if "\n" in note:
        return f'<pre style="font-size:85%;overflow-x:auto">{html.escape(note)}</pre>'
    return f'<p style="font-size:90%;margin:.3em 0">{html.escape(note)}</p>'


def as_html(grid: Grid) -> str:
    left = grid.left

    def line(row: Row, in_head: bool = False) -> str:
        cells = []
        at = 0
        for cell in row:
            tag = "th" if in_head or at < grid.stubs else "td"
            side = "center" if cell.span > 1 else "left" if left[at] else "right"
            extra = f' scope="{"col" if in_head else "row"}"' if tag == "th" else ""
            if cell.span > 1:
                extra += f' colspan="{cell.span}"'
            # Without width, so that the digits of a column stay in line.
            stars = f'<sup style="display:inline-block;width:0">{"*" * cell.stars}</sup>'
            text = html.escape(cell.text)
            if cell.stars:
                text += stars
            cells.append(f'<{tag}{extra} style="text-align:{side}">{text}</{tag}>')
            at += cell.span
        return f"<tr>{''.join(cells)}</tr>"

    # These classes stop notebooks from reading a label's dollar signs as mathematics.
    parts = ['<div class="bayespanel tex2jax_ignore mathjax_ignore">']
    parts.append('<table cellpadding="4" style="border-collapse:collapse;border-block:2px solid">')
    if grid.title:
        parts.append(f'<caption style="text-align:left">{html.escape(grid.title)}</caption>')
    parts += ["<thead>", *(line(row, in_head=True) for row in grid.head), "</thead>"]
    for group in grid.groups:
        parts += ['<tbody style="border-top:1px solid">', *map(line, group), "</tbody>"]
    return "\n".join([*parts, "</table>", *map(html_note, grid.notes), "</div>"])


def _markdown(text: str) -> str:
    text = html.escape(" ".join(text.split()), quote=False)
    # An underscore inside a word is never emphasis.
    text = re.sub(r"[\\`*|~$#^@{}]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", text)
    # Only brackets that could make a link, and as entities: many readers take \[ for mathematics.
    return re.sub(r"^\[|(?<=\])[(\[]|(?<=[\[!])\[", lambda found: f"&#{ord(found[0])};", text)


def _markdown_note(note: str) -> str:
    if "\n" in note:
        fence = "`" * max(3, 1 + max(map(len, re.findall("`+", note)), default=0))
        return f"{fence}\n{note}\n{fence}"
    # At the start of a paragraph these would begin a list or draw a rule.
    return re.sub(r"^(\d+(?=[.)])|(?=[-+=:]))", r"\1\\", _markdown(note))


def as_markdown(grid: Grid) -> str:
    rows = [[_markdown(cell.text) + r"\*" * cell.stars for cell in row] for row in grid.rows]
    head, *rows = _padded([list(map(_markdown, _flat_head(grid))), *rows], grid.left, 3)
    rule = [
        ":".ljust(len(text), "-") if flush else ":".rjust(len(text), "-")
        for text, flush in zip(head, grid.left, strict=True)
    ]
    table = "\n".join(f"| {' | '.join(row)} |" for row in (head, rule, *rows))
    title = [f"**{_markdown(grid.title)}**"] if grid.title else []
    return "\n\n".join([*title, table, *map(_markdown_note, grid.notes)])


_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma"
_LATEX = str.maketrans(
    {sign: "\\" + sign for sign in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        '"': r"\texttt{\char34}",
        "≤": r"$\leq$",
        "≥": r"$\geq$",
        "→": r"$\rightarrow$",
        "\N{MINUS SIGN}": "$-$",
        "Δ": r"$\Delta$",
    }
    # pdfLaTeX reads accented Latin letters, but not Greek ones.
    | {
        unicodedata.lookup(f"GREEK SMALL LETTER {name.replace('mbd', 'md')}"): f"$\\{name}$"
        for name in f"{_GREEK} tau upsilon phi chi psi omega".split()
    }
)


def _latex(text: str) -> str:
    text = "".join(sign if sign.isprintable() else " " for sign in text).translate(_LATEX)
    # After \\ or a rule, a leading [ or * would be read as its option; -- would be a dash.
    return re.sub(r"^[\[*]|-(?=-)", r"{\g<0>}", text).replace("{-}", "-{}")


def _latex_cell(cell: Cell) -> str:
    text = re.sub(r"(?<!e)-", "$-$", cell.text) if cell.number else _latex(cell.text)
    if cell.stars:
        text += rf"\rlap{{$^{{{'*' * cell.stars}}}$}}"
    return rf"\multicolumn{{{cell.span}}}{{c}}{{{text}}}" if cell.span > 1 else text


def _latex_note(note: str) -> str:
    if "\n" not in note:
        return _latex(note) + r"\par"
    lines = (r"\mbox{" + _latex(line).replace(" ", "~") + r"}\par" for line in note.splitlines())
    return "\n".join([r"\smallskip{\ttfamily", *lines, r"}\smallskip"])


def as_latex(grid: Grid) -> str:
    def line(row: Row) -> str:
        return " & ".join(map(_latex_cell, row)) + r" \\"

    # Stars hang into the space after their column.
    starred = any(cell.stars for row in grid.rows for cell in row)
    right = r"r@{\hspace{2em}}" if starred else "r"
    parts = [r"\begin{table}[htbp]", r"\centering"]
    if grid.title:
        parts.append(rf"\caption{{{_latex(grid.title)}}}")
    parts += [rf"\begin{{tabular}}{{{''.join('l' if f else right for f in grid.left)}}}"]
    parts.append(r"\toprule")
    for row in grid.head[:-1]:
        ends = np.cumsum([cell.span for cell in row])
        spans = [(end - c.span + 1, end) for c, end in zip(row, ends, strict=True) if c.text]
        parts += [line(row), "".join(rf"\cmidrule(lr){{{a}-{b}}}" for a, b in spans) + "%"]
    parts.append(line(grid.head[-1]))
    for group in grid.groups:
        parts += [r"\midrule", *map(line, group)]
    parts += [r"\bottomrule", r"\end{tabular}"]
    if grid.notes:
        parts += [r"\par\smallskip\footnotesize\raggedright", *map(_latex_note, grid.notes)]
    return "\n".join([*parts, r"\end{table}"])


def _csv_value(value: Any) -> Any:
    if is_missing(value):
        return None
    if isinstance(value, int | float | np.number | np.bool_):
        return value.item() if isinstance(value, np.generic) else value
    text = str(value)
    # A spreadsheet would run these as formulas; after an apostrophe it shows them.
    return "'" + text if re.match(r"[\t\r]|\s*[-=+@]", text) else text


def as_csv(table: pd.DataFrame) -> str:
    """One row of headings, text in quotes, and numbers in full."""
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_STRINGS, lineterminator="\n")
    writer.writerows(map(_csv_value, row) for row in flat_rows(table))
    return text.getvalue()

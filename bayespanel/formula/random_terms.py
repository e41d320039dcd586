"""The terms of a formula that say whose coefficients vary, such as (1 + x | id)."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from bayespanel.exceptions import BayespanelError
from bayespanel.formula.parsing import parse

_PIECES = re.compile(r""""[^"]*"|'[^']*'|`[^`]*`|\|\||.""", flags=re.DOTALL)


class RandomTerm(NamedTuple):
    """The intercept, if it has one, and the slopes vary between the values of the column `by`."""

    text: str
    by: str
    intercept: bool
    slopes: tuple[str, ...]
    correlated: bool


class SplitTerms(NamedTuple):
    fixed: str
    random: tuple[RandomTerm, ...]


def split_random_terms(regressors: str) -> SplitTerms:
    """A right-hand side without its random terms, and those."""
    fixed = []
    random = []
    for summand in _split(regressors, "+"):
        # What follows a term, as in (1 | id) - 1, stays in the formula.
        first, *removed = _split(summand, "-")
        if term := _read(first.strip()):
            random.append(term)
            summand = "-".join(["1", *removed]) if removed else ""
        if summand.strip():
            fixed.append(summand.strip())
    if not random:
        return SplitTerms(regressors, ())
    return SplitTerms(" + ".join(fixed) or "1", tuple(random))


def _read(text: str) -> RandomTerm | None:
    depths = [depth for _, depth in _with_depths(text)]
    if not text.startswith("(") or not text.endswith(")") or 0 in depths[:-1]:
        return None
    for bar in "|", "||":
        sides = _split(text[1:-1], bar)
        if len(sides) > 1:
            break
    else:
        return None
    if len(sides) > 2 or not all(side.strip() for side in sides):
        raise BayespanelError(f"Write a random term as (1 | id) or (1 + x | id), not {text}.")
    terms = list(parse(sides[0]))
    if not terms:
        raise BayespanelError(f"Nothing varies in {text}. Write (1 | id) or (0 + x | id).")
    return RandomTerm(
        text,
        by=_column(sides[1].strip(), text),
        intercept=any(not term.degree for term in terms),
        slopes=tuple(str(term) for term in terms if term.degree),
        correlated=bar == "|",
    )


def _column(name: str, term: str) -> str:
    if quoted := re.fullmatch(r"`([^`]*)`", name):
        return quoted[1]
    if re.fullmatch(r"[\w.]+", name):
        return name
    raise BayespanelError(
        f"The bar in {term} must be followed by one column. For classes within schools, give each "
        "class a label of its own, make that the Panel's unit, and write (1 | school) + "
        "(1 | classroom). Put a name with spaces in backquotes."
    )


def _split(text: str, separator: str) -> list[str]:
    """Where the separator stands outside all brackets and quotes."""
    parts = [""]
    for piece, depth in _with_depths(text):
        if piece == separator and not depth:
            parts.append("")
        else:
            parts[-1] += piece
    return parts


def _with_depths(text: str) -> Iterator[tuple[str, int]]:
    """Each sign or quoted text, and how many brackets are open after it."""
    depth = 0
    for piece in _PIECES.findall(text):
        depth += (piece in ("(", "[", "{")) - (piece in (")", "]", "}"))
        yield piece, depth

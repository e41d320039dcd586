"""Ordered categories, from value labels or from the order that the caller gives."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from bayespanel.data.names import folded
from bayespanel.data.reading.table import tidy_name
from bayespanel.exceptions import BayespanelError, listing


def labelled(
    codes: pd.Series, labels: Mapping[Any, str], notes: list[str]
) -> tuple[pd.Series, dict[str, float]]:
    """Categories in the order of their codes, if every code has a label. Otherwise the codes.

    With them comes each category's code, if those are numbers.
    """
    seen = sorted(codes.dropna().unique().tolist())
    name = codes.name
    named = [code for code in seen if code in labels]
    if not named:
        return codes, {}
    if len(named) < len(seen):
        notes.append(
            f"{name!r} keeps its codes, as only some have labels: {_pairs(named, labels)}. "
            "If these mean no value, name them in missing=."
        )
        return codes, {}
    if not isinstance(seen[0], str):
        if negative := [code for code in seen if code < 0]:
            notes.append(
                f"{name!r} has negative codes among its categories: {_pairs(negative, labels)}. "
                "If these mean no value, name them in missing=."
            )
        if len(seen) > 2:
            # An unused label inside the scale is a level. Those beyond it are mostly "refused".
            seen = sorted(k for k in labels if not isinstance(k, str) and seen[0] <= k <= seen[-1])
    words = {code: tidy_name(labels[code]) for code in seen}
    uses = Counter(words.values())
    levels = [w if w and uses[w] == 1 else f"{w} ({_plain(k)})".strip() for k, w in words.items()]
    positions = pd.Index(seen).get_indexer(codes)
    values = pd.Series(pd.Categorical.from_codes(positions, levels, ordered=True), name=name)
    if isinstance(seen[0], str):
        return values, {}
    numbers = [int(code) if code % 1 == 0 else float(code) for code in seen]
    return values, dict(zip(levels, numbers, strict=True))


def in_order(values: pd.Series, order: Sequence[Any]) -> pd.Series:
    """Missing where a value is not in `order`. Letter case and the like are overlooked."""
    levels = list(order) if pd.api.types.is_list_like(order) else []
    if not levels or len(set(levels)) < len(levels) or pd.isna(levels).any():
        raise BayespanelError(
            f"categories[{values.name!r}] must list each value once, from lowest to highest."
        )
    exact = {_plain(level): at for at, level in enumerate(levels)}
    loose = {folded(text): at for text, at in exact.items()}
    codes, found = pd.factorize(values)
    positions = [exact.get(text, loose.get(folded(text), -1)) for text in map(_plain, found)]
    positions = pd.Index([*positions, -1])[codes]
    return pd.Series(pd.Categorical.from_codes(positions, levels, ordered=True), name=values.name)


def _plain(code: Any) -> str:
    return str(code).removesuffix(".0")


def _pairs(codes: list[Any], labels: Mapping[Any, str]) -> str:
    return listing(f"{_plain(code)} = {labels[code]!r}" for code in codes)

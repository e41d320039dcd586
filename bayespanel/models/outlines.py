"""The pieces from which models describe their structure for tests of nesting."""

from typing import Any

import numpy as np

from bayespanel._types import Floats, Ints
from bayespanel.components.index import LinearIndex
from bayespanel.components.observation import Observation
from bayespanel.inference.nesting import IndexOutline


def rule_outline(rule: Observation, name: str = "the outcome") -> dict[str, Any]:
    """A binary family counts as the ordered one with two categories."""
    if not rule.scaled:
        return {f"family or link for {name}": rule.kind.link}
    kind = "classes" if rule.categories else "metric"
    limits = np.nan_to_num(np.concatenate([rule.limits.ravel(), *map(np.ravel, rule.range())]))
    return {f"family or link for {name}": kind, f"limit for {name}": limits}


def index_outline(index: LinearIndex, cut_sets: Ints | None = None) -> IndexOutline:
    """Each set of cuts can shift the index, as a dummy for its rows would."""
    labels = [f"{index.name}[{index.prefix}{name}]" for name in index.names]
    if not index.n_cuts:
        return IndexOutline(labels, index.matrix, index.offset)
    sets = np.zeros(len(index.matrix), dtype=int) if cut_sets is None else cut_sets
    levels: Floats = 1.0 * (sets[:, None] == np.arange(len(index.cut_waves)))
    labels += [f"the cuts {wave}".strip() for wave in index.cut_waves]
    return IndexOutline(labels, np.hstack([index.matrix, levels]), index.offset)

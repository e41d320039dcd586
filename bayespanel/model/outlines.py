"""The pieces from which models describe their structure for tests of nesting."""

import numpy as np

from bayespanel._types import Floats, Ints
from bayespanel.inference.nesting import IndexOutline
from bayespanel.parameters.index import LinearIndex


def index_outline(index: LinearIndex, cut_sets: Ints | None = None) -> IndexOutline:
    """Each set of cuts can shift the index, as a dummy for its rows would."""
    labels = [f"{index.name}[{index.prefix}{name}]" for name in index.names]
    if not index.n_cuts:
        return IndexOutline(labels, index.matrix, index.offset)
    sets = np.zeros(len(index.matrix), dtype=int) if cut_sets is None else cut_sets
    levels: Floats = 1.0 * (sets[:, None] == np.arange(len(index.cut_waves)))
    labels += [f"the cuts {wave}".strip() for wave in index.cut_waves]
    return IndexOutline(labels, np.hstack([index.matrix, levels]), index.offset)

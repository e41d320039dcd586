"""Algebra that works alike on NumPy arrays and on PyTensor variables."""

import itertools
import math
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from bayespanel._types import Floats, Ints, Tensor
from bayespanel.data.cells import Layouts
from bayespanel.ops.base import as_data

# A matrix product does about this many multiplications in the time that picking one entry takes.
_FLOPS_PER_PICK = 40


def backend(*values: Tensor) -> Any:
    return pt if any(isinstance(value, Variable) for value in values) else np


def joined(*values: Tensor) -> Tensor:
    """Scalars and vectors end to end."""
    array = backend(*values)
    return array.concatenate([array.atleast_1d(value) for value in values])


def gathered(vector: Tensor, positions: Ints) -> Tensor:
    """vector[positions], with the positions as an input of a graph and not a part of it."""
    if backend(vector) is np:
        return vector[positions]
    found = vector[as_data(positions.ravel())]
    return found if positions.ndim == 1 else found.reshape(positions.shape)


def summed(terms: Tensor, groups: Ints, count: int) -> Tensor:
    """Each group's sum, as a tensor."""
    return as_data(np.zeros(count))[as_data(groups)].inc(terms)


def by_layout(layouts: Layouts, covariances: Tensor) -> Tensor:
    """The stack of matrices, from the covariances of `layouts.pairs`."""
    return gathered(joined(np.array([0.0, 1.0]), covariances), layouts.table)


def each_times(
    layouts: Layouts, matrices: Tensor, vector: Tensor, one: Ints, other: Ints
) -> Tensor:
    """Each unit's cells of a tensor times its layout's matrix, which is zero but at some pairs."""
    matrices = pt.as_tensor_variable(matrices)
    if layouts.of_unit.size * math.prod(layouts.shape) < _FLOPS_PER_PICK * one.size:
        return _times_all(layouts, matrices, vector)
    entries = gathered(matrices.ravel(), layouts.flat(one, other))
    return summed(entries * gathered(vector, other), one, layouts.position.size)


def _times_all(layouts: Layouts, matrices: Tensor, vector: Tensor) -> Tensor:
    """By one product of each unit's cells with all the matrices, from which it picks its own."""
    n_layouts, size, _ = layouts.shape
    sizes = layouts.real.sum(axis=1)[layouts.of_unit]
    starts = np.cumsum(sizes) - sizes
    # A position past a unit's end repeats its last cell, which meets only zeros in its matrix.
    padded = starts[:, None] + np.minimum(np.arange(size), sizes[:, None] - 1)
    by_unit = gathered(vector, padded.ravel()).reshape((-1, size))
    products = by_unit @ matrices.reshape((-1, size)).T
    unit = np.repeat(np.arange(sizes.size), sizes)
    own = (unit * n_layouts + layouts.of_unit[unit]) * size + layouts.position
    return gathered(products.ravel(), own)


def pair_names(names: list[str]) -> list[str]:
    """In the order of a lower triangle, row by row."""
    ordered = sorted(itertools.combinations(range(len(names)), 2), key=lambda pair: pair[::-1])
    return [f"{names[row]}, {names[column]}" for column, row in ordered]


def vine(partial: Tensor, size: int) -> Tensor:
    """The Cholesky factor of the correlation matrix with these partial correlations.

    Each is that of two variables given all that stand before the earlier one, so any values
    between -1 and 1 make a valid matrix (Lewandowski, Kurowicka and Joe 2009).
    """
    array = backend(partial)
    places, earlier = _vine_tables(size)
    table = joined(np.zeros(1), partial)[places].reshape((size, size))
    # A fit may end at a correlation of exactly 1, where log(0) times the matrix's zeros is NaN.
    unexplained = (1 - table) * (1 + table) + np.finfo(float).tiny
    left = array.exp(array.log(unexplained) @ earlier / 2)
    return (table + np.eye(size)) * left


@cache
def _vine_tables(size: int) -> tuple[Ints, Floats]:
    """Each entry's position in (0, *partial), and the matrix that sums the columns before each."""
    places = np.zeros((size, size), dtype=int)
    places[np.tril_indices(size, -1)] = 1 + np.arange(size * (size - 1) // 2)
    return places.ravel(), np.triu(np.ones((size, size)), 1)

"""The Cholesky factor of a small packed matrix, and its reverse-mode derivative.

Packed means the lower triangle, row by row: element (i, j) is at i (i + 1) / 2 + j.
"""

import math

from bayespanel._types import Floats
from bayespanel.kernels.jit import inlined


@inlined
def triangle(size: int) -> int:
    """The length of a packed matrix, which is also where its next row would begin."""
    return size * (size + 1) // 2


@inlined
def factorise(matrix: Floats, size: int, factor: Floats) -> bool:
    """Write the factor, and say whether the matrix was positive definite."""
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[triangle(i) + j]
            for k in range(j):
                rest -= factor[triangle(i) + k] * factor[triangle(j) + k]
            if j < i:
                factor[triangle(i) + j] = rest / factor[triangle(j) + j]
            elif 0 < rest < math.inf:
                factor[triangle(i) + i] = math.sqrt(rest)
            else:
                return False
    return True


@inlined
def pull_back(factor: Floats, size: int, gradient: Floats) -> None:
    """Turn a gradient by the factor into one by the packed matrix, in place."""
    for i in range(size - 1, -1, -1):
        for j in range(i, -1, -1):
            by_rest = gradient[triangle(i) + j] / factor[triangle(j) + j]
            if j == i:
                by_rest /= 2
            else:
                gradient[triangle(j) + j] -= by_rest * factor[triangle(i) + j]
            gradient[triangle(i) + j] = by_rest
            for k in range(j):
                gradient[triangle(i) + k] -= by_rest * factor[triangle(j) + k]
                gradient[triangle(j) + k] -= by_rest * factor[triangle(i) + k]

"""Rows grouped by unit: unit i owns rows starts[i] to starts[i + 1]."""

import math

from bayespanel._types import Floats, Ints
from bayespanel.kernels.jit import compiled, inlined

# For each row: lower, upper, the loadings of the state and of the unit effect, and the state's
# correlation with the previous row's.
type StateRows = tuple[Floats, Floats, Floats, Floats, Floats]


@inlined
def longest_unit(starts: Ints) -> int:
    longest = 0
    for unit in range(starts.size - 1):
        longest = max(longest, starts[unit + 1] - starts[unit])
    return longest


@compiled
def state_rows(rows: StateRows, begin: int, end: int) -> StateRows:
    lower, upper, loading, effect, carry = rows
    own = slice(begin, end)
    return lower[own], upper[own], loading[own], effect[own], carry[own]


@inlined
def is_valid(rows: StateRows) -> bool:
    lower, upper, loading, effect, carry = rows
    valid = True
    for row in range(lower.size):
        valid &= lower[row] < upper[row] and math.isfinite(loading[row] + effect[row])
        valid &= abs(carry[row]) <= 1
    return valid

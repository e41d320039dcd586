"""Rows grouped by unit: unit i owns rows starts[i] to starts[i + 1]."""

from bayespanel._types import Ints
from bayespanel.kernels.jit import inlined


@inlined
def longest_unit(starts: Ints) -> int:
    longest = 0
    for unit in range(starts.size - 1):
        longest = max(longest, starts[unit + 1] - starts[unit])
    return longest

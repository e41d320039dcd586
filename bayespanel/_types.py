"""Type aliases shared by every layer."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.float64]
type Ints = NDArray[np.int64]
type Bools = NDArray[np.bool_]

# A PyTensor variable; functions that use only operators on it take NumPy arrays too.
type Tensor = Any
type Seed = int | np.random.Generator | None


def internal[Member](member: Member) -> Member:
    """Marks what the package's other modules may use, and the reference leaves out."""
    member.is_internal = True  # type: ignore[attr-defined]
    return member

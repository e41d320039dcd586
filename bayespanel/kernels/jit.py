"""How kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

SOURCE_DIGEST = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:12]

# Stated in full, since Numba lets a function inherit unstated options from its first caller.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": False}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point: cached on disk, and run without the GIL."""
    # Numba only notices edits to a function's own file. The digest in the name, which the cache
    # is keyed on, covers the helpers that it takes from other files.
    function.__qualname__ += f"_{SOURCE_DIGEST}"
    return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper without reference counting: it must neither allocate nor return an array."""
    return numba.njit(
        forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False, **_OPTIONS
    )(function)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a helper that is too large to inline, or that returns arrays."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)

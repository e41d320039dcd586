"""How kernels are compiled and cached."""

import hashlib
import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event

SOURCE_DIGEST = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:12]

# Stated in full, since Numba lets a function inherit unstated options from its first caller.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": False}


@cache
def announce_compiling() -> None:
    """Explain the wait, once."""
    logging.getLogger("bayespanel").warning(
        "bayespanel is compiling code for this kind of model, which takes up to a minute. "
        "It is kept on disk for later runs."
    )


class _Announcer(event.Listener):
    def on_start(self, compiling: Any) -> None:
        if compiling.data["dispatcher"].py_func.__qualname__.endswith(SOURCE_DIGEST):
            announce_compiling()

    def on_end(self, compiling: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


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

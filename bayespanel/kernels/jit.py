"""How kernels are compiled and cached."""

import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.registry import CPUDispatcher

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
        "It is kept for later runs if a cache folder can be written to."
    )


class _Announcer(event.Listener):
    def on_start(self, compiling: Any) -> None:
        if compiling.data["dispatcher"].py_func.__qualname__.endswith(SOURCE_DIGEST):
            announce_compiling()

    def on_end(self, compiling: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


class _Kernel(CPUDispatcher):
    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        try:
            return super().__call__(*arguments, **keywords)
        except SystemError as error:
            # Ctrl-C is raised while Numba converts the results, and Python blames the kernel.
            cause: BaseException | None = error
            while isinstance(cause, SystemError):
                cause = cause.__cause__ or cause.__context__
            if isinstance(cause, KeyboardInterrupt):
                raise cause from None
            raise


class _Cache(FunctionCache):
    def save_overload(self, signature: Any, compiled: Any) -> None:
        # On a full disk the code is still good for this process.
        with suppress(OSError):
            super().save_overload(signature, compiled)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point: cached on disk, and run without the GIL."""
    # Numba only notices edits to a function's own file. The digest in the name, which the cache
    # is keyed on, covers the helpers that it takes from other files.
    function.__qualname__ += f"_{SOURCE_DIGEST}"
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    dispatcher.__class__ = _Kernel
    # Numba raises this if no folder can be written to. Every process then compiles anew.
    with suppress(RuntimeError):
        dispatcher._cache = _Cache(function)
    return dispatcher


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper without reference counting: it must neither allocate nor return an array."""
    return numba.njit(
        forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False, **_OPTIONS
    )(function)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a helper that is too large to inline, or that returns arrays."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)

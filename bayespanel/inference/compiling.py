"""Two ways to compile a graph: at once for a few calls, or natively for very many."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
from pytensor.compile.mode import Mode, get_mode
from pytensor.link.numba.dispatch.basic import numba_njit
from pytensor.link.numba.linker import NumbaLinker

from bayespanel._types import Floats, Tensor

_INTERPRETED = Mode(linker="py", optimizer="fast_compile")


def interpreted(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Callable[..., list[Any]]:
    """A function that runs each Op in turn. The kernels do nearly all of its work."""
    # Ops with an inner graph would otherwise spend seconds in a C compiler.
    with pytensor.config.change_flags(cxx=""):
        function = pytensor.function(inputs, outputs, mode=_INTERPRETED, on_unused_input="ignore")

    def call(*arguments: Floats) -> list[Any]:
        # Searches try impossible values, and read the NaN that comes back.
        with np.errstate(all="ignore"):
            return function(*arguments)

    return call


class _LinkerWithoutGil(NumbaLinker):
    def jit_compile(self, fn_and_cache: tuple[Any, str | None]) -> Any:
        function, key = fn_and_cache
        return numba_njit(function.py_func, final_function=True, cache=key is not None, nogil=True)


def native(point: Tensor, outputs: Sequence[Tensor]) -> Callable[[Floats], Any]:
    """A Numba function of one vector, cached on disk, that several threads can run at once."""
    from pymc.pytensorf import compile as compile_with_pymc_rewrites

    mode = Mode(_LinkerWithoutGil(), get_mode("NUMBA").provided_optimizer)
    function = compile_with_pymc_rewrites([point], list(outputs), mode=mode)
    compiled, data = function.vm.jit_fn, [cell.data for cell in function.input_storage[1:]]
    return lambda vector: compiled(vector, *data)

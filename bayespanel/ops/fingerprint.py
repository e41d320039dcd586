"""A digest of a graph's structure, under which its compiled code can be kept on disk."""

import hashlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from pytensor.graph import Constant, Op
from pytensor.graph.traversal import toposort

from bayespanel._types import Tensor
from bayespanel.ops.base import UnitLikelihoodOp


class _Opaque(Exception):
    """Something in the graph could change without its description changing."""


def fingerprint(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> str | None:
    """Equal for graphs that differ only in their inputs' values. None if that cannot be told."""
    try:
        return hashlib.sha256("\n".join(_lines(inputs, outputs)).encode()).hexdigest()
    except _Opaque:
        return None


def _lines(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Iterator[str]:
    numbers = {variable: at for at, variable in enumerate(inputs)}

    def name(variable: Tensor) -> str:
        if variable in numbers or not isinstance(variable, Constant):
            return str(numbers[variable])
        return f"{variable.type!r} {_described(variable.data)}"

    yield repr([variable.type for variable in inputs])
    for node in toposort(outputs, blockers=inputs):
        yield f"{_described(node.op)} {[*map(name, node.inputs)]} {[o.type for o in node.outputs]}"
        numbers |= {output: len(numbers) + at for at, output in enumerate(node.outputs)}
    yield repr([*map(name, outputs)])


def _described(item: Any) -> str:
    kind = f"{type(item).__module__}.{type(item).__qualname__}"
    if isinstance(item, UnitLikelihoodOp):
        return item.identity()
    if isinstance(item, Op):
        if not kind.startswith(("pytensor.", "pymc.")) or "scan" in kind or "Loop" in kind:
            raise _Opaque
        graph = getattr(item, "fgraph", None)
        inner = list(_lines(graph.inputs, graph.outputs)) if graph else []
        settings = [_described(getattr(item, name)) for name in getattr(item, "__props__", ())]
        return f"{kind} {item} {settings} {inner}"
    if isinstance(item, tuple | list):
        return repr([*map(_described, item)])
    if isinstance(item, np.ndarray):
        return f"{item.dtype} {item.shape} {hashlib.sha256(item.tobytes()).hexdigest()}"
    if " at 0x" in repr(item):
        raise _Opaque
    return f"{kind} {item!r}"

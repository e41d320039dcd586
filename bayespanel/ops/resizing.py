"""Making a graph's data and their sizes inputs, so that other data reuse its compiled code."""

from collections.abc import Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import graph_inputs, toposort

from bayespanel._types import Tensor
from bayespanel.ops.base import as_data


def for_any_size(outputs: Sequence[Tensor], inputs: Mapping[Tensor, Tensor]) -> list[Tensor]:
    """The outputs, with these inputs replaced and with arrays in place of constants."""
    found = {old: _broadcasting_like(old, new) for old, new in inputs.items()}
    for old in graph_inputs(outputs):
        if isinstance(old, pt.TensorConstant) and _is_data(old.data):
            found[old] = _broadcasting_like(old, as_data(old.data))
    for node in toposort(outputs):
        if any(each in found for each in node.inputs):
            given = [found.get(each, each) for each in node.inputs]
            pairs = zip(node.outputs, node.clone_with_new_inputs(given, False).outputs, strict=True)
            found |= {old: _broadcasting_like(old, new) for old, new in pairs}
    return [found.get(each, each) for each in outputs]


def _is_data(array: np.ndarray) -> bool:
    """Or the length of some. Other small constants may be shapes or axes, which Ops must know."""
    is_length = array.shape == (1,) and array.dtype.kind == "i"
    return bool((array.item() if is_length else array.size) > 4)


def _broadcasting_like(old: Tensor, new: Tensor) -> Tensor:
    """PyTensor broadcasts only along a length that is declared to be one."""
    if not isinstance(old.type, pt.TensorType) or old.broadcastable == new.broadcastable:
        return new
    return pt.specify_shape(new, [1 if one else None for one in old.broadcastable])

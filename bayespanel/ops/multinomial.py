"""The Op for a multinomial logit with a normal effect for each category but the base."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayespanel._types import Tensor
from bayespanel.kernels.multinomial import multinomial_loglik
from bayespanel.ops.base import UnitLikelihoodOp


class MultinomialOp(UnitLikelihoodOp):
    """Each unit's log L, as `kernels.multinomial` defines it."""

    signature = (
        ("index", "float64", 2),
        ("roots", "float64", 3),
        ("chosen", "int64", 1),
        ("starts", "int64", 1),
        ("nodes", "float64", 2),
    )
    n_differentiable = 2

    def elements_per_unit(self, position: int, sizes: Tensor) -> Tensor:
        return pt.ones_like(sizes) if position else sizes

    def nanoseconds(self, inputs: Sequence[Any]) -> float:
        return (1000.0 + 3.0 * inputs[4].shape[1]) * inputs[2].size

    def block(self, inputs: Sequence[Any], first: int, last: int) -> list[Any]:
        found = super().block(inputs, first, last)
        starts = self.unit_starts(inputs)
        found[0] = inputs[0][starts[first] : starts[last]]
        found[1] = inputs[1][first:last]
        return found

    def implementation(self) -> Callable[..., tuple[Any, ...]]:
        def multinomial(*v: Any) -> tuple[Any, ...]:
            arrays = v[0].copy(), v[1].copy(), v[2].copy(), v[3].copy(), v[4].copy()
            return multinomial_loglik(*arrays, np.empty(0))[:3]

        return multinomial

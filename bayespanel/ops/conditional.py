"""The Op for a logit's likelihood given each unit's number of events."""

from collections.abc import Callable, Sequence
from typing import Any

from bayespanel.kernels.conditional import conditional_loglik
from bayespanel.ops.base import UnitLikelihoodOp


class ConditionalLogitOp(UnitLikelihoodOp):
    """log P(a unit's outcomes | their sum), for outcomes of 0 and 1."""

    signature = (("index", "float64", 1), ("outcome", "float64", 1), ("starts", "int64", 1))
    n_differentiable = 1

    def nanoseconds(self, inputs: Sequence[Any]) -> float:
        n_rows = inputs[0].size
        waves = n_rows / (inputs[2].size - 1)
        return float(n_rows * (40.0 + waves))

    def implementation(self) -> Callable[..., tuple[Any, ...]]:
        def conditional(index: Any, outcome: Any, starts: Any) -> tuple[Any, ...]:
            return conditional_loglik(index.copy(), outcome.copy(), starts.copy())

        return conditional

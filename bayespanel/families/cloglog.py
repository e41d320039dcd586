"""The complementary log-log link: a proportional hazard that is seen in discrete time."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayespanel._types import Floats, Tensor
from bayespanel.families.base import Family
from bayespanel.parameters.space import Values

# To double precision, log P(y = 1) is the index itself below the first, and 0 above the second.
_RARE, _CERTAIN = -37.0, 6.0


@dataclass(frozen=True)
class Cloglog(Family):
    """P(y = 1) = 1 - exp(-exp(index))."""

    binary = True
    is_stable = True

    def logp(self, y: Tensor, index: Tensor, params: Values) -> Tensor:
        hazard = pt.exp(pt.clip(index, _RARE, _CERTAIN))
        log_event = pt.log1mexp(-hazard) + pt.minimum(index - _RARE, 0.0)
        return y * log_event - (1 - y) * pt.exp((1 - y) * index)

    def draw(self, index: Floats, params: Values, rng: np.random.Generator) -> Floats:
        return (rng.random(index.shape) < self.expected(index, params)).astype(float)

    def expected(self, index: Floats, params: Values) -> Floats:
        return -np.expm1(-np.exp(np.minimum(index, _CERTAIN)))

    def __str__(self) -> str:
        return "cloglog"


CLOGLOG = Cloglog()

"""Counts that vary more than a Poisson's, given the index."""

from dataclasses import dataclass, replace
from types import MappingProxyType

import numpy as np
import pytensor.tensor as pt

from bayespanel._types import Floats, Tensor
from bayespanel.families.poisson import Poisson, draw_counts
from bayespanel.parameters.prior import Prior
from bayespanel.parameters.space import Block, Values

# With a larger shape the counts are Poisson, as far as any data can tell.
_LARGEST_SHAPE = 1e5


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """The mean is mu = exp(index), and the variance mu + mu^2 / shape."""

    parameters = MappingProxyType({"shape": Prior("LogNormal", mu=1, sigma=2)})

    def logp(self, y: Tensor, index: Tensor, params: Values) -> Tensor:
        shape = params["shape"]
        log_odds = index - pt.log(shape)
        ways = pt.gammaln(y + shape) - pt.gammaln(shape) - pt.gammaln(y + 1)
        return ways + y * log_odds - (y + shape) * pt.softplus(log_odds)

    def draw(self, index: Floats, params: Values, rng: np.random.Generator) -> Floats:
        frailty = rng.gamma(params["shape"], 1 / params["shape"], index.shape)
        return draw_counts(np.exp(index) * frailty, rng)

    def blocks(self) -> list[Block]:
        (shape,) = super().blocks()
        advice = 'These counts vary no more than a Poisson\'s, so use family="poisson".'
        return [replace(shape, ceiling=_LARGEST_SHAPE, if_infinite=advice)]

    def __str__(self) -> str:
        return "negative_binomial"


NEGATIVE_BINOMIAL = NegativeBinomial()

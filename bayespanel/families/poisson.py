"""Counts with the mean exp(index)."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayespanel._types import Bools, Floats, Tensor
from bayespanel.families.base import Family
from bayespanel.parameters.space import Values

# Beyond this mean, NumPy draws no counts, and a normal draw cannot be told from one.
_LARGEST_MEAN = 1e15


@dataclass(frozen=True)
class Poisson(Family):
    """y ~ Poisson(exp(index))."""

    is_stable = True

    def logp(self, y: Tensor, index: Tensor, params: Values) -> Tensor:
        return y * index - pt.exp(index) - pt.gammaln(y + 1)

    def draw(self, index: Floats, params: Values, rng: np.random.Generator) -> Floats:
        return draw_counts(np.exp(index), rng)

    def expected(self, index: Floats, params: Values) -> Floats:
        return np.exp(index)

    def averaged(self, mean: Floats, variance: Floats, params: Values) -> Floats:
        return np.exp(mean + variance / 2)

    def possible(self, y: Floats) -> Bools:
        return (y >= 0) & (y % 1 == 0)

    def why_impossible(self) -> str:
        return (
            "Counts are whole numbers from 0. Set missing codes to NaN. For a rate, model the "
            "count and add offset(np.log(exposure))."
        )

    def on_boundary(self, y: Floats) -> Bools:
        return y == 0

    def rough_index(self, y: Floats) -> Floats:
        return np.log(y + min(y.mean(), 1.0) / 2)

    def __str__(self) -> str:
        return "poisson"


def draw_counts(mean: Floats, rng: np.random.Generator) -> Floats:
    moderate = mean < _LARGEST_MEAN
    counts = rng.poisson(np.where(moderate, mean, 0.0)).astype(float)
    large = mean[~moderate]
    counts[~moderate] = np.round(large * (1 + rng.standard_normal(large.size) / np.sqrt(large)))
    return counts


POISSON = Poisson()

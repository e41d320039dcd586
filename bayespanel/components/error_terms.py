"""The terms that an error is made of. Each is normal, with mean zero."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from bayespanel._types import Floats, Tensor
from bayespanel.components.parameters import Block, Values
from bayespanel.components.prior import Prior
from bayespanel.data.rows import Rows


class ErrorTerm(ABC):
    name: ClassVar[str]

    @abstractmethod
    def blocks(self, shock_sd: float, rows: Rows) -> list[Block]:
        """Its parameters."""

    @abstractmethod
    def covariance(self, values: Values, distance: Floats) -> Tensor:
        """Between a unit's rows that are this far apart in time; for numbers and tensors alike."""

    @abstractmethod
    def simulate(self, values: Values, rows: Rows, rng: np.random.Generator) -> Floats:
        """One draw for each row."""


class PersistentTerm(ErrorTerm):
    """A term that is added to the shock."""

    scale: ClassVar[str]

    @abstractmethod
    def latent(self, values: Values, rows: Rows) -> Tensor:
        """Add its variables to the PyMC model in context, and return its value in each row."""


class RandomEffect(PersistentTerm):
    """alpha_i ~ N(0, sigma_alpha^2), the same in all of a unit's rows."""

    name, scale = "re", "sigma_alpha"

    def blocks(self, shock_sd: float, rows: Rows) -> list[Block]:
        return [_scale_block(self.scale, shock_sd)]

    def covariance(self, values: Values, distance: Floats) -> Tensor:
        return values[self.scale] ** 2 * np.ones_like(distance)

    def simulate(self, values: Values, rows: Rows, rng: np.random.Generator) -> Floats:
        return values[self.scale] * rng.standard_normal(len(rows.units))[rows.unit]

    def latent(self, values: Values, rows: Rows) -> Tensor:
        import pymc as pm

        standard = pm.Normal("alpha_standard", shape=len(rows.units), dims="unit")
        return pm.Deterministic("alpha", values[self.scale] * standard, dims="unit")[rows.unit]


class AR1Shock(ErrorTerm):
    """The shock itself follows u_t = rho u_(t-1) + innovation, with marginal variance 1."""

    name = "ar1"

    def blocks(self, shock_sd: float, rows: Rows) -> list[Block]:
        return [_decay_block(rows, typical_start=0.2)]

    def covariance(self, values: Values, distance: Floats) -> Tensor:
        return decay(values["rho"], distance) + (distance == 0)

    def simulate(self, values: Values, rows: Rows, rng: np.random.Generator) -> Floats:
        return _simulate_ar1(values["rho"], rows, rng)


def decay(rho: Tensor, distance: Floats) -> Tensor:
    """rho ** distance, but zero at distance zero, where the power's gradient is undefined."""
    return rho ** np.where(distance == 0, 1.0, distance) * (distance != 0).astype(float)


def _simulate_ar1(rho: float, rows: Rows, rng: np.random.Generator) -> Floats:
    carried = decay(rho, rows.gap)
    path = np.sqrt(1 - carried**2) * rng.standard_normal(len(rows))
    for positions in rows.by_rank[1:]:
        path[positions] += carried[positions] * path[positions - 1]
    return path


def _scale_block(name: str, shock_sd: float) -> Block:
    prior = Prior("HalfNormal", sigma=2.5 * shock_sd)
    return Block(name, (prior,), support=(0, math.inf), start=shock_sd, boundaries=(0.0,))


def _decay_block(rows: Rows, typical_start: float) -> Block:
    start = typical_start ** (1 / rows.typical_gap)
    if rows.continuous:
        # The correlation over a typical gap is then uniform, whatever the unit of time.
        prior = Prior("Beta", alpha=rows.typical_gap, beta=1)
        return Block("rho", (prior,), support=(0, 1), start=start, boundaries=(0.0,))
    return Block("rho", (Prior("Uniform", lower=-1, upper=1),), support=(-1, 1), start=start)

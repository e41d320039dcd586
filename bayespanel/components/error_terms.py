"""The terms that an error is made of. Each is normal, with mean zero."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt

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
        return [scale_block(self.scale, shock_sd)]

    def covariance(self, values: Values, distance: Floats) -> Tensor:
        return values[self.scale] ** 2 * np.ones_like(distance)

    def simulate(self, values: Values, rows: Rows, rng: np.random.Generator) -> Floats:
        return values[self.scale] * rng.standard_normal(len(rows.units))[rows.unit]

    def latent(self, values: Values, rows: Rows) -> Tensor:
        import pymc as pm

        standard = pm.Normal("alpha_standard", shape=len(rows.units), dims="unit")
        return pm.Deterministic("alpha", values[self.scale] * standard, dims="unit")[rows.unit]


class LatentState(PersistentTerm):
    """a_it = rho a_i(t-1) + innovation, with marginal standard deviation sigma_state."""

    name, scale = "state", "sigma_state"

    def blocks(self, shock_sd: float, rows: Rows) -> list[Block]:
        rho = _decay_block(rows, typical_start=0.8)
        # The filter's cost grows with the square of the scale.
        scale = replace(scale_block(self.scale, shock_sd), ceiling=15 * shock_sd)
        return [scale, replace(rho, boundaries=rho.support, needs=(self.scale,))]

    def covariance(self, values: Values, distance: Floats) -> Tensor:
        return values[self.scale] ** 2 * (decay(values["rho"], distance) + (distance == 0))

    def simulate(self, values: Values, rows: Rows, rng: np.random.Generator) -> Floats:
        return values[self.scale] * _simulate_ar1(values["rho"], rows, rng)

    def latent(self, values: Values, rows: Rows) -> Tensor:
        import pymc as pm

        pm.modelcontext(None).add_coord("row", range(len(rows)))
        carried = decay(values["rho"], rows.gap)
        path = pt.sqrt(1 - carried**2) * pm.Normal("state_innovation", shape=len(rows), dims="row")
        # The recursion by doubling: each pass adds what is carried from twice as far back.
        for back in 2 ** np.arange(int(rows.rank.max()).bit_length()):
            path += carried * pt.concatenate([pt.zeros(back), path[:-back]])
            carried *= pt.concatenate([pt.zeros(back), carried[:-back]])
        return pm.Deterministic("state", values[self.scale] * path, dims="row")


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


def scale_block(name: str, shock_sd: float) -> Block:
    prior = Prior("HalfNormal", sigma=2.5 * shock_sd)
    return Block(name, (prior,), support=(0, math.inf), start=shock_sd, boundaries=(0.0,))


def _decay_block(rows: Rows, typical_start: float) -> Block:
    start = typical_start ** (1 / rows.typical_gap)
    if rows.continuous:
        # The correlation over a typical gap is then uniform, whatever the unit of time.
        prior = Prior("Beta", alpha=rows.typical_gap, beta=1)
        return Block("rho", (prior,), support=(0, 1), start=start, boundaries=(0.0,))
    return Block("rho", (Prior("Uniform", lower=-1, upper=1),), support=(-1, 1), start=start)

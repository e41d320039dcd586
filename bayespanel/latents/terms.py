"""The persistent terms that are added to an error's shock. Each is normal, with mean zero."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt

from bayespanel._types import Floats, Tensor
from bayespanel.data.cells import Pairs, Places
from bayespanel.data.rows import Rows
from bayespanel.exceptions import BayespanelError
from bayespanel.ops.state import decay
from bayespanel.parameters.algebra import gathered, joined
from bayespanel.parameters.prior import Prior
from bayespanel.parameters.space import Block, Values


class ErrorTerm(ABC):
    """A term on given rows. `size` is the standard deviation that its priors are scaled to."""

    name: str
    # Whether its distribution depends on the waves themselves, and not only on their distance.
    by_wave: ClassVar[bool] = False

    def __init__(self, rows: Rows, size: float) -> None:
        self.rows = rows
        self.size = size

    @abstractmethod
    def blocks(self) -> list[Block]:
        """Its parameters."""

    @abstractmethod
    def covariance(self, values: Values, pairs: Pairs) -> Tensor:
        """For numbers and tensors alike."""

    def derived(self, values: Values) -> dict[str, Tensor]:
        return {}


class PersistentTerm(ErrorTerm):
    scale: ClassVar[str]
    # Whether theta multiplies it in the initial rows.
    weighted: ClassVar[bool] = True

    @abstractmethod
    def simulate(self, values: Values, rows: Rows, rng: np.random.Generator) -> Floats:
        """One draw for each row."""

    @abstractmethod
    def latent(self, values: Values) -> Tensor:
        """Add its variables to the PyMC model in context, and return its value in each row."""


class RandomEffect(PersistentTerm):
    """alpha_i ~ N(0, sigma_alpha^2), the same in all of a unit's rows."""

    name = "re"
    scale = "sigma_alpha"

    def blocks(self) -> list[Block]:
        return [scale_block(self.scale, self.size)]

    def covariance(self, values: Values, pairs: Pairs) -> Tensor:
        return values[self.scale] ** 2 * np.ones_like(pairs.distance)

    def simulate(self, values: Values, rows: Rows, rng: np.random.Generator) -> Floats:
        return values[self.scale] * rng.standard_normal(len(rows.units))[rows.unit]

    def latent(self, values: Values) -> Tensor:
        import pymc as pm

        standard = pm.Normal("alpha_standard", shape=len(self.rows.units), dims="unit")
        return pm.Deterministic("alpha", values[self.scale] * standard, dims="unit")[self.rows.unit]


class LatentState(PersistentTerm):
    """a_it = rho a_i(t-1) + innovation, with marginal standard deviation sigma_state."""

    name = "state"
    scale = "sigma_state"

    def __init__(self, rows: Rows, size: float) -> None:
        super().__init__(rows, size)
        rows.warn_of_fine_steps()

    def derived(self, values: Values) -> dict[str, Tensor]:
        return over_typical_gap(values, self.rows)

    def blocks(self) -> list[Block]:
        rho = decay_block(self.rows, typical_start=0.8)
        # The filter's cost grows with the square of the scale.
        scale = replace(scale_block(self.scale, self.size), ceiling=15 * self.size)
        return [scale, replace(rho, boundaries=rho.support, needs=(self.scale,))]

    def covariance(self, values: Values, pairs: Pairs) -> Tensor:
        same_row = pairs.distance == 0
        return values[self.scale] ** 2 * (decay(values["rho"], pairs.distance) + same_row)

    def simulate(self, values: Values, rows: Rows, rng: np.random.Generator) -> Floats:
        return values[self.scale] * simulate_ar1(values["rho"], rows, rng)

    def latent(self, values: Values) -> Tensor:
        import pymc as pm

        rows = self.rows
        carried = decay(values["rho"], rows.gap)
        standard = pm.Normal("state_innovation", shape=len(rows), dims="row")
        path = accumulated(pt.sqrt(1 - carried**2) * standard, carried, rows)
        return pm.Deterministic("state", values[self.scale] * path, dims="row")


class Factors(PersistentTerm):
    """Independent unit effects whose loadings vary by wave.

    Factor j has the loading 1 in the j-th wave and 0 before it, which fixes scale and rotation.
    """

    scale = "sigma_factor"
    weighted = False
    by_wave = True

    def __init__(self, rows: Rows, size: float, count: int) -> None:
        super().__init__(rows, size)
        self.name = f"factor({count})"
        self.count = count
        n_waves = len(rows.times)
        if count >= n_waves:
            raise BayespanelError(
                f"sigma_factor and loading cannot be identified: {self.name} needs more than the "
                f"{n_waves} waves that there are. Use fewer factors."
            )
        self._free = np.argwhere(np.tri(n_waves, count, -1).T)
        # Positions in a vector of a zero, a one, and the free loadings.
        self._table = np.eye(count, n_waves, dtype=np.int64)
        self._table[tuple(self._free.T)] = 2 + np.arange(len(self._free))

    def blocks(self) -> list[Block]:
        scale = scale_block(self.scale, self.size)
        times = self.rows.times
        several = self.count > 1
        if several:
            numbers = tuple(str(k + 1) for k in range(self.count))
            scale = replace(scale, priors=scale.priors * self.count, entries=numbers)
        entries = tuple(
            f"{times[wave]}, {k + 1}" if several else times[wave] for k, wave in self._free
        )
        priors = tuple(Prior("Normal", mu=float(k == 0), sigma=1) for k, _ in self._free)
        needs = () if several else (self.scale,)
        return [scale, Block("loading", priors, entries, start=0.7, needs=needs)]

    def loadings(self, values: Values, places: Places | Rows) -> list[Tensor]:
        """For each factor, the loadings on its standardised value."""
        vector = joined(np.array([0.0, 1.0]), values["loading"])
        scales = joined(values[self.scale])
        return [scales[k] * gathered(vector, own[places.wave]) for k, own in enumerate(self._table)]

    def covariance(self, values: Values, pairs: Pairs) -> Tensor:
        sides = (self.loadings(values, side) for side in (pairs.later, pairs.earlier))
        return sum(later * earlier for later, earlier in zip(*sides, strict=True))

    def simulate(self, values: Values, rows: Rows, rng: np.random.Generator) -> Floats:
        scores = rng.standard_normal((self.count, len(rows.units)))[:, rows.unit]
        return np.asarray(np.sum(self.loadings(values, rows) * scores, axis=0))

    def latent(self, values: Values) -> Tensor:
        import pymc as pm

        n_units = len(self.rows.units)
        pm.modelcontext(None).add_coord("factor", range(1, self.count + 1))
        scores = pm.Normal("factor_standard", shape=(n_units, self.count), dims=("unit", "factor"))
        loadings = self.loadings(values, self.rows)
        return sum(own * scores[:, k][self.rows.unit] for k, own in enumerate(loadings))


def accumulated(innovations: Tensor, carried: Tensor, rows: Rows) -> Tensor:
    """path[t] = carried[t] path[t - 1] + innovations[t], down the first axis of tensors."""

    def moved_down(array: Tensor, steps: int) -> Tensor:
        return pt.concatenate([pt.zeros((steps, *array.shape[1:])), array[:-steps]])

    path = innovations
    # The recursion by doubling: each pass adds what is carried from twice as far back.
    for doublings in range(int(rows.rank.max()).bit_length()):
        back = 2**doublings
        path = path + carried * moved_down(path, back)
        carried = carried * moved_down(carried, back)
    return path


def simulate_ar1(rho: float, rows: Rows, rng: np.random.Generator) -> Floats:
    carried = decay(rho, rows.gap)
    path = np.sqrt(1 - carried**2) * rng.standard_normal(len(rows))
    for positions in rows.by_rank[1:]:
        path[positions] += carried[positions] * path[positions - 1]
    return path


def scale_block(name: str, size: float) -> Block:
    """A standard deviation that may be zero."""
    prior = Prior("HalfNormal", sigma=2.5 * size)
    return Block(name, (prior,), support=(0, math.inf), start=size, boundaries=(0.0,))


def shock_scale_block(name: str, size: float, entries: list[str] | None = None) -> Block:
    block = replace(scale_block(name, size), boundaries=())
    if entries is None:
        return block
    return replace(block, priors=block.priors * len(entries), entries=tuple(entries))


def correlation_block(name: str, entries: list[str] | None, start: float) -> Block:
    uniform = (Prior("Uniform", lower=-1, upper=1),) * (1 if entries is None else len(entries))
    return Block(name, uniform, None if entries is None else tuple(entries), (-1, 1), start=start)


def matrix_prior() -> Prior:
    """On a correlation matrix. With an eta above 1, the mode is never a singular covariance."""
    return Prior("LKJ", eta=2.0)


def draw_by_draw(
    derived: Callable[[Values], dict[str, Tensor]], values: Values
) -> dict[str, Tensor]:
    """For values with a leading axis of draws, and a function that takes one set of them."""
    count = len(next(iter(values.values())))
    each = [derived({name: own[draw] for name, own in values.items()}) for draw in range(count)]
    return {name: np.array([own[name] for own in each]) for name in each[0]}


def over_typical_gap(values: Values, rows: Rows) -> dict[str, Tensor]:
    """In continuous time, a correlation that does not depend on the time's unit."""
    if not rows.continuous:
        return {}
    return {"rho over a typical gap": values["rho"] ** rows.typical_gap}


def decay_block(rows: Rows, typical_start: float) -> Block:
    start = typical_start ** (1 / rows.typical_gap)
    if rows.continuous:
        # The correlation over a typical gap is then uniform, whatever the unit of time.
        prior = Prior("Beta", alpha=rows.typical_gap, beta=1)
        return Block(
            "rho", (prior,), support=(0, 1), start=start, boundaries=(0.0,), power=rows.typical_gap
        )
    return correlation_block("rho", None, start)

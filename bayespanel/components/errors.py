"""An error structure: persistent terms plus a shock, on given rows."""

import copy
from abc import ABC, abstractmethod
from typing import Self

import numpy as np
import pytensor.tensor as pt

from bayespanel._types import Floats, Tensor
from bayespanel.components.algebra import by_layout, gathered, joined
from bayespanel.components.error_names import ErrorNames
from bayespanel.components.error_terms import (
    Factors,
    PersistentTerm,
    scale_block,
    shock_scale_block,
    simulate_ar1,
)
from bayespanel.components.families import Family
from bayespanel.components.free_start import FreeStart
from bayespanel.components.initial import BhargavaSargan, Heckman, Initial
from bayespanel.components.parameters import Block, Values
from bayespanel.components.prior import Prior
from bayespanel.components.shocks import AR1Shock
from bayespanel.data.cells import Cells, Pairs, Places
from bayespanel.data.rows import Rows
from bayespanel.exceptions import BayespanelError
from bayespanel.ops.base import as_data


class InvalidCovariance(BayespanelError):
    """Each parameter is in its range, but together they describe no distribution."""


class CellErrors(ABC):
    """The joint distribution of a unit's errors. Covariances take numbers and tensors alike."""

    name: str
    cells: Cells
    free_start: FreeStart | None
    # Whether some parameter belongs to single waves.
    by_wave: bool

    @property
    def as_written(self) -> str:
        """For messages."""
        return "your Covariance" if "custom" in self.name else f"errors={self.name!r}"

    @abstractmethod
    def blocks(self) -> list[Block]: ...

    @abstractmethod
    def covariance(self, values: Values, pairs: Pairs) -> Tensor: ...

    @abstractmethod
    def latent(self, values: Values) -> Tensor:
        """Add any persistent terms to the PyMC model in context; their sum in each cell."""

    @abstractmethod
    def shock_covariance(self, values: Values, pairs: Pairs) -> Tensor:
        """The covariance of what `latent` leaves."""

    def derived(self, values: Values) -> dict[str, Tensor]:
        return {}

    def on(self, cells: Cells) -> Self:
        """With the same parameters, in other cells: to simulate or to take covariances."""
        other = copy.copy(self)
        other.cells = cells
        return other

    def simulate(self, values: Values, rows: Rows, rng: np.random.Generator) -> Floats:
        """One draw for each cell."""
        if len(rows) != len(self.cells.rows):
            raise BayespanelError(
                f"With {self.as_written}, units cannot be simulated past their absorption in "
                "the data. Drop the rows that follow it."
            )
        layouts = self.cells.layouts
        try:
            roots = np.linalg.cholesky(by_layout(layouts, self.covariance(values, layouts.pairs)))
        except np.linalg.LinAlgError:
            roots = np.full(layouts.shape, np.nan)
        if np.isnan(roots).any():
            raise InvalidCovariance(
                "At these parameters the errors' covariance is not positive definite. Make the "
                "correlations smaller."
            )
        return layouts.multiply(roots, rng.standard_normal(len(self.cells)))


class ErrorStructure(CellErrors):
    """error = weight * (persistent terms) + scale * shock; the weight is theta in initial rows.

    `size` is the outcome's typical spread. With `anchored`, an initial row's shock has a scale of
    its own. `habit` is the position in beta of the latent lag, which a stationary start needs.
    """

    def __init__(
        self,
        names: ErrorNames,
        family: Family,
        cells: Cells,
        size: float,
        initial: Initial,
        *,
        heteroskedastic: bool,
        anchored: bool,
        habit: int | None,
    ) -> None:
        self.name, self.family, self.cells, self._size = str(names), family, cells, size
        self.rows = rows = cells.rows
        self.terms = names.on(rows, size)
        self.persistent = [term for term in self.terms if isinstance(term, PersistentTerm)]
        self.serial = next((t for t in self.terms if not isinstance(t, PersistentTerm)), None)
        self.factors = next((term for term in self.terms if isinstance(term, Factors)), None)
        self.has_effect, self.has_state = "re" in names.terms, "state" in names.terms
        free = isinstance(initial, Heckman) and initial.correlation == "free"
        self.free_start = FreeStart(cells, np.ones(1, dtype=bool)) if free else None
        self._habit = habit if isinstance(initial, BhargavaSargan) else None
        self.theta: float | None = 1.0
        if isinstance(initial, Heckman) and (self.has_effect or self.has_state):
            self.theta = 0.0 if self.free_start else initial.theta
        self._own_start = isinstance(initial, Heckman) and (family.scaled or anchored)

        self.heteroskedastic = heteroskedastic or (family.scaled and "unstructured" in names.terms)
        if self.heteroskedastic:
            rows.require_waves("heteroskedastic=True")
            # A discrete outcome's first wave sets the scale.
            self._waves = np.unique(rows.wave[~rows.initial])[int(not family.scaled) :]
        self.by_wave = self.heteroskedastic or names.by_wave
        # Whether far pairs of rows tell what near ones do not.
        self.pairs_differ = names.by_wave or free or "ar(p)" in names.terms
        self._require_compatible()

    @property
    def standard(self) -> bool:
        """Whether every shock has the scale 1."""
        own = self._own_start or self._habit is not None
        return not (self.family.scaled or self.heteroskedastic or own)

    def blocks(self) -> list[Block]:
        blocks = [block for term in self.persistent for block in term.blocks()]
        if self.theta is None:
            scales = tuple(term.scale for term in self.persistent if term.weighted)
            blocks.append(Block("theta", (Prior("Normal", mu=1, sigma=1),), start=1, needs=scales))
        size = self._size / self.family.shock_sd
        if self.heteroskedastic:
            times = [self.rows.times[wave] for wave in self._waves]
            blocks.append(shock_scale_block("sigma_eps", size, times))
        elif self.family.scaled:
            blocks.append(shock_scale_block("sigma_eps", size))
        blocks += [shock_scale_block("sigma_initial", size)] * self._own_start
        blocks += [scale_block("sigma_u", size)] * (self._habit is not None)
        if self.free_start:
            blocks.append(self.free_start.block(0.2 * bool(self.terms)))
        blocks += self.serial.blocks() if self.serial else []
        return [block for block in blocks if block.labels]

    def weight(self, values: Values, initial: Tensor) -> Tensor:
        theta = values["theta"] if self.theta is None else self.theta
        if self._habit is not None:
            theta = 1 / (1 - values["beta"][self._habit])
        return 1.0 + (theta - 1.0) * initial

    def row_weights(self, values: Values, positions: Tensor = slice(None)) -> Tensor:
        initial = self.rows.initial[positions].astype(float)
        if self.theta is not None and self._habit is None:
            return as_data(self.weight(values, initial))
        return self.weight(values, as_data(initial))

    def scales(self, values: Values, places: Places | Rows) -> Tensor:
        """What multiplies each standard shock."""
        if self.standard:
            return np.ones(places.initial.size)
        main, start = values.get("sigma_eps", np.empty(0)), values.get("sigma_initial", 1.0)
        position = np.full(places.initial.size, 1 + self.family.scaled)
        if self.heteroskedastic:
            own = np.isin(places.wave, self._waves)
            position = np.where(own, 2 + np.searchsorted(self._waves, places.wave), 1)
        if self._habit is not None:
            # The root makes an explosive process impossible, as its start would be.
            stationary = (
                values.get("sigma_eps", 1.0) / (1 - values["beta"][self._habit] ** 2) ** 0.5
            )
            start = (stationary**2 + values["sigma_u"] ** 2) ** 0.5
        return gathered(joined(start, np.ones(1), main), np.where(places.initial, 0, position))

    def covariance(self, values: Values, pairs: Pairs) -> Tensor:
        if self.free_start:
            return self.free_start.covariance(values, pairs, self._structured)
        return self._structured(values, pairs)

    def shock_covariance(self, values: Values, pairs: Pairs) -> Tensor:
        return self.covariance(values, pairs) if self.free_start else self._shocks(values, pairs)

    def latent(self, values: Values) -> Tensor:
        total = pt.zeros(len(self.rows))
        # A freely correlated start is no function of the persistent terms, so none is sampled.
        for term in [] if self.free_start else self.persistent:
            total += term.latent(values) * (self.row_weights(values) if term.weighted else 1.0)
        return total

    def simulate(self, values: Values, rows: Rows, rng: np.random.Generator) -> Floats:
        markov = isinstance(self.serial, AR1Shock | None) and not self.free_start
        if not markov or (self.by_wave and len(rows) != len(self.cells.rows)):
            return super().simulate(values, rows, rng)
        weight, total = self.weight(values, rows.initial), np.zeros(len(rows))
        for term in self.persistent:
            total += term.simulate(values, rows, rng) * (weight if term.weighted else 1.0)
        if self.serial:
            return total + self.scales(values, rows) * simulate_ar1(values["rho"], rows, rng)
        return total + self.scales(values, rows) * self.family.shocks(len(rows), rng)

    def derived(self, values: Values) -> dict[str, Tensor]:
        """With a unit effect, its variance and any one share that it has of the error's."""
        found = {name: own for term in self.terms for name, own in term.derived(values).items()}
        if self.has_effect:
            found["sigma_alpha^2"] = effect = values["sigma_alpha"] ** 2
            if not self.by_wave:
                shock = (self.family.shock_sd * values.get("sigma_eps", 1.0)) ** 2
                found["lambda"] = effect / (shock + effect + values.get("sigma_state", 0.0) ** 2)
        return found

    def _structured(self, values: Values, pairs: Pairs) -> Tensor:
        later, earlier = pairs.later.initial, pairs.earlier.initial
        weight = self.weight(values, later) * self.weight(values, earlier)
        total = self._shocks(values, pairs)
        for term in self.persistent:
            if self.free_start:
                total = total + term.covariance(values, pairs) * ~(later | earlier)
            else:
                total = total + term.covariance(values, pairs) * (weight if term.weighted else 1.0)
        return total

    def _shocks(self, values: Values, pairs: Pairs) -> Tensor:
        shape = self.family.shock_sd**2 * pairs.same
        if self.serial:
            shape = self.serial.covariance(values, pairs)
        if self.standard:
            return shape
        return self.scales(values, pairs.later) * self.scales(values, pairs.earlier) * shape

    def _require_compatible(self) -> None:
        if self.serial and self.family.logistic:
            raise BayespanelError(
                "A serially correlated shock must be normal. Use a probit family with "
                f'{self.as_written}, or errors="state" with this one.'
            )
        if self._habit is not None and (self.name not in ("re", "iid") or self.by_wave):
            raise BayespanelError(
                'The stationary start of BhargavaSargan holds for errors="re" or "iid" with one '
                'variance. Use bp.Heckman(), or bp.Heckman(correlation="free").'
            )

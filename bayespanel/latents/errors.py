"""What the engine needs to know of the errors: the latent terms and the shocks."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from bayespanel._types import Floats, Ints, Tensor
from bayespanel.data.cells import Cells, Pairs, Places
from bayespanel.exceptions import BayespanelError
from bayespanel.families.base import Family
from bayespanel.latents.free_start import FreeStart
from bayespanel.parameters.algebra import by_layout
from bayespanel.parameters.space import Block, Values

if TYPE_CHECKING:
    from bayespanel.latents.outer import OuterTerm


class Effects(NamedTuple):
    """A unit's intercepts and slopes are `root @ z`, and its cells get `loadings @ z`.

    z is standard normal.
    """

    names: list[str]
    root: Tensor
    loadings: Tensor


class Component(NamedTuple):
    """With this probability, a discrete term adds `shift` to each cell."""

    probability: float
    shift: Floats


class CannotSimulate(BayespanelError):
    """Each parameter is in its range, but together they describe no distribution."""


class CellErrors(ABC):
    """The joint distribution of a unit's errors, with one for each row and variable: a cell.

    Covariances take numbers and tensors alike. A family without a shock has a nominal one of
    variance 1 in them, which `shock_covariance` takes out again.

    Attributes
    ----------
    families
        Each variable's.
    independent
        Whether the cells are independent given each row's persistent terms, which all its
        variables share.
    n_effects
        How many normal variables with one value for each unit it has.
    intercepts
        The variables that have a normal intercept for each unit.
    has_serial_shocks
        Whether what `latent` leaves may correlate between rows.
    has_ar1_shocks
        Whether they are one AR(1) process, as `carried_shock` gives it.
    standard
        Whether every shock has the scale 1.
    by_wave
        Whether some parameter belongs to single waves.
    effect_scale
        The name of the parameter that is the one unit effect's standard deviation, if it has one.
    is_conditional
        Whether the unit effects have no distribution, and are conditioned away.
    """

    name: str
    cells: Cells
    families: tuple[Family, ...]
    free_start: FreeStart | None
    independent: bool
    n_effects: int
    has_state: bool = False
    intercepts: tuple[int, ...] = ()
    has_factors: bool = False
    has_slopes: bool = False
    has_serial_shocks: bool = True
    has_ar1_shocks: bool = False
    standard: bool
    by_wave: bool
    effect_scale: str | None = None
    is_conditional: bool = False

    @property
    def family(self) -> Family:
        """That of the first variable."""
        return self.families[0]

    @property
    def normal(self) -> bool:
        """Whether all shocks are."""
        return all(family.normal for family in self.families)

    @property
    def is_stable(self) -> bool:
        """Whether all families are."""
        return all(family.is_stable for family in self.families)

    @property
    def is_steep(self) -> bool:
        """Whether some family's log probability may bend without bound, as a count's does."""
        return any(family.shock is None for family in self.families)

    @property
    def plain(self) -> "CellErrors":
        """Without random slopes, groups and mass points."""
        return self

    @property
    def outer_terms(self) -> list["OuterTerm"]:
        """Its groups and mass points, from the outermost."""
        return []

    @property
    def within(self) -> "CellErrors":
        """Without the outer terms."""
        return self.outer_terms[-1].base if self.outer_terms else self

    @property
    def is_one_threshold(self) -> bool:
        """Whether there is one variable, with a threshold family, as the tuned kernels need."""
        return len(self.families) == 1 and self.family.shock is not None

    @property
    def as_written(self) -> str:
        """For messages."""
        return "your Covariance" if "custom" in self.name else f"errors={self.name!r}"

    @abstractmethod
    def blocks(self) -> list[Block]:
        """Its parameters."""

    @abstractmethod
    def latent(self, values: Values) -> Tensor:
        """Add any persistent terms to the PyMC model in context; their sum in each cell."""

    @abstractmethod
    def scales(self, values: Values, places: Places) -> Tensor:
        """What multiplies each standard shock."""

    @abstractmethod
    def effect_loadings(self, values: Values, positions: Ints | slice = slice(None)) -> Tensor:
        """If `independent`: what multiplies the standardised unit effect, if any, in some rows."""

    def effects(self, values: Values, places: Places) -> Effects:
        """The `intercepts` and any slopes, in these cells; for numbers and tensors alike."""
        return Effects([], np.empty((0, 0)), np.empty((places.clock.size, 0)))

    def mixture(self, values: Values, places: Places) -> list[Component]:
        """Of any mass points, in these cells."""
        return [Component(1.0, np.zeros(places.clock.size))]

    def start_of(self, label: str) -> float | None:
        """Where a search begins, if the parameter's block cannot say."""
        return None

    def state_loadings(self, values: Values, positions: Ints | slice = slice(None)) -> Tensor:
        """The same for a state."""
        raise BayespanelError(f"{self.as_written} has no state.")

    def loadings(self, values: Values, places: Places) -> Tensor:
        """If several variables share a row's persistent terms: what multiplies them in each."""
        return 1.0

    def in_cells(self, values: Values, by_row: Tensor) -> Tensor:
        """If `independent`: each cell's part of its row's persistent terms."""
        return by_row

    def covariance(self, values: Values, pairs: Pairs) -> Tensor:
        if self.free_start:
            return self.free_start.covariance(values, pairs, self._structured)
        return self._structured(values, pairs)

    def shock_covariance(self, values: Values, pairs: Pairs) -> Tensor:
        """The covariance of what `latent` leaves."""
        return self.covariance(values, pairs) if self.free_start else self._shocks(values, pairs)

    @abstractmethod
    def term_parameters(self) -> set[str]:
        """The names of the blocks that act through what `latent` adds, and in no other way."""

    def carried_shock(self, values: Values) -> Tensor | None:
        """If the shocks are one AR(1) process: each row's correlation with the row before."""
        return None

    def require_distribution(self, what: str) -> None:
        """Refuse `what`, such as "Forecasts", if the unit effects have none."""
        return

    def derived(self, values: Values) -> dict[str, Tensor]:
        return {}

    def on(self, cells: Cells) -> Self:
        """With the same parameters, in other cells."""
        other = copy.copy(self)
        other.cells = cells
        return other

    def simulate(self, values: Values, rng: np.random.Generator) -> Floats:
        """One draw for each cell."""
        return self._normal_draw(self.covariance, values, rng)

    def simulate_without_effects(self, values: Values, rng: np.random.Generator) -> Floats:
        """One draw for each cell of all but the `intercepts`."""
        if not self.intercepts:
            return self.simulate(values, rng)
        return self.simulate({**values, "sigma_alpha": 0 * values["sigma_alpha"]}, rng)

    def simulate_shocks(self, values: Values, rng: np.random.Generator) -> Floats:
        """One draw for each cell of what `latent` leaves."""
        if self.independent:
            n_rows = len(self.cells.rows)
            standard = [standard_shocks(family, n_rows, rng) for family in self.families]
            return self.scales(values, self.cells.places) * np.column_stack(standard).ravel()
        return self._normal_draw(self.shock_covariance, values, rng)

    @abstractmethod
    def _structured(self, values: Values, pairs: Pairs) -> Tensor:
        """The covariance, but for a freely correlated start."""

    @abstractmethod
    def _shocks(self, values: Values, pairs: Pairs) -> Tensor:
        """The shocks' part of that."""

    def _normal_draw(
        self,
        covariance: Callable[[Values, Pairs], Tensor],
        values: Values,
        rng: np.random.Generator,
    ) -> Floats:
        layouts = self.cells.layouts
        try:
            roots = np.linalg.cholesky(by_layout(layouts, covariance(values, layouts.pairs)))
        except np.linalg.LinAlgError:
            roots = np.full(layouts.shape, np.nan)
        if np.isnan(roots).any():
            raise CannotSimulate(
                "At these parameters the errors' covariance is not positive definite. Make the "
                "correlations smaller."
            )
        return layouts.multiply(roots, rng.standard_normal(len(self.cells)))


def one_effect(values: Values, weights: Tensor) -> Effects:
    """Any intercept with the scale sigma_alpha, which the cells have by these weights."""
    if "sigma_alpha" not in values:
        return Effects([], np.empty((0, 0)), weights[:, None] * np.empty(0))
    root = values["sigma_alpha"] * np.ones((1, 1))
    return Effects(["Intercept"], root, weights[:, None] * root)


def standard_shocks(family: Family, count: int, rng: np.random.Generator) -> Floats:
    return family.shock.draw(rng, count) if family.shock else np.zeros(count)

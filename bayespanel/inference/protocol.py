"""What inference needs to know about a model."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from bayespanel._types import Bools, Floats, Tensor, internal
from bayespanel.data.panel import Panel
from bayespanel.data.rows import Rows
from bayespanel.integrate.base import Drawer
from bayespanel.ops.rules import Rule
from bayespanel.parameters.priors import Priors
from bayespanel.parameters.space import ParameterSpace, Values

if TYPE_CHECKING:
    from bayespanel.inference.likelihood import Likelihood


@dataclass(frozen=True, eq=False)
class Start:
    """Where a search begins. The basis spans the free directions, in rough standard errors."""

    point: Floats
    basis: Floats
    # The positions of parameters with no finite estimate, and what to tell the user about them.
    infinite: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()
    # A parameter along which there may be a curved ridge, and values to seek its peaks from.
    pivot: int | None = None
    pivot_values: tuple[float, ...] = ()
    # The parameters along which a ridge can bend enough to make Wald intervals too narrow.
    bends: tuple[int, ...] = ()
    # How many times larger than the basis says the standard errors may well be.
    roughness: float = 1.0

    def variants(self, point: Floats, low: Floats, high: Floats) -> list[Floats]:
        """The point with each of the pivot's values that is within bounds."""
        if self.pivot is None:
            return []
        is_pivot = np.arange(point.size) == self.pivot
        allowed = [v for v in self.pivot_values if low[self.pivot] < v < high[self.pivot]]
        return [np.where(is_pivot, value, point) for value in allowed]


class Recipe(NamedTuple):
    """How to make a model again: its arguments other than the panel, and the columns they use."""

    arguments: dict[str, Any]
    columns: set[str]


class Optimisable(Protocol):
    """All that a search for the maximum needs."""

    panel: Panel
    priors: Priors
    space: ParameterSpace
    rows: Rows
    rule: Rule
    # Whether the user wrote part of its likelihood, which may then round to 0 or to infinity.
    is_users_graph: bool = False
    # Whether its latent variables can be integrated out.
    has_likelihood: bool = True

    @property
    @abstractmethod
    def likelihood(self) -> "Likelihood":
        """The compiled marginal likelihood, kept between calls."""

    @abstractmethod
    def unit_loglik(self, values: Values, rule: Rule) -> Tensor:
        """Each unit's log-likelihood, with the latent variables integrated out."""

    @abstractmethod
    def starting_values(self, method: str, fixed: Mapping[int, float]) -> Start:
        """Starting values for "ML", "MAP" or "NUTS", or an error if there is no estimate."""

    @internal
    def why_not_finite(self, vector: Floats) -> str:
        """A cause in the user's own code, if the likelihood or its gradient fails near here."""
        return ""


class Estimable(Optimisable, Protocol):
    # The panel whose sorted rows `_rows` refers to.
    grid: Panel

    @abstractmethod
    def explained_outcomes(self) -> dict[str, tuple[Floats, Bools]]:
        """By outcome, on the grid: its values or NaN, and which of them enter by a density."""

    @abstractmethod
    def add_latent_likelihood(self, values: Values) -> None:
        """Add the latent variables and the data to the PyMC model in context."""

    @abstractmethod
    def effect_drawer(self, values: Values) -> Drawer:
        """How to draw the unit effects given the parameters and the data."""

    @abstractmethod
    def derived_parameters(self, values: Values) -> dict[str, Tensor]:
        """Functions of the parameters to report beside them."""

    @abstractmethod
    def heading(self) -> list[str]:
        """The lines that head a summary."""

    @abstractmethod
    def recipe(self) -> Recipe:
        """What a file saves, and what studies refit."""

"""What an integrator is given, and what it offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import pytensor.tensor as pt

from bayespanel._types import Floats, Ints, Tensor
from bayespanel.data.cells import Cells
from bayespanel.exceptions import BayespanelError
from bayespanel.families.shocks import Bounds
from bayespanel.latents.errors import CellErrors
from bayespanel.latents.links import Links
from bayespanel.ops.base import as_data
from bayespanel.ops.rules import Rule
from bayespanel.parameters.space import Values


class Evidence(Protocol):
    """What the data say of the errors, given the parameters."""

    cells: Cells
    links: Links | None
    # If the first variable is seen only where a binary second one has some code: that code.
    selecting_code: int | None

    def mean(self, values: Values, positions: Ints | None = None) -> Tensor:
        """Of the latent outcomes, with what latent regressors carry, in all cells or some."""

    def latent_bounds(self, values: Values, positions: Ints | None = None) -> Bounds:
        """For threshold families: each latent outcome's interval."""

    def bounds(
        self, values: Values, positions: Ints | None = None, scale: Tensor = None
    ) -> tuple[Tensor, Tensor]:
        """For threshold families: each error's interval, over its scale, in all cells or some."""

    def measurement(
        self, values: Values, positions: Ints, scale: Tensor = None
    ) -> Callable[[Tensor], Tensor]:
        """From the persistent terms in some seen cells of one variable to each one's log density.

        The cells are the last axis. `scale` is that of any shock.
        """

    def chosen(self) -> Ints:
        """For a multinomial logit: each row's category among its cells. The base is after them."""

    def row_kinds(self) -> Ints:
        """Equal for rows that have the same interval, whatever the parameters."""

    def stacked(self, count: int, shift: Tensor) -> "Evidence":
        """So many copies of all units, end to end. Any `shift` is added to each cell's index."""


@dataclass(frozen=True, eq=False)
class Integrand:
    """The errors and the data.

    GHK orders each unit's rows at `rough_values`, which gives parameters from the data alone; or
    else as it would for the integrand `ordered_like`.

    With `copies`, each unit of the model is so many units here in turn: one for each value that its
    hidden lags can have.
    """

    errors: CellErrors
    evidence: Evidence
    rough_values: Callable[[], Values] | None = None
    ordered_like: "Integrand | None" = None
    copies: Ints | None = None

    @property
    def rows_are_independent(self) -> bool:
        """Given the persistent terms."""
        return self.errors.independent and not (self.evidence.links or self.errors.outer_terms)

    @property
    def is_gaussian(self) -> bool:
        cells = self.evidence.cells
        is_normal = self.errors.normal and not self.errors.outer_terms
        return is_normal and not np.any(cells.seen & ~cells.exact)

    def without_outer_term(self) -> "Integrand":
        """With the errors inside the outermost group or mass points."""
        like = self.ordered_like and self.ordered_like.without_outer_term()
        return replace(self, errors=self.errors.outer_terms[0].base, ordered_like=like)

    def stacked(self, count: int, shift: Tensor) -> "Integrand":
        """As `Evidence.stacked`. GHK orders the rows as it would without a shift."""
        evidence = self.evidence.stacked(count, shift)
        like = None if shift is None else (self.ordered_like or self).stacked(count, None)
        copies = None if self.copies is None else np.tile(self.copies, count)
        return Integrand(self.errors.on(evidence.cells), evidence, self.rough_values, like, copies)

    def measurement(self, values: Values, rows: Ints) -> Callable[[Tensor], Tensor]:
        """From the persistent terms in these rows to the log density of all that each one shows.

        The rows are the last axis, and must be independent given those terms.
        """
        width = self.errors.cells.width
        if width == 1:
            return self.of_cells(values, rows)
        parts = [self._of_variable(values, rows, variable) for variable in range(width)]
        return lambda terms: sum((part(terms) for part in parts[1:]), parts[0](terms))

    def of_cells(self, values: Values, cells: Ints) -> Callable[[Tensor], Tensor]:
        """The same, from the persistent terms in some seen cells of one variable."""
        errors = self.errors
        scale = None if errors.standard else errors.scales(values, errors.cells.places[cells])
        return self.evidence.measurement(values, cells, scale)

    def _of_variable(self, values: Values, rows: Ints, variable: int) -> Callable[[Tensor], Tensor]:
        """It is 0 in the rows where the variable is not seen."""
        cells = self.errors.cells
        wanted = rows * cells.width + variable
        is_seen = as_data(cells.seen[wanted])
        # A seen cell stands in for the others, which is quicker than picking rows at each node.
        stand_in = np.flatnonzero(cells.seen & (cells.places.variable == variable))[0]
        log_density = self.of_cells(values, np.where(cells.seen[wanted], wanted, stand_in))
        loadings = self.errors.loadings(values, cells.places[wanted]) * is_seen
        return lambda terms: pt.switch(is_seen, log_density(loadings * terms), 0.0)


class Drawer(NamedTuple):
    """Tensors to evaluate at some parameters; and from a generator and their values, one draw."""

    inputs: list[Tensor]
    draw: Callable[..., Any]


class Past(NamedTuple):
    """One draw given the data, by cell."""

    # Each seen cell's latent value less its mean; or if the integrator `draws_terms`, the part of
    # that which is persistent.
    errors: Floats
    # The shocks of unseen cells, where the data bear on them beyond that. The others are NaN.
    shocks: Floats | None = None
    # With copies of the units, each cell's position among those of the copy that was drawn.
    copied_cells: Ints | None = None
    # For each of the errors' outer terms, its value in each unit. `errors` leaves them out.
    outer: tuple[Floats, ...] = ()


class Integrator(ABC):
    """One way to integrate the latent variables out."""

    # Whether a unit's past is drawn as each row's persistent terms, and not as each cell's error.
    draws_terms = True

    def __init__(self, integrand: Integrand) -> None:
        self.integrand = integrand
        self._errors = integrand.errors
        self._evidence = integrand.evidence
        self._cells = integrand.evidence.cells
        self._rows = self._cells.rows

    @property
    @abstractmethod
    def title(self) -> str:
        """For `print(model)`."""

    @abstractmethod
    def applies(self) -> bool:
        """Whether it can integrate this structure."""

    @property
    @abstractmethod
    def rules(self) -> tuple[type[Rule], ...]:
        """The kinds of rule that set its accuracy. The first is the default."""

    def own_rule(self, rule: Rule | None) -> Rule:
        """The one that it uses, given one of those kinds or none."""
        return rule or self.rules[0]()

    @abstractmethod
    def loglik(self, values: Values, rule: Rule) -> Tensor:
        """One log-likelihood for each unit."""

    @abstractmethod
    def given_data(self, values: Values) -> Drawer:
        """Of the `Past`."""

    def effect_drawer(self, values: Values) -> Drawer:
        """Of each unit's effect, given the data."""
        errors = self._errors
        if errors.effect_scale is None:
            has_others = errors.intercepts or errors.has_slopes or errors.outer_terms
            if has_others and not (errors.free_start or errors.has_factors):
                raise BayespanelError(
                    'For the unit effects of this model, use bp.unit_effects(), or form="latent".'
                )
            if errors.n_effects and not errors.free_start:
                raise BayespanelError(
                    'For the unit effects of this model, sample with form="latent".'
                )
            hint = " For its states, use bp.states()." if errors.has_state else ""
            start = " with a freely correlated start" if errors.free_start else ""
            raise BayespanelError(f"{errors.as_written}{start} has no unit effects to draw.{hint}")
        standard = self.standard_effects(values)

        def draw(rng: np.random.Generator, scale: Floats, *inputs: Floats) -> Floats:
            return scale * standard.draw(rng, *inputs)

        return Drawer([values[errors.effect_scale], *standard.inputs], draw)

    @abstractmethod
    def standard_effects(self, values: Values) -> Drawer:
        """Of each unit's effect over its standard deviation."""

    def _past_of_terms(self, values: Values, terms: Drawer) -> Drawer:
        """From a drawer of each row's persistent terms, which its variables share."""
        loadings = self._errors.in_cells(values, as_data(np.ones(len(self._rows))))

        def draw(rng: np.random.Generator, in_cells: Floats, *inputs: Floats) -> Past:
            return Past(in_cells * np.repeat(terms.draw(rng, *inputs), self._cells.width))

        return Drawer([loadings, *terms.inputs], draw)


class OneEffectIntegrator(Integrator):
    """Rows that are independent given at most one unit effect."""

    @property
    def title(self) -> str:
        return "adaptive quadrature" if self._errors.n_effects else "none needed"

    def applies(self) -> bool:
        errors = self._errors
        has_one_effect = errors.n_effects <= 1 and not (errors.has_state or errors.has_slopes)
        return self.integrand.rows_are_independent and has_one_effect

    def given_data(self, values: Values) -> Drawer:
        effects = self.standard_effects(values)

        def draw(rng: np.random.Generator, loadings: Floats, *inputs: Floats) -> Floats:
            return loadings * effects.draw(rng, *inputs)[self._rows.unit]

        inputs = [self._errors.effect_loadings(values), *effects.inputs]
        return self._past_of_terms(values, Drawer(inputs, draw))

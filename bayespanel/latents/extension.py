"""Errors with one more kind of term than their base: slopes, a group's effect, or mass points."""

import copy
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from bayespanel._types import Floats, Ints, Tensor
from bayespanel.data.cells import Cells, Pairs, Places
from bayespanel.latents.errors import CellErrors, Effects
from bayespanel.latents.system_scales import Member
from bayespanel.parameters.algebra import gathered, joined
from bayespanel.parameters.prior import Prior
from bayespanel.parameters.space import Block, Values


class Extension(CellErrors):
    """It has its base's shocks. `what` names the further term in headings and messages."""

    def __init__(self, base: CellErrors, what: str) -> None:
        self.base = base
        self.name = f"{base.name}, {what}" if what else base.name
        self.cells = base.cells
        self.families = base.families
        self.free_start = None
        self.independent = base.independent
        self.n_effects = base.n_effects
        self.has_state = base.has_state
        self.has_factors = base.has_factors
        self.has_slopes = base.has_slopes
        self.has_serial_shocks = base.has_serial_shocks
        self.standard = base.standard
        self.by_wave = base.by_wave
        self.intercepts = base.intercepts

    @property
    def plain(self) -> CellErrors:
        return self.base.plain

    @property
    def as_written(self) -> str:
        return f"the errors {self.name}"

    def on(self, cells: Cells) -> Self:
        other = copy.copy(self)
        other.cells = cells
        other.base = self.base.on(cells)
        return other

    def scales(self, values: Values, places: Places) -> Tensor:
        return self.base.scales(values, places)

    def effect_loadings(self, values: Values, positions: Ints | slice = slice(None)) -> Tensor:
        raise NotImplementedError("No integrator for one effect applies to extended errors.")

    def effects(self, values: Values, places: Places) -> Effects:
        return self.base.effects(values, places)

    def loadings(self, values: Values, places: Places) -> Tensor:
        return self.base.loadings(values, places)

    def carried_shock(self, values: Values) -> Tensor | None:
        return self.base.carried_shock(values)

    def simulate_shocks(self, values: Values, rng: np.random.Generator) -> Floats:
        return self.base.simulate_shocks(values, rng)

    def _shocks(self, values: Values, pairs: Pairs) -> Tensor:
        return self.base.shock_covariance(values, pairs)

    def _derived_of_base(self, values: Values) -> dict[str, Tensor]:
        """Without the unit effect's share of the variance, which the further term changes."""
        return {name: own for name, own in self.base.derived(values).items() if name != "lambda"}


class Source(NamedTuple):
    """A latent variable in the main equation of the member `owner`, times a column of this size."""

    name: str
    owner: int
    size: float = 1.0


class Reach:
    """What multiplies some latent variables in the equations that do not own them.

    Each initial equation has a coefficient theta on each. With `to_all`, the other variables' main
    equations have a loading. `kind` ends the names of both.

    Parameters
    ----------
    own
        The coefficient in the owner's main equation.
    theta
        Any fixed coefficient in the owner's initial equation.
    needs
        The labels at whose zeros the latent variables vanish.
    """

    def __init__(
        self,
        kind: str,
        sources: Sequence[Source],
        members: Sequence[Member],
        *,
        own: float,
        to_all: bool,
        theta: float | None,
        needs: tuple[str, ...],
    ) -> None:
        self._width = len(members)
        self._constants = np.array([0.0, own, theta or 0.0])
        # By equation and source, a position in (*constants, *loading, *theta).
        self._table = np.zeros((2 * self._width, len(sources)), dtype=int)
        self.blocks: list[Block] = []
        count = self._constants.size
        for name, is_initial in (f"loading_{kind}", False), (f"theta_{kind}", True):
            entries = []
            priors = []
            for variable, member in enumerate(members):
                if not (member.starts if is_initial else to_all or len(members) == 1):
                    continue
                for column, source in enumerate(sources):
                    equation = variable + self._width * is_initial
                    is_owner = variable == source.owner
                    if is_owner and (not is_initial or theta is not None):
                        self._table[equation, column] = 2 if is_initial else 1
                        continue
                    self._table[equation, column] = count
                    count += 1
                    parts = [member.name if self._width > 1 else "", source.name]
                    entries.append(", ".join(filter(None, parts)))
                    size = source.size * member.size / members[source.owner].size
                    width = size if is_initial else 2.5 * size
                    priors.append(Prior("Normal", mu=own * is_owner, sigma=width))
            if entries:
                named = tuple(entries) if any(entries) else None
                self.blocks.append(Block(name, tuple(priors), named, needs=needs))
        for column, source in enumerate(sources):
            self._table[source.owner, column] = 1

    def of(self, values: Values, places: Places) -> Tensor:
        """By cell and source."""
        vector = joined(self._constants, *(values[block.name] for block in self.blocks))
        return gathered(vector, self._table[places.variable + self._width * places.initial])

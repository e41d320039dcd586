"""A system's variables as its errors know them, and the scale that each one's shock has."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayespanel._types import Ints, Tensor
from bayespanel.data.cells import Places
from bayespanel.data.rows import Rows
from bayespanel.families.base import Family
from bayespanel.latents.names import ErrorNames
from bayespanel.parameters.algebra import joined
from bayespanel.parameters.prior import Prior
from bayespanel.parameters.space import Block, Values


@dataclass(frozen=True)
class Member:
    """What the errors need to know of one variable."""

    name: str
    errors: ErrorNames
    # The spread of its latent values, which the default priors follow.
    size: float
    family: Family
    # Whether it has an initial equation, and whether that must be on the later waves' scale.
    starts: bool
    anchored: bool
    correlated: bool
    heteroskedastic: bool

    @property
    def n_factors(self) -> int:
        (count,) = self.errors.terms.get("factor(k)", (0,))
        return int(count)

    @property
    def has_scale_by_wave(self) -> bool:
        """Whether its shock's standard deviation differs between waves."""
        return self.heteroskedastic or (self.family.scaled and "unstructured" in self.errors.terms)

    @property
    def has_initial_scale(self) -> bool:
        """Whether the standard deviation of its initial shock can be estimated."""
        return self.starts and (self.family.scaled or self.anchored)


class ShockScales:
    """The standard deviation of the shock in each cell.

    It is an entry of sigma_initial in an initial equation, and of sigma_eps in a main one. Where
    the outcome cannot reveal it, as in a probit, it is 1.

    Attributes
    ----------
    by_wave
        Whether any variable has one for each wave.
    standard
        Whether all are 1.
    """

    def __init__(self, members: Sequence[Member], rows: Rows) -> None:
        self._members = members
        self.by_wave = any(member.has_scale_by_wave for member in members)
        self._with_initial_scale = np.flatnonzero([member.has_initial_scale for member in members])
        # The entries of sigma_eps, each with its variable.
        self._entries: dict[str, Member] = {}
        # By variable and wave, a position in the vector (1, *sigma_eps).
        n_waves = len(rows.times) if self.by_wave else 1
        self._positions = np.zeros((len(members), n_waves), dtype=int)
        for variable, member in enumerate(members):
            if member.has_scale_by_wave:
                for wave in _waves_with_free_scale(member, rows):
                    self._entries[f"{member.name}@{rows.times[wave]}"] = member
                    self._positions[variable, wave] = len(self._entries)
            elif member.family.scaled:
                self._entries[member.name] = member
                self._positions[variable] = len(self._entries)
        self.standard = not self._entries and not self._with_initial_scale.size

    def blocks(self) -> list[Block]:
        """sigma_eps and sigma_initial, either of which may be empty."""
        initial = {member.name: member for member in self._members if member.has_initial_scale}
        return [scales_block("sigma_eps", self._entries), scales_block("sigma_initial", initial)]

    def of(self, values: Values, places: Places) -> Tensor:
        """The standard deviation in each of these cells."""
        n_variables = len(self._members)
        initial_scales = by_variable(
            values, "sigma_initial", self._with_initial_scale, n_variables, default=1.0
        )
        scales = joined(initial_scales, np.ones(1), values.get("sigma_eps", np.empty(0)))
        wave = places.wave if self._positions.shape[1] > 1 else 0
        main_positions = n_variables + self._positions[places.variable, wave]
        return scales[np.where(places.initial, places.variable, main_positions)]


def _waves_with_free_scale(member: Member, rows: Rows) -> Ints:
    """The waves of its main equation, but for the first if that sets a discrete outcome's scale."""
    in_initial_equation = rows.initial & member.starts
    waves = np.unique(rows.wave[~in_initial_equation])
    return waves if member.family.scaled else waves[1:]


def having(members: Sequence[Member], *terms: str) -> Ints:
    """The variables whose errors have any of these terms."""
    return np.flatnonzero([bool(member.errors.terms.keys() & terms) for member in members])


def scales_block(
    name: str, entries: dict[str, Member], boundaries: tuple[float, ...] = ()
) -> Block:
    """Standard deviations, each with a prior that follows the size of its entry's variable."""
    priors = tuple(Prior("HalfNormal", sigma=2.5 * member.size) for member in entries.values())
    return Block(name, priors, tuple(entries), support=(0, math.inf), boundaries=boundaries)


def by_variable(
    values: Values, name: str, owners: Ints, n_variables: int, *, default: float
) -> Tensor:
    """A value for every variable: the block's entries for their `owners`, and else the default."""
    positions = np.zeros(n_variables, dtype=int)
    positions[owners] = 1 + np.arange(owners.size)
    return joined(np.full(1, default), values.get(name, np.empty(0)))[positions]

"""The errors "factor(k)" of a system's variables: unit effects whose loadings vary by wave."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayespanel._types import Ints, Tensor
from bayespanel.data.cells import Places
from bayespanel.data.rows import Rows
from bayespanel.exceptions import BayespanelError
from bayespanel.latents.system_scales import Member, having, scales_block
from bayespanel.latents.terms import correlation_block
from bayespanel.parameters.algebra import backend, gathered, joined, vine
from bayespanel.parameters.prior import Prior
from bayespanel.parameters.space import Block, Values


class _UnitTerm(NamedTuple):
    """A variable's effect, which has the number 0, or one of its factors."""

    variable: int
    number: int


class _Loading(NamedTuple):
    factor: _UnitTerm
    wave: int


class SystemFactors:
    """sum_j loading[h, t, j] factor[i, h, j], for variable h in unit i and wave t.

    As in one equation, factor j has the loading 1 in the j-th wave and 0 before it, and is
    independent of its variable's effect and other factors. It correlates with other variables'
    effects and factors by rho_factors, in whose labels y:2 is the second factor of y.

    Attributes
    ----------
    count
        The number of factors, of all variables together.
    """

    def __init__(self, members: Sequence[Member], rows: Rows) -> None:
        self._members = members
        self._times = rows.times
        effects = [_UnitTerm(variable, 0) for variable in having(members, "re").tolist()]
        self._factors = [
            _UnitTerm(variable, number + 1)
            for variable, member in enumerate(members)
            for number in range(member.n_factors)
        ]
        self.count = len(self._factors)
        self._terms = effects + self._factors
        self._require_more_waves()

        n_waves = len(self._times)
        self._free = [
            _Loading(factor, wave)
            for factor in self._factors
            for wave in range(factor.number, n_waves)
        ]
        # By variable, wave and factor: a position in the vector (0, 1, *loading).
        self._loading_positions = np.zeros((len(members), n_waves, self.count), dtype=int)
        for column, factor in enumerate(self._factors):
            self._loading_positions[factor.variable, factor.number - 1, column] = 1
        for position, (factor, wave) in enumerate(self._free, 2):
            self._loading_positions[factor.variable, wave, self._factors.index(factor)] = position

    @property
    def names(self) -> list[str]:
        return [self._name(factor) for factor in self._factors]

    def blocks(self) -> list[Block]:
        """sigma_factor and loading."""
        owners = {self._entry(each): self._members[each.variable] for each in self._factors}
        scales = scales_block("sigma_factor", owners, boundaries=(0.0,))
        entries = tuple(self._entry(each.factor, self._times[each.wave]) for each in self._free)
        priors = tuple(
            Prior("Normal", mu=float(each.factor.number == 1), sigma=1) for each in self._free
        )
        return [scales, Block("loading", priors, entries, start=0.7, needs=tuple(scales.labels))]

    def correlation_block(self) -> Block:
        pairs = [pair for pair in self._related_pairs() if pair[0].number]
        entries = [f"{self._name(later)}, {self._name(earlier)}" for later, earlier in pairs]
        scales = tuple(f"sigma_factor[{self._entry(factor)}]" for factor in self._factors)
        return replace(correlation_block("rho_factors", entries, 0.0), needs=scales)

    def loadings(self, values: Values, places: Places) -> Tensor:
        """By cell and factor: what multiplies the standardised factor."""
        vector = joined(np.array([0.0, 1.0]), values["loading"])
        positions = self._loading_positions[places.variable, places.wave]
        return gathered(vector, positions) * values["sigma_factor"]

    def root(self, values: Values) -> Tensor:
        """The standardised factors, as combinations of independent standard normals.

        The first of those are the ones that make the effects, and then come the factors' own.
        """
        partials = joined(
            np.zeros(1),
            values.get("rho_effects", np.empty(0)),
            values.get("rho_factors", np.empty(0)),
        )
        unadjusted = vine(partials[self._partial_positions()], len(self._terms))
        rows: dict[_UnitTerm, Tensor] = {}
        for position, term in enumerate(self._terms):
            row = unadjusted[position]
            # Two terms of one variable that both correlate with a third would correlate too.
            for earlier, earlier_row in rows.items():
                if earlier.variable == term.variable:
                    row = row - (row * earlier_row).sum() * earlier_row
            rows[term] = row / (row * row).sum() ** 0.5
        factor_rows = [rows[factor] for factor in self._factors]
        return backend(*factor_rows).stack(factor_rows)

    def _pairs(self) -> list[tuple[_UnitTerm, _UnitTerm]]:
        """The later and the earlier of each pair of terms, in the order that `vine` takes."""
        terms = self._terms
        return [(later, earlier) for at, later in enumerate(terms) for earlier in terms[:at]]

    def _related_pairs(self) -> list[tuple[_UnitTerm, _UnitTerm]]:
        """Those that have an entry of rho_effects, and then those that have one of rho_factors."""
        return [
            (later, earlier)
            for later, earlier in self._pairs()
            if later.variable != earlier.variable
            and self._members[later.variable].correlated
            and self._members[earlier.variable].correlated
        ]

    def _partial_positions(self) -> Ints:
        """Each pair's position in the vector (0, *rho_effects, *rho_factors)."""
        positions = {pair: at for at, pair in enumerate(self._related_pairs(), 1)}
        return np.array([positions.get(pair, 0) for pair in self._pairs()], dtype=int)

    def _name(self, term: _UnitTerm) -> str:
        name = self._members[term.variable].name
        return f"{name}:{term.number}" if term.number else name

    def _entry(self, factor: _UnitTerm, *between: str) -> str:
        """The variable's name, and then the entry that a model of one equation has."""
        member = self._members[factor.variable]
        number = [str(factor.number)] if member.n_factors > 1 else []
        return ", ".join([member.name, *between, *number])

    def _require_more_waves(self) -> None:
        for member in self._members:
            if member.n_factors >= len(self._times):
                raise BayespanelError(
                    f"The factors of {member.name} cannot be identified: {member.errors} needs "
                    f'more than the {len(self._times)} waves that there are. Use fewer, or "re".'
                )

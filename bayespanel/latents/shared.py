"""The errors of several outcomes that share a unit effect or a state."""

from collections.abc import Sequence

import numpy as np

from bayespanel._types import Floats, Ints, Tensor
from bayespanel.data.cells import Cells, Pairs, Places
from bayespanel.latents.errors import CellErrors, Effects, one_effect
from bayespanel.latents.system_scales import Member, ShockScales
from bayespanel.latents.terms import PersistentTerm
from bayespanel.ops.base import as_data
from bayespanel.parameters.algebra import gathered, joined
from bayespanel.parameters.prior import Prior
from bayespanel.parameters.space import Block, Values


class SharedErrors(CellErrors):
    """The error of outcome h in unit i and wave t is

        loading[h] (alpha[i] + state[i, t]) + eps[i, t, h]

    The first outcome has the loading 1. In an initial equation, theta[h] takes the loading's place.
    The shocks eps are independent, so each outcome may have any family.
    """

    independent = True
    free_start = None

    def __init__(self, members: Sequence[Member], cells: Cells) -> None:
        first = members[0]
        self._members = members
        self.cells = cells
        self.name = str(first.errors)
        self.families = tuple(member.family for member in members)

        terms = first.errors.on(cells.rows, first.size * first.family.latent_size)
        self._terms = [term for term in terms if isinstance(term, PersistentTerm)]
        self.has_state = "state" in first.errors.terms
        self.n_effects = int("re" in first.errors.terms)
        self.intercepts = (0,) * self.n_effects
        self.effect_scale = "sigma_alpha" if self.n_effects else None

        self._with_theta = np.flatnonzero([member.starts for member in members])
        self._shock_scales = ShockScales(members, cells.rows)
        self.standard = self._shock_scales.standard
        self.by_wave = self._shock_scales.by_wave

    def blocks(self) -> list[Block]:
        blocks = [block for term in self._terms for block in term.blocks()]
        if self._terms:
            blocks.append(self._loading_block("loading", range(1, len(self._members))))
            blocks.append(self._loading_block("theta", self._with_theta.tolist()))
        blocks += self._shock_scales.blocks()
        return [block for block in blocks if block.labels]

    def term_parameters(self) -> set[str]:
        names = {block.name for term in self._terms for block in term.blocks()}
        return names | {"loading", "theta"}

    def derived(self, values: Values) -> dict[str, Tensor]:
        return {name: own for term in self._terms for name, own in term.derived(values).items()}

    def scales(self, values: Values, places: Places) -> Tensor:
        return self._shock_scales.of(values, places)

    def loadings(self, values: Values, places: Places) -> Tensor:
        if not self._terms:
            return np.ones(places.variable.size)
        n_variables = len(self._members)
        vector = joined(np.ones(1), values["loading"], values.get("theta", np.empty(0)))
        theta_positions = n_variables + np.searchsorted(self._with_theta, places.variable)
        return gathered(vector, np.where(places.initial, theta_positions, places.variable))

    def in_cells(self, values: Values, by_row: Tensor) -> Tensor:
        row = np.arange(len(self.cells)) // self.cells.width
        return self.loadings(values, self.cells.places) * gathered(by_row, row)

    def effect_loadings(self, values: Values, positions: Ints | slice = slice(None)) -> Tensor:
        return values.get("sigma_alpha", 0.0) * self._ones(positions)

    def effects(self, values: Values, places: Places) -> Effects:
        return one_effect(values, self.loadings(values, places))

    def state_loadings(self, values: Values, positions: Ints | slice = slice(None)) -> Tensor:
        return values["sigma_state"] * self._ones(positions)

    def latent(self, values: Values) -> Tensor:
        shared = [term.latent(values) for term in self._terms] or [0 * self._ones(slice(None))]
        return self.in_cells(values, sum(shared[1:], shared[0]))

    def simulate(self, values: Values, rng: np.random.Generator) -> Floats:
        rows = self.cells.rows
        shared = sum(
            (term.simulate(values, rows, rng) for term in self._terms), np.zeros(len(rows))
        )
        return self.in_cells(values, shared) + self.simulate_shocks(values, rng)

    def _structured(self, values: Values, pairs: Pairs) -> Tensor:
        shared = sum(term.covariance(values, pairs) for term in self._terms)
        loadings = self.loadings(values, pairs.later) * self.loadings(values, pairs.earlier)
        return loadings * shared + self._shocks(values, pairs)

    def _shocks(self, values: Values, pairs: Pairs) -> Tensor:
        sizes = np.array([family.index_size for family in self.families])
        variance = sizes[pairs.later.variable] ** 2 * pairs.same
        return self.scales(values, pairs.later) ** 2 * variance

    def _loading_block(self, name: str, variables: Sequence[int]) -> Block:
        """A loading is a slope from the first outcome's scale to another's."""
        first = self._members[0]
        priors = tuple(
            Prior("Normal", sigma=2.5 * self._members[variable].size / first.size)
            if variable
            else Prior("Normal", mu=1, sigma=1)
            for variable in variables
        )
        entries = tuple(self._members[variable].name for variable in variables)
        return Block(name, priors, entries, needs=tuple(term.scale for term in self._terms))

    def _ones(self, positions: Ints | slice) -> Tensor:
        return as_data(np.ones(len(self.cells.rows))[positions])

"""The errors of several variables: correlated unit effects, and correlated shocks."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayespanel._types import Floats, Ints, Tensor
from bayespanel.data.cells import Cells, Pairs, Places
from bayespanel.data.rows import Rows
from bayespanel.exceptions import BayespanelError
from bayespanel.families.base import Family
from bayespanel.latents.errors import CellErrors
from bayespanel.latents.free_start import FreeStart
from bayespanel.latents.names import ErrorNames
from bayespanel.latents.shocks import FreeCorrelations, require_few_places
from bayespanel.latents.terms import correlation_block
from bayespanel.ops.state import decay
from bayespanel.parameters.algebra import gathered, joined, pair_names, vine
from bayespanel.parameters.prior import Prior
from bayespanel.parameters.space import Block, Values


@dataclass(frozen=True)
class Member:
    """What the errors need to know of one variable."""

    name: str
    errors: ErrorNames
    size: float
    family: Family
    # Whether it has an initial equation, and whether that has a scale of its own.
    starts: bool
    anchored: bool
    correlated: bool
    heteroskedastic: bool


class SystemErrors(CellErrors):
    """An initial equation loads on every unit effect. AR(1) shocks correlate by their innovations.

    Correlations are partial, as `vine` defines them, except those of the initial wave and of
    "unstructured" shocks.
    """

    def __init__(self, members: Sequence[Member], cells: Cells, free_start: bool) -> None:
        self._members = members
        self.cells = cells
        _require_compatible(members, free_start)
        self.name = ", ".join(dict.fromkeys(str(member.errors) for member in members))

        def those(wanted: Sequence[bool]) -> Ints:
            return np.flatnonzero(wanted)

        self._effects = those(["re" in m.errors.terms for m in members])
        self._serial = those(["ar1" in m.errors.terms for m in members])
        self._free = those(["unstructured" in m.errors.terms for m in members])
        # The initial equations that load on the effects.
        self._starting = those([m.starts and not free_start for m in members])
        self._own_start = those([m.starts and (m.family.scaled or m.anchored) for m in members])
        correlated = those([m.correlated for m in members])
        self._linked = np.setdiff1d(correlated, self._free)
        self._linked_effects = np.intersect1d(self._effects, correlated)
        # An AR(1) shock is stationary, so its correlations hold in the initial wave too.
        plain = np.setdiff1d(self._linked, self._serial).tolist()
        self._start_pairs = [
            (h, k) for h in plain for k in plain if k < h and {h, k} & {*self._starting}
        ]
        related = np.array([m.correlated or m.starts or bool(m.errors.terms) for m in members])
        self.free_start = FreeStart(cells, related) if free_start else None
        self._lay_out_scales()
        self._correlations = self._free_correlations(correlated) if self._free.size else None

        self.family = members[0].family
        self.n_effects = self._effects.size
        serial = bool(self._serial.size or self._free.size or free_start)
        self.independent = len(members) == 1 and not serial
        self.standard = not (self._scales or self._own_start.size)

    def _lay_out_scales(self) -> None:
        """The variable and label of each sigma_eps, and by variable and wave, which one holds."""
        rows = self.cells.rows
        members = self._members
        by_wave = [
            m.heteroskedastic or (m.family.scaled and at in self._free)
            for at, m in enumerate(members)
        ]
        self.by_wave = any(by_wave) or any(member.errors.by_wave for member in members)
        self._scales: list[tuple[int, str]] = []
        # A zero stands for the scale 1.
        self._scale_at = np.zeros((len(members), len(rows.times) if any(by_wave) else 1), dtype=int)
        for at, member in enumerate(members):
            if by_wave[at]:
                waves = np.unique(rows.wave[~(rows.initial & member.starts)])
                # A discrete outcome's first wave sets its scale.
                for wave in waves[int(not member.family.scaled) :]:
                    self._scales.append((at, f"{member.name}@{rows.times[wave]}"))
                    self._scale_at[at, wave] = len(self._scales)
            elif member.family.scaled:
                self._scales.append((at, member.name))
                self._scale_at[at] = len(self._scales)

    def _free_correlations(self, correlated: Ints) -> FreeCorrelations:
        cells = self.cells
        times = self.cells.rows.times
        count = self._free.size
        require_few_places(len(times) * count, "waves times variables", '"re+ar1"')
        own = np.isin(cells.places.variable, self._free)
        present = np.zeros((len(cells.rows.units), len(times) * count), dtype=bool)
        present[cells.unit[own], self._free_place(cells.places[own])] = True
        variable = np.tile(self._free, len(times))
        linked = np.isin(variable, correlated)
        names = [f"{name}@{time}" for time in times for name in self._names(self._free)]
        allowed = np.outer(linked, linked) | (variable[:, None] == variable)
        return FreeCorrelations(present, names, allowed)

    def _free_place(self, places: Places) -> Ints:
        rank = np.searchsorted(self._free[:-1], places.variable)
        return np.asarray(places.wave * self._free.size + rank)

    def _names(self, chosen: Sequence[int] | Ints) -> list[str]:
        return [self._members[at].name for at in chosen]

    def blocks(self) -> list[Block]:
        def scales(name: str, chosen: Iterable[tuple[int, str]], ends: tuple[float, ...]) -> Block:
            found = {entry: Prior("HalfNormal", sigma=2.5 * sizes[at]) for at, entry in chosen}
            return Block(name, tuple(found.values()), tuple(found), (0, np.inf), boundaries=ends)

        def named(chosen: Ints) -> list[tuple[int, str]]:
            return [(at, self._members[at].name) for at in chosen]

        loads = [(h, k) for h in self._starting for k in self._effects]
        sizes = [member.size for member in self._members]
        theta = tuple(
            Prior("Normal", mu=float(h == k), sigma=sizes[h] / sizes[k]) for h, k in loads
        )
        start_pairs = [", ".join(self._names(pair)) for pair in self._start_pairs]
        blocks = [
            scales("sigma_alpha", named(self._effects), (0.0,)),
            Block("theta", theta, tuple(", ".join(self._names(pair)) for pair in loads)),
            scales("sigma_eps", self._scales, ()),
            scales("sigma_initial", named(self._own_start), ()),
            correlation_block("rho", self._names(self._serial), 0.2),
            correlation_block("rho_effects", pair_names(self._names(self._linked_effects)), 0.0),
            correlation_block("rho_shocks", pair_names(self._names(self._linked)), 0.0),
            correlation_block("rho_initial", start_pairs, 0.0),
        ]
        if self.free_start:
            blocks.append(self.free_start.block(0.05, [member.name for member in self._members]))
        if self._correlations:
            blocks.append(self._correlations.block(0.2))
        return [block for block in blocks if block.labels]

    def _by_variable(self, values: Values, name: str, chosen: Ints, default: float) -> Tensor:
        position = np.zeros(len(self._members), dtype=int)
        position[chosen] = 1 + np.arange(chosen.size)
        return joined(np.full(1, default), values.get(name, np.empty(0)))[position]

    def _root(self, values: Values, name: str, chosen: Ints) -> Tensor:
        """The factor of all variables' correlation matrix, in which only these correlate."""
        identity = np.eye(len(self._members))
        if chosen.size < 2:
            return identity
        inner = vine(values[name], chosen.size) - np.eye(chosen.size)
        return identity + identity[:, chosen] @ inner @ identity[chosen]

    def _effect_root(self, values: Values) -> Tensor:
        scales = self._by_variable(values, "sigma_alpha", self._effects, 0.0)
        return scales[:, None] * self._root(values, "rho_effects", self._linked_effects)

    def _loadings(self, values: Values) -> Tensor:
        """On the unit effects: a row for each variable, and then one for each initial equation."""
        count = len(self._members)
        position = np.vstack([np.eye(count, dtype=int), np.zeros((count, count), dtype=int)])
        own = np.ix_(count + self._starting, self._effects)
        position[own] = 2 + np.arange(position[own].size).reshape(position[own].shape)
        return gathered(joined(np.array([0.0, 1.0]), values.get("theta", np.empty(0))), position)

    def _role(self, places: Places) -> Ints:
        return places.variable + len(self._members) * places.initial

    def effect_loadings(self, values: Values, positions: Ints | slice = slice(None)) -> Tensor:
        by_role = pt.as_tensor_variable((self._loadings(values) @ self._effect_root(values))[:, 0])
        return gathered(by_role, self._role(self.cells.places[positions]))

    def simulate(self, values: Values, rows: Rows, rng: np.random.Generator) -> Floats:
        if not self.independent:
            return super().simulate(values, rows, rng)
        by_role = (self._loadings(values) @ self._effect_root(values))[:, 0]
        effects = rng.standard_normal(len(rows.units))[rows.unit]
        return by_role[self._role(self.cells.places)] * effects + self.simulate_shocks(values, rng)

    def _structured(self, values: Values, pairs: Pairs) -> Tensor:
        root = self._loadings(values) @ self._effect_root(values)
        where = self._role(pairs.later) * 2 * len(self._members) + self._role(pairs.earlier)
        return (root @ root.T).ravel()[where] + self._shocks(values, pairs)

    def _shocks(self, values: Values, pairs: Pairs) -> Tensor:
        later = pairs.later.variable
        earlier = pairs.earlier.variable
        root = self._root(values, "rho_shocks", self._linked)
        shape = (root @ root.T).ravel()[later * len(self._members) + earlier]
        carried = pairs.distance == 0
        if self._serial.size:
            rho = self._by_variable(values, "rho", self._serial, 0.0)
            one = rho[later]
            other = rho[earlier]
            shape = shape * ((1 - one**2) * (1 - other**2)) ** 0.5 / (1 - one * other)
            carried = decay(one, pairs.distance) + carried
        shape = shape * carried * self.family.index_size**2
        if self._start_pairs:
            position = np.zeros((len(self._members),) * 2, dtype=int)
            position[tuple(np.transpose(self._start_pairs))] = 1 + np.arange(len(self._start_pairs))
            starting = (pairs.later.initial | pairs.earlier.initial) & (pairs.distance == 0)
            own = position[later, earlier] * starting
            shape = shape * (own == 0) + joined(np.zeros(1), values["rho_initial"])[own]
        if self._correlations:
            free = np.isin(later, self._free) & np.isin(earlier, self._free)
            places = map(self._free_place, (pairs.later, pairs.earlier))
            shape = shape * ~free + self._correlations.between(values, *places) * free
        return self.scales(values, pairs.later) * self.scales(values, pairs.earlier) * shape

    def scales(self, values: Values, places: Places) -> Tensor:
        starts = self._by_variable(values, "sigma_initial", self._own_start, 1.0)
        table = joined(starts, np.ones(1), values.get("sigma_eps", np.empty(0)))
        main = self._scale_at[places.variable, places.wave * (self._scale_at.shape[1] > 1)]
        return table[np.where(places.initial, places.variable, len(self._members) + main)]

    def term_parameters(self) -> set[str]:
        return set() if self.free_start else {"sigma_alpha", "theta", "rho_effects"}

    def latent(self, values: Values) -> Tensor:
        import pymc as pm

        cells = self.cells
        count = self._effects.size
        # A freely correlated start is no function of the effects, so none is sampled.
        if not count or self.free_start:
            return pt.zeros(len(cells))
        n_units = len(cells.rows.units)
        pm.modelcontext(None).add_coord("variable", self._names(self._effects))
        standard = pm.Normal("alpha_standard", shape=(n_units, count), dims=("unit", "variable"))
        root = self._effect_root(values)[self._effects][:, self._effects]
        alpha = pm.Deterministic("alpha", standard @ root.T, dims=("unit", "variable"))
        loadings = self._loadings(values)[:, self._effects]
        total = alpha @ loadings.T
        return gathered(total.ravel(), cells.unit * 2 * cells.width + self._role(cells.places))


def _require_compatible(members: Sequence[Member], free_start: bool) -> None:
    for member in members:
        if not set(member.errors.terms) <= {"re", "ar1", "unstructured"}:
            raise BayespanelError(
                f'The errors in a system are "iid", "re", "ar1", "re+ar1" or "unstructured", but '
                f"{member.name} has {str(member.errors)!r}. A model of one formula has the others."
            )
        if free_start and member.errors.by_wave:
            raise BayespanelError(
                '"unstructured" errors already let the first wave correlate freely. Leave '
                'correlation="free" out.'
            )
    if len({"unstructured" in m.errors.terms for m in members if m.correlated}) > 1:
        raise BayespanelError(
            'Variables that correlate must all have "unstructured" errors, or none. Change errors, '
            "or name one kind alone in correlated."
        )

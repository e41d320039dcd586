"""The errors of several variables: correlated unit effects, and correlated shocks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayespanel._types import Ints, Tensor
from bayespanel.components.algebra import decay, gathered, joined, pair_names, vine
from bayespanel.components.error_names import ErrorNames
from bayespanel.components.error_terms import correlation_block
from bayespanel.components.errors import CellErrors
from bayespanel.components.parameters import Block, Values
from bayespanel.components.prior import Prior
from bayespanel.data.cells import Cells, Pairs, Places
from bayespanel.exceptions import BayespanelError


@dataclass(frozen=True)
class Member:
    """What the errors need to know of one variable."""

    name: str
    errors: ErrorNames
    size: float
    scaled: bool
    # Whether it has an initial equation, and whether that has a scale of its own.
    starts: bool
    anchored: bool
    correlated: bool


class SystemErrors(CellErrors):
    """An initial equation loads on every unit effect. AR(1) shocks correlate by their innovations.

    Correlations are partial, as `vine` defines them, except those of the initial wave.
    """

    def __init__(self, members: Sequence[Member], cells: Cells) -> None:
        self._members, self.cells = members, cells
        for member in members:
            if not set(member.errors.terms) <= {"re", "ar1"}:
                raise BayespanelError(
                    f'The errors in a system are "iid", "re", "ar1" or "re+ar1", but '
                    f"{member.name} has {str(member.errors)!r}. ThresholdModel has the others."
                )
        self.name = ", ".join(dict.fromkeys(str(member.errors) for member in members))

        def those(wanted: Sequence[bool]) -> Ints:
            return np.flatnonzero(wanted)

        self._effects = those(["re" in m.errors.terms for m in members])
        self._serial = those(["ar1" in m.errors.terms for m in members])
        self._scaled = those([m.scaled for m in members])
        self._starting = those([m.starts for m in members])
        self._own_start = those([m.starts and (m.scaled or m.anchored) for m in members])
        self._linked = those([m.correlated for m in members])
        self._linked_effects = np.intersect1d(self._effects, self._linked)
        # An AR(1) shock is stationary, so its correlations hold in the initial wave too.
        plain = np.setdiff1d(self._linked, self._serial).tolist()
        self._start_pairs = [
            (h, k) for h in plain for k in plain if k < h and {h, k} & {*self._starting}
        ]

    def _names(self, chosen: Sequence[int] | Ints) -> list[str]:
        return [self._members[at].name for at in chosen]

    def blocks(self) -> list[Block]:
        def scales(name: str, chosen: Ints, ends: tuple[float, ...]) -> Block:
            priors = tuple(Prior("HalfNormal", sigma=2.5 * self._members[k].size) for k in chosen)
            return Block(name, priors, tuple(self._names(chosen)), (0, np.inf), boundaries=ends)

        loads = [(h, k) for h in self._starting for k in self._effects]
        sizes = [member.size for member in self._members]
        theta = tuple(
            Prior("Normal", mu=float(h == k), sigma=sizes[h] / sizes[k]) for h, k in loads
        )
        start_pairs = [", ".join(self._names(pair)) for pair in self._start_pairs]
        blocks = [
            scales("sigma_alpha", self._effects, (0.0,)),
            Block("theta", theta, tuple(", ".join(self._names(pair)) for pair in loads)),
            scales("sigma_eps", self._scaled, ()),
            scales("sigma_initial", self._own_start, ()),
            correlation_block("rho", self._names(self._serial), 0.2),
            correlation_block("rho_effects", pair_names(self._names(self._linked_effects)), 0.0),
            correlation_block("rho_shocks", pair_names(self._names(self._linked)), 0.0),
            correlation_block("rho_initial", start_pairs, 0.0),
        ]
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

    def covariance(self, values: Values, pairs: Pairs) -> Tensor:
        root = self._loadings(values) @ self._effect_root(values)
        where = self._role(pairs.later) * 2 * len(self._members) + self._role(pairs.earlier)
        return (root @ root.T).ravel()[where] + self.shock_covariance(values, pairs)

    def shock_covariance(self, values: Values, pairs: Pairs) -> Tensor:
        later, earlier = pairs.later.variable, pairs.earlier.variable
        root = self._root(values, "rho_shocks", self._linked)
        shape = (root @ root.T).ravel()[later * len(self._members) + earlier]
        carried = pairs.distance == 0
        if self._serial.size:
            rho = self._by_variable(values, "rho", self._serial, 0.0)
            one, other = rho[later], rho[earlier]
            shape = shape * ((1 - one**2) * (1 - other**2)) ** 0.5 / (1 - one * other)
            carried = decay(one, pairs.distance) + carried
        shape = shape * carried
        if self._start_pairs:
            position = np.zeros((len(self._members),) * 2, dtype=int)
            position[tuple(np.transpose(self._start_pairs))] = 1 + np.arange(len(self._start_pairs))
            starting = (pairs.later.initial | pairs.earlier.initial) & (pairs.distance == 0)
            own = position[later, earlier] * starting
            shape = shape * (own == 0) + joined(np.zeros(1), values["rho_initial"])[own]
        scales = joined(
            self._by_variable(values, "sigma_eps", self._scaled, 1.0),
            self._by_variable(values, "sigma_initial", self._own_start, 1.0),
        )
        return scales[self._role(pairs.later)] * scales[self._role(pairs.earlier)] * shape

    def latent(self, values: Values) -> Tensor:
        import pymc as pm

        cells, count = self.cells, self._effects.size
        if not count:
            return pt.zeros(len(cells))
        n_units = len(cells.rows.units)
        pm.modelcontext(None).add_coord("variable", self._names(self._effects))
        standard = pm.Normal("alpha_standard", shape=n_units * count).reshape((n_units, count))
        root = self._effect_root(values)[self._effects][:, self._effects]
        alpha = pm.Deterministic("alpha", standard @ root.T, dims=("unit", "variable"))
        loadings = self._loadings(values)[:, self._effects]
        total = alpha @ loadings.T
        return gathered(total.ravel(), cells.unit * 2 * cells.width + self._role(cells.places))

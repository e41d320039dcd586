"""The errors of several variables: effects, states, factors and shocks that correlate."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt

from bayespanel._types import Floats, Ints, Tensor
from bayespanel.data.cells import Cells, Pairs, Places
from bayespanel.exceptions import BayespanelError
from bayespanel.latents.errors import CellErrors, Effects
from bayespanel.latents.free_start import FreeStart
from bayespanel.latents.shocks import FreeCorrelations, require_few_places
from bayespanel.latents.system_correlations import ar1_correlation, correlation_root
from bayespanel.latents.system_factors import SystemFactors
from bayespanel.latents.system_scales import Member, ShockScales, by_variable, having, scales_block
from bayespanel.latents.system_states import SystemStates
from bayespanel.latents.terms import correlation_block
from bayespanel.ops.base import as_data
from bayespanel.parameters.algebra import backend, gathered, joined, pair_names
from bayespanel.parameters.prior import Prior
from bayespanel.parameters.space import Block, Values

_TERMS = {"re", "state", "factor(k)", "ar1", "unstructured"}


class SystemErrors(CellErrors):
    """The error of variable h in unit i and wave t is

        u[i, t, h] + eps[i, t, h]                        in its main equation,
        sum_k theta[h, k] u[i, t, k] + eps[i, t, h]      in its initial equation,

    where u[i, t, h] = alpha[i, h] + state[i, t, h]. Any factors of h are added to both.
    `SystemStates` and `SystemFactors` say how those terms correlate.

    The effects alpha correlate by rho_effects. The shocks eps correlate within a wave by
    rho_shocks, or in the initial wave by rho_initial; AR(1) shocks do so through their innovations.
    "unstructured" shocks have a correlation for each pair of variables and waves instead.

    rho_effects and rho_shocks are partial correlations, as `vine` defines them.

    Variables are known by their positions among the `members`. Equations are numbered likewise:
    first every variable's main equation, and then every variable's initial one.
    """

    def __init__(self, members: Sequence[Member], cells: Cells, free_start: bool) -> None:
        _require_compatible(members, free_start)
        self._members = members
        self._n_variables = len(members)
        self.cells = cells
        self.name = ", ".join(dict.fromkeys(str(member.errors) for member in members))
        self.families = tuple(member.family for member in members)

        self._with_effect = having(members, "re")
        self.intercepts = tuple(self._with_effect.tolist())
        self._with_ar1 = having(members, "ar1")
        self._with_rho = having(members, "ar1", "state")
        self._under_theta = having(members, "re", "state")
        self._unstructured = having(members, "unstructured")
        # A freely correlated start takes the place of theta.
        self._with_theta = np.flatnonzero([member.starts and not free_start for member in members])
        correlated = np.flatnonzero([member.correlated for member in members])
        self._in_rho_shocks = np.setdiff1d(correlated, self._unstructured)
        self._in_rho_effects = np.intersect1d(self._with_effect, correlated)
        self._rho_initial_pairs = self._initial_pairs()

        self.free_start = None
        if free_start:
            related = [
                member.correlated or member.starts or bool(member.errors.terms)
                for member in members
            ]
            self.free_start = FreeStart(cells, np.array(related))
        self._shock_scales = ShockScales(members, cells.rows)
        self._correlations = (
            self._free_correlations(correlated) if self._unstructured.size else None
        )

        self.has_state = bool(having(members, "state").size)
        self.has_factors = any(member.n_factors for member in members)
        self._states = SystemStates(members) if self.has_state else None
        self._factors = SystemFactors(members, cells.rows) if self.has_factors else None
        if self.has_state:
            cells.rows.warn_of_fine_steps()

        self.n_effects = self._with_effect.size + sum(member.n_factors for member in members)
        serial = bool(self._with_ar1.size or self._unstructured.size or free_start)
        # The filters and quadratures read a state's and a factor's parameters as one formula's.
        self.independent = len(members) == 1 and not (serial or self._states or self._factors)
        self.has_serial_shocks = serial
        self.standard = self._shock_scales.standard
        self.by_wave = self._shock_scales.by_wave or any(each.errors.by_wave for each in members)

    def blocks(self) -> list[Block]:
        with_effect = [self._members[variable] for variable in self._with_effect]
        effects = {member.name: member for member in with_effect}
        initial_pairs = [", ".join(self._names(pair)) for pair in self._rho_initial_pairs]
        blocks = [
            scales_block("sigma_alpha", effects, boundaries=(0.0,)),
            *([self._states.scale_block()] if self._states else []),
            *(self._factors.blocks() if self._factors else []),
            self._theta_block(),
            *self._shock_scales.blocks(),
            self._rho_block(),
            correlation_block("rho_effects", pair_names(self._names(self._in_rho_effects)), 0.0),
            *(terms.correlation_block() for terms in (self._states, self._factors) if terms),
            correlation_block("rho_shocks", pair_names(self._names(self._in_rho_shocks)), 0.0),
            correlation_block("rho_initial", initial_pairs, 0.0),
        ]
        if self.free_start:
            blocks.append(self.free_start.block(0.05, [member.name for member in self._members]))
        if self._correlations:
            blocks.append(self._correlations.block(0.2))
        return [block for block in blocks if block.labels]

    def term_parameters(self) -> set[str]:
        if self.free_start:
            return set()
        names = {"sigma_alpha", "theta", "rho_effects", "sigma_state", "rho_states"}
        names |= {"sigma_factor", "loading", "rho_factors"}
        return names if self._with_ar1.size else names | {"rho"}

    def scales(self, values: Values, places: Places) -> Tensor:
        return self._shock_scales.of(values, places)

    def effect_loadings(self, values: Values, positions: Ints | slice = slice(None)) -> Tensor:
        by_equation = pt.as_tensor_variable(self._standard_loadings(values)[:, 0])
        return gathered(by_equation, self._equation_of(self.cells.places[positions]))

    def effects(self, values: Values, places: Places) -> Effects:
        by_equation = self._standard_loadings(values)[:, self._with_effect]
        equation = self._equation_of(places)
        is_tensor = backend(by_equation) is pt
        return Effects(
            names=[f"{name}, Intercept" for name in self._names(self._with_effect)],
            root=self._own_effect_root(values),
            loadings=by_equation[as_data(equation) if is_tensor else equation],
        )

    def simulate(self, values: Values, rng: np.random.Generator) -> Floats:
        if not self.independent:
            return super().simulate(values, rng)
        rows = self.cells.rows
        loadings = self._standard_loadings(values)[self._equation_of(self.cells.places), 0]
        effects = rng.standard_normal(len(rows.units))[rows.unit]
        return loadings * effects + self.simulate_shocks(values, rng)

    def latent(self, values: Values) -> Tensor:
        cells = self.cells
        total = pt.zeros(len(cells))
        # A freely correlated start is no function of the persistent terms, so none is sampled.
        if self.free_start:
            return total
        equation = self._equation_of(cells.places)
        alpha = None
        if self._with_effect.size:
            alpha = self.add_effects(values)
            by_unit = alpha @ self._loadings(values)[:, self._with_effect].T
            total += gathered(by_unit.ravel(), cells.unit * self._n_equations + equation)
        if self._states:
            by_row = self.add_states(values) @ self._loadings(values)[:, self._states.owners].T
            row = np.arange(len(cells)) // cells.width
            total += gathered(by_row.ravel(), row * self._n_equations + equation)
        if self._factors:
            factors = self._add_factors(self._factors, values, alpha)
            total += (self._factors.loadings(values, cells.places) * factors[cells.unit]).sum(
                axis=1
            )
        return total

    def add_effects(self, values: Values) -> Tensor:
        """Add the effects to the PyMC model in context; by unit, and variable that has one."""
        import pymc as pm

        shape = len(self.cells.rows.units), self._with_effect.size
        pm.modelcontext(None).add_coord("variable", self._names(self._with_effect))
        standard = pm.Normal("alpha_standard", shape=shape, dims=("unit", "variable"))
        root = self._own_effect_root(values)
        return pm.Deterministic("alpha", standard @ root.T, dims=("unit", "variable"))

    def add_states(self, values: Values) -> Tensor:
        """Add the states to the PyMC model in context; by row, and variable that has one."""
        import pymc as pm

        assert self._states
        rows = self.cells.rows
        dims = "row", "state_variable"
        pm.modelcontext(None).add_coord("state_variable", self._names(self._states.owners))
        shape = len(rows), self._states.owners.size
        standard = pm.Normal("state_innovation", shape=shape, dims=dims)
        return pm.Deterministic("state", self._states.paths(values, rows, standard), dims=dims)

    def _add_factors(self, factors: SystemFactors, values: Values, alpha: Tensor | None) -> Tensor:
        """Add the standardised factors, given any effects; by unit and factor."""
        import pymc as pm

        dims = "unit", "factor"
        pm.modelcontext(None).add_coord("factor", factors.names)
        shape = len(self.cells.rows.units), factors.count
        standard = pm.Normal("factor_innovation", shape=shape, dims=dims)
        if alpha is not None:
            behind_effects = alpha @ pt.linalg.inv(self._own_effect_root(values)).T
            standard = pt.concatenate([behind_effects, standard], axis=1)
        return pm.Deterministic("factor_standard", standard @ factors.root(values).T, dims=dims)

    def _structured(self, values: Values, pairs: Pairs) -> Tensor:
        total = self._unit_covariance(values, pairs) + self._shocks(values, pairs)
        if self._states:
            total = total + self._state_covariance(self._states, values, pairs)
        return total

    def _unit_covariance(self, values: Values, pairs: Pairs) -> Tensor:
        """The part of the effects and the factors."""
        if self._factors:
            later = self._unit_loadings(self._factors, values, pairs.later)
            earlier = self._unit_loadings(self._factors, values, pairs.earlier)
            return (later * earlier).sum(axis=1)
        loadings = self._standard_loadings(values)
        return (loadings @ loadings.T).ravel()[self._equation_pair(pairs)]

    def _unit_loadings(self, factors: SystemFactors, values: Values, places: Places) -> Tensor:
        """Each cell's loadings on the standard normals behind the effects and the factors."""
        through_factors = factors.loadings(values, places) @ factors.root(values)
        if not self._with_effect.size:
            return through_factors
        # The effects' own standard normals come first.
        by_equation = self._standard_loadings(values)[:, self._with_effect]
        by_equation = by_equation @ np.eye(self._with_effect.size, self.n_effects)
        return through_factors + by_equation[self._equation_of(places)]

    def _state_covariance(self, states: SystemStates, values: Values, pairs: Pairs) -> Tensor:
        distances, distance_of_pair = np.unique(pairs.distance, return_inverse=True)
        loadings = self._loadings(values)[:, states.owners]
        by_equations = loadings @ states.covariances(values, distances) @ loadings.T
        positions = distance_of_pair * self._n_equations**2 + self._equation_pair(pairs)
        return gathered(by_equations.ravel(), positions)

    def _shocks(self, values: Values, pairs: Pairs) -> Tensor:
        # The covariance of the shocks before they are scaled.
        standard = self._shock_correlation(values, pairs) * self.family.index_size**2
        if self._rho_initial_pairs:
            entry = self._rho_initial_entry(pairs)
            rho_initial = joined(np.zeros(1), values["rho_initial"])[entry]
            standard = standard * (entry == 0) + rho_initial
        if self._correlations:
            is_free = np.isin(pairs.later.variable, self._unstructured)
            is_free &= np.isin(pairs.earlier.variable, self._unstructured)
            free = self._correlations.between(
                values, self._free_place(pairs.later), self._free_place(pairs.earlier)
            )
            standard = standard * ~is_free + free * is_free
        return self.scales(values, pairs.later) * self.scales(values, pairs.earlier) * standard

    def _shock_correlation(self, values: Values, pairs: Pairs) -> Tensor:
        """That of AR(1) processes, where a shock that is not AR(1) has rho = 0."""
        later = pairs.later.variable
        earlier = pairs.earlier.variable
        root = correlation_root(values, "rho_shocks", self._in_rho_shocks, self._n_variables)
        innovations = (root @ root.T).ravel()[later * self._n_variables + earlier]
        if not self._with_ar1.size:
            return innovations * (pairs.distance == 0)
        rho = by_variable(values, "rho", self._with_rho, self._n_variables, default=0.0)
        # The other entries of rho are those of states.
        rho = rho * np.isin(np.arange(self._n_variables), self._with_ar1)
        return ar1_correlation(innovations, rho[later], rho[earlier], pairs.distance)

    def _rho_block(self) -> Block:
        """A variable's entry is that of its state or of its AR(1) shock. None has both."""
        block = correlation_block("rho", self._names(self._with_rho), 0.2)
        if self._states and not self._with_ar1.size:
            return replace(block, needs=tuple(self._states.scale_block().labels))
        return block

    def _initial_pairs(self) -> list[tuple[int, int]]:
        """The pairs of variables, the later first, whose shocks have a rho_initial."""
        # An AR(1) shock is stationary, so its correlations hold in the initial wave too.
        variables = np.setdiff1d(self._in_rho_shocks, self._with_ar1).tolist()
        return [
            (h, k)
            for h in variables
            for k in variables
            if k < h and (h in self._with_theta or k in self._with_theta)
        ]

    def _rho_initial_entry(self, pairs: Pairs) -> Ints:
        """For each pair of cells, its entry of rho_initial counted from 1, or 0 if it has none."""
        entries = np.zeros((self._n_variables, self._n_variables), dtype=int)
        for entry, pair in enumerate(self._rho_initial_pairs, 1):
            entries[pair] = entry
        in_initial_wave = (pairs.later.initial | pairs.earlier.initial) & (pairs.distance == 0)
        return np.where(in_initial_wave, entries[pairs.later.variable, pairs.earlier.variable], 0)

    def _free_correlations(self, correlated: Ints) -> FreeCorrelations:
        """Those of "unstructured" shocks, whose places are each wave's variables in turn."""
        cells = self.cells
        times = cells.rows.times
        n_places = len(times) * self._unstructured.size
        require_few_places(n_places, "waves times variables", '"re+ar1"')
        names = [f"{name}@{time}" for time in times for name in self._names(self._unstructured)]

        is_free = np.isin(cells.places.variable, self._unstructured)
        present = np.zeros((len(cells.rows.units), n_places), dtype=bool)
        present[cells.unit[is_free], self._free_place(cells.places[is_free])] = True

        variable = np.tile(self._unstructured, len(times))
        is_correlated = np.isin(variable, correlated)
        same_variable = variable[:, None] == variable
        allowed = np.outer(is_correlated, is_correlated) | same_variable
        return FreeCorrelations(present, names, allowed)

    def _free_place(self, places: Places) -> Ints:
        """Each cell's place among the "unstructured" shocks."""
        # Leaving out the last keeps the place in range for other variables, which are masked later.
        rank = np.searchsorted(self._unstructured[:-1], places.variable)
        return np.asarray(places.wave * self._unstructured.size + rank)

    def _theta_block(self) -> Block:
        """By default an initial equation is expected to load on its own terms, and no other."""
        entries = []
        priors = []
        for h in self._with_theta.tolist():
            for k in self._under_theta.tolist():
                entries.append(", ".join(self._names([h, k])))
                relative_size = self._members[h].size / self._members[k].size
                priors.append(Prior("Normal", mu=float(h == k), sigma=relative_size))
        return Block("theta", tuple(priors), tuple(entries))

    def _loadings(self, values: Values) -> Tensor:
        """Each equation's loadings on each variable's effect and state: I, above theta."""
        # Positions in the vector (0, 1, *theta).
        main = np.eye(self._n_variables, dtype=int)
        initial = np.zeros_like(main)
        shape = self._with_theta.size, self._under_theta.size
        theta_positions = 2 + np.arange(shape[0] * shape[1]).reshape(shape)
        initial[np.ix_(self._with_theta, self._under_theta)] = theta_positions
        vector = joined(np.array([0.0, 1.0]), values.get("theta", np.empty(0)))
        return gathered(vector, np.vstack([main, initial]))

    def _standard_loadings(self, values: Values) -> Tensor:
        """Each equation's loadings on the independent standard normals z, where alpha = L z."""
        return self._loadings(values) @ self.effect_root(values)

    def effect_root(self, values: Values) -> Tensor:
        """L, with L L' = Var(alpha). A variable without an effect has a row of zeros."""
        scales = by_variable(
            values, "sigma_alpha", self._with_effect, self._n_variables, default=0.0
        )
        root = correlation_root(values, "rho_effects", self._in_rho_effects, self._n_variables)
        return scales[:, None] * root

    def _own_effect_root(self, values: Values) -> Tensor:
        """The same, among the variables that have an effect."""
        return self.effect_root(values)[self._with_effect][:, self._with_effect]

    @property
    def _n_equations(self) -> int:
        return 2 * self._n_variables

    def _equation_of(self, places: Places) -> Ints:
        """The number of each cell's equation."""
        return places.variable + self._n_variables * places.initial

    def _equation_pair(self, pairs: Pairs) -> Ints:
        """Each pair's position in a flattened matrix by the later and the earlier equation."""
        return self._equation_of(pairs.later) * self._n_equations + self._equation_of(pairs.earlier)

    def _names(self, variables: Sequence[int] | Ints) -> list[str]:
        return [self._members[variable].name for variable in variables]


def _require_compatible(members: Sequence[Member], free_start: bool) -> None:
    for member in members:
        if not set(member.errors.terms) <= _TERMS:
            raise BayespanelError(
                'The errors in a system are made of "re", "state" and "factor(k)", and a shock '
                f'that is "iid", "ar1" or "unstructured", but {member.name} has '
                f"{str(member.errors)!r}. A model of one formula has the others."
            )
        if free_start and member.n_factors:
            raise BayespanelError(
                f"The factors of {member.name} already give the first wave loadings of its own, "
                'which correlation="free" would leave without meaning. Use bp.Heckman() without it.'
            )
        if free_start and member.errors.by_wave:
            raise BayespanelError(
                '"unstructured" errors already let the first wave correlate freely. Leave '
                'correlation="free" out.'
            )
    unstructured = ["unstructured" in each.errors.terms for each in members if each.correlated]
    if any(unstructured) and not all(unstructured):
        raise BayespanelError(
            'Variables that correlate must all have "unstructured" errors, or none. Change errors, '
            "or name one kind alone in correlated."
        )

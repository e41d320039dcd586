"""The errors of several variables: correlated unit effects, and correlated shocks."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt

from bayespanel._types import Floats, Ints, Tensor
from bayespanel.data.cells import Cells, Pairs, Places
from bayespanel.data.rows import Rows
from bayespanel.exceptions import BayespanelError
from bayespanel.latents.errors import CellErrors
from bayespanel.latents.free_start import FreeStart
from bayespanel.latents.shocks import FreeCorrelations, require_few_places
from bayespanel.latents.system_scales import Member, ShockScales, by_variable, scales_block
from bayespanel.latents.terms import correlation_block
from bayespanel.ops.state import decay
from bayespanel.parameters.algebra import gathered, joined, pair_names, vine
from bayespanel.parameters.prior import Prior
from bayespanel.parameters.space import Block, Values


class SystemErrors(CellErrors):
    """The error of variable h in unit i and wave t is

        alpha[i, h] + eps[i, t, h]                        in its main equation,
        sum_k theta[h, k] alpha[i, k] + eps[i, t, h]      in its initial equation.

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

        self._with_effect = self._having("re")
        self._with_ar1 = self._having("ar1")
        self._unstructured = self._having("unstructured")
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

        self.n_effects = self._with_effect.size
        serial = bool(self._with_ar1.size or self._unstructured.size or free_start)
        self.independent = len(members) == 1 and not serial
        self.has_serial_shocks = serial
        self.standard = self._shock_scales.standard
        self.by_wave = self._shock_scales.by_wave or any(each.errors.by_wave for each in members)

    def blocks(self) -> list[Block]:
        with_effect = [self._members[variable] for variable in self._with_effect]
        effects = {member.name: member for member in with_effect}
        initial_pairs = [", ".join(self._names(pair)) for pair in self._rho_initial_pairs]
        blocks = [
            scales_block("sigma_alpha", effects, boundaries=(0.0,)),
            self._theta_block(),
            *self._shock_scales.blocks(),
            correlation_block("rho", self._names(self._with_ar1), 0.2),
            correlation_block("rho_effects", pair_names(self._names(self._in_rho_effects)), 0.0),
            correlation_block("rho_shocks", pair_names(self._names(self._in_rho_shocks)), 0.0),
            correlation_block("rho_initial", initial_pairs, 0.0),
        ]
        if self.free_start:
            blocks.append(self.free_start.block(0.05, [member.name for member in self._members]))
        if self._correlations:
            blocks.append(self._correlations.block(0.2))
        return [block for block in blocks if block.labels]

    def term_parameters(self) -> set[str]:
        return set() if self.free_start else {"sigma_alpha", "theta", "rho_effects"}

    def scales(self, values: Values, places: Places) -> Tensor:
        return self._shock_scales.of(values, places)

    def effect_loadings(self, values: Values, positions: Ints | slice = slice(None)) -> Tensor:
        by_equation = pt.as_tensor_variable(self._standard_loadings(values)[:, 0])
        return gathered(by_equation, self._equation_of(self.cells.places[positions]))

    def simulate(self, values: Values, rows: Rows, rng: np.random.Generator) -> Floats:
        if not self.independent:
            return super().simulate(values, rows, rng)
        loadings = self._standard_loadings(values)[self._equation_of(self.cells.places), 0]
        effects = rng.standard_normal(len(rows.units))[rows.unit]
        return loadings * effects + self.simulate_shocks(values, rng)

    def latent(self, values: Values) -> Tensor:
        cells = self.cells
        # A freely correlated start is no function of the effects, so none is sampled.
        if not self.n_effects or self.free_start:
            return pt.zeros(len(cells))
        alpha = self.add_effects(values)
        by_unit_and_equation = alpha @ self._loadings(values)[:, self._with_effect].T
        positions = cells.unit * self._n_equations + self._equation_of(cells.places)
        return gathered(by_unit_and_equation.ravel(), positions)

    def add_effects(self, values: Values) -> Tensor:
        """Add the effects to the PyMC model in context; by unit, and variable that has one."""
        import pymc as pm

        shape = len(self.cells.rows.units), self.n_effects
        pm.modelcontext(None).add_coord("variable", self._names(self._with_effect))
        standard = pm.Normal("alpha_standard", shape=shape, dims=("unit", "variable"))
        root = self.effect_root(values)[self._with_effect][:, self._with_effect]
        return pm.Deterministic("alpha", standard @ root.T, dims=("unit", "variable"))

    def _structured(self, values: Values, pairs: Pairs) -> Tensor:
        loadings = self._standard_loadings(values)
        effect_covariance = loadings @ loadings.T
        later = self._equation_of(pairs.later)
        earlier = self._equation_of(pairs.earlier)
        effects = effect_covariance.ravel()[later * self._n_equations + earlier]
        return effects + self._shocks(values, pairs)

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
        """Of variable h's shock with that of k, d waves earlier, if their innovations have r:

            r rho_h^d sqrt((1 - rho_h^2) (1 - rho_k^2)) / (1 - rho_h rho_k)

        A shock that is not AR(1) has rho = 0.
        """
        later = pairs.later.variable
        earlier = pairs.earlier.variable
        root = self._correlation_root(values, "rho_shocks", self._in_rho_shocks)
        innovations = (root @ root.T).ravel()[later * self._n_variables + earlier]
        same_wave = pairs.distance == 0
        if not self._with_ar1.size:
            return innovations * same_wave
        rho = by_variable(values, "rho", self._with_ar1, self._n_variables, default=0.0)
        rho_h = rho[later]
        rho_k = rho[earlier]
        within_wave = innovations * ((1 - rho_h**2) * (1 - rho_k**2)) ** 0.5 / (1 - rho_h * rho_k)
        # `decay` is rho^d, but 0 where d is.
        return within_wave * (decay(rho_h, pairs.distance) + same_wave)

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
        """By default an initial equation is expected to load on its own effect, and no other."""
        entries = []
        priors = []
        for h in self._with_theta.tolist():
            for k in self._with_effect.tolist():
                entries.append(", ".join(self._names([h, k])))
                relative_size = self._members[h].size / self._members[k].size
                priors.append(Prior("Normal", mu=float(h == k), sigma=relative_size))
        return Block("theta", tuple(priors), tuple(entries))

    def _loadings(self, values: Values) -> Tensor:
        """Each equation's loadings on the effects alpha: the identity matrix, above theta."""
        # Positions in the vector (0, 1, *theta).
        main = np.eye(self._n_variables, dtype=int)
        initial = np.zeros_like(main)
        shape = self._with_theta.size, self._with_effect.size
        theta_positions = 2 + np.arange(shape[0] * shape[1]).reshape(shape)
        initial[np.ix_(self._with_theta, self._with_effect)] = theta_positions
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
        return scales[:, None] * self._correlation_root(values, "rho_effects", self._in_rho_effects)

    def _correlation_root(self, values: Values, name: str, correlated: Ints) -> Tensor:
        """The Cholesky factor of all variables' correlation matrix, if only these correlate."""
        identity = np.eye(self._n_variables)
        if correlated.size < 2:
            return identity
        departure = vine(values[name], correlated.size) - np.eye(correlated.size)
        return identity + identity[:, correlated] @ departure @ identity[correlated]

    @property
    def _n_equations(self) -> int:
        return 2 * self._n_variables

    def _equation_of(self, places: Places) -> Ints:
        """The number of each cell's equation."""
        return places.variable + self._n_variables * places.initial

    def _having(self, term: str) -> Ints:
        """The variables whose errors have this term."""
        return np.flatnonzero([term in member.errors.terms for member in self._members])

    def _names(self, variables: Sequence[int] | Ints) -> list[str]:
        return [self._members[variable].name for variable in variables]


def _require_compatible(members: Sequence[Member], free_start: bool) -> None:
    for member in members:
        if not set(member.errors.terms) <= {"re", "ar1", "unstructured"}:
            raise BayespanelError(
                f'The errors in a system are "iid", "re", "ar1", "re+ar1" or "unstructured", but '
                f"{member.name} has {str(member.errors)!r}. A model of one formula has the others, "
                'and with shared=True a system can have "state".'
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

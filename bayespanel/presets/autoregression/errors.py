"""The unit effects with the initial waves' errors, and the later waves' shocks.

Each is given by standard deviations and partial correlations.
"""

import math
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt

from bayespanel._types import Ints, Tensor
from bayespanel.data.cells import Pairs, Places
from bayespanel.exceptions import BayespanelError
from bayespanel.latents.errors import CellErrors
from bayespanel.model.design.design import Design
from bayespanel.model.start.guess import Guess
from bayespanel.parameters.algebra import backend, gathered, joined, pair_names, vine
from bayespanel.parameters.prior import Prior
from bayespanel.parameters.space import Block, Values
from bayespanel.presets.autoregression.coordinates import Coordinates
from bayespanel.presets.autoregression.stationarity import LagPolynomial, Stationarity


class AutoregressionErrors(CellErrors):
    """A later wave's error is the variable's effect plus a shock.

    The effects and the initial waves' errors are one normal vector. A selection utility's shocks
    have variance 1, and so have its initial values unless they are tied to the later ones.
    """

    name = "re"
    free_start = None
    independent = False
    standard = False

    def __init__(
        self, design: Design, at: Coordinates, heteroskedastic: bool, stationarity: Stationarity
    ) -> None:
        assert design.links
        self.cells = design.cells
        self.families = tuple(variable.family for variable in design.variables)
        self.n_effects = at.width
        self.by_wave = heteroskedastic
        self.polynomial = LagPolynomial(design.links.each, at.width, at.lags)
        self._at = at
        self._stationarity = stationarity

        outcomes = range(len(at.data.names))
        variables = range(at.width)
        self._waves = range(at.lags, at.n_waves if heteroskedastic else at.lags + 1)
        self._with_initial_scale: Sequence[int] = variables if stationarity.effects else outcomes
        first_waves = [] if stationarity.covariance else range(at.lags)
        # For each block of standard deviations: its entries, and the variable of each.
        self._scales = {
            "sigma_alpha": {at.names[k]: k for k in variables},
            "sigma_initial": {
                at.label(t, k): k for t in first_waves for k in self._with_initial_scale
            },
            "sigma_eps": {
                at.label(t, k) if heteroskedastic else at.names[k]: k
                for t in self._waves
                for k in outcomes
            },
        }
        effects = [] if stationarity.effects else [f"effect({name})" for name in at.names]
        initial = [at.label(t, k) for t in first_waves for k in variables]
        self._correlations = {
            "rho_effects": pair_names(at.names),
            "rho_initial": pair_names(effects + initial)[len(pair_names(effects)) :],
            "rho_shocks": pair_names(at.names),
        }

    def blocks(self) -> list[Block]:
        blocks = []
        for name, entries in self._scales.items():
            sizes = [2.5 * self._at.scales[variable] for variable in entries.values()]
            priors = tuple(Prior("HalfNormal", sigma=size) for size in sizes)
            boundaries = (0.0,) if name == "sigma_alpha" else ()
            blocks.append(Block(name, priors, tuple(entries), (0, math.inf), boundaries=boundaries))
        uniform = (Prior("Uniform", lower=-1, upper=1),)
        for name, pairs in self._correlations.items():
            blocks.append(Block(name, uniform * len(pairs), tuple(pairs), (-1, 1)))
        return [block for block in blocks if block.labels]

    def guesses(self) -> list[Guess]:
        at = self._at
        noise = 1 / math.sqrt(at.units.size + 20)
        found = []
        for name, share in {"sigma_alpha": 0.5, "sigma_initial": 1.0, "sigma_eps": 0.7}.items():
            for entry, variable in self._scales[name].items():
                size = share * at.spreads[variable]
                found.append(Guess.single(f"{name}[{entry}]", size, size * noise))
        linked = {f"{at.label(0, k)}, effect({name})" for k, name in enumerate(at.names)}
        for name, entries in self._correlations.items():
            found += [Guess.single(f"{name}[{e}]", 0.5 * (e in linked), noise) for e in entries]
        return found

    def term_parameters(self) -> set[str]:
        return set()

    def latent(self, values: Values) -> Tensor:
        import pymc as pm

        cells = self.cells
        width = self._at.width
        root = pt.as_tensor_variable(self._joint_root(values))[:, :width]
        pm.modelcontext(None).add_coord("variable", self._at.names)
        dims = ("unit", "variable")
        standard = pm.Normal("alpha_standard", shape=(len(cells.rows.units), width), dims=dims)
        alpha = pm.Deterministic("alpha", standard @ root[:width].T, dims=dims)
        by_unit = pt.concatenate([alpha, standard @ root[width:].T], axis=1)
        size = (self._at.lags + 1) * width
        return gathered(by_unit.ravel(), cells.unit * size + self._joint_position(cells.places))

    def scales(self, values: Values, places: Places) -> Tensor:
        """Of the later waves' shocks."""
        at = self._at
        n_outcomes = len(at.data.names)
        wave = np.clip(places.clock.astype(int) - at.lags, 0, len(self._waves) - 1)
        is_outcome = places.variable < n_outcomes
        positions = np.where(is_outcome, 1 + wave * n_outcomes + places.variable, 0)
        return gathered(joined(np.ones(1), values["sigma_eps"]), positions)

    def effect_loadings(self, values: Values, positions: Ints | slice = slice(None)) -> Tensor:
        raise BayespanelError("An autoregression has an effect for each of its variables.")

    def _structured(self, values: Values, pairs: Pairs) -> Tensor:
        return self._covariance(self._joint_root(values), values, pairs)

    def _shocks(self, values: Values, pairs: Pairs) -> Tensor:
        return self._covariance(self._joint_root(values)[:, self._at.width :], values, pairs)

    def _covariance(self, root: Tensor, values: Values, pairs: Pairs) -> Tensor:
        """That of the vector with this root, plus that of the later waves' shocks."""
        later = pairs.later
        earlier = pairs.earlier
        width = self._at.width
        size = (self._at.lags + 1) * width
        joint = self._joint_position(later) * size + self._joint_position(earlier)
        within = self._correlation_root(values, "rho_shocks", width)
        # The last entry is for the pairs whose shocks are unrelated.
        correlations = joined((within @ within.T).ravel(), np.zeros(1))
        is_related = (pairs.distance == 0) & ~later.initial
        pair = np.where(is_related, later.variable * width + earlier.variable, width**2)
        scales = self.scales(values, later) * self.scales(values, earlier)
        return gathered((root @ root.T).ravel(), joint) + scales * gathered(correlations, pair)

    def _joint_position(self, places: Places) -> Ints:
        """Each cell's place among the effects and then the initial waves."""
        return places.variable + places.initial * (1 + places.rank) * self._at.width

    def _joint_root(self, values: Values) -> Tensor:
        """The Cholesky factor for the unit effects and then the initial waves."""
        at = self._at
        n_initial = at.lags * at.width
        if not self._stationarity.effects:
            partial = [values[name] for name in ("rho_effects", "rho_initial") if name in values]
            scales = joined(values["sigma_alpha"], self._initial_scales(values))
            return scales[:, None] * vine(joined(*partial), at.width + n_initial)

        effects = self._correlation_root(values, "rho_effects", at.width)
        effects = values["sigma_alpha"][:, None] * effects
        if self._stationarity.covariance:
            scales = joined(values["sigma_eps"], np.ones(at.width - len(at.data.names)))
            shocks = scales[:, None] * self._correlation_root(values, "rho_shocks", at.width)
            rest = self.polynomial.stationary_root(values, shocks)
        else:
            rest = self._correlation_root(values, "rho_initial", n_initial)
            rest = self._initial_scales(values)[:, None] * rest
        long_run = self.polynomial.long_run(values) @ effects
        array = backend(effects, rest)
        left = array.concatenate([effects, *[long_run] * at.lags])
        right = array.concatenate([np.zeros((at.width, n_initial)), rest])
        return array.concatenate([left, right], axis=1)

    def _initial_scales(self, values: Values) -> Tensor:
        """By wave and variable."""
        count = len(self._with_initial_scale)
        wave, variable = np.divmod(np.arange(self._at.lags * self._at.width), self._at.width)
        positions = np.where(variable < count, 1 + wave * count + variable, 0)
        return joined(np.ones(1), values["sigma_initial"])[positions]

    @staticmethod
    def _correlation_root(values: Values, name: str, size: int) -> Tensor:
        return vine(values[name], size) if size > 1 else np.ones((1, 1))

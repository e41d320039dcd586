"""Random slopes: coefficients that vary between units, and correlate with the unit effects."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayespanel._types import Floats, Tensor
from bayespanel.data.cells import Pairs, Places
from bayespanel.latents.errors import CellErrors, Effects
from bayespanel.latents.extension import Extension, Reach, Source
from bayespanel.latents.system_scales import Member
from bayespanel.latents.terms import draw_by_draw, matrix_prior
from bayespanel.ops.base import as_data
from bayespanel.parameters.algebra import backend, gathered, joined, vine
from bayespanel.parameters.prior import Prior
from bayespanel.parameters.space import Block, Values


class Slope(NamedTuple):
    """One column's coefficient in the main equation of the member `owner`."""

    name: str
    owner: int
    # The column's standard deviation, and its root mean square.
    spread: float
    size: float
    # Slopes correlate if they have the same bundle. In the bundle 0 the unit effects do too.
    bundle: int


class WithSlopes(Extension):
    """The base's error plus sum_j x[i, t, j] b[i, j], where x is the cells' `covariates`.

    b[i, j] is normal with mean zero and the standard deviation sigma_slope[j]. rho_slope has its
    partial correlations, as `vine` defines them, with the unit effects and the slopes before it.
    An equation that does not own a slope may load on it, without x, as `Reach` describes.
    """

    def __init__(
        self, base: CellErrors, slopes: Sequence[Slope], members: Sequence[Member], shared: bool
    ) -> None:
        super().__init__(base, "random slopes")
        self.has_slopes = True
        self.n_effects = base.n_effects + len(slopes)
        self._slopes = slopes
        self._members = members
        self._is_system = len(members) > 1
        self._names = [self._name(slope.owner, slope.name) for slope in slopes]
        self._scale_labels = tuple(f"sigma_slope[{name}]" for name in self._names)

        # The unit effects, and then the slopes.
        self._owners = [*base.intercepts, *(slope.owner for slope in slopes)]
        self._bundles = [0] * len(base.intercepts) + [slope.bundle for slope in slopes]
        self._all_names = [self._name(each, "Intercept") for each in base.intercepts] + self._names
        self._pairs = [
            (later, earlier)
            for later in range(len(base.intercepts), len(self._owners))
            for earlier in range(later)
            if self._correlate(later, earlier)
        ]
        sources = [
            Source(name, slope.owner, slope.size)
            for name, slope in zip(self._names, slopes, strict=True)
        ]
        self._reach = Reach(
            "slope", sources, members, own=0.0, to_all=shared, theta=None, needs=self._scale_labels
        )

    def blocks(self) -> list[Block]:
        return self.base.blocks() + self._own_blocks()

    def term_parameters(self) -> set[str]:
        return self.base.term_parameters() | {block.name for block in self._own_blocks()}

    def start_of(self, label: str) -> float | None:
        if label not in self._scale_labels:
            return self.base.start_of(label)
        slope = self._slopes[self._scale_labels.index(label)]
        return 0.5 * self._size(slope) / slope.size

    def effects(self, values: Values, places: Places) -> Effects:
        of_base = self.base.effects(values, places)
        root = self._root(values)
        array = backend(root)
        widen = np.eye(len(self.intercepts), len(self._owners))
        return Effects(
            names=self._all_names,
            root=array.concatenate([of_base.root @ widen, root]),
            loadings=of_base.loadings @ widen + self._weights(values, places) @ root,
        )

    def latent(self, values: Values) -> Tensor:
        import pymc as pm

        total = self.base.latent(values)
        graph = pm.modelcontext(None)
        n_units = len(self.cells.rows.units)
        graph.add_coord("slope_term", self._names)
        dims = "unit", "slope_term"
        standard = pm.Normal("slope_standard", shape=(n_units, len(self._names)), dims=dims)
        if self.intercepts:
            behind_effects = graph["alpha_standard"].reshape((n_units, len(self.intercepts)))
            standard = pt.concatenate([behind_effects, standard], axis=1)
        slopes = pm.Deterministic("slope", standard @ self._root(values).T, dims=dims)
        return total + (self._weights(values, self.cells.places) * slopes[self.cells.unit]).sum(1)

    def simulate(self, values: Values, rng: np.random.Generator) -> Floats:
        places = self.cells.places
        loadings = self.effects(values, places).loadings
        standard = rng.standard_normal((len(self.cells.rows.units), loadings.shape[1]))
        through_effects = np.sum(loadings * standard[self.cells.unit], axis=1)
        return through_effects + self.base.simulate_without_effects(values, rng)

    def derived(self, values: Values) -> dict[str, Tensor]:
        """The effects' variances, covariances and, where rho_slope is partial, correlations."""
        if np.ndim(values["sigma_slope"]) > 1:
            return draw_by_draw(self.derived, values)
        root = self.effects(values, self.cells.places[:1]).root
        covariance = root @ root.T
        found = self._derived_of_base(values)
        for name, variance in zip(
            self._names, np.diag(covariance)[-len(self._names) :], strict=True
        ):
            found[f"sigma_slope[{name}]^2"] = variance
        for later, earlier in self._pairs:
            found[f"cov[{self._pair_name(later, earlier)}]"] = covariance[later, earlier]
            if self._rank(earlier):
                product = covariance[later, later] * covariance[earlier, earlier]
                correlation = covariance[later, earlier] / np.sqrt(product) if product else np.nan
                found[f"corr[{self._pair_name(later, earlier)}]"] = correlation
        return found

    def _structured(self, values: Values, pairs: Pairs) -> Tensor:
        def through_effects(errors: CellErrors) -> Tensor:
            later = errors.effects(values, pairs.later).loadings
            return (later * errors.effects(values, pairs.earlier).loadings).sum(axis=1)

        total = self.base.covariance(values, pairs) + through_effects(self)
        return total - through_effects(self.base) if self.intercepts else total

    def _weights(self, values: Values, places: Places) -> Tensor:
        """What multiplies each slope in each cell."""
        is_tensor = backend(values["sigma_slope"]) is pt
        covariates = as_data(places.covariates) if is_tensor else places.covariates
        return covariates + self._reach.of(values, places) if self._reach.blocks else covariates

    def _root(self, values: Values) -> Tensor:
        """The slopes' loadings on the standard normals behind the unit effects and themselves."""
        size = len(self._owners)
        correlations: Tensor = np.eye(size)
        if self._pairs:
            places = np.zeros((size, size), dtype=int)
            places[tuple(np.transpose(self._pairs))] = 1 + np.arange(len(self._pairs))
            partial = gathered(
                joined(np.zeros(1), values["rho_slope"]), places[np.tril_indices(size, -1)]
            )
            correlations = vine(partial, size)
        return values["sigma_slope"][:, None] * correlations[len(self.intercepts) :]

    def _own_blocks(self) -> list[Block]:
        priors = tuple(
            Prior("HalfNormal", sigma=2.5 * self._size(slope) / slope.spread)
            for slope in self._slopes
        )
        entries = tuple(self._names)
        scales = Block("sigma_slope", priors, entries, (0, math.inf), start=0.5, boundaries=(0.0,))
        correlations = [self._correlation_block()] if self._pairs else []
        return [scales, *correlations, *self._reach.blocks]

    def _correlation_block(self) -> Block:
        # These make the partial correlations' independent priors one LKJ prior on the matrix.
        extra = [(self._bundle_size(k) - 2 - self._rank(k)) / 2 for _, k in self._pairs]
        needs: tuple[str, ...] = ()
        if len(self._pairs) == 1:
            labels = [self._effect_scale_label(owner) for owner in self.intercepts]
            needs = tuple([*labels, *self._scale_labels][each] for each in self._pairs[0])
        return Block(
            "rho_slope",
            (matrix_prior(),) * len(self._pairs),
            tuple(self._pair_name(*pair) for pair in self._pairs),
            support=(-1, 1),
            boundaries=(-1.0, 1.0),
            needs=needs,
            needs_each=True,
            is_covariance=True,
            extra_eta=tuple(extra),
        )

    def _effect_scale_label(self, owner: int) -> str:
        return self.base.effect_scale or f"sigma_alpha[{self._members[owner].name}]"

    def _correlate(self, one: int, other: int) -> bool:
        owners = self._owners[one], self._owners[other]
        are_related = owners[0] == owners[1] or all(self._members[h].correlated for h in owners)
        return are_related and self._bundles[one] == self._bundles[other]

    def _rank(self, effect: int) -> int:
        """How many of those that it correlates with stand before it."""
        return sum(self._correlate(effect, other) for other in range(effect))

    def _bundle_size(self, effect: int) -> int:
        return sum(self._correlate(effect, other) for other in range(len(self._owners)))

    def _size(self, slope: Slope) -> float:
        member = self._members[slope.owner]
        return member.size * member.family.latent_size

    def _name(self, owner: int, column: str) -> str:
        return f"{self._members[owner].name}, {column}" if self._is_system else column

    def _pair_name(self, later: int, earlier: int) -> str:
        separator = "; " if self._is_system else ", "
        return separator.join([self._all_names[later], self._all_names[earlier]])

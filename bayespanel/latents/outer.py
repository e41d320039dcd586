"""Terms that are summed or integrated over outside the integral for a unit's other terms."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayespanel._types import Floats, Ints, Tensor
from bayespanel.data.cells import Pairs, Places
from bayespanel.data.groups import Grouping
from bayespanel.latents.errors import CellErrors, Component
from bayespanel.latents.extension import Extension, Reach, Source
from bayespanel.latents.system_scales import Member
from bayespanel.latents.terms import scale_block
from bayespanel.parameters.algebra import joined
from bayespanel.parameters.prior import Prior
from bayespanel.parameters.space import Block, Values


class OuterTerm(Extension):
    """The base's error plus one variable with mean zero, times each cell's weight."""

    _reach: Reach

    @property
    def outer_terms(self) -> list["OuterTerm"]:
        return [self, *self.base.outer_terms]

    def blocks(self) -> list[Block]:
        return self.base.blocks() + self._own_blocks() + self._reach.blocks

    def term_parameters(self) -> set[str]:
        own = self._own_blocks() + self._reach.blocks
        return self.base.term_parameters() | {block.name for block in own}

    def start_of(self, label: str) -> float | None:
        return self.base.start_of(label)

    def weights(self, values: Values, places: Places) -> Tensor:
        return self._reach.of(values, places)[:, 0]

    def latent(self, values: Values) -> Tensor:
        total = self.base.latent(values)
        by_row = self._add_variable(values)
        return total + self.weights(values, self.cells.places) * by_row[self._row_of_cells]

    def simulate(self, values: Values, rng: np.random.Generator) -> Floats:
        drawn = self._draw(values, rng)[self._row_of_cells]
        return self.weights(values, self.cells.places) * drawn + self.base.simulate(values, rng)

    def _structured(self, values: Values, pairs: Pairs) -> Tensor:
        weights = self.weights(values, pairs.later) * self.weights(values, pairs.earlier)
        return self.base.covariance(values, pairs) + weights * self.variance(values)

    @property
    def _row_of_cells(self) -> Ints:
        return np.arange(len(self.cells)) // self.cells.width

    @abstractmethod
    def variance(self, values: Values) -> Tensor:
        """Of the variable."""

    @abstractmethod
    def _own_blocks(self) -> list[Block]: ...

    @abstractmethod
    def _add_variable(self, values: Values) -> Tensor:
        """To the PyMC model in context. Its value in each row."""

    @abstractmethod
    def _draw(self, values: Values, rng: np.random.Generator) -> Floats:
        """Its value in each row."""


class WithGroup(OuterTerm):
    """A normal effect for each value of a column, with the standard deviation sigma_by_<column>.

    Its covariances are those of a unit that stays in one group.
    """

    def __init__(
        self,
        base: CellErrors,
        source: Source,
        members: Sequence[Member],
        *,
        shared: bool,
        theta: float | None,
    ) -> None:
        super().__init__(base, f"an effect of {source.name}")
        self.column = source.name
        # ArviZ's files and PyMC's names cannot hold some signs.
        self._word = "".join(sign if sign.isalnum() else "_" for sign in self.column)
        self.scale = f"sigma_by_{self._word}"
        owner = members[source.owner]
        self._size = owner.size * owner.family.latent_size
        self._reach = Reach(
            f"by_{self._word}",
            [source._replace(name="")],
            members,
            own=1.0,
            to_all=shared,
            theta=theta,
            needs=(self.scale,),
        )

    @property
    def grouping(self) -> Grouping:
        return self.cells.groupings[self.column]

    def add_dimension(self) -> str:
        """To the PyMC model in context. Its name."""
        import pymc as pm

        name = f"by_{self._word}"
        pm.modelcontext(None).add_coord(name, list(self.grouping.labels))
        return name

    def start_of(self, label: str) -> float | None:
        return self._size / 2 if label == self.scale else super().start_of(label)

    def variance(self, values: Values) -> Tensor:
        return values[self.scale] ** 2

    def derived(self, values: Values) -> dict[str, Tensor]:
        return self._derived_of_base(values) | {f"{self.scale}^2": self.variance(values)}

    def mixture(self, values: Values, places: Places) -> list[Component]:
        return self.base.mixture(values, places)

    def _own_blocks(self) -> list[Block]:
        return [scale_block(self.scale, self._size)]

    def _add_variable(self, values: Values) -> Tensor:
        import pymc as pm

        grouping = self.grouping
        name = f"effect_by_{self._word}"
        dimension = self.add_dimension()
        standard = pm.Normal(f"{name}_standard", shape=len(grouping.labels), dims=dimension)
        effects = pm.Deterministic(name, values[self.scale] * standard, dims=dimension)
        return effects[grouping.of_row]

    def _draw(self, values: Values, rng: np.random.Generator) -> Floats:
        grouping = self.grouping
        return values[self.scale] * rng.standard_normal(len(grouping.labels))[grouping.of_row]


class WithMassPoints(OuterTerm):
    """A unit effect that takes one of k values (Heckman and Singer 1984).

    The points increase, so that their numbers cannot be swapped. Point j lies point_gap[j] above
    point j - 1, and their mean is zero. Of the units that are at no lower point, the share
    point_share[j] is at point j.

    Parameters
    ----------
    intercept
        The position in beta of any intercept, which the points that are reported include.
    """

    def __init__(
        self,
        base: CellErrors,
        count: int,
        members: Sequence[Member],
        *,
        theta: float | None,
        intercept: int | None,
    ) -> None:
        super().__init__(base, "")
        self.count = count
        self.size = members[0].size * members[0].family.latent_size
        self._intercept = intercept
        gaps = tuple(self._own_blocks()[0].labels)
        self._reach = Reach(
            "point", [Source("", 0)], members, own=1.0, to_all=True, theta=theta, needs=gaps
        )

    def probabilities(self, values: Values) -> list[Tensor]:
        """For one set of parameters, or along a leading axis of draws."""
        found = []
        left = 1.0
        for point in range(self.count - 1):
            share = values["point_share"][..., point]
            found.append(left * share)
            left = left * (1 - share)
        return [*found, left]

    def points(self, values: Values) -> list[Tensor]:
        """Likewise."""
        above_first = [0.0]
        for point in range(self.count - 1):
            above_first.append(above_first[-1] + values["point_gap"][..., point])
        pairs = zip(self.probabilities(values), above_first, strict=True)
        mean = sum(probability * point for probability, point in pairs)
        return [point - mean for point in above_first]

    def variance(self, values: Values) -> Tensor:
        pairs = zip(self.probabilities(values), self.points(values), strict=True)
        return sum(probability * point**2 for probability, point in pairs)

    def mixture(self, values: Values, places: Places) -> list[Component]:
        weights = self.weights(values, places)
        pairs = zip(self.probabilities(values), self.points(values), strict=True)
        return [Component(probability, weights * point) for probability, point in pairs]

    def start_of(self, label: str) -> float | None:
        if label.startswith("point_share["):
            return 1 / (self.count - int(label[len("point_share[") : -1]) + 1)
        return super().start_of(label)

    def derived(self, values: Values) -> dict[str, Tensor]:
        found = self._derived_of_base(values)
        level = 0.0 if self._intercept is None else values["beta"][..., self._intercept]
        for number, point in enumerate(self.points(values), 1):
            found[f"point[{number}]"] = level + point
        for number, probability in enumerate(self.probabilities(values), 1):
            found[f"probability[{number}]"] = probability
        return found | {"variance of the points": self.variance(values)}

    def _own_blocks(self) -> list[Block]:
        numbers = [str(number) for number in range(1, self.count + 1)]
        typical = 2 * self.size / math.sqrt(self.count - 1)
        gap = scale_block("point_gap", typical)
        advice = "Fit fewer points, or use sample() or fit_map()."
        gaps = replace(
            gap,
            priors=(Prior("HalfNormal", sigma=1.5 * typical),) * (self.count - 1),
            entries=tuple(numbers[1:]),
            runs_off_beyond=2.5 * self.size,
            if_infinite=advice,
        )
        # Together these make all sets of probabilities equally likely.
        priors = tuple(Prior("Beta", alpha=1, beta=later) for later in range(self.count - 1, 0, -1))
        needs = tuple(gaps.labels)
        shares = Block("point_share", priors, tuple(numbers[:-1]), (0, 1), start=0.5, needs=needs)
        return [gaps, shares]

    def _add_variable(self, values: Values) -> Tensor:
        import pymc as pm

        rows = self.cells.rows
        probabilities = joined(*self.probabilities(values))
        point = pm.Categorical("point", probabilities, shape=len(rows.units), dims="unit")
        return joined(*self.points(values))[point][rows.unit]

    def _draw(self, values: Values, rng: np.random.Generator) -> Floats:
        rows = self.cells.rows
        ends = np.cumsum(self.probabilities(values))[:-1]
        chosen = np.searchsorted(ends, rng.random(len(rows.units)))
        return np.array(self.points(values))[chosen][rows.unit]

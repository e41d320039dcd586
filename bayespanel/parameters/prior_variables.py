"""The priors as PyMC variables: one for each block of parameters, under the block's own name.

So a posterior holds every free variable of a graph's priors, whichever way it was sampled.
"""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.raise_op import Assert

from bayespanel._types import Floats, Ints, Tensor
from bayespanel.parameters.prior import Prior
from bayespanel.parameters.priors import BlockPrior, Priors
from bayespanel.parameters.space import Block, ParameterSpace

# How many sets of cuts are tried for one that is in order, if their priors differ.
_CANDIDATES = 20_000
# A sampler's step of 1 moves a normal parameter by this share of its prior's spread.
_STEP = 0.2


def add_priors(priors: Priors, space: ParameterSpace) -> dict[str, Tensor]:
    """Add the parameters to the PyMC model in context, and return them by name."""
    values: dict[str, Tensor] = {}
    for block in space.blocks:
        own = priors.of_block(block)
        earlier = pt.concatenate([np.zeros(0), *map(pt.atleast_1d, values.values())])
        if block.entries is None:
            values[block.name] = _scalar(block, own)
        elif _is_plain(block, own):
            family = _family(own.each[0])
            values[block.name] = family(block.name, **_stacked(own.each), dims=block.dimension)
        else:
            shift = own.on_earlier @ earlier if own.on_earlier.any() else np.zeros(len(own.each))
            values[block.name] = _Joint(block, own).variable(shift)
    return values


class _LKJ:
    """One partial correlation of an LKJ matrix: a symmetric Beta variable between -1 and 1."""

    def __call__(self, name: str, eta: Tensor, **options: Any) -> Tensor:
        return pm.CustomDist(
            name,
            eta,
            dist=lambda eta, size: self.dist(eta, size=size),
            support_point=lambda variable, size, eta: pt.zeros_like(variable),
            class_name="LKJ",
            default_transform=pm.distributions.transforms.Interval(-1, 1),
            **options,
        )

    def dist(self, eta: Tensor, **options: Any) -> Tensor:
        return 2 * pm.Beta.dist(eta, eta, **options) - 1


def _family(prior: Prior) -> Any:
    return _LKJ() if prior.family == "LKJ" else getattr(pm, prior.family)


def _scalar(block: Block, own: BlockPrior) -> Tensor:
    (prior,) = own.each
    family = _family(prior)
    settings = dict(prior.parameters)
    if ends := _truncation(prior, own.low[0], own.high[0]):
        return pm.Truncated(block.name, family.dist(**settings), **ends)
    return family(block.name, **settings)


def _truncation(prior: Prior, low: float, high: float) -> dict[str, float | None]:
    """Empty if the prior lies within the parameter's range."""
    if (low, high) == tuple(prior.support):
        return {}
    return {"lower": low if low > -math.inf else None, "upper": high if high < math.inf else None}


def _is_plain(block: Block, own: BlockPrior) -> bool:
    """Whether one of PyMC's own distributions is its prior."""
    truncated = any(map(_truncation, own.each, own.low, own.high))
    dependent = own.on_earlier.any() or not np.array_equal(own.on_own, np.eye(len(own.each)))
    families = {prior.family for prior in own.each}
    return len(families) == 1 and not (truncated or dependent or block.increasing)


def _stacked(priors: list[Prior]) -> dict[str, Floats]:
    settings = [dict(prior.parameters) for prior in priors]
    return {name: np.array([own[name] for own in settings]) for name in settings[0]}


class _Joint:
    """A block whose priors are centred, correlated, ordered, truncated or of several families.

    The values `on_own @ block + shift` have the stated priors independently. The shift is what the
    earlier blocks add.
    """

    def __init__(self, block: Block, prior: BlockPrior) -> None:
        self._block = block
        self._prior = prior
        self._from_independent = np.linalg.inv(prior.on_own)
        positions = np.arange(len(prior.each))
        self._runs: list[Ints] = np.split(positions, block.restarts) if block.increasing else []
        families = np.array([own.family for own in prior.each])
        truncated = np.array(list(map(bool, map(_truncation, prior.each, prior.low, prior.high))))
        self._groups = [
            *(
                positions[(families == name) & ~truncated]
                for name in np.unique(families[~truncated])
            ),
            *positions[truncated, None],
        ]

    def variable(self, shift: Tensor) -> Tensor:
        families = sorted({own.family for own in self._prior.each})
        kind = "Ordered" if self._runs else "Joint"
        transform = _Unconstrained(self._prior, self._from_independent, self._runs)
        return pm.CustomDist(
            self._block.name,
            pt.cast(shift, "float64"),
            dist=self._draw,
            logp=self._logp,
            support_point=lambda _, size, shift: transform.backward(pt.zeros_like(shift), shift),
            signature="(k)->(k)",
            class_name=kind + "".join(families),
            default_transform=transform,
            dims=self._block.dimension,
        )

    def _distribution(self, group: Ints, **options: Any) -> Tensor:
        prior = self._prior
        first = group[0]
        family = _family(prior.each[first])
        settings = _stacked([prior.each[at] for at in group])
        if ends := _truncation(prior.each[first], prior.low[first], prior.high[first]):
            return pm.Truncated.dist(family.dist(**settings), **ends, **options)
        return family.dist(**settings, **options)

    def _logp(self, value: Tensor, shift: Tensor) -> Tensor:
        independent = value @ self._prior.on_own.T + shift
        total = np.linalg.slogdet(self._prior.on_own).logabsdet
        for group in self._groups:
            total += pm.logp(self._distribution(group), independent[..., group]).sum(axis=-1)
        # Exact for cuts that share one prior; otherwise the constant is left out.
        total += sum(math.lgamma(run.size + 1) for run in self._runs if self._is_exchangeable(run))
        # PyTensor compiles `all` of no elements to False.
        if all(run.size < 2 for run in self._runs):
            return total
        return pt.switch(self._is_in_order(value), total, -np.inf)

    def _is_in_order(self, value: Tensor) -> Tensor:
        follows = np.concatenate([np.zeros(0, int), *(run[1:] for run in self._runs)])
        return pt.all(value[..., follows] > value[..., follows - 1], axis=-1)

    def _is_exchangeable(self, run: Ints) -> bool:
        prior = self._prior
        alike = all(prior.each[at] == prior.each[run[0]] for at in run)
        return alike and bool((prior.on_earlier[run] == prior.on_earlier[run[0]]).all())

    def _draw(self, shift: Tensor, size: Tensor) -> Tensor:
        # Sorting cuts whose priors differ would give another distribution; rejection does not.
        count = 1 if all(map(self._is_exchangeable, self._runs)) else _CANDIDATES
        pieces = [self._distribution(group, size=(count, group.size)) for group in self._groups]
        independent = pt.concatenate(pieces, axis=1)[:, np.argsort(np.concatenate(self._groups))]
        for run in filter(self._is_exchangeable, self._runs):
            independent = independent[:, run].set(pt.sort(independent[:, run], axis=1))
        candidates = (independent - shift) @ self._from_independent.T
        if count == 1:
            return candidates[0]
        in_order = self._is_in_order(candidates)
        refuse = Assert("The cuts' priors almost never put them in increasing order.")
        return refuse(candidates[pt.argmax(in_order)], pt.any(in_order))


class _Unconstrained(Transform):
    """Samplers move the independent values, which have no bounds and hardly correlate."""

    name = "free"
    ndim_supp = 1

    def __init__(self, prior: BlockPrior, from_independent: Floats, runs: list[Ints]) -> None:
        self._prior = prior
        self._from_independent = from_independent
        self._runs = runs
        self._has_low = np.isfinite(prior.low)
        self._has_high = np.isfinite(prior.high)
        self._is_bounded = self._has_low | self._has_high
        self._is_interval = self._has_low & self._has_high
        # A value is origin + scale * f(free), where f is the identity, exp or the logistic.
        self._origin = np.where(self._has_low, prior.low, np.where(self._has_high, prior.high, 0.0))
        self._scale = np.where(self._has_high & ~self._has_low, -1.0, 1.0)
        self._scale[self._is_interval] = (prior.high - prior.low)[self._is_interval]
        for at, own in enumerate(prior.each):
            if own.family == "Normal" and not (runs or self._is_bounded[at]):
                settings = dict(own.parameters)
                self._origin[at] = settings["mu"]
                self._scale[at] = _STEP * settings["sigma"]
        # In a run of cuts, all but the first are steps up from the one before.
        self._is_step = np.zeros(len(prior.each), dtype=bool)
        self._sums = np.eye(len(prior.each))
        for run in runs:
            self._is_step[run[1:]] = True
            self._sums[np.ix_(run, run)] = np.tri(run.size)
        self._is_exponential = self._is_step | (self._is_bounded & ~self._is_interval)

    def _shift(self, inputs: tuple[Tensor, ...]) -> Tensor:
        """Of a variable's inputs. A run moves as one, so that it stays in order."""
        shift = next(each for each in inputs if getattr(each, "dtype", "") == "float64")
        firsts = np.maximum.accumulate(np.where(self._is_step, 0, np.arange(self._is_step.size)))
        return shift[..., firsts]

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        bent = pt.switch(self._is_interval, pt.sigmoid(value), value)
        bent = pt.switch(self._is_exponential, pt.exp(value * self._is_exponential), bent)
        independent = (self._origin + self._scale * bent) @ self._sums.T
        return (independent - self._shift(inputs)) @ self._from_independent.T

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        independent = value @ self._prior.on_own.T + self._shift(inputs)
        bent = (independent @ np.linalg.inv(self._sums).T - self._origin) / self._scale
        free = pt.switch(self._is_interval, pt.log(bent) - pt.log1p(-bent), bent)
        return pt.switch(self._is_exponential, pt.log(bent), free)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        logistic = -pt.softplus(value) - pt.softplus(-value)
        bends = self._is_interval * logistic + self._is_exponential * value
        linear = np.linalg.slogdet(self._from_independent * self._scale).logabsdet
        return bends.sum(axis=-1) + linear

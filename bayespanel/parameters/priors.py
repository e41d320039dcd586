"""The joint prior of a model, and its density."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import linalg

from bayespanel._types import Floats, Tensor
from bayespanel.console import printable
from bayespanel.exceptions import BayespanelError, unknown_name
from bayespanel.ops.base import as_data
from bayespanel.parameters.densities import LOG_DENSITIES
from bayespanel.parameters.prior import Prior
from bayespanel.parameters.space import Block, ParameterSpace


class BlockPrior(NamedTuple):
    """`on_own @ block + on_earlier @ (the blocks before it)` has `each` prior independently."""

    each: list[Prior]
    low: Floats
    high: Floats
    on_own: Floats
    on_earlier: Floats


class Priors(Mapping[str, Prior]):
    """Each parameter's prior, by label. It prints as a table."""

    def __init__(self, space: ParameterSpace, replaced: Mapping[str, Prior] | None) -> None:
        self.space = space
        defaults = (prior for block in space.blocks for prior in block.priors)
        self._defaults = dict(zip(space.labels, defaults, strict=True))
        self._priors = dict(self._defaults)
        self._replaced: set[str] = set()
        if not isinstance(replaced, Mapping | None):
            raise BayespanelError("priors must be a dict from parameter labels to bp.Prior.")
        # Whole blocks first, so that a label overrides its block.
        for key in sorted(replaced or {}, key=lambda key: key not in space.slices):
            self._replace(key, (replaced or {})[key])

        self.by_entry = [self._of_entry(label) for label in space.labels]
        supports = np.array([prior.support for prior in self.values()])
        self.low: Floats = np.maximum(space.low, supports[:, 0])
        self.high: Floats = np.minimum(space.high, supports[:, 1])
        self.centring = np.zeros((len(space), len(space)))
        for at, (label, prior) in enumerate(self.items()):
            if not self.low[at] < self.high[at]:
                raise BayespanelError(f"The prior {prior} excludes every value of {label}.")
            for other, weight in space.owners[at].centring[label].items() if prior.centred else ():
                self.centring[at, space.position(other)] = weight
        self.mixing = self._correlating_matrix()
        # From the parameters to the values that have the stated priors independently.
        self._to_independent = self.centring + _inverse_of_lower(self.mixing)

    def _of_entry(self, label: str) -> Prior:
        """Its own distribution, which an LKJ prior on a matrix implies."""
        prior = self[label]
        block = self.space.owners[self.space.position(label)]
        if prior.family != "LKJ" or not block.extra_eta:
            return prior
        extra = block.extra_eta[block.labels.index(label)]
        return Prior("LKJ", eta=dict(prior.parameters)["eta"] + extra)

    def _correlating_matrix(self) -> Floats:
        """Lower triangular. It turns independent slopes into correlated ones of the same spread."""
        space = self.space
        mixing = np.eye(len(self.space))
        for group in (group for block in space.blocks for group in block.correlations):
            own = [at for at, label in enumerate(group.labels) if self[label].correlated]
            if len(own) > 1:
                where = [space.position(group.labels[at]) for at in own]
                sigmas = self._stacked(where)["sigma"]
                lower = np.linalg.qr(group.root[own].T, mode="r").T
                lower *= np.sign(np.diag(lower))
                mixing[np.ix_(where, where)] = sigmas[:, None] * lower / sigmas
        return mixing

    def __getitem__(self, label: str) -> Prior:
        return self._priors[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self._priors)

    def __len__(self) -> int:
        return len(self._priors)

    def __repr__(self) -> str:
        width = max(map(len, self))
        return printable("\n".join(f"{label:<{width}} ~ {prior}" for label, prior in self.items()))

    def _replace(self, key: str, prior: Prior) -> None:
        space = self.space
        if key not in space.slices and key not in self._priors:
            raise unknown_name("parameter in priors", key, dict.fromkeys([*self, *space.slices]))
        if not isinstance(prior, Prior):
            raise BayespanelError(
                f'The prior of {key} must be a bp.Prior, such as bp.Prior("Normal", mu=0, sigma=1).'
            )
        for label in space.labels[space.slices[key]] if key in space.slices else [key]:
            block = space.owners[space.position(label)]
            if prior.centred and label not in block.centring:
                raise BayespanelError(f"Only intercepts and cuts can be centred, not {label}.")
            if prior.correlated and not any(label in own.labels for own in block.correlations):
                raise BayespanelError(f"Only regressors' slopes can be correlated, not {label}.")
            if prior.family == "LKJ" and block.support != prior.support:
                raise BayespanelError(f"An LKJ prior is for correlations, and {label} is none.")
            if block.increasing and np.isfinite(prior.support).any():
                raise BayespanelError(f"{label} needs a prior without bounds, such as a Normal.")
            self._priors[label] = prior
            self._replaced.add(label)

    def default_positions(self) -> list[int]:
        """Those whose prior the user did not choose."""
        return [at for at in self.mode_positions() if self.space.labels[at] not in self._replaced]

    def mode_positions(self) -> list[int]:
        """Those whose prior counts in the mode.

        A correlation per unit of time is by default uniform over a typical gap. Its mode is taken
        on that scale, so that it does not depend on the unit.
        """
        pairs = enumerate(zip(self.space.labels, self.space.owners, strict=True))
        return [
            at
            for at, (label, block) in pairs
            if block.power == 1 or self[label] != self._defaults[label]
        ]

    def log_density(self, vector: Tensor, positions: Iterable[int] | None = None) -> Tensor:
        """The log density inside the support, up to a constant."""
        shifted = as_data(self._to_independent) @ vector
        total = pt.zeros(())
        groups = self._groups(range(len(self)) if positions is None else positions)
        for (family, _), group in groups.items():
            settings = {name: as_data(value) for name, value in self._stacked(group).items()}
            total += LOG_DENSITIES[family](shifted[as_data(group)], **settings).sum()
        return total

    def _groups(self, positions: Iterable[int]) -> dict[tuple[str, bool], list[int]]:
        groups: dict[tuple[str, bool], list[int]] = {}
        for at in positions:
            prior = self[self.space.labels[at]]
            groups.setdefault((prior.family, prior.centred), []).append(at)
        return groups

    def _stacked(self, group: list[int]) -> dict[str, Floats]:
        members = [dict(self.by_entry[at].parameters) for at in group]
        return {name: np.array([member[name] for member in members]) for name in members[0]}

    def of_block(self, block: Block) -> BlockPrior:
        where = self.space.slices[block.name]
        weights = self._to_independent[where]
        assert not weights[:, where.stop :].any(), "A prior is centred on earlier blocks only."
        each = self.by_entry[where]
        return BlockPrior(
            each, self.low[where], self.high[where], weights[:, where], weights[:, : where.start]
        )


def _inverse_of_lower(matrix: Floats) -> Floats:
    return np.asarray(linalg.solve_triangular(matrix, np.eye(len(matrix)), lower=True))

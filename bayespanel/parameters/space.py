"""A model's parameters: their labels, ranges and default priors."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real

import numpy as np

from bayespanel._types import Floats, Tensor
from bayespanel.exceptions import BayespanelError, listing, unknown_name
from bayespanel.parameters.prior import Prior

# Each block's value by name: numbers or PyTensor variables.
type Values = Mapping[str, Tensor]


@dataclass(frozen=True, eq=False)
class SlopeCorrelation:
    """How the priors of one equation's slopes are correlated: by `root @ root.T`."""

    labels: tuple[str, ...]
    root: Floats


@dataclass(frozen=True)
class Block:
    """A scalar parameter, or a vector with named entries."""

    name: str
    priors: tuple[Prior, ...]
    entries: tuple[str, ...] | None = None
    support: tuple[float, float] = (-math.inf, math.inf)
    increasing: bool = False
    # The entries at which an increasing sequence begins anew.
    restarts: tuple[int, ...] = ()
    # Where optimisers begin.
    start: float = 0.0
    # The ends of the support at which the model is still defined.
    boundaries: tuple[float, ...] = ()
    # A search that passes this is taken to be heading for infinity.
    ceiling: float = math.inf
    # Beyond this it may be on its way to infinity, where the model is still defined.
    runs_off_beyond: float = math.inf
    # What to tell the user if it has no finite estimate, in place of general advice.
    if_infinite: str = ""
    # It has no effect when all of these scales are zero, or with `needs_each` when any is.
    needs: tuple[str, ...] = ()
    needs_each: bool = False
    # Whether it then still stands for a covariance, which a test of those scales restricts too.
    is_covariance: bool = False
    # By label: the weights on other parameters that are added for a centred prior.
    centring: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    correlations: tuple[SlopeCorrelation, ...] = ()
    # A correlation per unit of time is of moderate size only when raised to this power.
    power: float = 1.0
    # For partial correlations: what each entry adds to the eta of an LKJ prior on their matrix.
    extra_eta: tuple[float, ...] = ()

    @property
    def labels(self) -> list[str]:
        return [self.name] if self.entries is None else [f"{self.name}[{e}]" for e in self.entries]

    @property
    def dimension(self) -> str:
        return f"{self.name}_dim"

    @property
    def room(self) -> float:
        """How far it can move from its start without great change."""
        low, high = self.support
        if self.power != 1:
            raised = self.start**self.power
            return (1 - raised**2) * self.start / (self.power * raised)
        if high == 1 and low in (-1, 0):
            return 1 - self.start**2
        return min(2 * abs(self.start) or 1.0, 2 * (self.start - low), 2 * (high - self.start))

    def is_idle(self, zero: set[str]) -> bool:
        """Whether it has no effect when the parameters with these labels are zero."""
        gone = [name in zero for name in self.needs]
        return any(gone) and (self.needs_each or all(gone))


def merged(blocks: Iterable[Block]) -> list[Block]:
    """With the entries of vectors that share a name put end to end."""
    found: dict[str, Block] = {}
    for block in (each for each in blocks if each.entries):
        if (first := found.setdefault(block.name, block)) is not block:
            restarts = [len(first.labels) + at for at in (0, *block.restarts)]
            found[block.name] = replace(
                first,
                priors=first.priors + block.priors,
                entries=(*(first.entries or ()), *(block.entries or ())),
                restarts=(*first.restarts, *restarts) if block.increasing else (),
                centring={**first.centring, **block.centring},
                correlations=first.correlations + block.correlations,
            )
    return list(found.values())


class ParameterSpace:
    """Blocks laid end to end in one vector."""

    def __init__(self, blocks: Iterable[Block]) -> None:
        self.blocks = [block for block in blocks if block.labels]
        self.labels = [label for block in self.blocks for label in block.labels]
        self.owners = [block for block in self.blocks for _ in block.labels]
        self.low, self.high = np.array([block.support for block in self.owners]).reshape(-1, 2).T
        if len({block.name for block in self.blocks}) < len(self.blocks):
            names = [block.name for block in self.blocks]
            twice = listing({name for name in names if names.count(name) > 1})
            raise BayespanelError(f"The model already has a parameter {twice}. Rename yours.")
        self.slices: dict[str, slice] = {}
        for block in self.blocks:
            first = self.labels.index(block.labels[0])
            self.slices[block.name] = slice(first, first + len(block.labels))
        # Entries that must exceed the one before them.
        self.follows = np.array(
            [
                b.increasing and entry not in (0, *b.restarts)
                for b in self.blocks
                for entry in range(len(b.labels))
            ],
            dtype=bool,
        )

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def coords(self) -> dict[str, list[str]]:
        return {block.dimension: list(block.entries) for block in self.blocks if block.entries}

    def position(self, label: str) -> int:
        if label not in self.labels:
            raise unknown_name("parameter", label, self.labels)
        return self.labels.index(label)

    def split(self, vector: Tensor) -> dict[str, Tensor]:
        """The blocks of a vector, or of the last axis of an array."""
        return {
            block.name: vector[..., where if block.entries else where.start]
            for block, where in zip(self.blocks, self.slices.values(), strict=True)
        }

    def in_order(self, vector: Floats) -> bool:
        return bool(np.all(np.diff(vector, prepend=0.0)[self.follows] > 0))

    def some(self, params: Mapping[str, float]) -> dict[int, float]:
        """A user's values for some parameters, checked, by position."""
        if not hasattr(params, "items"):
            raise BayespanelError(
                f"Give parameters as a mapping from label to value, such as "
                f"{{{self.labels[-1]!r}: 0.5}}, not as {type(params).__name__}."
            )
        values: dict[int, float] = {}
        for label, value in params.items():
            position = self.position(label)
            low, high = self.owners[position].support
            ends = self.owners[position].boundaries
            if not isinstance(value, Real) or not (low < float(value) < high or value in ends):
                raise BayespanelError(
                    f"{label} must be a number between {low:g} and {high:g}, not {value!r}."
                )
            values[position] = float(value)
        sequence = np.cumsum(~self.follows)
        for number in np.unique(sequence[list(values)]):
            own = [at for at in sorted(values) if sequence[at] == number]
            if np.any(np.diff(given := [values[at] for at in own]) <= 0):
                name = self.owners[own[0]].name
                raise BayespanelError(f"The values of {name} must increase, not be {given}.")
        return values

    def vector(self, params: Mapping[str, float]) -> Floats:
        """A user's values for all parameters, checked."""
        values = self.some(params)
        missing = [label for at, label in enumerate(self.labels) if at not in values]
        if missing:
            raise BayespanelError(f"No value was given for {listing(missing, 20)}.")
        return np.array([values[at] for at in range(len(self))])

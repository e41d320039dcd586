"""The parameters that users see, where they are not the ones that the engine reads."""

from collections.abc import Iterable, Mapping

import numpy as np

from bayespanel._types import Tensor
from bayespanel.parameters.algebra import gathered, joined
from bayespanel.parameters.space import Block, ParameterSpace, Values


class Parameterisation:
    """By default the two are the same. `space` has those that users see."""

    def __init__(self, space: ParameterSpace) -> None:
        self.space = space

    def to_engine(self, values: Values) -> Values:
        """For numbers and tensors alike."""
        return values

    def read(self, vector: Tensor) -> Values:
        """The engine's values, from a vector of the users' parameters."""
        return self.to_engine(self.space.split(vector))


class Relabelled(Parameterisation):
    """Each of the engine's parameters is one of the users' under another label, or a constant.

    `sources` gives that label or constant for each of the engine's labels.
    """

    def __init__(
        self,
        space: ParameterSpace,
        engine_blocks: Iterable[Block],
        sources: Mapping[str, str | float],
    ) -> None:
        super().__init__(space)
        self.sources = sources
        self._gatherers = {
            block.name: _Gatherer(space, block, [sources[label] for label in block.labels])
            for block in engine_blocks
            if block.labels
        }

    def to_engine(self, values: Values) -> Values:
        return {name: gather(values) for name, gather in self._gatherers.items()}


class _Gatherer:
    """Makes one block of the engine from just those of the users that it needs.

    A graph then shows what depends on what.
    """

    def __init__(self, space: ParameterSpace, block: Block, sources: list[str | float]) -> None:
        labels = [source for source in sources if isinstance(source, str)]
        owners = {space.owners[space.position(label)].name: None for label in labels}
        self._names = list(owners)
        self._constants = np.array([each for each in sources if not isinstance(each, str)], float)
        self._is_scalar = block.entries is None

        available: list[str | float] = [
            label for name in self._names for label in space.labels[space.slices[name]]
        ]
        available += self._constants.tolist()
        self._positions = np.array([available.index(source) for source in sources])
        self._is_in_order = available == sources

    def __call__(self, values: Values) -> Tensor:
        parts = [values[name] for name in self._names]
        parts += [self._constants] if self._constants.size else []
        vector = parts[0] if len(parts) == 1 and parts[0].ndim else joined(*parts)
        if not self._is_in_order:
            vector = gathered(vector, self._positions)
        return vector[0] if self._is_scalar else vector

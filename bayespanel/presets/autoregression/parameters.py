"""An autoregression's parameters, and from them the engine's."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayespanel.inference.protocol import Start
from bayespanel.model.start.guess import assembled
from bayespanel.parameters.algebra import joined
from bayespanel.parameters.parameterisation import Parameterisation, Relabelled
from bayespanel.parameters.space import ParameterSpace, Values
from bayespanel.presets.autoregression.design import AutoregressionDesign
from bayespanel.presets.autoregression.errors import AutoregressionErrors
from bayespanel.presets.autoregression.mean import MeanStructure

_INITIAL_MEANS = "initial_intercept"


class AutoregressionParameters(Parameterisation):
    """With `ties_means`, the initial intercepts follow from the others, and are no parameters."""

    def __init__(
        self,
        design: AutoregressionDesign,
        mean: MeanStructure,
        errors: AutoregressionErrors,
        ties_means: bool,
    ) -> None:
        self._mean = mean
        self._errors = errors
        self._ties_means = ties_means
        self._all = ParameterSpace(mean.blocks() + errors.blocks())
        own = {label: label for block in errors.blocks() for label in block.labels}
        engine_blocks = design.blocks + errors.blocks()
        self._relabelled = Relabelled(self._all, engine_blocks, design.sources() | own)
        is_tied = {_INITIAL_MEANS} if ties_means else set()
        super().__init__(ParameterSpace(b for b in self._all.blocks if b.name not in is_tied))

    def to_engine(self, values: Values) -> Values:
        if not self._ties_means:
            return self._relabelled.to_engine(values)
        count = self._all.slices[_INITIAL_MEANS].stop - self._all.slices[_INITIAL_MEANS].start
        lags = self._relabelled.to_engine({**values, _INITIAL_MEANS: np.zeros(count)})
        means = self._errors.polynomial.long_run(lags) @ values["delta"]
        # They go by variable, and then by wave.
        variable = np.repeat(range(self._errors.n_effects), count // self._errors.n_effects)
        return self._relabelled.to_engine({**values, _INITIAL_MEANS: joined(means)[variable]})

    def start(self, fixed: Mapping[str, float]) -> Start:
        guesses = [self._mean.guess(), *self._errors.guesses()]
        tied = {label: 0.0 for label in self._all.labels if label not in self.space.labels}
        start = assembled(self._all, guesses, {**tied, **fixed})
        own = [self._all.position(label) for label in self.space.labels]
        return replace(start, point=start.point[own], basis=start.basis[own])

"""A latent form in which each outcome is an observed variable of its own."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayespanel._types import Floats, Tensor
from bayespanel.model.graph.outcome import LatentForm, OutcomeRV, unless_changed


def observe_apart(form: LatentForm, names: Sequence[str], index: Tensor, position: Tensor) -> None:
    """They depend on each other, so each draws all from one seed, and keeps its own."""
    rng = pt.random.shared_rng(seed=None)
    _, seed = pt.random.integers(0, 2**62, rng=rng, return_next_rng=True)
    inputs = [seed, *form.inputs(index, position)]
    for column, name in enumerate(names):
        part = _Part(form, column, name)
        variable = OutcomeRV.of(part, inputs, part.observed.shape, "float64")
        # As a constant, since PyMC would impute the NaN of an array.
        observed = pt.constant(part.observed)
        pm.modelcontext(None).register_rv(variable, name, observed=observed, dims=("row",))


class _Part:
    """Its log density is given the outcomes that stand before it in its row."""

    def __init__(self, form: LatentForm, column: int, name: str) -> None:
        self._form = form
        self._column = column
        self.title = name.title()
        self.observed = form.observed[:, column]

    def draw(self, rng: np.random.Generator, seed: Floats, *inputs: Floats) -> Floats:
        return self._form.draw(np.random.default_rng(int(seed)), *inputs)[:, self._column]

    def logp(self, value: Tensor, seed: Tensor, index: Tensor, *others: Tensor) -> Tensor:
        remedy = "For other outcomes or responses, make a model of them."
        index = unless_changed(index, value, self.observed, remedy)
        return self._form.logp_by_outcome(index, *others)[:, self._column]

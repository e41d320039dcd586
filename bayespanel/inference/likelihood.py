"""A model's marginal likelihood as a function of the parameter vector."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayespanel._types import Floats
from bayespanel.inference.protocol import Optimisable
from bayespanel.ops.compiling import interpreted, without_tracebacks
from bayespanel.ops.rules import Rule


class Likelihood:
    """Compiles once for each rule that it is asked for."""

    def __init__(self, model: Optimisable) -> None:
        self._model = model
        self._compiled: dict[Rule, Callable[..., list[Any]]] = {}

    def __call__(
        self, vector: Floats, rule: Rule, weights: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Each unit's log-likelihood, and the gradient of their weighted sum."""
        if rule not in self._compiled:
            with without_tracebacks():
                self._compiled[rule] = self._compile(rule)
        if weights is None:
            weights = np.ones(len(self._model.independent_rows.units))
        try:
            units, gradient = self._compiled[rule](vector, weights)
        except np.linalg.LinAlgError:
            # A search has stepped so far that a matrix overflows. It steps back from NaN.
            return np.full(weights.size, np.nan), np.full(vector.size, np.nan)
        return units, gradient

    def log_prior(self, vector: Floats) -> tuple[float, Floats]:
        """The log prior density for a mode, up to a constant, and its gradient."""
        value, gradient = self._prior(vector)
        return float(value), gradient

    def log_prior_of_draw(self, vector: Floats) -> float:
        """The log density of all the priors, up to a constant."""
        return float(self._whole_prior(vector)[0])

    @cached_property
    def _whole_prior(self) -> Callable[..., list[Any]]:
        vector = pt.dvector("parameters")
        return interpreted([vector], [self._model.priors.log_density(vector)])

    def _compile(self, rule: Rule) -> Callable[..., list[Any]]:
        vector = pt.dvector("parameters")
        weights = pt.dvector("weights")
        units = self._model.unit_loglik(self._model.space.split(vector), rule)
        outputs = [units, pt.grad(None, vector, known_grads={units: weights})]
        return interpreted([vector, weights], outputs, zero_absorbs=self._model.is_users_graph)

    @cached_property
    def _prior(self) -> Callable[..., list[Any]]:
        vector = pt.dvector("parameters")
        priors = self._model.priors
        density = priors.log_density(vector, priors.mode_positions())
        return interpreted(
            [vector], [density, pt.grad(density, vector, disconnected_inputs="ignore")]
        )

"""Reading the results that an analysis is given."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayespanel._types import Floats
from bayespanel.exceptions import BayespanelError, require_count
from bayespanel.inference.result import Result
from bayespanel.models.base import PanelModel


def named_results(given: Any) -> dict[str, Result]:
    """From one result, a list, or a dict; unnamed results are called after their method."""
    if isinstance(given, Mapping):
        named = {str(name): result for name, result in given.items()}
    else:
        results = list(given) if isinstance(given, Sequence) else [given]
        methods = [getattr(result, "method", "") for result in results]
        named = {
            method + f" {methods[: at + 1].count(method)}" * (methods.count(method) > 1): result
            for at, (method, result) in enumerate(zip(methods, results, strict=True))
        }
    if not named or not all(isinstance(result, Result) for result in named.values()):
        raise BayespanelError("Pass results of fit_ml(), fit_map() or sample().")
    return named


def parameter_draws(
    source: Result | PanelModel,
    params: Mapping[str, float] | None,
    count: int,
    rng: np.random.Generator,
) -> Floats:
    """Parameter vectors from a result, or copies of the values given for a model."""
    require_count("draws", count)
    if params is not None:
        model = source.model if isinstance(source, Result) else source
        return np.tile(model._space.vector(params), (count, 1))
    if not isinstance(source, Result):
        raise BayespanelError("Pass a fitted result, or the model and values for its parameters.")
    return source._parameter_draws(count, rng)

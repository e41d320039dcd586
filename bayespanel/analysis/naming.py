"""Names for several results that are shown together."""

from collections.abc import Mapping, Sequence
from typing import Any

from bayespanel.exceptions import BayespanelError
from bayespanel.inference.result import Result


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

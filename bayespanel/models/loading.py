"""Rebuilding a model and its result from a saved file."""

import os
from collections.abc import Callable
from typing import Any

from bayespanel.components.families import Interval, Tobit
from bayespanel.components.initial import BhargavaSargan, Heckman, Wooldridge, as_terms
from bayespanel.components.prior import Prior
from bayespanel.components.shocks import Covariance
from bayespanel.data.format_1 import format_1_arithmetic
from bayespanel.data.panel import Panel
from bayespanel.data.parsing import code_in, outcome_term, split_formula
from bayespanel.data.safe_formula import require_safe
from bayespanel.data.survey import evaluated_text, split_selection
from bayespanel.exceptions import BayespanelError, collecting_warnings, warn
from bayespanel.inference import archive
from bayespanel.inference.distance_results import DistanceEstimates, ReducedForm
from bayespanel.inference.estimates import Estimates
from bayespanel.inference.fit import Fit
from bayespanel.inference.posterior import Posterior
from bayespanel.inference.without_data import ModelWithoutData
from bayespanel.models.autoregression.model import CensoredVAR
from bayespanel.models.autoregression.result import ALSEstimates
from bayespanel.models.gee.model import GEEModel
from bayespanel.models.gee.result import GEEEstimates
from bayespanel.models.linear import LinearModel
from bayespanel.models.selection.model import SelectionModel
from bayespanel.models.threshold.model import ThresholdModel
from bayespanel.models.threshold.system import SystemModel, specifications
from bayespanel.ops.rules import GHK
from bayespanel.ops.state import STATE_RULES

_MODELS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (ThresholdModel, SelectionModel, LinearModel, CensoredVAR, GEEModel, SystemModel)
}
_RESULTS: dict[str, Any] = {
    "fit": Fit,
    "posterior": Posterior,
    "estimates": Estimates,
    "als": ALSEstimates,
    "reduced_form": ReducedForm,
    "distance": DistanceEstimates,
    "gee": GEEEstimates,
}
_SETTINGS = {
    kind.__name__: kind
    for kind in (Heckman, BhargavaSargan, Wooldridge, Prior, Tobit, Interval, GHK, *STATE_RULES)
}


def load(
    path: str | os.PathLike[str],
    *,
    trusted: bool = False,
    covariance: Callable[..., Any] | None = None,
) -> Fit | Posterior | Estimates:
    """Read a result that `save` wrote. Its model is rebuilt from any data in the file.

    Formulas may hold only columns, constants, operators and numerical functions, unless the file
    is `trusted`: then they are evaluated as Python, like any formula that you write. A file holds
    no code, so for a model with a `Covariance`, pass its function as `covariance`.
    """
    saved = archive.read(path)
    description = saved.description
    kind = _RESULTS[description["result"]["kind"]]
    if archive.WITHOUT_DATA in description:
        stand_in = ModelWithoutData(description[archive.WITHOUT_DATA])
        return kind._restore(stand_in, description["result"], saved.groups)
    if description["model"] not in _MODELS:
        raise BayespanelError(f"This release cannot rebuild a {description['model']}.")
    arguments = _revived(description["arguments"], covariance)
    as_in_format_1 = bool(description["format_1_arithmetic"])
    # Its author saw the warnings when the model was first made.
    with format_1_arithmetic(as_in_format_1), collecting_warnings():
        formulas = _formulas(description["model"], arguments)
        for terms in [] if trusted else formulas:
            require_safe(terms)
        # A model made since may stand on a panel of format 1, which read no codes for times.
        with format_1_arithmetic(as_in_format_1 or description.get("plain_times", False)):
            panel = Panel(saved.data, **description["panel"])
        model = _MODELS[description["model"]](panel=panel, **arguments)
        carets = [code for text in formulas for code in code_in(text) if " ^ " in code]
    model._has_format_1_arithmetic = as_in_format_1
    if as_in_format_1 and carets:
        warn(
            f"When this result was saved, ^ in {carets[0]} was a bitwise operator, and its model "
            "still reads it so. If you meant a power, build the model anew and refit it."
        )
    if description["labels"] is not None and model.labels != description["labels"]:
        raise BayespanelError(f"{str(path)!r} is damaged: its model and its estimates differ.")
    return kind._restore(model, description["result"], saved.groups)


def _revived(value: Any, covariance: Callable[..., Any] | None) -> Any:
    if isinstance(value, list):
        return [_revived(item, covariance) for item in value]
    if not isinstance(value, dict):
        return value
    if set(value) != {"class", "arguments"}:
        return {key: _revived(item, covariance) for key, item in value.items()}
    if value["class"] == Covariance.__name__:
        if covariance is None:
            raise BayespanelError(
                "This model has a covariance function, and a file holds no code. Pass the same "
                "function as bp.load(path, covariance=...)."
            )
        return Covariance(covariance, **_revived(value["arguments"], None))
    if value["class"] not in _SETTINGS:
        raise BayespanelError(f"This release cannot rebuild the setting {value['class']!r}.")
    return _SETTINGS[value["class"]](**value["arguments"])


def _formulas(model: str, arguments: dict[str, Any]) -> list[str]:
    """Every piece of text that the model will evaluate, as it will read it."""
    if model == CensoredVAR.__name__:
        terms = [
            as_terms(kind, arguments.get(kind, "")) or "1"
            for kind in ("exogenous", "predetermined")
        ]
        return [*terms, split_selection(arguments.get("selection"))[1]]
    if model == SelectionModel.__name__:
        return evaluated_text(arguments["formula"], str(arguments["selection"]))
    initial, mundlak = arguments.get("initial"), arguments.get("mundlak")
    if not isinstance(mundlak, str | bool | None):
        raise BayespanelError("The file is damaged: its Mundlak terms are not text.")
    texts = [getattr(initial, "formula", None), getattr(initial, "variables", None), mundlak]
    if model == SystemModel.__name__:
        for each in specifications(
            arguments["equations"], arguments["family"], arguments["factors"]
        ):
            if each.family is not None:
                texts.append(f"0 + {outcome_term(each.outcome)}")
            texts.append(each.terms)
    else:
        outcome, regressors = split_formula(arguments["formula"])
        texts += [f"0 + {outcome_term(outcome)}", regressors]
    return [text for text in texts if isinstance(text, str) and text]

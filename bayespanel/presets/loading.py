"""Rebuilding a model and its result from a saved file."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayespanel.data.format_1 import format_1_arithmetic
from bayespanel.data.panel import Panel
from bayespanel.exceptions import BayespanelError, collecting_warnings, warn
from bayespanel.families.base import Family
from bayespanel.families.interval import Interval
from bayespanel.families.multinomial import Multinomial
from bayespanel.families.tobit import Tobit
from bayespanel.formula.parsing import code_in, interval_ends, outcome_term
from bayespanel.formula.safety import require_safe
from bayespanel.formula.shorthand import Shorthand
from bayespanel.formula.survey import evaluated_text, split_selection
from bayespanel.inference.protocol import FittedModel
from bayespanel.inference.results import archive
from bayespanel.inference.results.distance_results import DistanceEstimates, ReducedForm
from bayespanel.inference.results.estimates import Estimates
from bayespanel.inference.results.fit import Fit
from bayespanel.inference.results.posterior import Posterior
from bayespanel.inference.results.without_data import ModelWithoutData
from bayespanel.latents.initial import BhargavaSargan, Heckman, Wooldridge, as_terms
from bayespanel.latents.shocks import Covariance
from bayespanel.model.equation import Equation
from bayespanel.model.model import Model
from bayespanel.model.specification import Specification
from bayespanel.ops.rules import GHK
from bayespanel.ops.state import STATE_RULES
from bayespanel.parameters.prior import Prior
from bayespanel.presets.autoregression.model import CensoredVAR
from bayespanel.presets.autoregression.result import ALSEstimates
from bayespanel.presets.gee.model import GEEModel
from bayespanel.presets.gee.result import GEEEstimates
from bayespanel.presets.linear import LinearModel
from bayespanel.presets.selection.model import SelectionModel
from bayespanel.presets.system import SystemModel
from bayespanel.presets.threshold import ThresholdModel

_MODELS: dict[str, Callable[..., FittedModel]] = {
    kind.__name__: kind
    for kind in (
        Model,
        ThresholdModel,
        SelectionModel,
        LinearModel,
        CensoredVAR,
        GEEModel,
        SystemModel,
    )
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
    for kind in (
        Equation,
        Heckman,
        BhargavaSargan,
        Wooldridge,
        Prior,
        Tobit,
        Interval,
        Multinomial,
        GHK,
        *STATE_RULES,
    )
}


def load(
    path: str | os.PathLike[str],
    *,
    trusted: bool = False,
    covariance: Callable[..., Any] | None = None,
    family: Family | None = None,
) -> Fit | Posterior | Estimates:
    """Read a result that `save` wrote. Its model is rebuilt from any data in the file.

    Formulas may hold only columns, constants, operators and numerical functions, unless the file
    is `trusted`. A file holds
    no code.

    Parameters
    ----------
    path
        The file.
    trusted
        Whether its formulas may be evaluated as Python, like any formula that you write.
    covariance
        For a model with a `Covariance`: its function.
    family
        For a model with a `Family` of your own: that family.

    Returns
    -------
    Result
        Of the kind that was saved.

    Examples
    --------
    >>> fit.save("union.nc")
    >>> bp.load("union.nc").params.equals(fit.params)
    True
    """
    saved = archive.read(path)
    description = saved.description
    kind = _RESULTS[description["result"]["kind"]]
    if archive.WITHOUT_DATA in description:
        stand_in = ModelWithoutData(description[archive.WITHOUT_DATA])
        return kind.restore(stand_in, description["result"], saved.groups)
    if description["model"] not in _MODELS:
        raise BayespanelError(f"This release cannot rebuild a {description['model']}.")
    arguments = _revived(description["arguments"], _Code(covariance, family))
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
    model.has_format_1_arithmetic = as_in_format_1
    if as_in_format_1 and carets:
        warn(
            f"When this result was saved, ^ in {carets[0]} was a bitwise operator, and its model "
            "still reads it so. If you meant a power, build the model anew and refit it."
        )
    if not np.allclose(description.get("users_family", []), model.family_fingerprint()):
        raise BayespanelError(
            f"{family} gives other probabilities than the family that was fitted. Pass that one."
        )
    if description["labels"] is not None and model.labels != description["labels"]:
        raise BayespanelError(f"{str(path)!r} is damaged: its model and its estimates differ.")
    return kind.restore(model, description["result"], saved.groups)


class _Code(NamedTuple):
    """What a file cannot hold, and its reader passes."""

    covariance: Callable[..., Any] | None
    family: Family | None


def _revived(value: Any, code: _Code) -> Any:
    if isinstance(value, list):
        return [_revived(item, code) for item in value]
    if not isinstance(value, dict):
        return value
    if set(value) != {"class", "arguments"}:
        return {key: _revived(item, code) for key, item in value.items()}
    kind = value["class"]
    arguments = _revived(value["arguments"], code)
    if kind == Covariance.__name__:
        if code.covariance is None:
            raise BayespanelError(
                "This model has a covariance function, and a file holds no code. Pass the same "
                "function as bp.load(path, covariance=...)."
            )
        return Covariance(code.covariance, **arguments)
    if kind == Family.__name__:
        if not isinstance(code.family, Family) or str(code.family) != arguments["name"]:
            raise BayespanelError(
                f"This model has the family {arguments['name']}, and a file holds no code. Pass "
                f"an instance of it, as in bp.load(path, family={arguments['name']}())."
            )
        return code.family
    if kind not in _SETTINGS:
        raise BayespanelError(f"This release cannot rebuild the setting {kind!r}.")
    return _SETTINGS[kind](**arguments)


def _formulas(model: str, arguments: dict[str, Any]) -> list[str]:
    """Every piece of text that the model will evaluate, as it will read it."""
    if model == SelectionModel.__name__:
        return evaluated_text(
            arguments["formula"], str(arguments["selection"]), _of_start(arguments)
        )
    if model == CensoredVAR.__name__:
        texts = [as_terms(kind, arguments.get(kind, "")) for kind in ("exogenous", "predetermined")]
        texts.append(split_selection(arguments.get("selection"))[1])
    else:
        texts = _of_equations(arguments)
    shorthand = Shorthand(None, None, [0])
    return [shorthand.expand(text) for text in texts if text]


def _of_start(arguments: dict[str, Any]) -> list[str]:
    initial = arguments.get("initial")
    texts = getattr(initial, "formula", None), getattr(initial, "variables", None)
    return [text for text in texts if isinstance(text, str)]


def _of_equations(arguments: dict[str, Any]) -> list[str]:
    mundlak = arguments.get("mundlak")
    if not isinstance(mundlak, str | bool | None):
        raise BayespanelError("The file is damaged: its Mundlak terms are not text.")
    texts = _of_start(arguments) + ([mundlak] if isinstance(mundlak, str) else [])
    # A constructor takes one of these names, and refuses the other.
    formulas = [arguments[name] for name in ("formula", "equations") if name in arguments]
    names = "family", "factors", "shared"
    settings = {name: arguments[name] for name in names if name in arguments}
    for formula in formulas:
        for declaration in Specification.read(formula, **settings).declarations:
            if declaration.family is not None:
                ends = interval_ends(declaration.outcome) or [declaration.outcome]
                texts += [f"0 + {outcome_term(end)}" for end in ends]
            texts.append(declaration.terms)
    return texts

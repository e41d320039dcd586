"""Unit-specific coefficients on the population-averaged scale.

Averaging F(x' beta + a) over a ~ N(0, v) gives F(x' beta / sqrt(1 + c^2 v)). For the probit this is
exact with c = 1; for the logit it is Zeger, Liang and Albert's (1988) approximation.
"""

import math
import re

import numpy as np
import pandas as pd
from scipy import special

from bayespanel._types import Floats
from bayespanel.exceptions import unknown_name
from bayespanel.formula.parsing import split_formula
from bayespanel.inference.protocol import FittedModel
from bayespanel.inference.results.estimates import Estimates
from bayespanel.inference.results.fit import Fit
from bayespanel.inference.results.posterior import Posterior
from bayespanel.inference.results.result import Result, tails
from bayespanel.inference.results.without_data import lacks_data
from bayespanel.model.base import PanelModel
from bayespanel.model.prediction import UnitSpecific
from bayespanel.postfit.sources import panel_model_of

_SCALES = ("auto", "population", "own")
_C = {"probit": 1.0, "logit": 16 * math.sqrt(3) / (15 * math.pi)}
_HOW = {
    "probit": "the error's total standard deviation, which is exact for a probit",
    "logit": "Zeger, Liang and Albert's factor for a logit, which is approximate",
}


def common_scale(
    results: dict[str, Result], level: float, scale: str
) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """Each result's estimate, std_error, lower and upper, and what to tell of their scales."""
    if not isinstance(scale, str) or scale not in _SCALES:
        raise unknown_name("scale", scale, _SCALES)
    tables = {
        name: pd.DataFrame({"estimate": r.params, "std_error": r.std_errors}).join(
            r.conf_int(level)
        )
        for name, r in results.items()
    }
    others = {name: r for name, r in results.items() if not r.is_population_averaged}
    if scale != "population" and len(others) == len(results):
        return tables, []
    if scale == "own":
        notes = [
            "Each result is on its own scale: GEE coefficients are population-averaged, and so "
            "nearer to zero than unit-specific ones."
        ]
    else:
        both = any(
            each.block == "selection"
            for result in others.values()
            for each in _unit_specific(result)
        )
        blocks = "beta and selection" if both else "beta"
        notes = [f"Scale of {blocks}: population-averaged. Other parameters keep their own."]
        for name, result in others.items():
            notes.append(f"{name}: {_rescale(result, tables[name], level)}")
    links = {name: link for name, result in results.items() if (link := _link(result.model))}
    if len(set(links.values())) > 1:
        notes.append(
            f"The links differ ({', '.join(f'{name}: {link}' for name, link in links.items())}) "
            "and are not converted, so the comparison is approximate at best: a logit coefficient "
            f"is about {1 / _C['logit']:.1f} times the probit one."
        )
    return tables, notes


def _link(model: FittedModel) -> str | None:
    name = str(model.family).removeprefix("ordered_")
    return name if name in _C else None


def _rescale(result: Result, table: pd.DataFrame, level: float) -> str:
    """Change the table's coefficients, and say what was done."""
    model = result.model
    if lacks_data(result):
        return "not rescaled, as it was saved without its data."
    if model.is_conditional:
        return "not rescaled, as its fixed effects have no distribution to average over."
    if not (blocks := _unit_specific(result)):
        return (
            "not rescaled, as it is not a probit or logit model of one formula, or of selection; "
            "or it has random slopes, groups or mass points. Compare bp.effects instead."
        )
    if list(result.params.index) != model.labels:
        return "not rescaled, as its parameters are not the model's own."
    return " ".join(_divide(result, table, level, each) for each in blocks)


def _unit_specific(result: Result) -> list[UnitSpecific]:
    return result.model.unit_specific_blocks() if isinstance(result.model, PanelModel) else []


def _divide(result: Result, table: pd.DataFrame, level: float, specific: UnitSpecific) -> str:
    assert isinstance(result, Fit | Posterior | Estimates)
    space = panel_model_of(result).space
    block = specific.block
    link = specific.link

    def divisor(vector: Floats) -> float:
        variance = specific.persistent_variance(space.split(vector))
        return math.nan if variance is None else math.sqrt(1 + _C[link] ** 2 * variance)

    chosen = result.params.index.str.startswith(f"{block}[")
    vector = result.params.to_numpy()
    at_estimate = divisor(vector)
    if math.isnan(at_estimate):
        return "not rescaled, as its persistent errors have no single variance."
    if at_estimate == 1:
        return f"{block} is unchanged, as its persistent errors, if any, have no variance."
    if isinstance(result, Posterior):
        draws = result.draws.to_numpy()
        scaled = draws[:, chosen] / np.array([divisor(draw) for draw in draws])[:, None]
        estimate = scaled.mean(axis=0)
        error = scaled.std(axis=0, ddof=1)
        ends = np.quantile(scaled, tails(level), axis=0).T
        how = "draw by draw"
    else:
        # The model takes real vectors only, hence differences instead of a complex step.
        slopes = np.zeros(vector.size)
        held = ("fixed", "boundary")
        free = result.std_errors.notna().to_numpy()
        if isinstance(result, Fit):
            free = np.array([result.status.get(label) not in held for label in result.params.index])
        for at in np.flatnonzero(free & ~chosen):
            step = 1e-6 * max(abs(vector[at]), 1e-2) * (np.arange(vector.size) == at)
            slopes[at] = (divisor(vector + step) - divisor(vector - step)) / (2 * step[at])
        estimate = vector[chosen] / at_estimate
        jacobian = (np.diag(free * 1.0)[chosen] - np.outer(estimate, slopes)) / at_estimate
        error = _delta_errors(jacobian, result.cov.to_numpy())
        ends = estimate[:, None] + np.outer(error, special.ndtri(tails(level)))
        how = "with delta-method errors"
    table.loc[chosen] = np.column_stack([estimate, error, ends])
    note = f"{block} is divided, {how}, by {_HOW[link]} ({at_estimate:.3f} at the estimate)."
    if block == "beta" and _has_lagged_outcome(specific.formula, result.params.index[chosen]):
        note += (
            " Its lagged outcome depends on the persistent errors, so this averages over them at "
            "a fixed lag, and is not what a GEE with that lag estimates."
        )
    return note


def _has_lagged_outcome(formula: str, labels: pd.Index) -> bool:
    outcome = re.escape(split_formula(formula)[0].strip("`"))
    return bool(labels.str.contains(rf"lag\(`?{outcome}`?[,)]").any())


def _delta_errors(jacobian: Floats, cov: Floats) -> Floats:
    """NaN for what is constant, or depends on a parameter that has no standard error."""
    variance = np.sum(jacobian @ np.nan_to_num(cov) * jacobian, axis=1)
    known = jacobian.any(axis=1) & ~jacobian[:, np.isnan(np.diag(cov))].any(axis=1)
    return np.sqrt(np.where(known, variance, np.nan))

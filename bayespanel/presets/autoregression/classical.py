"""The estimators that need no distribution for the unit effects, as results."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayespanel._types import Floats
from bayespanel.classical.limited import Regression, TooThin
from bayespanel.exceptions import BayespanelError, unknown_name, warn
from bayespanel.formula.collinearity import redundant_columns
from bayespanel.formula.terms import INTERCEPT
from bayespanel.inference.results.estimates import Estimates, Record
from bayespanel.latents.initial import as_terms
from bayespanel.parameters.index import LinearIndex
from bayespanel.presets.autoregression.data import Regressors
from bayespanel.presets.autoregression.first_stage import choose_first_stage, regress_outcomes
from bayespanel.presets.autoregression.result import ALSEstimates, covariance_root, solved

if TYPE_CHECKING:
    from bayespanel.presets.autoregression.model import CensoredVAR

# With fewer units than this for each restriction, the optimal weights are too noisy to trust.
_UNITS_PER_RESTRICTION = 30


def fit_als(
    model: "CensoredVAR",
    first_stage: str | None,
    transform: str | None,
    weighting: str,
    backdate: int,
    window: int | None,
) -> ALSEstimates:
    if weighting not in ("optimal", "one_step"):
        raise unknown_name("weighting", weighting, ["optimal", "one_step"])
    data = model.arrays
    stage = choose_first_stage(model.arrays, first_stage)
    transform = transform or ("orthogonal" if window is None else "differences")
    details: dict[str, Any] = {"first_stage": stage, "transform": transform, "weighting": weighting}
    details |= {"backdate": backdate, "window": window}
    found = solved(model, details)[1]

    sizes = model.subsamples(window)["units"]
    count = found.df + found.slopes.shape[1]
    notes = []
    if weighting == "optimal" and found.df and sizes.min() < _UNITS_PER_RESTRICTION * count:
        notes.append(
            f"The smallest subsample has {sizes.min():,} units for {count} restrictions, so "
            "the optimal standard errors are likely to be too small, and the test too quick "
            'to reject. Compare with weighting="one_step", or use window=.'
        )
    if stage == "heckman" and not data.selection_names:
        notes.append("No regressor moves the selection alone, so only normality identifies it.")
    for note in notes:
        warn(note)
    settings = f"first stage {stage}, {transform}, {weighting.replace('_', '-')} weights"
    if backdate:
        settings += f", backdated by {backdate}"
    if window:
        settings += f", window {window}"
    facts = [
        f"Settings: {settings}",
        f"Units with a seen past: {sizes.max():,} to {sizes.min():,} per wave",
    ]
    if lacking := int(np.isnan(data.exogenous).any(axis=(1, 2)).sum()):
        facts.append(
            f"  {lacking:,} units left out: an exogenous regressor is unknown in some wave"
        )
    details |= {"statistics": found.statistics, "df": found.df}
    record = Record("ALS", facts, found.n_units, int(sizes.sum()), True, {}, notes, details)
    params = pd.Series(
        found.slopes.ravel(), labels(model, data.predetermined_names + data.exogenous_names)
    )
    return ALSEstimates(model, params, covariance_root(found.influence), record)


def fit_levels(model: "CensoredVAR", first_stage: str | None, covariates: Regressors) -> Estimates:
    data = model.arrays
    stage = choose_first_stage(model.arrays, first_stage)
    extra_names, extra = data.regressors(as_terms("covariates", covariates))
    names = data.predetermined_names + data.exogenous_names + extra_names
    current = np.concatenate([data.predetermined, data.exogenous, extra], axis=2)
    usable = np.logical_and.accumulate(data.exact, axis=1)[:, :-1]
    usable &= ~np.isnan(current).any(axis=2)[:, 1:] & ~np.isnan(data.selected[:, 1:])
    usable[:, : model.lags - 1] = False
    unit, wave = np.nonzero(np.pad(usable, ((0, 0), (1, 0))))
    dummies = wave[:, None] == np.unique(wave)[1 : None if model.time_effects else 0]
    lagged = [data.y[unit, wave - lag] for lag in range(1, model.lags + 1)]
    x = np.column_stack([np.ones(unit.size), dummies, *lagged, current[unit, wave]])
    first = 1 + dummies.shape[1]
    columns = [INTERCEPT, *[""] * (x.shape[1] - len(names) - 1), *names]
    try:
        if not unit.size:
            raise TooThin("no unit has a seen past")
        is_offset = np.array([name in data.offsets for name in columns])
        index = LinearIndex("beta", "levels equations", columns, x, is_offset=is_offset)
        if not np.isin(np.arange(x.shape[1] - len(names)), index.kept).all():
            raise TooThin("the lags are collinear")
        given = (
            data.y[unit, wave],
            data.selected[unit, wave],
            data.selection_regressors[unit, wave],
        )
        fits = _with_offset(index, lambda matrix: regress_outcomes(data, stage, matrix, *given))
    except TooThin as error:
        raise BayespanelError(
            f"The pooled sample is too thin: {error}. Use fewer lags or regressors."
        ) from None

    kept = labels(model, [name for name in index.names[first:] if name])
    influence = (
        pd.DataFrame(np.hstack([fit.influence[:, first:] for fit in fits])).groupby(unit).sum()
    )
    params = pd.Series(np.concatenate([fit.coefficients[first:] for fit in fits]), kept)
    facts = [f"Settings: {stage}, no unit effects, {unit.size:,} rows with a seen past"]
    record = Record("levels", facts, len(influence), unit.size, True, {}, [])
    return Estimates(model, params, covariance_root(influence.to_numpy()), record)


def _with_offset(
    index: LinearIndex, regress: Callable[[Floats], list[Regression]]
) -> list[Regression]:
    """The regressions on the index's matrix, with the coefficient 1 on its offset."""
    if not index.n_offsets:
        return regress(index.matrix)
    both = np.column_stack([index.matrix, index.offset])
    if redundant_columns(both, [*index.names, ""]):
        share = np.linalg.lstsq(index.matrix, index.offset)[0]
        return [replace(f, coefficients=f.coefficients - share) for f in regress(index.matrix)]
    # The first stages take no offset, so its coefficient is moved to 1 by minimum distance.
    found = []
    for fit in regress(both):
        own = fit.influence[:, -1]
        pull = fit.influence[:, :-1].T @ own / (own @ own)
        coefficients = fit.coefficients[:-1] - pull * (fit.coefficients[-1] - 1)
        found.append(Regression(coefficients, fit.influence[:, :-1] - np.outer(own, pull)))
    return found


def labels(model: "CensoredVAR", regressors: list[str]) -> list[str]:
    terms = [(f"ar{lag + 1}", name) for lag in range(model.lags) for name in model.outcomes]
    terms += [("beta", name) for name in model.arrays.free(regressors)]
    return [f"{block}[{outcome}, {name}]" for outcome in model.outcomes for block, name in terms]

"""Average partial effects, and average predictions at chosen values."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayespanel._types import Bools, Floats
from bayespanel.exceptions import BayespanelError, listing, unknown_name
from bayespanel.formula.terms import Source
from bayespanel.inference.results.result import Result
from bayespanel.model.prediction import NOT_ESTIMABLE, Changes, Predictive, Surface
from bayespanel.postfit.effects.derivatives import central_difference, jump_in
from bayespanel.postfit.effects.quantities import Quantities
from bayespanel.postfit.effects.uncertainty import Uncertainty
from bayespanel.postfit.row_weights import row_weights


class _Contrast:
    """A weighted sum of expectations, each under its own changes."""

    def __init__(self, surface: Surface, *terms: tuple[Floats | float, Changes]) -> None:
        self._terms = [(weight, surface.expected(changes)) for weight, changes in terms]
        self.estimable = not any(
            (surface.inestimable(own) & surface.main).any() for _, own in terms
        )

    def __call__(self, vector: Floats) -> Floats:
        """By quantity and row."""
        parts = [w * np.array(list(each(vector).values())) for w, each in self._terms]
        with np.errstate(invalid="ignore"):
            return np.asarray(np.sum(parts, axis=0))


def effects(
    result: Result | Predictive,
    variables: str | Sequence[str] | Mapping[str, tuple[Any, Any]] | None = None,
    *,
    data: Any = None,
    params: Mapping[str, float] | None = None,
    level: float = 0.95,
    draws: int = 500,
) -> Quantities:
    """Each regressor's effect on the outcome, averaged over the rows and the latent variables.

    It is a derivative for a metric regressor, and otherwise the change from the lowest level. Every
    term that holds the regressor moves with it; its lags and its unit's means do not.

    Parameters
    ----------
    result
        A result; or a model, with `params`.
    variables
        Columns, or lags such as "lag(union)"; by default all. A dict gives for each the two values
        between which to change it.
    data
        Other rows to average over. A unit of the fit keeps its past, its means and its weight.
    params
        For a model: a value for each label, such as a result's `params`.
    level
        The probability of the intervals.
    draws
        How many draws of a posterior to use.

    Returns
    -------
    Quantities
        Estimates with standard errors and intervals.

    Examples
    --------
    >>> bp.effects(fit, "married").table["estimate"].round(2).tolist()
    [0.02]
    """
    known = Uncertainty(result, params, level, draws)
    surface = known.surface(data)
    contrasts = {}
    notes = []
    inputs = surface.inputs()
    names = [variables] if isinstance(variables, str) else variables
    for source in inputs if names is None else [_source(surface, name) for name in names]:
        name = surface.label(source)
        column = inputs[source]
        ends = names[name] if isinstance(names, Mapping) else None
        if ends is not None and (isinstance(ends, str) or np.shape(ends) != (2,)):
            raise BayespanelError(f"Give two values of {name}, such as {{{name!r}: (0, 1)}}.")
        if why := _why_not_moved(surface, source, known):
            if names is not None:
                raise BayespanelError(why)
            notes.append(why)
            continue
        if ends is None and column.is_metric and (step := central_difference(surface, source)):
            remedy = f"Give variables={{{name!r}: (a, b)}}."
            if (place := jump_in(surface, source)) is not None:
                notes.append(
                    f"The formula jumps in {name} at {place:.7g}, so it has no derivative. {remedy}"
                )
                continue
            above = {source: step.above}
            below = {source: step.below}
            slope = _Contrast(surface, (step.weight, above), (-step.weight, below))
            if slope.estimable and not (slope(known.vectors[0])[:, surface.main] != 0).any():
                notes.append(f"{name} has the derivative 0. {remedy}")
            else:
                contrasts[name] = slope
            continue
        if ends is None:
            values = [(column.shown(level), level) for level in column.levels]
        else:
            values = [(end, column.chosen(end)) for end in ends]
        (base_name, base), *others = values
        for other_name, other in others:
            contrasts[f"{name}: {base_name} → {other_name}"] = _Contrast(
                surface, (1, {source: other}), (-1, {source: base})
            )
    if not contrasts:
        raise BayespanelError(" ".join(["There is no effect to report.", *notes]))
    return _tabulated(
        "Average partial effects", "regressor", known, result, surface, contrasts, notes
    )


def margins(
    result: Result | Predictive,
    at: Mapping[str, Any] | None = None,
    *,
    data: Any = None,
    params: Mapping[str, float] | None = None,
    level: float = 0.95,
    draws: int = 500,
) -> Quantities:
    """The average prediction if every row had given values of some regressors.

    Parameters
    ----------
    result, data, params, level, draws
        As in `effects`.
    at
        A value or a list for each regressor, such as {"educ": [10, 12, 16], "married": 1}. All
        their combinations are used.

    Returns
    -------
    Quantities
        Estimates with standard errors and intervals.

    Examples
    --------
    >>> bp.margins(fit, {"married": [0, 1]}).table["estimate"].round(2).tolist()
    [0.24, 0.25]
    """
    known = Uncertainty(result, params, level, draws)
    surface = known.surface(data)
    cases: list[dict[str, Any]] = [{}]
    for name, given in (at or {}).items():
        if why := _why_not_moved(surface, _source(surface, name), known):
            raise BayespanelError(why)
        if np.ndim(given) and not len(given):
            raise BayespanelError(f"at has no value of {name}. Give at least one, or leave it out.")
        cases = [
            case | {name: value}
            for case in cases
            for value in (given if np.ndim(given) else [given])
        ]
    contrasts = {}
    for case in cases:
        changes = {_source(surface, name): value for name, value in case.items()}
        changes = {s: surface.inputs()[s].chosen(value) for s, value in changes.items()}
        label = ", ".join(f"{name} = {value}" for name, value in case.items())
        contrasts[label or "as observed"] = _Contrast(surface, (1, changes))
    return _tabulated("Average predictions", "at", known, result, surface, contrasts, [])


def _why_not_moved(surface: Surface, source: Source, known: Uncertainty) -> str:
    time = surface.grid.time
    if source != Source(time, 0) or not surface.has_parameters_by_wave(known.vectors[0]):
        return ""
    return (
        f"{time} cannot be changed alone, as slopes, cuts or variances differ by wave. Compare the "
        "waves by giving each one's rows as data=."
    )


def _source(surface: Surface, name: str) -> Source:
    sources = {surface.label(source): source for source in surface.inputs()}
    if name not in sources:
        raise unknown_name("regressor", name, sources)
    return sources[name]


def _tabulated(
    title: str,
    kind: str,
    known: Uncertainty,
    result: Result | Predictive,
    surface: Surface,
    contrasts: dict[str, _Contrast],
    notes: list[str],
) -> Quantities:
    weights = row_weights(result, surface)
    plain = surface.expected({})(known.vectors[0])
    # By quantity and row.
    counted: Bools = np.isfinite(list(plain.values())) & surface.main & (weights.values > 0)
    if not counted.any():
        raise BayespanelError(
            "No row of the data can be averaged over: each lacks a regressor or a lag, or is its "
            "unit's initial one. Give the rows that follow those too."
        )
    for name, contrast in contrasts.items():
        if not np.isfinite(contrast(known.vectors[0])[counted]).all():
            raise BayespanelError(
                f"The formula is not defined around {name} in every row. Choose the regressors, or "
                "two values for this one, with variables=."
            )
    totals = (counted * weights.values).sum(axis=1)
    totals[totals == 0] = np.nan

    def average(contrast: _Contrast, vector: Floats) -> Floats:
        if not contrast.estimable:
            return np.full(len(plain), np.nan)
        return np.where(counted, contrast(vector), 0.0) @ weights.values / totals

    index = pd.MultiIndex.from_product([list(plain), list(contrasts)], names=["quantity", kind])
    shares = np.array([name.startswith("P(") and kind == "at" for name, _ in index])
    table = known.of(
        lambda vector: np.transpose([average(each, vector) for each in contrasts.values()]).ravel(),
        shares,
    )
    if refused := [name for name, contrast in contrasts.items() if not contrast.estimable]:
        notes.append(f"The data cannot estimate {listing(refused, 12)}. {NOT_ESTIMABLE}")
    used = counted.any(axis=0)
    weighted = ", with their units' weights" if np.ptp(weights.values[used]) else ""
    counts = zip(plain, counted.sum(axis=1), strict=True)
    if fewer := [f"{name} in {count:,}" for name, count in counts if count < used.sum()]:
        notes.insert(0, f"Not every quantity is defined in all those rows: {listing(fewer)}.")
    notes = [
        f"Averaged over {used.sum():,} rows{weighted}, and over the latent variables.",
        *known.notes,
        *weights.notes,
        *notes,
    ]
    return Quantities(title, table.set_axis(index), notes, known.level)

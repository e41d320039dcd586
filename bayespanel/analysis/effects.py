"""Average partial effects, and average predictions at chosen values."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from bayespanel._types import Floats
from bayespanel.analysis.quantities import Quantities
from bayespanel.analysis.uncertainty import Uncertainty
from bayespanel.data.continuation import aligned
from bayespanel.data.formula import Source
from bayespanel.exceptions import BayespanelError, listing, unknown_name
from bayespanel.models.prediction import Expected, Surface

# A weighted sum of expectations.
type Contrast = list[tuple[float, Expected]]


def effects(
    result: Any,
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
        Other rows to average over.
    draws
        How many draws of a posterior to use.
    """
    known = Uncertainty(result, params, level, draws)
    surface = known.model._surface(None if data is None else aligned(known.model.panel, data))
    inputs, contrasts, notes = surface.inputs(), {}, []
    names = [variables] if isinstance(variables, str) else variables
    for source in inputs if names is None else [_source(surface, name) for name in names]:
        name, values = surface.label(source), inputs[source]
        ends = names[name] if isinstance(names, Mapping) else None
        if ends is not None and (isinstance(ends, str) or np.shape(ends) != (2,)):
            raise BayespanelError(f"Give two values of {name}, such as {{{name!r}: (0, 1)}}.")
        if ends is None and (slope := _slope(surface, source, values)):
            remedy = f"Give variables={{{name!r}: (a, b)}}."
            by_row = _by_row(slope, known.vectors[0])
            if _jumps(by_row, _slope(surface, source, values, 1e-5) or slope, known.vectors[0]):
                notes.append(f"The formula jumps in {name}, which has no derivative. {remedy}")
            elif _averages(surface, by_row, None).any():
                contrasts[name] = slope
            else:
                notes.append(f"{name} has the derivative 0. {remedy}")
            continue
        base, *others = values.drop_duplicates().sort_values().tolist() if ends is None else ends
        origin = _at(surface, {source: base})
        for other in others:
            contrasts[f"{name}: {base} → {other}"] = [
                (1, _at(surface, {source: other})),
                (-1, origin),
            ]
    if not contrasts:
        raise BayespanelError(" ".join(["There is no effect to report.", *notes]))
    return _tabulated(
        "Average partial effects",
        "regressor",
        known,
        result,
        surface,
        contrasts,
        notes,
        data is None,
    )


def margins(
    result: Any,
    at: Mapping[str, Any] | None = None,
    *,
    data: Any = None,
    params: Mapping[str, float] | None = None,
    level: float = 0.95,
    draws: int = 500,
) -> Quantities:
    """The average prediction if every row had given values of some regressors.

    `at` has a value or a list for each, such as {"educ": [10, 12, 16], "married": 1}, and all their
    combinations are used. The other arguments are those of `effects`.
    """
    known = Uncertainty(result, params, level, draws)
    surface = known.model._surface(None if data is None else aligned(known.model.panel, data))
    cases: list[dict[str, Any]] = [{}]
    for name, given in (at or {}).items():
        cases = [
            case | {name: value}
            for case in cases
            for value in (given if np.ndim(given) else [given])
        ]
    contrasts: dict[str, Contrast] = {
        ", ".join(f"{name} = {value}" for name, value in case.items()) or "as observed": [
            (1, _at(surface, {_source(surface, name): value for name, value in case.items()}))
        ]
        for case in cases
    }
    return _tabulated(
        "Average predictions", "at", known, result, surface, contrasts, [], data is None
    )


def unit_weights(result: Any, surface: Surface) -> Floats:
    """For each row, any weight that its unit had in the fit."""
    weighting = getattr(result, "_weighting", None)
    if weighting is None or not weighting.kind:
        return np.ones(surface.rows.size)
    by_label = pd.Series(weighting.weights, result.model._rows.units)
    return np.asarray(by_label.reindex(surface.units, fill_value=0.0))


def _source(surface: Surface, name: str) -> Source:
    sources = {surface.label(source): source for source in surface.inputs()}
    if name not in sources:
        raise unknown_name("regressor", name, sources)
    return sources[name]


def _at(surface: Surface, changes: dict[Source, Any]) -> Expected:
    for source, value in changes.items():
        own = surface.inputs()[source]
        allowed = list(own.cat.categories) if own.dtype == "category" else None
        if pd.isna(value) or (
            value not in allowed if allowed else isinstance(value, str) and own.dtype.kind != "M"
        ):
            choices = listing(allowed, 12) if allowed else "a number"
            raise BayespanelError(f"{surface.label(source)} cannot be {value!r}. Use {choices}.")
    return surface.expected(changes)


def _slope(
    surface: Surface, source: Source, values: pd.Series, fineness: float = 1e-4
) -> Contrast | None:
    """None for a regressor that has levels."""
    if values.dtype.kind not in "iuf" or values.nunique() == 2:
        return None
    spread = float(values.std()) if values.nunique() > 1 else 1.0
    # The step stays on each value's own side of zero, where a logarithm ends.
    nearest = 100 * float(values.abs()[values != 0].min()) if values.any() else 1.0
    step = fineness * min(spread, nearest)

    def moved(ends: tuple[float, float], by: float) -> Expected:
        return surface.expected({source: lambda own: own.clip(*ends) + by})

    # A spline ends at the extreme values, and C() has no columns for values between its levels.
    for ends in [(-np.inf, np.inf), (values.min() + 2 * step, values.max() - 2 * step)]:
        with suppress(BayespanelError):
            return [(side / (2 * step), moved(ends, side * step)) for side in (1, -1)]
    return None


def _jumps(coarse: Floats, fine: Contrast, vector: Floats) -> bool:
    """A difference across a jump, as in I(x > 5), grows as its step shrinks."""
    low, high = sorted(np.abs(np.nan_to_num(c)).max() for c in (coarse, _by_row(fine, vector)))
    return bool(high > 3 * low)


def _by_row(contrast: Contrast, vector: Floats) -> Floats:
    return np.sum([w * np.array(list(each(vector).values())) for w, each in contrast], axis=0)


def _averages(surface: Surface, total: Floats, weights: Floats | None) -> Floats:
    counted = ~np.isnan(total) * surface.main * (1.0 if weights is None else weights)
    return np.asarray(np.sum(np.nan_to_num(total) * counted, axis=1) / counted.sum(axis=1))


def _tabulated(
    title: str,
    kind: str,
    known: Uncertainty,
    result: Any,
    surface: Surface,
    contrasts: dict[str, Contrast],
    notes: list[str],
    own_rows: bool,
) -> Quantities:
    weights = unit_weights(result, surface) if own_rows else None
    plain = surface.expected({})(known.vectors[0])
    for name, contrast in contrasts.items():
        moved = sum(np.array(list(each(known.vectors[0]).values())) for _, each in contrast)
        if np.any(~np.isfinite(moved) & np.isfinite(list(plain.values()))):
            raise BayespanelError(
                f"The formula is not defined around {name} in every row. Choose the regressors, or "
                "two values for this one, with variables=."
            )
    index = pd.MultiIndex.from_product([list(plain), list(contrasts)], names=["quantity", kind])
    shares = np.array([name.startswith("P(") and kind == "at" for name, _ in index])
    table = known.of(
        lambda vector: np.transpose(
            [_averages(surface, _by_row(each, vector), weights) for each in contrasts.values()]
        ).ravel(),
        shares,
    )
    weighted = ", with their units' weights" * bool(weights is not None and np.ptp(weights))
    count = np.sum(surface.main & ~np.isnan(list(plain.values())).all(axis=0))
    notes = [
        f"Averaged over {count:,} rows{weighted}, and over the latent variables.",
        *known.notes,
        *notes,
    ]
    return Quantities(title, table.set_axis(index), notes, known.level)

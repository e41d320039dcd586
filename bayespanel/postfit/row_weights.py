"""The weights that a fit gave its units, in the rows that an analysis averages over."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespanel._types import Floats
from bayespanel.data.rows import Rows
from bayespanel.exceptions import listing, warn
from bayespanel.inference.results.fit import Fit
from bayespanel.inference.results.result import Result
from bayespanel.inference.weighting import Weighting, read_weighting
from bayespanel.model.prediction import Predictive, Surface


@dataclass(frozen=True, eq=False)
class RowWeights:
    values: Floats
    notes: list[str]


def weighting_of(result: Result | Predictive) -> Weighting | None:
    """A fit's, if it has weights."""
    return result.weighting if isinstance(result, Fit) and result.weighting.kind else None


def unit_weights(fit: Fit, units: pd.Index) -> Floats:
    """Those of a weighted fit, with NaN for a unit that it did not have."""
    return np.append(fit.unit_weights(), np.nan)[fit.model.rows.units.get_indexer(units)]


def row_weights(result: Result | Predictive, surface: Surface) -> RowWeights:
    """A unit of the fit has its weight there. A new one has that in the same column."""
    if not isinstance(result, Fit) or not result.weighting.kind:
        return RowWeights(np.ones(surface.rows.size), [])
    weighting = result.weighting
    weights = unit_weights(result, surface.units)
    panel = surface.panel
    lacking = np.isnan(weights) & surface.main
    if panel is result.model.panel or not lacking.any():
        return RowWeights(np.nan_to_num(weights), [])
    if weighting.column in panel.sorted_data:
        rows = Rows(panel, panel.units.isin(surface.units[lacking])[panel.unit_code])
        given = read_weighting(panel, rows, None, None, weighting.column).weights
        weights[lacking] = given[rows.units.get_indexer(surface.units[lacking])]
        return RowWeights(np.nan_to_num(weights), [])
    remedy = "Fit with weights= naming a column, and give the data that column."
    if weighting.column:
        remedy = f"Give the data the column {weighting.column!r}."
    if np.array_equal(lacking, surface.main):
        note = f"The fit has no weights for these units, so they count alike. {remedy}"
        return RowWeights(np.ones(weights.size), [note])
    units = surface.units[lacking].unique()
    note = f"The fit has no weights for {len(units):,} of the units, so they are left out. {remedy}"
    warn(f"{note} They are {listing(units)}.")
    return RowWeights(np.nan_to_num(weights), [note])

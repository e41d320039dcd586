"""The predictive draws in a PyMC or ArviZ trace, laid on a panel's rows for a predictive check."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from bayespanel._types import Floats, Ints
from bayespanel.data.panel import Panel
from bayespanel.data.sample import Sample
from bayespanel.exceptions import BayespanelError, collecting_warnings, listing, unknown_name
from bayespanel.inference.graphs import DATA_ROW
from bayespanel.inference.results.explained import label_keys
from bayespanel.inference.results.export import ROW_TIME, ROW_UNIT
from bayespanel.model.base import PanelModel
from bayespanel.model.model import Model
from bayespanel.postfit.checks.replications import Replication

_SAMPLE = ("chain", "draw")
_MOST_CATEGORIES = 12


class TraceReplications:
    """As `Replications`. Its `model` has no regressors: it only says what was seen, and where."""

    redrawn = 0

    def __init__(
        self,
        trace: xr.DataTree,
        panel: Panel,
        var_name: str | None,
        count: int,
        rng: np.random.Generator,
    ) -> None:
        variable = _predictive_variable(trace, var_name)
        name = str(variable.name)
        dims = variable.dims[2:]
        seen = None
        if "observed_data" in trace.children and name in trace["observed_data"].data_vars:
            seen = trace["observed_data"][name].transpose(*dims).to_numpy().astype(float).ravel()
        places = _by_data_row(trace, variable, panel)
        if places is None:
            places = _places(variable, panel, seen)
        drawn = variable.to_numpy().reshape(-1, int(np.prod(variable.shape[2:])))
        drawn = drawn[np.sort(rng.choice(len(drawn), min(count, len(drawn)), replace=False))]
        self._drawn = np.where(places >= 0, drawn[:, places], np.nan)

        if seen is None:
            observed = _numbers(panel.sorted_column(name))
        else:
            observed = np.where(places >= 0, seen[places], np.nan)
        column = _column_with(observed, panel, name)
        self._lay_out(panel, column or name, observed, column is not None)

    def _lay_out(self, panel: Panel, name: str, observed: Floats, is_column: bool) -> None:
        # Draws that hide rows of their own are of a model of non-response.
        is_hidden = np.isnan(self._drawn)
        selects = bool((is_hidden != is_hidden[0]).any())
        covered = ~is_hidden.all(axis=0) & (selects | ~np.isnan(observed))
        observed = np.where(covered | selects, observed, np.nan)
        if not selects:
            self._drawn[:, ~covered] = np.nan
        levels = np.unique(observed[~np.isnan(observed)])
        is_stepped = levels.size <= _MOST_CATEGORIES and np.all(np.diff(levels) == 1)
        values = pd.Series(observed)
        family = "gaussian"
        if is_stepped and np.isin(self._drawn[~np.isnan(self._drawn)], levels).all():
            self._drawn -= levels[0]
            family = "probit" if levels.size == 2 else "ordered_probit"
            values = panel.sorted_column(name).where(values.notna()) if is_column else values
        elif all(
            np.all((own >= 0) & (own % 1 == 0) | np.isnan(own)) for own in (levels, self._drawn)
        ):
            family = "poisson"
        data = panel.data.assign(**{name: panel.in_given_order(values.array).array})
        with collecting_warnings():
            own = panel.with_rows(data)
            self.model: PanelModel = Model(f"`{name}` ~ 1", own, family, "iid")
        self.model.involved = ~np.isnan(observed) | covered

    def __iter__(self) -> Iterator[Replication]:
        return ((Sample(scores), None) for scores in self._drawn)


def _predictive_variable(trace: xr.DataTree, var_name: str | None) -> xr.DataArray:
    groups = [g for g in ("posterior_predictive", "prior_predictive") if g in trace.children]
    if not groups:
        raise BayespanelError(
            "The trace has no posterior_predictive group. Add one with "
            "pm.sample_posterior_predictive, or pass model.adopt(trace)."
        )
    group = trace[groups[0]]
    names = list(group.data_vars)
    if "observed_data" in trace.children and var_name is None:
        names = [name for name in names if name in trace["observed_data"].data_vars] or names
    if var_name is None and len(names) > 1:
        raise BayespanelError(f"The trace predicts {listing(names)}. Choose one with var_name=.")
    if var_name is not None and var_name not in names:
        raise unknown_name("var_name", var_name, names)
    variable = group[var_name or names[0]]
    if "sample" in variable.dims and not set(_SAMPLE) <= set(variable.dims):
        variable = variable.unstack("sample")
    if "outcome_name" in variable.dims:
        raise BayespanelError(
            "This check takes a trace of one outcome. For a system, pass model.adopt(trace)."
        )
    return variable.transpose(*_SAMPLE, ...)


def _by_data_row(trace: xr.DataTree, variable: xr.DataArray, panel: Panel) -> Ints | None:
    """As `_places`, for a graph from `to_pymc`, which knows where its rows are in the data."""
    constants = trace.children.get("constant_data")
    if constants is None or DATA_ROW not in constants or variable.dims[2:] != ("row",):
        return None
    data_rows = constants[DATA_ROW].to_numpy()
    if data_rows.max() >= panel.n_rows:
        raise BayespanelError("The trace has more rows than the panel. Pass the model's own panel.")
    # A row that the model added for a missed wave has -1.
    own = np.flatnonzero(data_rows >= 0)
    places = np.full(panel.n_rows, -1)
    places[data_rows[own]] = own
    return places[panel.given_position]


def _places(variable: xr.DataArray, panel: Panel, seen: Floats | None) -> Ints:
    """For each of the panel's sorted rows, its place in one flattened draw, or -1."""
    units, times = (label_keys(panel.sorted_column(key)) for key in (panel.unit, panel.time))
    wanted = pd.MultiIndex.from_arrays([units, times])
    dims = variable.dims[2:]
    for keys in (ROW_UNIT, ROW_TIME), (panel.unit, panel.time):
        if len(dims) == 1 and all(key in variable.coords for key in keys):
            own = pd.MultiIndex.from_arrays([label_keys(variable[key].to_series()) for key in keys])
            return _found(own.get_indexer(wanted), variable)
    if len(dims) == 2:
        labels = [label_keys(variable[dim].to_index()) for dim in dims]
        cells = pd.MultiIndex.from_product(labels)
        for order in wanted, wanted.swaplevel():
            if set(labels[0]) <= set(order.levels[0]) and set(labels[1]) <= set(order.levels[1]):
                return _found(cells.get_indexer(order), variable)
        if variable.shape[2:] == (panel.n_units, panel.n_waves):
            return _checked([panel.unit_code * panel.n_waves + panel.wave], panel, seen, variable)
    if len(dims) == 1 and variable.shape[2] == panel.n_rows:
        return _checked([panel.given_position, np.arange(panel.n_rows)], panel, seen, variable)
    raise BayespanelError(
        f"A draw of {variable.name} has the shape {variable.shape[2:]}, and the panel has "
        f"{panel.n_rows:,} rows, of {panel.n_units:,} units in {panel.n_waves:,} waves. Give it a "
        "value for each row, or dimensions for the units and the waves. Or make the panel from "
        "the rows that the graph has."
    )


def _found(places: Ints, variable: xr.DataArray) -> Ints:
    if not np.any(places >= 0):
        raise BayespanelError(f"None of the units and times of {variable.name} is in the panel.")
    return places


def _checked(orders: list[Ints], panel: Panel, seen: Floats | None, variable: xr.DataArray) -> Ints:
    """Without labels, the order is that in which the observed values are a column of the panel."""
    for places in orders if seen is not None else []:
        if seen is not None and _column_with(seen[places], panel, str(variable.name)):
            return places
    if seen is None and variable.name in panel.data:
        return orders[0]
    raise BayespanelError(
        f"The rows of {variable.name} have none of the panel's labels, and its observed values "
        "are no column of the "
        "panel in either its given or its sorted order. Add them to the panel's data as a column."
    )


def _column_with(observed: Floats, panel: Panel, name: str) -> str | None:
    """The column that has these values, or whose categories they number."""
    known = ~np.isnan(observed)
    for column in sorted(panel.sorted_data.columns, key=lambda own: own != name):
        values = panel.sorted_data[column]
        is_numeric = values.dtype.kind in "iufb"
        if column in (panel.unit, panel.time) or not (is_numeric or values.dtype == "category"):
            continue
        gaps = _numbers(values)[known] - observed[known]
        if np.allclose(gaps, gaps[:1] if np.all(observed[known] % 1 == 0) else 0.0, atol=1e-6):
            return str(column)
    return None


def _numbers(values: pd.Series) -> Floats:
    if values.dtype == "category":
        return np.where(values.isna(), np.nan, values.cat.codes)
    return np.asarray(values.to_numpy(float, na_value=np.nan))

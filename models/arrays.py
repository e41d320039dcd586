"""A panel's columns as the labelled arrays that the graphs take."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

import bayespanel as bp


def by_wave(panel: bp.Panel, column: str) -> xr.DataArray:
    """A column by unit and wave, with NaN where it is missing or the unit has no row."""
    unit, units = positions(panel, panel.unit)
    wave, waves = wave_positions(panel)
    table = np.full((len(units), len(waves)), np.nan)
    table[unit, wave] = _numbers(panel, column)
    return xr.DataArray(table, {"unit": units.to_numpy(), "wave": waves.to_numpy()})


def until_exit(panel: bp.Panel, column: str) -> xr.DataArray:
    """As `by_wave`, for a lagged binary outcome: a unit may leave, but not return."""
    values = by_wave(panel, column)
    if not np.isin(values.fillna(0), (0, 1)).all():
        raise bp.BayespanelError(f"{column!r} must be 0, 1 or missing. Recode it.")
    returns = (values.notnull().astype(int).diff("wave") > 0).any("wave")
    if returns.any():
        raise bp.BayespanelError(
            f"{int(returns.sum()):,} units enter late or return after a gap, where their lag is "
            "unknown. Count each unit's waves from its own first, and end it at its first gap."
        )
    return values


def regressors_by_wave(panel: bp.Panel, columns: Sequence[str], dim: str) -> xr.DataArray:
    """An intercept and the columns, by unit and wave. They are 0 where a unit has no row."""
    unit, units = positions(panel, panel.unit)
    wave, waves = wave_positions(panel)
    matrix = regressors_by_row(panel, columns, dim)
    table = np.zeros((len(units), len(waves), matrix.sizes[dim]))
    table[unit, wave] = matrix
    return xr.DataArray(
        table, {"unit": units.to_numpy(), "wave": waves.to_numpy(), dim: matrix[dim].to_numpy()}
    )


def regressors_by_row(
    panel: bp.Panel, columns: Sequence[str], dim: str, intercept: bool = True
) -> xr.DataArray:
    """The columns in the rows of `panel.data`, after any intercept."""
    table = pd.DataFrame({"Intercept": 1.0} if intercept else {}, range(panel.n_rows))
    for name in columns:
        table[name] = _numbers(panel, name).to_numpy()
        if count := table[name].isna().sum():
            raise bp.BayespanelError(f"{name!r} is missing in {count:,} rows. Leave them out.")
    return xr.DataArray(table, dims=("row", dim))


def positions(panel: bp.Panel, key: str) -> tuple[np.ndarray, pd.Index]:
    """Each row's place among the sorted values of a column, and those values."""
    column = panel.data[key]
    has_order = column.dtype.kind in "iufb" or getattr(column.dtype, "ordered", False)
    if not has_order and key != panel.unit:
        raise bp.BayespanelError(
            f"The order of the values of {key!r} is unknown. Number them from lowest to highest, "
            "or use pd.Categorical(..., categories=[...], ordered=True)."
        )
    codes, values = pd.factorize(column, sort=True)
    if np.any(codes < 0):
        raise bp.BayespanelError(
            f"{key!r} is missing in {np.sum(codes < 0):,} rows. Leave them out."
        )
    return codes, pd.Index(values)


def wave_positions(panel: bp.Panel) -> tuple[np.ndarray, pd.Index]:
    """As `positions` for the time, in the panel's own order of the waves, none of them skipped."""
    times = panel.data[panel.time]
    earlier = panel.lag(panel.time)
    following = dict(zip(earlier.dropna(), times[earlier.notna()], strict=True))
    waves = [time for time in times.unique() if time not in following.values()]
    if len(waves) > 1:
        raise bp.BayespanelError(
            f"No unit has both the wave {max(waves)} and the one before it. If the waves are "
            'unevenly spaced, make the Panel with spacing="waves".'
        )
    while waves[-1] in following:
        waves.append(following[waves[-1]])
    return pd.Index(waves).get_indexer(times), pd.Index(waves)


def coordinates(*arrays: xr.DataArray) -> dict[str, np.ndarray]:
    """For `pm.Model(coords=...)`."""
    return {str(dim): array[dim].to_numpy() for array in arrays for dim in array.dims}


def _numbers(panel: bp.Panel, column: str) -> pd.Series:
    if column not in panel.data:
        raise bp.BayespanelError(f"The data have no column {column!r}.")
    if panel.data[column].dtype.kind not in "iufb":
        raise bp.BayespanelError(
            f"The graphs take numbers, and {column!r} holds text or categories. Recode it, or make "
            "dummies with pd.get_dummies(..., drop_first=True)."
        )
    return panel.data[column].astype(float)

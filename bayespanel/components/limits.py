"""The known limits of an observation rule, which a tobit may take from columns."""

import numpy as np
import pandas as pd

from bayespanel._types import Bools, Floats, Ints
from bayespanel.components.families import Tobit
from bayespanel.data.panel import Panel
from bayespanel.exceptions import BayespanelError


def class_ends(limits: Floats, codes: Ints) -> tuple[Floats, Floats]:
    """The limits below and above each class. An open side repeats the other.

    `limits` is one vector, or has a row for each code.
    """
    if not (count := limits.shape[-1]):
        return np.zeros(codes.size), np.zeros(codes.size)
    table, rows = np.broadcast_to(limits, (codes.size, count)), np.arange(codes.size)
    return table[rows, np.maximum(codes - 1, 0)], table[rows, np.minimum(codes, count - 1)]


def in_single_precision(column: pd.Series) -> bool:
    """Whether its numbers were rounded to float32, even if they have been widened since."""
    if column.dtype.kind != "f":
        return False
    values = column.to_numpy(float, na_value=np.nan)
    values = values[np.isfinite(values)]
    with np.errstate(over="ignore"):
        representable = np.array_equal(values, values.astype(np.float32))
    # Whole numbers up to this size are exact in it.
    return representable and bool(np.any((values % 1 != 0) | (np.abs(values) > 2**24)))


def onto_limit(values: Floats, limit: Floats | float, single: bool) -> Floats:
    """With the values that are within storage precision of the limit set to it.

    `single` says whether they have been through single precision.
    """
    single = single or (np.ndim(limit) > 0 and in_single_precision(pd.Series(limit)))
    reach = 2 * float(np.finfo(np.float32 if single else np.float64).eps) * np.abs(limit)
    with np.errstate(invalid="ignore"):
        return np.where(np.isfinite(limit) & (np.abs(values - limit) <= reach), limit, values)


def limits_by_row(family: Tobit, panel: Panel) -> Floats:
    """A column for each limit, on the panel's sorted rows. NaN where it is unknown."""
    table = np.empty((panel.n_rows, len(family.limits)))
    for at, limit in enumerate(family.limits):
        table[:, at] = _numbers(limit, panel) if isinstance(limit, str) else limit
    ends = [
        *[np.full(panel.n_rows, -np.inf)] * (family.lower is None),
        *table.T,
        *[np.full(panel.n_rows, np.inf)] * (family.upper is None),
    ]
    if (crossed := np.flatnonzero(ends[0] >= ends[1])).size:
        raise BayespanelError(
            f"{family} leaves no value between its limits in {panel._name_rows(crossed)}. A row "
            "without a lower limit has -inf there, and one without an upper limit has inf."
        )
    return table


def require_known(family: Tobit, table: Floats, panel: Panel, wanted: Bools) -> None:
    for limit, column in zip(family.limits, table.T, strict=True):
        if (unknown := np.flatnonzero(wanted & np.isnan(column))).size:
            raise BayespanelError(
                f"The limit {limit!r} is missing in {panel._name_rows(unknown)}. Fill it in: -inf "
                "or inf stands for no limit."
            )


def _numbers(name: str, panel: Panel) -> Floats:
    column = panel._column(name)
    panel._refuse_numbers_as_text(name)
    if column.dropna().infer_objects().dtype.kind not in "iuf" and column.notna().any():
        raise BayespanelError(f"The limit {name!r} is not numeric: convert it with pd.to_numeric.")
    return np.asarray(column.to_numpy(float, na_value=np.nan))

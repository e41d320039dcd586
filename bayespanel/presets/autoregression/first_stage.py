"""The regression of one wave's outcomes on a past that is not censored."""

from dataclasses import replace

import numpy as np

from bayespanel._types import Bools, Floats
from bayespanel.classical import limited
from bayespanel.classical.limited import Control, Regression, TooThin
from bayespanel.exceptions import BayespanelError, unknown_name
from bayespanel.presets.autoregression.data import WideData

_NAMES = ("ols", "tobit", "scls", "heckman", "truncated")
# The fewest rows with an outcome, beyond one for each coefficient.
_SPARE_ROWS = 10


def choose_first_stage(data: WideData, name: str | None) -> str:
    """The user's estimator if it suits the observation rule, or else that rule's default."""
    suitable = ["ols"]
    if data.indicator:
        suitable = ["heckman", "ols"]
    elif data.truncated:
        suitable = ["truncated", "ols"]
    elif np.isfinite(data.limits).any():
        # One probit cannot stand for several limits.
        suitable = ["tobit", "scls", "heckman", "ols"]
        if np.isfinite(data.limits).sum() != 1:
            suitable.remove("heckman")
    if name is not None and name not in _NAMES:
        raise unknown_name("first_stage", name, _NAMES)
    if name is not None and name not in suitable:
        raise BayespanelError(
            f"first_stage={name!r} does not suit this model's observation rule. Use "
            f"{' or '.join(map(repr, suitable))}, or set lower=, truncated= or selection=."
        )
    return name or suitable[0]


def regress_outcomes(
    data: WideData, stage: str, x: Floats, y: Floats, selected: Floats, instruments: Floats
) -> list[Regression]:
    """One regression for each column of y, with influences for all rows. x begins with a constant.

    `instruments` move the selection alone.
    """
    found: dict[int, Regression] = {}
    known = ~np.isnan(y)
    bounded = np.isfinite(data.limits)
    hidden = data.covered | (data.truncated & ~bounded)
    control: Control | None = None
    with_control = np.ones(len(x), dtype=bool)
    if stage == "heckman" and np.any(selected == 0):
        with_control = ~np.isnan(selected) & ~np.isnan(instruments).any(axis=1)
        z = np.hstack([x, instruments])[with_control]
        require_rows(len(z), z.shape[1])
        control = _on_all(limited.mills_control(z, selected[with_control] == 1), with_control)
    elif stage in ("tobit", "scls", "truncated"):
        for at in np.flatnonzero(bounded).tolist():
            rows = known[:, at]
            above = y[:, at] - data.limits[at]
            require_rows(int(np.sum(above > 0)), x.shape[1])
            if stage == "scls":
                fit = limited.symmetrically_censored(x[rows], above[rows])
            else:
                fit = limited.normal_ml(x[rows], above[rows], stage == "truncated")
            if control is None and hidden.any():
                control = _on_all(limited.residual_control(x[rows], above[rows], fit), rows)
                with_control = rows
            shifted = fit.coefficients + data.limits[at] * (np.arange(x.shape[1]) == 0)
            found[at] = replace(fit, coefficients=shifted, influence=_padded(fit.influence, rows))

    for at in (at for at in range(y.shape[1]) if at not in found):
        corrected = control is not None and (hidden[at] or bounded[at])
        rows = known[:, at] & (with_control & (selected == 1) if corrected else True)
        require_rows(int(rows.sum()), x.shape[1])
        fit = limited.least_squares(x, y[:, at], rows, control if corrected else None)
        found[at] = Regression(fit.coefficients[: x.shape[1]], fit.influence[:, : x.shape[1]])
    return [found[at] for at in range(y.shape[1])]


def require_rows(count: int, width: int) -> None:
    if count < width + _SPARE_ROWS:
        raise TooThin(f"{count:,} rows count, and {width} coefficients need {width + _SPARE_ROWS}")


def _padded(values: Floats, rows: Bools) -> Floats:
    whole = np.zeros((rows.size, *values.shape[1:]))
    whole[rows] = values
    return whole


def _on_all(control: Control, rows: Bools) -> Control:
    first = replace(control.first, influence=_padded(control.first.influence, rows))
    return Control(_padded(control.values, rows), _padded(control.slopes, rows), first)

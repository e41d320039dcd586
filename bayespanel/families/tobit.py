"""A normal outcome that is censored at known limits."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayespanel._types import Bools, Floats, internal
from bayespanel.data.format_1 import uses_format_1_arithmetic
from bayespanel.data.panel import Panel
from bayespanel.exceptions import BayespanelError, warn
from bayespanel.families.expectations import Spread, censored_expectations
from bayespanel.families.limits import in_single_precision, limit_column, onto_limit
from bayespanel.families.observation import Classes
from bayespanel.families.threshold import ThresholdFamily, Thresholds
from bayespanel.parameters.space import Values


@dataclass(frozen=True)
class Tobit(ThresholdFamily):
    """A metric outcome that is censored: a value at a limit means "there or beyond".

        y_it = min(max(y*_it, lower), upper)

    Parameters
    ----------
    lower, upper
        The limits. Leave one out for censoring on one side. A column's name gives each row its
        own, such as a ceiling that changes by year; -inf or inf there stands for none.

    Examples
    --------
    >>> capped = bp.Panel(df.assign(hours=df["hours"].clip(upper=3000)), "nr", "year")
    >>> bp.Model("hours ~ married", capped, bp.Tobit(upper=3000)).labels
    ['beta[Intercept]', 'beta[married]', 'sigma_alpha', 'sigma_eps']
    """

    lower: float | str | None = None
    upper: float | str | None = None

    scaled = True

    def __post_init__(self) -> None:
        for name, open_end in {"lower": -math.inf, "upper": math.inf}.items():
            value = getattr(self, name)
            if isinstance(value, str):
                continue
            if value in (None, open_end):
                object.__setattr__(self, name, None)
            elif isinstance(value, Real) and math.isfinite(value):
                object.__setattr__(self, name, float(value))
            else:
                raise BayespanelError(
                    f"Tobit's {name} must be a number, a column's name or None, not {value!r}."
                )
        crossed = not self.columns and sorted({*self.limits}) != [*self.limits]
        if not self.limits or crossed:
            raise BayespanelError("Tobit needs a limit, such as lower=0, and lower below upper.")

    @property
    def limits(self) -> tuple[float | str, ...]:
        return tuple(limit for limit in (self.lower, self.upper) if limit is not None)

    @property
    @internal
    def columns(self) -> frozenset[str]:
        """Those that it takes limits from."""
        return frozenset(limit for limit in self.limits if isinstance(limit, str))

    def encode(self, expression: str, panel: Panel, among: Bools | None = None) -> "Censored":
        return Censored(self, expression, panel, among)

    def __str__(self) -> str:
        return repr(self)


class Censored(Thresholds):
    family: Tobit

    def __init__(self, family: Tobit, expression: str, panel: Panel, among: Bools | None) -> None:
        self.limit_columns = family.columns
        self._exact_limits = uses_format_1_arithmetic()
        super().__init__(family, expression, panel, among)

    def range(self) -> tuple[Floats | float, Floats | float]:
        """The values between which the outcome is exact."""
        low = -np.inf if self.family.lower is None else self.limits[..., 0]
        high = np.inf if self.family.upper is None else self.limits[..., -1]
        return low, high

    @property
    def has_spells(self) -> bool:
        return True

    @property
    def states(self) -> tuple[Any, ...]:
        return "censored", "uncensored"

    def in_spell(self, score: Floats) -> Bools:
        return self.classify(score).exact

    def classify(self, score: Floats) -> Classes:
        low, high = self.range()
        return Classes((score > low) & (score < high), np.where(score >= high, self.n_limits, 0))

    def scored(self, latent: Floats, cuts: Floats) -> Floats:
        return np.clip(latent, *self.range())

    def prepare_to_draw(self, rows: Bools) -> None:
        self.require_limits(rows)

    def require_limits(self, rows: Bools) -> None:
        if not self.limit_columns:
            return
        for limit, column in zip(self.family.limits, self.limits.T, strict=True):
            if (unknown := np.flatnonzero(rows & np.isnan(column))).size:
                raise BayespanelError(
                    f"The limit {limit!r} is missing in {self._panel.name_rows(unknown)}. Fill it "
                    "in: -inf or inf stands for no limit."
                )

    def require_information(self, score: Floats) -> None:
        if not self.classify(score).exact.any():
            raise BayespanelError(f"Every value of {self.name!r} is censored. Check the limits.")

    def expectations(
        self, mean: Floats, spread: Spread, cuts: Floats, params: Values
    ) -> dict[str, Floats]:
        return censored_expectations(self.name, mean, spread.variance, self.range())

    def indicators(self, scores: Floats) -> dict[str, Floats]:
        uncensored = self.classify(scores).exact.astype(float)
        return {f"E({self.name})": scores, f"P({self.name} is uncensored)": uncensored}

    def describe(self, score: Floats) -> str:
        return f"{self.name}; {np.sum(~self.classify(score).exact):,} rows are censored"

    def outline(self, name: str) -> dict[str, Any]:
        limits = np.nan_to_num(np.concatenate([np.ravel(end) for end in self.range()]))
        return {f"family or link for {name}": "metric", f"limit for {name}": limits}

    def _place(self, panel: Panel) -> None:
        super()._place(panel)
        if not self.limit_columns:
            self.limits = np.array(self.family.limits)
            return
        self.limits = np.empty((panel.n_rows, len(self.family.limits)))
        for side, limit in enumerate(self.family.limits):
            self.limits[:, side] = limit_column(limit, panel) if isinstance(limit, str) else limit
        low, high = self.range()
        if (crossed := np.flatnonzero(low >= high)).size:
            raise BayespanelError(
                f"{self.family} leaves no value between its limits in {panel.name_rows(crossed)}. "
                "A row without a lower limit has -inf there, and one without an upper limit has "
                "inf."
            )

    def _read(self, among: Bools | None) -> Floats:
        numbers = super()._read(among)
        score = np.clip(numbers, *self.range())
        if beyond := int(np.sum(np.abs(score - numbers) > 0)):
            warn(
                f"{beyond:,} values of {self.name!r} lie beyond the limits of {self.family}. They "
                "count as censored at the limit."
            )
        self._warn_of_idle_limits(score)
        return score

    def _read_again(self) -> Floats:
        return np.clip(super()._read_again(), *self.range())

    def _checked(self, numbers: Floats) -> Floats:
        """With the values that only their storage keeps from a limit put on it."""
        self.require_limits(~np.isnan(numbers))
        if self._exact_limits:
            return numbers
        stored = [self._panel.sorted_column(name) for name in self.inputs]
        single = any(map(in_single_precision, [pd.Series(numbers), *stored]))
        for limit in self.limits.T:
            numbers = onto_limit(numbers, limit, single)
        return numbers

    def _warn_of_idle_limits(self, score: Floats) -> None:
        low, high = self.range()
        sides = {"lower": (self.family.lower, low), "upper": (self.family.upper, high)}
        for side, (setting, limit) in sides.items():
            gaps = np.abs(score - limit)
            if setting is not None and np.isfinite(gaps).any() and np.nanmin(gaps) > 0:
                warn(
                    f"No value of {self.name!r} reaches the {side} limit {setting!r}; the nearest "
                    f"is {score[np.nanargmin(gaps)]:.10g}. If those are the censored values, "
                    "give the limit as the data have it. Otherwise leave that limit out."
                )


AT_ZERO = Tobit(0.0)

"""An outcome under its observation rule: exact, censored, or in categories."""

import copy
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from bayespanel._types import Bools, Floats, Ints, Tensor
from bayespanel.components.algebra import gathered
from bayespanel.components.families import FamilySetting, Tobit, limit_columns, read_family
from bayespanel.components.limits import (
    class_ends,
    in_single_precision,
    limits_by_row,
    onto_limit,
    require_known,
)
from bayespanel.components.parameters import Values
from bayespanel.components.prior_scales import LatentScale, latent_scale
from bayespanel.data.format_1 import uses_format_1_arithmetic
from bayespanel.data.outcome import Outcome, as_numbers, coded, evaluate_outcome, require_as_fitted
from bayespanel.data.panel import Panel
from bayespanel.exceptions import BayespanelError, listing, warn


class Observation:
    """The rule, and the outcome on a panel's sorted rows.

    A `score` is the outcome itself, or its category's position from 0; NaN where it is not seen.
    Where limits come from columns, the methods need a value for each row; `at` picks rows.
    """

    def __init__(
        self, family: FamilySetting, expression: str, panel: Panel, among: Bools | None = None
    ) -> None:
        self.kind, self._expression = read_family(family), expression
        self.family = family = Tobit(0.0) if family == "tobit" else family
        self.name, values, self.inputs = evaluate_outcome(expression, panel, among)
        self.ordered, self.scaled = self.kind.ordered, self.kind.scaled
        self.binary = not (self.ordered or self.scaled)
        self.limit_columns = limit_columns(family)
        self._exact_limits = uses_format_1_arithmetic()
        self._read_limits(panel)
        self.categories: Outcome | None = None
        if family == "gaussian" or isinstance(family, Tobit):
            self.score = as_numbers(self.name, values, panel)
            self.require_limits(~np.isnan(self.score))
            self.score = self._at_limits(self.score)
            self._warn_of_values_beyond_limits()
            self._warn_of_idle_limits()
        else:
            self.categories = coded(self.name, values, self.inputs, self.binary)
            self.score = np.where(self.categories.codes < 0, np.nan, self.categories.codes)
            self._require_every_class()

    def _read_limits(self, panel: Panel) -> None:
        self._panel, family = panel, self.family
        # One vector, or one for each row if they come from columns.
        if isinstance(family, Tobit) and self.limit_columns:
            self.limits = limits_by_row(family, panel)
        else:
            self.limits = np.array(getattr(family, "limits", () if self.scaled else (0.0,)))
        self.n_limits: int = self.limits.shape[-1]

    def on(self, panel: Panel, score: Floats | None = None) -> Self:
        """In other data, which need not have the outcome; or with these scores for their rows."""
        other = copy.copy(self)
        other._read_limits(panel)
        other.score = other._score_in(panel) if score is None else score
        return other

    def at(self, rows: Ints) -> Self:
        """In some of its rows."""
        other = copy.copy(self)
        other.score = self.score[rows]
        other.limits = self.limits[rows] if self.limit_columns else self.limits
        return other

    def range(self) -> tuple[Floats | float, Floats | float]:
        """The values between which the outcome is exact."""
        if not isinstance(self.family, Tobit):
            return -np.inf, np.inf
        return (
            -np.inf if self.family.lower is None else self.limits[..., 0],
            np.inf if self.family.upper is None else self.limits[..., -1],
        )

    def require_limits(self, wanted: Bools) -> None:
        if isinstance(self.family, Tobit) and self.limit_columns:
            require_known(self.family, self.limits, self._panel, wanted)

    @property
    def n_levels(self) -> int:
        return len(self.categories.levels) if self.categories else 0

    def classify(self, score: Floats) -> tuple[Bools, Ints]:
        """Which scores are exact, and for the rest, how many cuts the latent outcome is above."""
        if self.categories:
            return np.zeros(score.size, dtype=bool), score.astype(np.int64)
        low, high = self.range()
        return (score > low) & (score < high), np.where(score >= high, self.n_limits, 0)

    def cuts(self, values: Values) -> Tensor:
        return values["cut"] if self.ordered else self.limits

    def edges(
        self, score: Floats, cuts: Tensor, first: Ints | int = 0
    ) -> tuple[list[Tensor], list[Floats]]:
        """Each latent outcome's interval, as two finite ends and the infinity to add to each.

        An exact one is at both ends. Estimated cuts may hold several sets, each score's
        beginning at `first`.
        """
        exact, codes = self.classify(score)
        last = self.n_levels - 1 if self.ordered else self.n_limits
        sides = (0, -np.inf), (last, np.inf)
        openings = [np.where((codes == code) & ~exact, end, 0.0) for code, end in sides]
        if not self.ordered:
            return [np.where(exact, score, end) for end in class_ends(cuts, codes)], openings
        places = np.maximum(codes - 1, 0), np.minimum(codes, last - 1)
        return [gathered(cuts, first + place) for place in places], openings

    def scored(self, latent: Floats, cuts: Floats) -> Floats:
        """What would be seen of these latent outcomes."""
        if not self.categories:
            return np.clip(latent, *self.range())
        codes = np.searchsorted(cuts, latent) if cuts.ndim == 1 else (latent > cuts.T).sum(axis=0)
        return np.where(np.isnan(latent), np.nan, codes)

    def _score_in(self, panel: Panel) -> Floats:
        if not set(self.inputs or [self.name]) <= set(panel._rows.columns):
            return np.full(panel.n_rows, np.nan)
        values = evaluate_outcome(self._expression, panel)[1]
        if self.categories:
            codes = self.categories.encode(values)
            return np.where(codes < 0, np.nan, codes)
        numbers = pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan)
        self.require_limits(known := np.isfinite(numbers))
        require_as_fitted(self.name, values, known)
        return np.clip(self._at_limits(numbers), *self.range())

    def in_spell(self, score: Floats) -> Bools:
        """Whether each score is above the lowest category, or is not censored."""
        return score > 0 if self.categories else self.classify(score)[0]

    def stand_in(self, score: Floats) -> Floats:
        """Rough latent values: classes at their middles, and other categories at normal scores."""
        if not self.categories:
            return score
        codes, limits = score.astype(np.int64), self.limits
        if not self.scaled:
            counts = np.bincount(codes, minlength=self.n_levels) + 0.5
            scores = special.ndtri((np.cumsum(counts) - counts / 2) / counts.sum())
            return (scores - self.binary * special.ndtri(counts[0] / counts.sum()))[codes]
        ends = np.concatenate([[2 * limits[0] - limits[1]], limits, [2 * limits[-1] - limits[-2]]])
        return (ends[codes] + ends[codes + 1]) / 2

    def latent_scale(self, score: Floats, offset: Floats) -> LatentScale:
        """For an outcome with a scale of its own. The size is that of what the offset leaves."""
        ends, openings = self.edges(score, self.limits)
        lower, upper = (end + gap - offset for end, gap in zip(ends, openings, strict=True))
        found = latent_scale(lower, upper, self.stand_in(score) - offset)
        return LatentScale(found.centre + float(offset.mean()), found.size)

    def decode(self, score: Floats) -> pd.Series:
        """Scores as values of the outcome's own kind."""
        if not self.categories:
            return pd.Series(score)
        return pd.Series(self.categories.decode(np.nan_to_num(score, nan=-1).astype(np.int64)))

    def describe(self, score: Floats) -> str:
        if self.categories and self.binary:
            return f"{self.name}; the event is {self.categories.levels[1]!r}"
        if self.categories:
            return f"{self.name}; " + " < ".join(map(str, self.categories.levels))
        censored = int(np.sum(~self.classify(score)[0]))
        return self.name + f"; {censored:,} rows are censored" * isinstance(self.family, Tobit)

    def _at_limits(self, values: Floats) -> Floats:
        """With the values that only their storage keeps from a limit put on it."""
        if self._exact_limits or not self.n_limits:
            return values
        stored = [self._panel._column(name) for name in self.inputs]
        single = any(map(in_single_precision, [pd.Series(values), *stored]))
        for limit in self.limits.T:
            values = onto_limit(values, limit, single)
        return values

    def _warn_of_idle_limits(self) -> None:
        if not isinstance(self.family, Tobit):
            return
        low, high = self.range()
        sides = {"lower": (self.family.lower, low), "upper": (self.family.upper, high)}
        for side, (setting, limit) in sides.items():
            gaps = np.abs(self.score - limit)
            if setting is not None and np.isfinite(gaps).any() and np.nanmin(gaps) > 0:
                warn(
                    f"No value of {self.name!r} reaches the {side} limit {setting!r}; the nearest "
                    f"is {self.score[np.nanargmin(gaps)]:.10g}. If those are the censored values, "
                    "give the limit as the data have it. Otherwise leave that limit out."
                )

    def _warn_of_values_beyond_limits(self) -> None:
        low, high = self.range()
        if beyond := int(np.sum((self.score < low) | (self.score > high))):
            warn(
                f"{beyond:,} values of {self.name!r} lie beyond the limits of {self.family}. They "
                "count as censored at the limit."
            )
            self.score = np.clip(self.score, low, high)

    def _require_every_class(self) -> None:
        if self.categories and self.scaled and self.n_levels != self.n_limits + 1:
            raise BayespanelError(
                f"{self.n_limits} limits make {self.n_limits + 1} classes, but {self.name!r} "
                f"has {self.n_levels} values ({listing(self.categories.levels, 12)}). Give only "
                "the limits between classes; if a class never occurs, declare them all with "
                "pd.Categorical(..., categories=..., ordered=True)."
            )

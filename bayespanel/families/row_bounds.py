"""A normal outcome that each row knows between two bounds of its own: interval(low, high)."""

from typing import Any

import numpy as np
import pandas as pd

from bayespanel._types import Bools, Floats, Ints, Tensor
from bayespanel.data.panel import Panel
from bayespanel.exceptions import BayespanelError
from bayespanel.families.expectations import Spread
from bayespanel.families.limits import in_single_precision, limit_column, onto_limit
from bayespanel.families.observation import Classes
from bayespanel.families.shocks import Bounds
from bayespanel.families.threshold import Thresholds
from bayespanel.formula.outcome import evaluate_outcome
from bayespanel.formula.parsing import interval_ends
from bayespanel.parameters.space import Values


class RowBounds(Thresholds):
    """A missing bound is an open end, and equal bounds are an exact value.

    The score is an interval's middle, or its one finite end. If all rows use one set of brackets, a
    simulated outcome falls into one of those. Otherwise it is seen as coarsely as its row's was: in
    a bracket of the same width, or censored at the same bound.
    """

    has_pooled_regression = False
    # The edges of the brackets that all rows share, from -inf to inf.
    _edges: Floats | None = None

    def classify(self, score: Floats) -> Classes:
        low, high = self._limits_around(score)
        exact = (low == high) | np.isnan(low)
        exact |= np.isposinf(high) & (score < low)
        exact |= np.isneginf(low) & (score > high)
        return Classes(exact, np.zeros(score.size, dtype=np.int64))

    def bounds(self, score: Floats, cuts: Tensor, first: Ints | int = 0) -> Bounds:
        low, high = self._limits_around(score)
        coarse = ~self.classify(score).exact
        half = np.nan_to_num(high - low, posinf=0.0) / 2
        return Bounds(
            lower=score - half,
            upper=score + half,
            open_below=coarse & np.isneginf(low),
            open_above=coarse & np.isposinf(high),
        )

    def scored(self, latent: Floats, cuts: Floats) -> Floats:
        low, high = self._limits_around(latent)
        width = high - low
        score = np.where(np.isposinf(high), np.minimum(latent, low), latent)
        score = np.where(np.isneginf(low), np.maximum(latent, high), score)
        closed = np.isfinite(width) & (width > 0)
        brackets = np.floor((latent - low)[closed] / width[closed])
        score[closed] = low[closed] + (brackets + 0.5) * width[closed]
        return score

    def doubt_about_checks(self) -> str:
        widths = np.diff(self.limits[~np.isnan(self.score)])
        if self._edges is not None or _are_equal(widths):
            return ""
        return (
            f"The rows of {self.name} share no one set of brackets, so the data do not say how "
            "another value would have been recorded. Replications keep each row's width, or its "
            "one bound, and a check of them can reject a model that is right. If the outcome is "
            "only censored, use bp.Tobit, whose limits may be columns."
        )

    def prepare_to_draw(self, rows: Bools) -> None:
        """A forecast is of the outcome itself."""
        self.limits[rows] = np.nan

    def expectations(
        self, mean: Floats, spread: Spread, cuts: Floats, params: Values
    ) -> dict[str, Floats]:
        return self.indicators(mean)

    def indicators(self, scores: Floats) -> dict[str, Floats]:
        return {f"E(latent({self.name}))": scores}

    def as_columns(self, score: Floats) -> dict[str, pd.Series]:
        bounds = self.bounds(score, self.limits)
        low = np.where(bounds.open_below, np.nan, bounds.lower)
        high = np.where(bounds.open_above, np.nan, bounds.upper)
        return dict(zip(self._end_names, map(pd.Series, (low, high)), strict=True))

    def describe(self, score: Floats) -> str:
        bounds = self.bounds(score, self.limits)
        return (
            f"{self.name}; {self.classify(score).exact.sum():,} rows are exact, "
            f"{bounds.open_below.sum():,} open below and {bounds.open_above.sum():,} open above"
        )

    def outline(self, name: str) -> dict[str, Any]:
        widths = np.nan_to_num(np.diff(self.limits).ravel())
        return {f"family or link for {name}": "bounds", f"limit for {name}": widths}

    def _limits_around(self, values: Floats) -> tuple[Floats, Floats]:
        """Each row's own; or of the shared brackets, the one that holds its value."""
        low, high = self.limits.T
        if self._edges is None:
            return low, high
        inner = self._edges[1:-1]
        # An open bracket's score is its finite end.
        bracket = np.searchsorted(inner, values) + (values == inner[-1])
        is_bounded = ~np.isnan(low) & ~np.isnan(values)
        return (
            np.where(is_bounded, self._edges[bracket], low),
            np.where(is_bounded, self._edges[bracket + 1], high),
        )

    def _place(self, panel: Panel) -> None:
        super()._place(panel)
        self.limits = np.full((panel.n_rows, 2), np.nan)
        self._edges = None
        if self.limit_columns <= set(panel.sorted_data.columns):
            self._read_limits()

    def _read_limits(self) -> None:
        names = []
        ends = []
        inputs: set[str] = set()
        for expression in interval_ends(self._expression):
            try:
                name, values, read = evaluate_outcome(expression, self._panel)
            except BayespanelError as error:
                raise BayespanelError(
                    f"{error} In interval(), a bound that is NaN keeps its row, as an open end."
                ) from None
            names.append(name)
            ends.append(values.to_numpy(float) if read else limit_column(name, self._panel))
            inputs |= read or {name}
        self._end_names = names
        self.inputs = self.limit_columns = frozenset(inputs)

        # Ends that only their storage keeps apart are one exact value.
        single = any(in_single_precision(pd.Series(end)) for end in ends)
        low = np.where(np.isnan(ends[0]), -np.inf, ends[0])
        high = onto_limit(np.where(np.isnan(ends[1]), np.inf, ends[1]), low, single)
        if (wrong := np.flatnonzero((low > high) | np.isposinf(low) | np.isneginf(high))).size:
            raise BayespanelError(
                f"No value lies between {names[0]!r} and {names[1]!r} in "
                f"{self._panel.name_rows(wrong)}. Give the lower bound first, and leave an open "
                "end missing."
            )
        seen = np.isfinite(low) | np.isfinite(high)
        self.limits[seen] = np.column_stack([low, high])[seen]
        self._edges = _shared_edges(low[seen], high[seen])

    def _read(self, among: Bools | None) -> Floats:
        self.name = self._expression
        return self._read_again()

    def _read_again(self) -> Floats:
        low, high = self.limits.T
        return np.where(np.isneginf(low), high, np.where(np.isposinf(high), low, (low + high) / 2))


def _shared_edges(low: Floats, high: Floats) -> Floats | None:
    """None if some brackets overlap or are points, or if they are a plain rounding."""
    edges = np.unique([-np.inf, *np.unique(low), *np.unique(high), np.inf])
    are_neighbours = np.searchsorted(edges, high) - np.searchsorted(edges, low) == 1
    # With one finite edge, the two open brackets would have the same score.
    if edges.size < 4 or not are_neighbours.all() or _are_equal(high - low):
        return None
    return edges


def _are_equal(widths: Floats) -> bool:
    return bool(np.isfinite(widths).all() and np.allclose(widths, widths[:1], atol=0))

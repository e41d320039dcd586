"""A normal outcome of which only the class is seen, among classes with known limits."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayespanel._types import Bools, Floats
from bayespanel.data.panel import Panel
from bayespanel.exceptions import BayespanelError, listing
from bayespanel.families.expectations import Spread
from bayespanel.families.threshold import Categories, ThresholdFamily
from bayespanel.parameters.space import Values


@dataclass(frozen=True)
class Interval(ThresholdFamily):
    """A metric outcome of which only the class is seen, such as income in brackets.

        y_it = k if limits[k - 1] < y*_it <= limits[k]

    If the brackets differ by row, write "interval(low, high) ~ ..." with the family "gaussian".

    Parameters
    ----------
    limits
        The increasing values that separate the classes; the first and last class are open. The
        outcome is the class: an ordered Categorical, or numbers that take one value for each.

    Examples
    --------
    >>> bracket = (df["lwage"] > 1) * 1 + (df["lwage"] > 2)
    >>> banded = bp.Panel(df.assign(bracket=bracket), "nr", "year")
    >>> bp.Model("bracket ~ educ", banded, bp.Interval([1, 2])).labels
    ['beta[Intercept]', 'beta[educ]', 'sigma_alpha', 'sigma_eps']
    """

    limits: Sequence[float]

    scaled = True

    def __post_init__(self) -> None:
        try:
            limits = np.asarray(self.limits, dtype=float)
            valid = limits.ndim == 1 and np.all(np.diff(limits) > 0)
        except (TypeError, ValueError):
            valid = False
        if not valid or np.isfinite(limits).sum() < 2:
            raise BayespanelError(
                f"Interval needs two or more increasing limits, not {self.limits!r}. With one, "
                'the outcome has no scale: use family="probit".'
            )
        object.__setattr__(self, "limits", tuple(limits[np.isfinite(limits)].tolist()))

    def encode(self, expression: str, panel: Panel, among: Bools | None = None) -> "Brackets":
        return Brackets(self, expression, panel, among)

    def __str__(self) -> str:
        return repr(self)


class Brackets(Categories):
    family: Interval

    def stand_in(self, score: Floats) -> Floats:
        """Each class's middle. An open one is taken to be as wide as its neighbour."""
        limits = self.limits
        ends = np.concatenate([[2 * limits[0] - limits[1]], limits, [2 * limits[-1] - limits[-2]]])
        codes = score.astype(np.int64)
        return (ends[codes] + ends[codes + 1]) / 2

    def expectations(
        self, mean: Floats, spread: Spread, cuts: Floats, params: Values
    ) -> dict[str, Floats]:
        return super().expectations(mean, spread, cuts, params) | {f"E(latent({self.name}))": mean}

    def outline(self, name: str) -> dict[str, Any]:
        return {f"family or link for {name}": "classes", f"limit for {name}": self.limits}

    def _place(self, panel: Panel) -> None:
        super()._place(panel)
        self.limits = np.array(self.family.limits)

    def _read(self, among: Bools | None) -> Floats:
        score = super()._read(among)
        assert self.categories
        if self.n_levels != self.n_limits + 1:
            raise BayespanelError(
                f"{self.n_limits} limits make {self.n_limits + 1} classes, but {self.name!r} "
                f"has {self.n_levels} values ({listing(self.categories.levels, 12)}). Give only "
                "the limits between classes; if a class never occurs, declare them all with "
                "pd.Categorical(..., categories=..., ordered=True)."
            )
        return score

"""Probit and logit: y = 1 if index + shock > 0."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayespanel._types import Bools, Floats, Ints
from bayespanel.data.panel import Panel
from bayespanel.families.expectations import Spread
from bayespanel.families.shocks import LOGISTIC, NORMAL, Shock
from bayespanel.families.threshold import Categories, ThresholdFamily
from bayespanel.parameters.space import Values


@dataclass(frozen=True)
class Binary(ThresholdFamily):
    shock: Shock

    binary = True

    def encode(self, expression: str, panel: Panel, among: Bools | None = None) -> "Event":
        return Event(self, expression, panel, among)

    def __str__(self) -> str:
        return self.shock.link


class Event(Categories):
    """Two categories, with their cut at zero."""

    def expectations(
        self, mean: Floats, spread: Spread, cuts: Floats, params: Values
    ) -> dict[str, Floats]:
        (name,) = self.indicators(np.empty(0))
        return {name: spread.below(mean)}

    def _place(self, panel: Panel) -> None:
        super()._place(panel)
        self.limits = np.zeros(1)

    def _normal_scores(self, codes: Ints) -> Floats:
        counts = self._counts(codes)
        return super()._normal_scores(codes) - special.ndtri(counts[0] / counts.sum())


PROBIT = Binary(NORMAL)
LOGIT = Binary(LOGISTIC)

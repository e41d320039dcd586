"""Ordered probit and logit: y = k if cut[k] < index + shock <= cut[k + 1]."""

from dataclasses import dataclass

import numpy as np

from bayespanel._types import Bools, Floats, Ints, Tensor
from bayespanel.data.panel import Panel
from bayespanel.families.shocks import LOGISTIC, NORMAL, Bounds, Shock
from bayespanel.families.threshold import Categories, ThresholdFamily
from bayespanel.parameters.algebra import gathered
from bayespanel.parameters.space import Values


@dataclass(frozen=True)
class Ordered(ThresholdFamily):
    shock: Shock

    ordered = True

    def encode(self, expression: str, panel: Panel, among: Bools | None = None) -> "Grades":
        return Grades(self, expression, panel, among)

    def __str__(self) -> str:
        return f"ordered_{self.shock.link}"


class Grades(Categories):
    """Categories whose cuts are parameters."""

    def cuts(self, values: Values) -> Tensor:
        return values["cut"]

    def bounds(self, score: Floats, cuts: Tensor, first: Ints | int = 0) -> Bounds:
        codes = score.astype(np.int64)
        highest = self.n_levels - 1
        return Bounds(
            lower=gathered(cuts, first + np.maximum(codes - 1, 0)),
            upper=gathered(cuts, first + np.minimum(codes, highest - 1)),
            open_below=codes == 0,
            open_above=codes == highest,
        )


PROBIT = Ordered(NORMAL)
LOGIT = Ordered(LOGISTIC)

"""A normal outcome: y = index + sigma_eps * shock."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayespanel._types import Bools, Floats
from bayespanel.data.panel import Panel
from bayespanel.families.expectations import Spread
from bayespanel.families.observation import Classes
from bayespanel.families.row_bounds import RowBounds
from bayespanel.families.threshold import ThresholdFamily, Thresholds
from bayespanel.formula.parsing import interval_ends
from bayespanel.parameters.space import Values


@dataclass(frozen=True)
class Gaussian(ThresholdFamily):
    scaled = True

    def encode(self, expression: str, panel: Panel, among: Bools | None = None) -> Thresholds:
        kind = RowBounds if interval_ends(expression) else Measured
        return kind(self, expression, panel, among)

    def __str__(self) -> str:
        return "gaussian"


class Measured(Thresholds):
    """The latent outcome is seen."""

    def classify(self, score: Floats) -> Classes:
        return Classes(~np.isnan(score), np.zeros(score.size, dtype=np.int64))

    def scored(self, latent: Floats, cuts: Floats) -> Floats:
        return latent

    def expectations(
        self, mean: Floats, spread: Spread, cuts: Floats, params: Values
    ) -> dict[str, Floats]:
        return {f"E({self.name})": mean}

    def outline(self, name: str) -> dict[str, Any]:
        return {f"family or link for {name}": "metric", f"limit for {name}": np.empty(0)}


GAUSSIAN = Gaussian()

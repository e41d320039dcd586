"""The probabilities that estimating equations fit."""

import numpy as np
import pandas as pd

from bayespanel._types import Floats
from bayespanel.components.expectations import Spread, event
from bayespanel.data.formula import Source
from bayespanel.data.matrix import Variables
from bayespanel.data.panel import Panel
from bayespanel.exceptions import BayespanelError
from bayespanel.models.gee.sample import BinarySample
from bayespanel.models.prediction import Changes, Expected, Surface, changed


class GEESurface(Surface):
    def __init__(
        self, sample: BinarySample, logistic: bool, own: Panel, panel: Panel | None
    ) -> None:
        if not sample.reported.all() or "perfectly predicted" in sample.left_out:
            raise BayespanelError("With a perfect predictor there are no predictions. Remove it.")
        self._sample, self._terms = sample, sample.terms
        self._spread = Spread(0.0, 1.0) if logistic else Spread(1.0)
        self.panel, self.rows = panel or own, sample.rows.index
        if panel is not None:
            name, levels = sample.coding.name, sample.coding.levels
            recoded = (
                {
                    name: panel._column(name)
                    .astype(object)
                    .map({levels[0]: 0, levels[1]: 1})
                    .astype("Int64")
                }
                if sample.has_lagged_outcome and not sample.coding.inputs
                else {}
            )
            variables = Variables(panel, recoded)
            self.rows = np.flatnonzero(variables.all_known(sample.terms.terms))
            self._terms = sample.terms.on(variables, self.rows)
        self.main = np.ones(self.rows.size, dtype=bool)

    def inputs(self) -> dict[Source, pd.Series]:
        return self._terms.inputs()

    def expected(self, changes: Changes) -> Expected:
        terms, coding = self._terms, self._sample.coding
        kept = [terms.names.index(name) for name in self._sample.names]
        matrix = terms.with_constants(changed(terms.inputs(), changes))[:, kept]

        def evaluate(vector: Floats) -> dict[str, Floats]:
            return {
                event(coding.name, coding.levels[1]): self._spread.below(
                    matrix @ vector[: len(kept)]
                )
            }

        return evaluate

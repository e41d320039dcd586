"""The probabilities that estimating equations fit."""

import numpy as np
import pandas as pd

from bayespanel._types import Bools, Floats
from bayespanel.data.panel import Panel
from bayespanel.exceptions import BayespanelError
from bayespanel.families.expectations import Spread, event
from bayespanel.formula.new_data import Extended, NewData
from bayespanel.formula.variables import Variables
from bayespanel.model.prediction import Changes, Expected, Surface
from bayespanel.presets.gee.sample import BinarySample


class GEESurface(Surface):
    def __init__(
        self, sample: BinarySample, logistic: bool, own: Panel, new: NewData | None
    ) -> None:
        if not sample.reported.all() or "perfectly predicted" in sample.left_out:
            raise BayespanelError("With a perfect predictor there are no predictions. Remove it.")
        self._sample = sample
        self._terms = sample.terms
        self._spread = Spread(0.0, 1.0) if logistic else Spread(1.0)
        place = Extended.plain(own)
        coding = sample.coding
        if new is not None:
            place = new.with_history()
            recoded = {}
            if sample.has_lagged_outcome and not coding.inputs:
                codes = coding.encode(place.panel.sorted_column(coding.name))
                recoded[coding.name] = pd.Series(codes, dtype="Int64").mask(codes < 0)
            variables = Variables(place.panel, recoded)
            known = variables.all_known(sample.terms.terms) & place.asked
            self._terms = sample.terms.on(variables, np.flatnonzero(known))
        super().__init__(place, self._terms.rows, [self._terms], main=True)

    def inestimable(self, changes: Changes) -> Bools:
        return self._sample.dependence.broken(self._terms.with_constants(changes))

    def expected(self, changes: Changes) -> Expected:
        terms = self._terms
        coding = self._sample.coding
        columns = terms.with_constants(changes)
        matrix = columns[:, [terms.names.index(name) for name in self._sample.names]]
        offset = columns[:, terms.is_offset].sum(axis=1)

        def evaluate(vector: Floats) -> dict[str, Floats]:
            index = matrix @ vector[: matrix.shape[1]] + offset
            return {event(coding.name, coding.levels[1]): self._spread.below(index)}

        return evaluate

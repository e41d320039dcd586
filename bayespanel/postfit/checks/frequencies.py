"""How often each value of the outcome occurs, as a predictive check."""

import numpy as np
import pandas as pd

from bayespanel._types import Bools, Floats
from bayespanel.data.sample import Sample
from bayespanel.exceptions import BayespanelError, require_count
from bayespanel.model.base import PanelModel
from bayespanel.postfit.checks.statistics import Statistic


class Frequencies(Statistic):
    """Of categories or counts. A count model's usual fault is too few zeros, or too thin a tail."""

    title = "Shares of the outcome's values"
    axis_labels = ("Value", "Share of the rows")
    needs_time = False

    def __init__(self, model: PanelModel, among: Bools, max_count: int = 10) -> None:
        require_count("max_count", max_count)
        scores = model.observed.table()
        seen = scores[among & ~np.isnan(scores[:, 0]), 0]
        observations = model.observations()
        is_count = not (observations[0].family.scaled or np.any(seen % 1) or np.any(seen < 0))
        if len(observations) > 1 or not (model.categories or is_count):
            raise BayespanelError("This check needs one outcome, of categories or counts.")
        self._rows = np.flatnonzero(among)
        if model.categories:
            self.index = pd.Index(model.categories.levels, name="value")
        else:
            self.index = pd.Index([*map(str, range(max_count)), f"{max_count}+"], name="value")

    def __call__(self, sample: Sample) -> Floats:
        scores = sample.table()[self._rows, 0]
        seen = ~np.isnan(scores)
        codes = np.minimum(scores[seen], len(self.index) - 1).astype(np.int64)
        totals = np.bincount(codes, self._weights_of(self._rows[seen]), len(self.index))
        return np.asarray(totals / totals.sum())

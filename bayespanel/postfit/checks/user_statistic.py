"""A user's function of the data frame, as a predictive check."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayespanel._types import Floats
from bayespanel.data.sample import Sample
from bayespanel.exceptions import BayespanelError
from bayespanel.model.base import PanelModel
from bayespanel.postfit.checks.statistics import Statistic


class UserStatistic(Statistic):
    """Its entries are those that it has in the data."""

    axis_labels = ("Statistic", "Value")
    sequential = False

    def __init__(self, model: PanelModel, function: Callable[[pd.DataFrame], Any]) -> None:
        self._model = model
        self._function = function
        name = getattr(function, "__name__", "")
        self._name = name if name.isidentifier() else "statistic"
        self.title = f"Your function: {self._name}"
        self.index = self._evaluate(model.observed).index
        if self.index.empty:
            raise BayespanelError("The function returned no values for the data. Return some.")

    def weigh(self, weights: Floats | None, remark: str) -> None:
        if weights is not None:
            remark = "The fit has weights, which your function must apply itself."
        super().weigh(None, remark)

    def __call__(self, sample: Sample) -> Floats:
        return self._evaluate(sample).reindex(self.index).to_numpy()

    def _evaluate(self, sample: Sample) -> pd.Series:
        found = self._function(self._model.as_frame(sample))
        problem = BayespanelError(
            "The function must return a number, or a dict or Series of numbers with distinct "
            f"names, but it returned this {type(found).__name__}: {found!r:.80}"
        )
        if found is None or isinstance(found, str):
            raise problem
        if not isinstance(found, Mapping | pd.Series):
            found = {self._name: found[()] if isinstance(found, np.ndarray) else found}
        try:
            values = pd.Series(found).astype("Float64").astype(float)
        except (TypeError, ValueError):
            raise problem from None
        if values.index.has_duplicates:
            raise problem
        return values.where(np.isfinite(values))

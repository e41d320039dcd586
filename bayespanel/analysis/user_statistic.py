"""A user's function of the data frame, as a predictive check."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayespanel._types import Floats
from bayespanel.analysis.statistics import Statistic
from bayespanel.data.sample import Sample
from bayespanel.exceptions import BayespanelError
from bayespanel.models.autoregression.model import CensoredVAR
from bayespanel.models.base import PanelModel
from bayespanel.models.selection.model import SelectionModel


class UserStatistic(Statistic):
    """Its entries are those that it has in the data."""

    axis_labels = ("Statistic", "Value")
    sequential = False

    def __init__(self, model: PanelModel, function: Callable[[pd.DataFrame], Any]) -> None:
        self._model, self._function = model, function
        name = getattr(function, "__name__", "")
        self._name = name if name.isidentifier() else "statistic"
        self.title = f"Your function: {self._name}"
        self.index = self._evaluate(model._observed).index
        if self.index.empty:
            raise BayespanelError("The function returned no values for the data. Return some.")

    def weigh(self, weights: Floats | None, remark: str) -> None:
        if weights is not None:
            remark = "The fit has weights, which your function must apply itself."
        super().weigh(None, remark)

    def __call__(self, sample: Sample) -> Floats:
        return self._evaluate(sample).reindex(self.index).to_numpy()

    def _evaluate(self, sample: Sample) -> pd.Series:
        found = self._function(_as_frame(self._model, sample))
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


def _as_frame(model: PanelModel, sample: Sample) -> pd.DataFrame:
    if isinstance(model, SelectionModel):
        return _given_rows_first(model, model._simulator.as_frame(sample))
    panel, data = model.panel, model.panel.data.copy()
    if isinstance(model, CensoredVAR):
        used = panel._as_given(model._involved).to_numpy()
        for name, column in zip(model._joint.coordinates.names, sample.table().T, strict=False):
            kept = data[name].to_numpy(float, na_value=np.nan) if name in model.outcomes else np.nan
            data[name] = np.where(used, panel._as_given(column), kept)
        return data
    for rule, score in zip(model._observations(), sample.table().T, strict=True):
        data[rule.name] = panel._as_given(rule.decode(score).array).array
    return data


def _given_rows_first(model: PanelModel, frame: pd.DataFrame) -> pd.DataFrame:
    """A unit can respond in a wave that the data have no row for. Those rows go last."""
    panel = model.panel
    if len(frame) == panel.n_rows:
        return frame
    keys = [panel.unit, panel.time]
    place = pd.MultiIndex.from_frame(panel._rows[keys]).get_indexer(
        pd.MultiIndex.from_frame(frame[keys])
    )
    order = np.argsort(np.where(place < 0, panel.n_rows, panel._source[place]), kind="stable")
    return frame.iloc[order].reset_index(drop=True)

"""Statistics of who responds, for predictive checks of models with hidden outcomes."""

import numpy as np
import pandas as pd

from bayespanel._types import Bools, Floats, Ints
from bayespanel.data.sample import Sample
from bayespanel.exceptions import BayespanelError, require_count
from bayespanel.model.base import PanelModel
from bayespanel.postfit.checks.patterns import unit_patterns
from bayespanel.postfit.checks.statistics import Statistic


def _means(values: Floats, groups: Ints, count: int, weights: Floats | None) -> Floats:
    weights = np.ones(values.size) if weights is None else weights
    known = ~np.isnan(values) & (groups >= 0)
    sizes = np.bincount(groups[known], weights[known], count)
    totals = np.bincount(groups[known], (weights * values)[known], count)
    return totals / np.where(sizes, sizes, np.nan)


class _OfAttendance(Statistic):
    """Of the waves in which units are eligible."""

    def __init__(self, model: PanelModel) -> None:
        self._model = model
        self._attendance = attendance = model.attendance()
        # A selection model's grid has just those waves.
        is_whole = attendance.source.size == model.grid.n_rows
        self._rows = np.arange(model.grid.n_rows) if is_whole else attendance.source

    def _responses(self, sample: Sample) -> tuple[Floats, Floats]:
        """The outcome and the response, by entry."""
        sample = self._model.responses_in(sample)
        assert sample.response is not None
        return sample.score[self._rows], sample.response[self._rows]

    def _means(self, values: Floats, groups: Ints) -> Floats:
        return _means(values, groups, len(self.index), self._weights_of(self._rows))


class ResponseRates(_OfAttendance):
    title = "Share of the eligible units that respond"
    axis_labels = ("Wave", "Response rate")

    def __init__(self, model: PanelModel, among: Bools) -> None:
        super().__init__(model)
        self.index = self._attendance.times

    def __call__(self, sample: Sample) -> Floats:
        _, response = self._responses(sample)
        return self._means(response, self._attendance.wave)


class MeansByPattern(_OfAttendance):
    """Under selection, units that miss waves differ in the outcomes that they do show."""

    title = "Mean of the outcomes seen, by response pattern"
    axis_labels = ("Pattern (X responded, . missed, - not eligible)", "Mean outcome")
    sequential = False

    def __init__(self, model: PanelModel, among: Bools, most: int = 8) -> None:
        require_count("most", most)
        super().__init__(model)
        of_unit, patterns = unit_patterns(self._attendance, self._attendance.response)
        ranked = [patterns[at] for at in np.argsort(-np.bincount(of_unit), kind="stable")]
        ranked = [pattern for pattern in ranked if "X" in pattern]
        names = ranked[:most] + ["other"] * (len(ranked) > most)
        self._positions = {pattern: at for at, pattern in enumerate(names)}
        self.index = pd.Index(names, name="pattern")
        if model.categories:
            self.remarks = ["The outcome counts as its category's position, from 0."]

    def __call__(self, sample: Sample) -> Floats:
        score, response = self._responses(sample)
        of_unit, patterns = unit_patterns(self._attendance, response)
        if sample.response is None:
            # In a system, a response is unknown just where the unit has ended.
            patterns = [pattern.replace("?", "-") for pattern in patterns]
        other = self._positions.get("other", -1)
        groups = np.array([-1 if "?" in p else self._positions.get(p, other) for p in patterns])
        return self._means(score, groups[of_unit][self._attendance.unit])


class Participation(Statistic):
    title = "Participation, given that in the two waves before"
    axis_labels = ("Two waves before, then one (X in, . out)", "Share that participates")
    sequential = False

    def __init__(self, model: PanelModel, among: Bools) -> None:
        self._model = model
        response = model.responses_in(model.observed).response
        if response is None or not np.any(response == 0):
            raise BayespanelError("This check needs a model in which some outcomes are hidden.")
        self._earlier = np.array([model.grid.earlier_rows(2), model.grid.earlier_rows(1)])
        self.index = pd.Index(["..", ".X", "X.", "XX"], name="past")

    def __call__(self, sample: Sample) -> Floats:
        sample = self._model.responses_in(sample)
        assert sample.response is not None
        past = np.where(self._earlier < 0, np.nan, sample.response[self._earlier])
        return _means(
            sample.response, np.nan_to_num([2, 1] @ past, nan=-1).astype(np.int64), 4, self._weights
        )

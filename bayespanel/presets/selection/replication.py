"""A selection model's simulations, as samples of a survey and as its user's data."""

import numpy as np
import pandas as pd

from bayespanel._types import Floats
from bayespanel.data.sample import Sample
from bayespanel.latents.errors import CellErrors
from bayespanel.model.simulate import Simulator
from bayespanel.parameters.space import Values
from bayespanel.presets.selection.design import OUTCOME, RESPONSE, SurveyDesign


def observed_sample(design: SurveyDesign) -> Sample:
    """With just the outcomes that the model explains, or takes as given for a lag."""
    score = design.survey_outcome.score
    if not design.survey.is_dynamic:
        is_explained = np.isin(np.arange(score.size), design.rows.index[design.outcome.seen])
        score = np.where(is_explained, score, np.nan)
    return Sample(score, design.survey.attendance.response)


class Replicator:
    """Regenerates every eligible wave.

    An outcome stays unknown where its regressors or limits are, and where the data have a response
    without it. After a dropout in the data, a unit goes on while its response's regressors do.
    """

    def __init__(self, fitted: SurveyDesign, errors: CellErrors) -> None:
        self._fitted = fitted
        self._observed = observed_sample(fitted)
        self._attendance = fitted.survey.attendance
        design = fitted.in_every_wave()
        self._simulator = Simulator(design, errors)

        after = ~fitted.responses.at_risk
        self._is_beyond_reach = after & ~design.response.applies
        can_draw = design.outcome.applies & design.outcome.has_limits
        self._lacks_x = bool(np.any(~self._attendance.responded & ~can_draw))
        self._lacks_z = bool(self._is_beyond_reach.any())
        self._lacks_z |= design.absorbing and design.response_reads_outcome and self._lacks_x
        # A seen outcome that the model does not explain cannot go with a new response.
        self._is_void = fitted.responses.explained & np.isnan(self._observed.score)
        self._is_void &= self._attendance.responded

    def __call__(self, values: Values, rng: np.random.Generator) -> Sample:
        """`values` are the engine's."""
        scores = self._simulator.unhidden(values, rng)
        response = np.where(self._is_beyond_reach, np.nan, scores[:, RESPONSE])
        if self._fitted.absorbing:
            response = self._until_dropout(response)
        withheld = self._attendance.responded & np.isnan(self._fitted.survey_outcome.score)
        is_seen = (response == 1) & ~withheld & ~self._is_void
        return Sample(np.where(is_seen, scores[:, OUTCOME], np.nan), response)

    def comparable(self, drawn: Sample) -> tuple[Sample, Sample | None]:
        """A replication and the data, each cut down as the other's missing regressors would."""
        observed = self._observed
        unused = self._attendance.responded & np.isnan(observed.score)
        drawn = Sample(np.where(unused, np.nan, drawn.score), drawn.response)
        if not (self._lacks_x or self._lacks_z):
            return drawn, None
        return self._within(drawn, observed), self._within(observed, drawn)

    def _until_dropout(self, response: Floats) -> Floats:
        """A unit's first response that is 0, or unknown, holds from then on."""
        after = self._attendance.after_first
        is_first = (response != 1) & ~after(response != 1)
        has_left = after(is_first & (response == 0))
        return np.where(after(is_first), np.where(has_left, 0.0, np.nan), response)

    def _within(self, sample: Sample, other: Sample) -> Sample:
        assert sample.response is not None
        assert other.response is not None
        after = self._attendance.after_first
        hidden = after(other.response == 0) & ~after(sample.response == 0) & self._lacks_z
        response: Floats = np.where(hidden, np.nan, sample.response)
        hidden |= (other.response != 1) & self._lacks_x
        return Sample(np.where(hidden, np.nan, sample.score), response)


def as_frame(design: SurveyDesign, drawn: Sample) -> pd.DataFrame:
    """The user's data frame with the new values, and with a row for each absent wave."""
    survey = design.survey
    completion = survey.completion
    rule = design.survey_outcome.rule
    panel = survey.panel
    indicator = str(survey.indicator)
    new = survey.grid.sorted_data[list(completion.filled)].assign(
        **{rule.name: rule.decode(drawn.score), indicator: drawn.response}
    )
    new[indicator] = new[indicator].astype("Int64")
    entry = completion.entry
    data = panel.data.copy()
    for name, column in new.items():
        values = panel.in_given_order(column.array.take(entry, allow_fill=True))
        if name in completion.filled:
            values = values.where(panel.in_given_order(entry >= 0).array, data[name].array)
        data[name] = values.array
    if np.all(completion.source >= 0):
        return data
    keys = [panel.unit, panel.time]
    added = survey.grid.sorted_data[keys].join(new)[completion.source < 0]
    data = data.reset_index([key for key in keys if key not in data])
    return pd.concat([data, added]).sort_values(keys, kind="stable").reset_index(drop=True)

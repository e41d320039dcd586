"""Drawing responses and outcomes from a selection model."""

import numpy as np
import pandas as pd

from bayespanel._types import Floats
from bayespanel.data.sample import Sample
from bayespanel.parameters.space import Values
from bayespanel.presets.selection.design import SelectionDesign
from bayespanel.presets.selection.structure import Structure


class Simulator:
    """Regenerates every eligible wave in turn, feeding the past into the later ones.

    An outcome stays unknown where its regressors or limits are, and where the data have a response
    without it. After a dropout in the data, a unit goes on while its response's regressors do.
    """

    def __init__(self, design: SelectionDesign, structure: Structure) -> None:
        self._design = design
        self._structure = structure
        attendance = design.attendance
        self._drawn = ~design.response.at_risk
        self._drawn[design.response.entries] = True
        self._withheld = attendance.responded & np.isnan(design.data.score)
        self._kept = ~self._drawn
        self._kept[design.outcome.entries] = False

        x = design.outcome.index
        z = design.response.index
        known = x.known & ~np.isnan(design.data.rule.limits).any(axis=-1)
        self._lacks_x = bool(np.any(~attendance.responded & ~known))
        self._lacks_z = bool(np.any(~design.response.at_risk & ~z.known))
        self._lacks_z |= (
            design.response.absorbing and design.response_reads_outcome and self._lacks_x
        )
        in_turn = x.dynamic or z.dynamic or design.response.absorbing
        self._steps = attendance.by_rank if in_turn else [np.arange(attendance.rank.size)]

    def __call__(self, values: Values, rng: np.random.Generator) -> Sample:
        design = self._design
        attendance = self._design.attendance
        errors = self._structure.errors(values)
        outcome = design.outcome
        z, w = rng.standard_normal((2, attendance.unit[-1] + 1))[:, attendance.unit]
        eps, own = rng.standard_normal((2, attendance.unit.size))
        outcome_error = errors.sigma_alpha * z + errors.sigma_eps * eps
        response_error = errors.shared * z + errors.own * w
        response_error += errors.rho * eps + np.sqrt(1 - errors.rho**2) * own

        response = attendance.response
        score = design.data.score.copy()
        for entries in self._steps:
            mean = outcome.index.at(entries, response, score) @ outcome.index.slopes(values)
            matrix = design.response.index.at(entries, response, score)
            utility = self._structure.response_index(values, matrix, mean) + response_error[entries]
            answer = np.where(np.isnan(utility), np.nan, utility > 0)
            answer = np.where(self._drawn[entries], answer, response[entries])
            if design.response.absorbing:
                before = np.where(attendance.first[entries], 1.0, response[entries - 1])
                answer = np.where(before == 1, answer, before)
            rule = design.data.rule.at(entries)
            fresh = rule.scored(mean + outcome_error[entries], rule.cuts(values))
            fresh = np.where(
                self._kept[entries] & attendance.responded[entries], score[entries], fresh
            )
            response[entries] = answer
            score[entries] = np.where((answer == 1) & ~self._withheld[entries], fresh, np.nan)
        return Sample(score, response)

    def comparable(self, drawn: Sample) -> tuple[Sample, Sample | None]:
        """A replication and the data, each cut down as the other's missing regressors would."""
        observed = self._design.observed
        unused = self._design.attendance.responded & np.isnan(observed.score)
        drawn = Sample(np.where(unused, np.nan, drawn.score), drawn.response)
        if not (self._lacks_x or self._lacks_z):
            return drawn, None
        return self._within(drawn, observed), self._within(observed, drawn)

    def _within(self, sample: Sample, other: Sample) -> Sample:
        assert sample.response is not None
        assert other.response is not None
        after = self._design.attendance.after_first
        hidden = after(other.response == 0) & ~after(sample.response == 0) & self._lacks_z
        response: Floats = np.where(hidden, np.nan, sample.response)
        hidden |= (other.response != 1) & self._lacks_x
        return Sample(np.where(hidden, np.nan, sample.score), response)

    def as_frame(self, drawn: Sample) -> pd.DataFrame:
        """The user's data frame with the new values, and with a row for each absent wave."""
        survey = self._design.survey
        rule = self._design.outcome.rule
        panel = survey.panel
        source = self._design.attendance.source
        new = survey.grid.sorted_data[list(survey.filled)].assign(
            **{rule.name: rule.decode(drawn.score), str(survey.indicator): drawn.response}
        )
        new[str(survey.indicator)] = new[str(survey.indicator)].astype("Int64")
        entry = np.full(panel.n_rows, -1)
        entry[source[source >= 0]] = np.flatnonzero(source >= 0)
        data = panel.data.copy()
        for name, column in new.items():
            values = panel.in_given_order(column.array.take(entry, allow_fill=True))
            if name in survey.filled:
                values = values.where(panel.in_given_order(entry >= 0).array, data[name].array)
            data[name] = values.array
        if np.all(source >= 0):
            return data
        keys = [panel.unit, panel.time]
        added = survey.grid.sorted_data[keys].join(new)[source < 0]
        data = data.reset_index([key for key in keys if key not in data])
        return pd.concat([data, added]).sort_values(keys, kind="stable").reset_index(drop=True)

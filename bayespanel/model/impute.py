"""Draws of the outcomes that the data lack, given the data."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayespanel._types import Bools, Floats
from bayespanel.exceptions import BayespanelError, listing, warn
from bayespanel.model.design.design import Design
from bayespanel.model.given_data import GivenData
from bayespanel.model.parts import Parts


class Imputer:
    """Of one outcome of a `design`, in the rows of its panel that are `unseen`."""

    def __init__(self, fitted: Parts, design: Design, name: str, unseen: Bools) -> None:
        self._design = design
        self._outcome = outcome = design.variable(name)
        self._unseen = np.flatnonzero(unseen)
        if not self._unseen.size:
            raise BayespanelError(f"{name} is seen in every wave, so there is nothing to draw.")
        index = design.rows.index
        wanted = [
            each.applies & np.isnan(each.score[index]) & design.bridged_rows(each)[index]
            for each in design.outcomes
        ]
        self._column = design.outcomes.index(outcome)
        wanted[self._column] |= outcome.applies & unseen[index] & outcome.has_limits
        self._draw = GivenData(fitted, design, np.column_stack(wanted))

        assert outcome.observation
        if lacking := self._unseen.size - int(np.sum(wanted[self._column] & unseen[index])):
            limits = " or limits" if outcome.observation.limit_columns else ""
            warn(
                f"The outcome's regressors{limits} are unknown in {lacking:,} of the "
                f"{self._unseen.size:,} unseen waves, whose draws are therefore missing. Fill "
                "those in to get them."
            )

    def __call__(self, vectors: Floats, rng: np.random.Generator) -> pd.DataFrame:
        """A row for each wave that lacks the outcome, and a column for each parameter vector."""
        assert self._outcome.observation
        observation = self._outcome.observation.at(self._unseen)
        columns = [
            observation.decode(self._draw(vector, rng)[self._unseen, self._column])
            for vector in vectors
        ]
        table = pd.concat(columns, axis=1, keys=range(len(vectors)), names=["draw"])
        panel = self._design.panel
        keys = panel.sorted_data[[panel.unit, panel.time]].iloc[self._unseen]
        return table.set_axis(pd.MultiIndex.from_frame(keys))


def only_outcome_with_gaps(unseen: Mapping[str, Bools]) -> str:
    names = [name for name, rows in unseen.items() if rows.any()]
    if len(names) > 1:
        raise BayespanelError(f"{listing(names)} have unseen values. Choose one with outcome=.")
    if not names:
        raise BayespanelError(
            "The model's rows have every outcome, so there is nothing to draw. Unseen outcomes "
            'need a bp.SelectionModel, an equation with seen_if=, or gaps="integrate".'
        )
    return names[0]

"""Drawing a known unit's later outcomes, given all that has been seen of it."""

from collections.abc import Sequence

import numpy as np

from bayespanel._types import Bools, Floats
from bayespanel.exceptions import BayespanelError, listing
from bayespanel.formula.absorbing import rows_after
from bayespanel.model.design.design import Design
from bayespanel.model.design.row_choice import up_to_last
from bayespanel.model.design.variable import Variable
from bayespanel.model.given_data import GivenData
from bayespanel.model.parts import Parts
from bayespanel.model.prediction import require_estimable


class Forecaster:
    """`design` is the fitted one on its units' history and their `pending` rows.

    It forecasts all outcomes, for as long as a unit lasts; or those with these `names`, as if no
    unit ended.
    """

    def __init__(
        self, fitted: Parts, design: Design, pending: Bools, names: Sequence[str] | None = None
    ) -> None:
        self._design = design
        self._pending = pending
        self._units_end = names is None
        self._outcomes = [each for each in design.outcomes if names is None or each.name in names]
        self._require_regressors()
        index = design.rows.index
        wanted = []
        for outcome in design.outcomes:
            rows = pending | design.bridged_rows(outcome)
            if outcome.absorption and self._units_end:
                rows |= self._waves_at_risk(outcome)
            wanted.append(outcome.applies & rows[index] & (outcome in self._outcomes))
        self._draw = GivenData(fitted, design, np.column_stack(wanted))
        # Crossed groups, in which units do move, have been refused by now.
        self._require_same_groups(list(fitted.design.cells.groupings))

    def __call__(self, vector: Floats, rng: np.random.Generator) -> dict[str, Floats]:
        design = self._design
        scores = self._draw(vector, rng)
        if self._units_end:
            scores = design.visibility.while_present(scores)
        pending = np.flatnonzero(self._pending)

        quantities: dict[str, Floats] = {}
        for outcome in self._outcomes:
            assert outcome.observation
            score = scores[:, design.outcomes.index(outcome)]
            if outcome.absorption:
                score = self._having_ended(score, outcome.absorption.code)
            indicators = outcome.observation.at(pending).indicators(score[pending])
            for name, indicator in indicators.items():
                quantities[name] = np.where(np.isnan(score[pending]), np.nan, indicator)
        return quantities

    def _waves_at_risk(self, outcome: Variable) -> Bools:
        """The rows since its last known value. To skip one would leave its risk out."""
        assert outcome.absorption
        design = self._design
        panel = design.panel
        is_known = ~np.isnan(outcome.score) & ~self._pending
        rows = ~up_to_last(design.data, is_known) & up_to_last(design.data, self._pending)
        rows &= ~design.visibility.after_end(
            np.where(self._pending[:, None], np.nan, design.scores)
        )
        is_drawn = np.zeros_like(rows)
        is_drawn[design.rows.index] = outcome.applies
        # A wave that hides the event, as death does another, has no risk of it.
        is_lost = (
            ~is_drawn & ~design.visibility.closed(design.scores)[:, design.outcomes.index(outcome)]
        )
        if panel.spacing != "continuous":
            is_first = np.diff(panel.unit_code, prepend=-1) > 0
            is_lost |= (design.data.earlier(1) < 0) & ~is_first
        if (lost := np.flatnonzero(rows & is_lost)).size:
            raise BayespanelError(
                f"The risk of {outcome.name} adds up over the waves, and one at or just before "
                f"{panel.name_rows(lost)} is absent or lacks a regressor. Give every wave since "
                "the unit's last, with all its regressors."
            )
        return rows

    def _having_ended(self, score: Floats, code: int) -> Floats:
        """The absorbing code in all rows from its first on. A unit that ends otherwise has 0."""
        after = rows_after(self._design.panel, score, code)
        return np.where(after, code, np.nan_to_num(score))

    def _require_same_groups(self, columns: list[str]) -> None:
        panel = self._design.panel
        for column in (each for each in columns if each in panel.data):
            counts = panel.sorted_column(column).groupby(panel.unit_code).nunique()
            if len(moved := panel.units[counts.index[counts > 1]]):
                raise BayespanelError(
                    f"The units {listing(moved)} have another {column!r} in the new rows, and a "
                    "forecast is for a unit that stays in its group. Give the fitted group, or use "
                    "bp.predict for a unit of a new one."
                )

    def _require_regressors(self) -> None:
        design = self._design
        needed: list[Variable] = self._outcomes + [
            each for each in design.variables if not each.observation
        ]
        lost = self._pending.copy()
        is_complete = np.all([variable.applies for variable in needed], axis=0)
        lost[design.rows.index[is_complete]] = False
        for outcome in design.outcomes:
            if outcome.absorption:
                lost &= ~outcome.absorption.after
        if lost.any():
            raise BayespanelError(
                f"{design.panel.name_rows(np.flatnonzero(lost))} cannot be forecast: a regressor "
                "or a lag is unknown. Give every wave since the unit's last, with all its "
                "regressors."
            )
        for main in (variable.main for variable in needed):
            rows = design.rows.index[main.positions]
            refused = main.inestimable_rows(main.terms.values, design.rows) & self._pending[rows]
            require_estimable(design.panel, rows[refused])

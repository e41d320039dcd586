"""Drawing a known unit's later outcomes, given all that has been seen of it."""

from collections.abc import Sequence

import numpy as np

from bayespanel._types import Bools, Floats
from bayespanel.exceptions import BayespanelError
from bayespanel.formula.absorbing import rows_after
from bayespanel.model.design.design import Design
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
        wanted = [
            each.applies & (pending | design.bridged_rows(each))[index] & (each in self._outcomes)
            for each in design.outcomes
        ]
        self._draw = GivenData(fitted, design, np.column_stack(wanted))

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

    def _having_ended(self, score: Floats, code: int) -> Floats:
        """The absorbing code in all rows from its first on. A unit that ends otherwise has 0."""
        after = rows_after(self._design.panel, score, code)
        return np.where(after, code, np.nan_to_num(score))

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

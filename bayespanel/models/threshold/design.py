"""From a specification and a panel to equations on rows."""

import numpy as np
import pandas as pd

from bayespanel._types import Bools, Ints
from bayespanel.components.families import Family
from bayespanel.components.initial import Heckman, Initial, Wooldridge
from bayespanel.data.absorbing import Absorption, at_risk
from bayespanel.data.formula import Terms, split_formula
from bayespanel.data.matrix import Variables
from bayespanel.data.outcome import Outcome, read_outcome
from bayespanel.data.panel import Panel
from bayespanel.data.repeats import kinds
from bayespanel.data.rows import RowChoice
from bayespanel.exceptions import BayespanelError, listing, warn
from bayespanel.models.threshold import unit_columns
from bayespanel.models.threshold.equation import Equation
from bayespanel.models.threshold.sample import choose_sample, outcome_lags


class Design:
    """The outcome, the rows that are explained, and the main equation followed by any initial."""

    def __init__(
        self,
        formula: str,
        panel: Panel,
        family: Family,
        initial: Initial,
        mundlak: str | bool,
        absorbing: object,
    ) -> None:
        left, right = split_formula(formula)
        self.panel, self.family, self.regressors = panel, family, right
        outcome, choice = read_outcome(left, panel, binary=not family.ordered), RowChoice(panel)
        self.absorption: Absorption | None = None
        if absorbing is not None:
            outcome, self.absorption = at_risk(panel, outcome, absorbing)
            choice.drop(self.absorption.after, "after absorption")
        self.outcome = outcome
        self.variables = variables = Variables(panel, {outcome.name: self._as_regressor(outcome)})

        main = variables.terms(right, force_intercept=family.ordered)
        self.lags = outcome_lags(main, outcome)
        # A treated initial condition implies a lag, even one that is given as a column.
        self.dynamic = bool(self.lags) or initial is not None
        initial_text: object = False
        if isinstance(initial, Heckman | Wooldridge):
            initial_text = initial.formula if isinstance(initial, Heckman) else initial.variables
        initial_terms = self._other_terms(initial_text, main)
        mean_terms = self._other_terms(mundlak, main)
        self.columns = {panel.unit, panel.time, *(outcome.inputs or [outcome.name])} | {
            source.column
            for terms in (main, initial_terms, mean_terms)
            for source in terms.sources.values()
        }

        self.sample = choose_sample(
            choice, variables, outcome, main, initial, initial_terms, mean_terms
        )
        self.rows = rows = self.sample.rows
        self.codes = outcome.codes[rows.index]
        self._require_variation()
        self._warn_of_lost_absorptions()

        means = unit_columns.mundlak_means(mean_terms, mundlak is True, variables, rows)
        summaries: unit_columns.UnitColumns = {}
        if isinstance(initial, Wooldridge):
            summaries = unit_columns.initial_outcomes(
                outcome, family.ordered, max(self.lags, default=1), variables, self.sample.anchors
            ) | unit_columns.regressor_summaries(
                initial_terms, initial.variables is None, initial.method, variables, self.sample
            )
        shared = variables, rows, outcome, family
        self.equations = [Equation(main, summaries | means, *shared, initial=False)]
        if isinstance(initial, Heckman):
            self.equations.append(Equation(initial_terms, means, *shared, initial=True))
        # Puts the equations' rows, laid end to end, back in order of unit and time.
        self.interleave = np.argsort(np.concatenate([e.positions for e in self.equations]))

    @property
    def involved(self) -> Bools:
        """The panel rows whose outcome is explained or conditioned on."""
        involved = np.zeros(self.panel.n_rows, dtype=bool)
        involved[self.rows.index] = True
        involved[self.sample.anchors[self.sample.anchors >= 0]] = True
        for depth in self.lags:
            involved[self.variables.earlier(depth)[self.rows.index[~self.rows.initial]]] = True
        return involved

    def row_kinds(self) -> Ints:
        """Equal for rows with the same equation, outcome and regressors."""
        found = [kinds([e.codes, *e.matrix.T], e.codes.size) for e in self.equations]
        return kinds([np.concatenate(found)[self.interleave], self.rows.initial], len(self.rows))

    def _as_regressor(self, outcome: Outcome) -> pd.Series:
        if self.family.ordered:
            column = pd.Categorical.from_codes(outcome.codes, outcome.levels, ordered=True)
            # No row at risk follows the absorbing level, so it needs no dummy.
            ended = [outcome.levels[self.absorption.code]] if self.absorption else []
            return pd.Series(column.remove_categories(ended))
        return pd.Series(outcome.codes, dtype="Int64").mask(outcome.codes < 0)

    def _other_terms(self, text: object, main: Terms) -> Terms:
        """Terms from text; the main equation's current ones for None or True; none for False."""
        if text is None or text is True:
            return main.without_lags()
        terms = self.variables.terms(str(text or "1"), force_intercept=self.family.ordered)
        if outcome_lags(terms, self.outcome):
            raise BayespanelError(
                f"The lagged outcome belongs in the main formula only: remove it from {text!r}."
            )
        return terms

    def _require_variation(self) -> None:
        seen = np.unique(self.codes[~self.rows.initial])
        if seen.size < 2:
            raise BayespanelError(
                f"The outcome {self.outcome.name!r} is always {self.outcome.levels[seen[0]]!r} in "
                "the rows of the main equation, so there is nothing to explain. Check its coding "
                f"and the rows left out ({listing(self.sample.left_out) or 'none'})."
            )

    def _warn_of_lost_absorptions(self) -> None:
        if not self.absorption:
            return
        lost = self.outcome.codes == self.absorption.code
        lost &= np.isin(self.panel._unit_code, self.panel._unit_code[self.rows.index])
        lost[self.rows.index] = False
        if lost.any():
            warn(
                f"{lost.sum():,} rows in which a unit is absorbed are left out, such as "
                f"{self.panel._name_rows(np.flatnonzero(lost))}, so the risk is understated. Fill "
                "in their regressors, or use lag(x) for those that are not measured then."
            )

    def unseen_levels(self) -> list[str]:
        """A sentence for each equation of an ordered model that lacks some category."""
        sentences = []
        for equation in self.equations if self.family.ordered else []:
            unseen = np.setdiff1d(np.arange(equation.n_levels), equation.codes)
            if unseen.size:
                levels = listing(repr(self.outcome.levels[code]) for code in unseen)
                sentences.append(
                    f"Level {levels} of {self.outcome.name!r} never occurs in the {equation.title}."
                )
        return sentences

    def describe(self) -> list[str]:
        outcome, rows, sample = self.outcome, self.rows, self.sample
        coding = f"the event is {outcome.levels[1]!r}"
        if self.family.ordered:
            coding = " < ".join(map(str, outcome.levels))
        if self.absorption:
            count = np.sum(self.codes == self.absorption.code)
            coding += f"; {outcome.levels[self.absorption.code]!r} absorbs {count:,} units"
        sizes = np.diff(rows.starts)
        waves = f"{sizes.min()}" + f" to {sizes.max()}" * bool(sizes.max() > sizes.min())
        lines = [
            f"Outcome: {outcome.name}; {coding}",
            f"Rows: {len(rows):,} of {self.panel.n_rows:,}, in {len(rows.units):,} of "
            f"{self.panel.n_units:,} units, with {waves} each",
        ]
        if rows.initial.any():
            restarted = f", {sample.n_restarted:,} of them after a gap" * bool(sample.n_restarted)
            lines.append(f"  {rows.initial.sum():,} in the initial equation{restarted}")
        lines += [f"  {count:,} left out: {reason}" for reason, count in sample.left_out.items()]
        dropped = [f"{label} ({why})" for e in self.equations for label, why in e.dropped.items()]
        return lines + [f"Dropped: {', '.join(dropped)}"] * bool(dropped)

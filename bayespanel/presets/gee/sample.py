"""The rows and columns that estimating equations can use, and why the others are left out."""

import numpy as np
import pandas as pd

from bayespanel._types import Bools, Floats
from bayespanel.classical.pooled import PooledModel
from bayespanel.classical.separation import find_separation
from bayespanel.data.panel import Panel
from bayespanel.data.rows import RowChoice, Rows
from bayespanel.exceptions import BayespanelError, listing
from bayespanel.families.base import Family
from bayespanel.formula.collinearity import Dependence, redundant_columns
from bayespanel.formula.matrix import TermMatrix
from bayespanel.formula.outcome import Outcome, coded, evaluate_outcome
from bayespanel.formula.parsing import split_formula
from bayespanel.formula.terms import Terms
from bayespanel.formula.variables import Variables, drop_unknown


class BinarySample:
    """A binary `outcome` and a `matrix` of full rank, on `rows` that nothing predicts perfectly.

    Only the columns that are `reported` have a finite coefficient in the whole sample.
    """

    def __init__(self, formula: str, panel: Panel, family: Family) -> None:
        left, right = split_formula(formula)
        outcome = _binary_outcome(left, panel)
        choice = RowChoice(panel)
        as_regressor = pd.Series(outcome.codes, dtype="Int64").mask(outcome.codes < 0)
        variables = Variables(
            panel, {outcome.name: as_regressor}, codings={outcome.name: outcome.levels}
        )
        terms = variables.terms(right)
        self.has_lagged_outcome = _reads_outcome(terms, outcome)
        used = {source.column for source in terms.sources.values()}
        self.columns = {panel.unit, panel.time, *(outcome.inputs or [outcome.name]), *used}
        self.left_out = choice.left_out
        self.notes = list[str]()

        _drop_unknown(choice, variables, outcome, terms)
        codes = outcome.codes[choice.kept]
        if np.ptp(codes) == 0:
            raise BayespanelError(
                f"The outcome {outcome.name!r} is always {outcome.levels[codes[0]]!r} in the rows "
                "that can be used. Check its coding, and the regressors' missing values."
            )
        evaluated = TermMatrix(terms, variables, np.flatnonzero(choice.kept))
        self.terms = evaluated
        self.coding = outcome
        free = np.flatnonzero(~evaluated.is_offset).tolist()
        self.matrix = evaluated.values[:, free]
        self.names = [evaluated.names[at] for at in free]
        self.offset: Floats = evaluated.values[:, evaluated.is_offset].sum(axis=1)
        redundant = redundant_columns(self.matrix, self.names)
        dropped = [free[at] for at in redundant]
        kept = [at for at in free if at not in dropped]
        self.dependence = Dependence(evaluated.values, kept, dropped)
        if redundant:
            reasons = "; ".join(f"{self.names[at]} is {why}" for at, why in redundant.items())
            self.notes.append(f"Columns were dropped: {reasons}.")
        self.reported: Bools = np.ones(len(self.names), dtype=bool)
        self._drop_columns(list(redundant))
        if not self.names:
            raise BayespanelError(f"{formula!r} has no parameters. Write 'y ~ 1' for an intercept.")

        pooled = PooledModel(self.matrix, codes, 2, family, offset=self.offset)
        fit = pooled.fit()
        # The pooled estimates, from which every search starts.
        self.start: Floats = fit.coefficients
        if fit.infinite.any():
            self._drop_decided(choice, codes, np.abs(pooled.residuals(fit.coefficients)) < 1e-5)
            codes = outcome.codes[choice.kept]
            pooled = PooledModel(self.matrix, codes, 2, family, offset=self.offset)
            self.start = pooled.fit().coefficients
        self.rows = Rows(panel, choice.kept)
        self.outcome: Floats = outcome.codes[choice.kept].astype(float)

    def _drop_columns(self, positions: list[int]) -> None:
        self.names = [name for at, name in enumerate(self.names) if at not in positions]
        self.matrix = np.delete(self.matrix, positions, axis=1)
        self.reported = np.delete(self.reported, positions)

    def _drop_decided(self, choice: RowChoice, codes: np.ndarray, suspects: Bools) -> None:
        """As their coefficients go to infinity, such rows vanish from the equations for beta."""
        separation = find_separation(self.matrix * (2 * codes - 1)[:, None], suspects)
        if separation is None:
            return
        decided = np.zeros_like(choice.kept)
        decided[choice.kept] = separation.decided
        labels = listing(
            (f"beta[{name}]" for name in np.array(self.names)[separation.infinite]), 20
        )
        cause = (
            f"The outcome is predicted perfectly in {decided.sum():,} of {codes.size:,} rows, so "
            f"there is no finite estimate of {labels}."
        )
        if separation.infinite.all():
            raise BayespanelError(f"{cause} Remove the perfect predictor, or merge its categories.")
        self.notes.append(f"{cause} Those rows and coefficients are left out.")
        choice.drop(decided, "perfectly predicted")
        self.matrix = self.matrix[~separation.decided]
        self.reported = ~separation.infinite
        self.offset = self.offset[~separation.decided]
        self._drop_columns(separation.held.tolist())


def _binary_outcome(expression: str, panel: Panel) -> Outcome:
    name, values, inputs = evaluate_outcome(expression, panel)
    # The general message would suggest an ordered family, which there is none of here.
    if values.nunique() > 2:
        raise BayespanelError(
            f"The outcome {name!r} has {values.nunique():,} values, but gee() needs two. Recode "
            'it, or use ThresholdModel with family="ordered_probit" or "ordered_logit".'
        )
    return coded(name, values, inputs, binary=True)


def _reads_outcome(terms: Terms, outcome: Outcome) -> bool:
    """Whether the regressors hold the outcome's past. They must not hold its present."""
    own = [s for s in terms.sources.values() if s.column in {outcome.name, *outcome.inputs}]
    for source in own:
        if source.depth < 1:
            raise BayespanelError(
                f"{source.column!r} gives the outcome, so it can be a regressor only with a lag: "
                f"write lag({source.column})."
            )
    return bool(own)


def _drop_unknown(choice: RowChoice, variables: Variables, outcome: Outcome, terms: Terms) -> None:
    choice.drop(outcome.codes < 0, "missing outcome")
    sources = list(terms.sources.values())
    drop_unknown(choice, variables, [outcome.name], outcome.codes >= 0, sources)
    if not choice.kept.any():
        reasons = "; ".join(f"{count:,} {reason}" for reason, count in choice.left_out.items())
        raise BayespanelError(
            f"No row can be used (left out: {reasons}). Remove the regressors that are missing. "
            'Lags need consecutive waves: for uneven ones, make the Panel with spacing="waves".'
        )

"""Heiss's (2006) description of persistence: a logit of the latest outcome on all earlier ones."""

import numpy as np
import pandas as pd

from bayespanel._types import Bools, Floats
from bayespanel.classical.pooled import PooledModel
from bayespanel.data.sample import Sample
from bayespanel.exceptions import BayespanelError, require_count
from bayespanel.families.registry import read_family
from bayespanel.formula.collinearity import redundant_columns
from bayespanel.formula.matrix import TermMatrix
from bayespanel.formula.terms import INTERCEPT
from bayespanel.formula.variables import Variables
from bayespanel.inference.results.hypotheses import Test, chi_square_test, wald_statistic
from bayespanel.model.base import PanelModel
from bayespanel.postfit.checks.statistics import Statistic, require_categories, require_pairs

_WALD = "Wald: equal earlier lags"
_USUAL_LAGS = 5


class LagRegression(Statistic):
    """One row for each unit: its last that has all the lags, which enter as codes.

    A unit effect alone gives all lags one coefficient, and a first lag beside it changes only the
    first. So the test that lags 2 and beyond are equal rejects both.
    """

    title = "Logit of the latest outcome on its lags"
    axis_labels = ("Lag of the outcome", "Coefficient")
    n_plotted: int

    def __init__(
        self,
        model: PanelModel,
        among: Bools,
        lags: int | None = None,
        covariates: str | None = None,
    ) -> None:
        panel = model.grid
        variables = Variables(model.grid)
        categories = require_categories(model)
        name = categories.name
        if not categories.is_ordered:
            raise BayespanelError(
                'This check needs categories with an order. Use "correlation_by_lag" or '
                '"pattern_frequencies".'
            )
        terms = model.covariates(covariates)
        if any(source.column == name for source in terms.sources.values()):
            raise BayespanelError("The outcome's lags are set by lags=, not in covariates=.")
        if lags is not None:
            require_count("lags", lags)

        among = among & ~np.isnan(model.observed.score)
        usable = among & variables.all_known(terms)
        self._earlier = []
        for depth in range(1, (lags or _USUAL_LAGS) + 1):
            earlier = variables.earlier(depth)
            deeper = usable & (earlier >= 0) & among[earlier]
            # By default, stop before a lag that few units have.
            kept = np.unique(panel.unit_code[deeper]).size
            if lags is None and depth > 1 and kept < model.n_units / 5:
                break
            usable = deeper
            self._earlier.append(earlier)
        rows = np.flatnonzero(usable)
        require_pairs(rows.size)
        self._rows = rows[np.append(np.diff(panel.unit_code[rows]) > 0, True)]

        matrix = TermMatrix(terms, variables, self._rows)
        redundant = redundant_columns(matrix.values, matrix.names)
        kept_columns = [
            k for k, n in enumerate(matrix.names) if n != INTERCEPT and k not in redundant
        ]
        self._covariates = matrix.values[:, kept_columns]
        names = [f"lag {depth}" for depth in range(1, len(self._earlier) + 1)]
        self.n_plotted = len(names)
        self._tested = len(names) > 2
        names += [matrix.names[k] for k in kept_columns] + ([_WALD] if self._tested else [])
        self.index = pd.Index(names, name="term")
        self.remarks = [f"{self._rows.size:,} units have all {self.n_plotted} lags."]
        if redundant:
            dropped = ", ".join(matrix.names[k] for k in redundant)
            self.remarks.append(f"Constant or collinear in their rows, and dropped: {dropped}.")

    def __call__(self, sample: Sample) -> Floats:
        codes = sample.codes
        history = np.column_stack([codes[earlier[self._rows]] for earlier in self._earlier])
        known = (codes[self._rows] >= 0) & (history >= 0).all(axis=1)
        levels, outcome = np.unique(codes[self._rows][known], return_inverse=True)
        matrix = np.hstack([history, self._covariates])[known]
        values = np.full(len(self.index), np.nan)
        if levels.size < 2:
            return values
        names = [INTERCEPT, *map(str, range(matrix.shape[1]))]
        redundant = redundant_columns(np.column_stack([np.ones(len(matrix)), matrix]), names)
        used = np.array([k for k in range(matrix.shape[1]) if k + 1 not in redundant], dtype=int)
        weights = self._weights_of(self._rows[known])
        family = read_family("ordered_logit")
        fit = PooledModel(matrix[:, used], outcome, levels.size, family, weights).fit()
        values[used] = np.where(fit.infinite, np.nan, fit.coefficients)[: used.size]
        count = self.n_plotted
        if self._tested and np.isfinite(values[:count]).all():
            contrasts = np.diff(values[1:count]), np.diff(fit.basis[1:count], axis=0)
            values[-1] = wald_statistic(*contrasts)
        return values

    def test(self, observed: pd.Series) -> Test | None:
        # With weights the statistic is not chi-square, and only its replications judge it.
        if not self._tested or self._weights is not None:
            return None
        name = f"Wald test that lags 2 to {self.n_plotted} are equal"
        return chi_square_test(name, float(observed[_WALD]), self.n_plotted - 2)

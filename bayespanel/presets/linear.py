"""The linear panel model, by fixed and by random effects."""

import numpy as np
import pandas as pd

from bayespanel._types import Floats
from bayespanel.classical.linear import Components, LinearFit, LinearPanel
from bayespanel.console import printable
from bayespanel.data.panel import Panel, require_panel
from bayespanel.data.rows import RowChoice, Rows
from bayespanel.exceptions import BayespanelError, unknown_name, warn
from bayespanel.formula.collinearity import redundant_columns
from bayespanel.formula.matrix import TermMatrix
from bayespanel.formula.outcome import as_numbers, evaluate_outcome
from bayespanel.formula.parsing import split_formula
from bayespanel.formula.terms import INTERCEPT
from bayespanel.formula.variables import Variables, drop_unknown
from bayespanel.inference.protocol import FittedModel, Recipe
from bayespanel.inference.results.estimates import Estimates, Record
from bayespanel.inference.weighting import UnitValues, read_weighting


class LinearModel(FittedModel):
    """y_it = x_it' beta + alpha_i + eps_it, with no model of why waves are missing.

    Parameters
    ----------
    formula
        Such as "lnw ~ age + educ". It always has an intercept.
    panel
        The data.

    Examples
    --------
    >>> within = bp.LinearModel("lwage ~ union + married", panel).fit_fe()
    >>> round(float(within.params["beta[union]"]), 2)
    0.07
    """

    def __init__(self, formula: str, panel: Panel) -> None:
        require_panel(panel)
        self.formula = formula
        self.panel = panel
        self._variables = Variables(panel)
        left, right = split_formula(formula)
        name, values, inputs = evaluate_outcome(left, panel)
        self._outcome = as_numbers(name, values, panel)
        self._terms = self._variables.terms(right, force_intercept=True)
        used = {source.column for source in self._terms.sources.values()}
        if used & {name, *inputs}:
            raise BayespanelError(
                f"The outcome {name} cannot be a regressor: with a unit effect, its other waves "
                "bias both estimators. Remove it."
            )
        self._columns = {panel.unit, panel.time, *(inputs or [name]), *used}
        self._choice = RowChoice(panel)
        self._choice.drop(np.isnan(self._outcome), "missing outcome")
        sources = list(self._terms.sources.values())
        drop_unknown(self._choice, self._variables, [name], ~np.isnan(self._outcome), sources)
        if not self._choice.kept.any():
            raise BayespanelError(f"No row has the outcome and all the regressors of {formula!r}.")
        terms = TermMatrix(self._terms, self._variables, np.flatnonzero(self._choice.kept))
        self._names = [
            name for name, own in zip(terms.names, terms.is_offset, strict=True) if not own
        ]
        self._matrix = terms.values[:, ~terms.is_offset]
        self._offset = np.zeros(panel.n_rows)
        self._offset[terms.rows] = terms.values[:, terms.is_offset].sum(axis=1)

    @property
    def labels(self) -> list[str]:
        """The coefficients' labels. A fit lacks those that it does not identify."""
        return [f"beta[{name}]" for name in self._names]

    @property
    def left_out(self) -> dict[str, int]:
        """The number of the panel's rows that cannot be used, by reason."""
        return dict(self._choice.left_out)

    def __repr__(self) -> str:
        return printable("\n".join(self.heading()))

    def fit_fe(
        self, *, balanced: bool = False, cov: str | None = None, cluster: UnitValues | None = None
    ) -> Estimates:
        """The within estimator.

        Parameters
        ----------
        balanced
            Whether to use only the units that have every wave.
        cov, cluster
            Standard errors: "classical"; "robust", a sandwich by unit; or by `cluster`, a column
            that is constant within units.

        Returns
        -------
        Estimates
            The coefficients that vary within units.
        """
        return self._fit(True, balanced, cov, cluster)

    def fit_re(
        self, *, balanced: bool = False, cov: str | None = None, cluster: UnitValues | None = None
    ) -> Estimates:
        """GLS with Swamy and Arora's variance components. Arguments are those of `fit_fe`.

        Parameters
        ----------
        balanced, cov, cluster
            As in `fit_fe`.

        Returns
        -------
        Estimates
            The coefficients.
        """
        return self._fit(False, balanced, cov, cluster)

    def _fit(
        self, fixed: bool, balanced: bool, cov: str | None, cluster: UnitValues | None
    ) -> Estimates:
        cov = ("classical" if cluster is None else "cluster") if cov is None else cov
        if cov not in ("classical", "robust", "cluster"):
            raise unknown_name("cov", cov, ["classical", "robust", "cluster"])
        rows, matrix = self._sample(balanced)
        weighting = read_weighting(self.panel, rows, cov.replace("classical", "hessian"), cluster)
        kept, notes = self._identified(matrix, rows, fixed)
        data = LinearPanel(matrix[:, kept], (self._outcome - self._offset)[rows.index], rows.starts)
        components = Components(0.0, data.shock_variance) if fixed else data.components
        fit = data.fit(components, fixed)
        derived = {"sigma_eps": components.shock**0.5}
        if not fixed:
            derived["sigma_alpha"] = components.effect**0.5
            if data.effect_variance < 0:
                notes.append("The unit effect's variance came out negative, and is taken as 0.")
        for note in notes:
            warn(note)

        root = fit.root * _residual_scale(data, fit, fixed)
        if cov != "classical":
            root = fit.root @ weighting.spread(data.scores(fit, fit.coefficients) @ fit.root)
        labels = [f"beta[{INTERCEPT}]", *(self.labels[at] for at in kept)]
        axes = data.axes[int(fixed) :]
        params = pd.Series(axes @ fit.coefficients, labels[int(fixed) :])
        which = ", with every wave" if balanced else ""
        facts = [
            f"Used: {len(rows):,} rows in {len(rows.units):,} units{which}",
            f"Standard errors: {'classical' if cov == 'classical' else weighting}",
        ]
        method = f"{'FE' if fixed else 'RE'}({'B' if balanced else 'U'})"
        record = Record(method, facts, len(rows.units), len(rows), True, derived, notes)
        return Estimates(self, params, axes @ root, record)

    def _sample(self, balanced: bool) -> tuple[Rows, Floats]:
        panel = self.panel
        chosen = self._choice.kept
        if balanced:
            n_waves = np.unique(panel.wave[chosen]).size
            chosen = chosen & (np.bincount(panel.unit_code, chosen) == n_waves)[panel.unit_code]
            if not chosen.any():
                raise BayespanelError(f"No unit has all {n_waves} waves. Leave balanced=True out.")
        rows = Rows(panel, chosen)
        return rows, self._matrix[chosen[self._choice.kept]]

    def _identified(self, matrix: Floats, rows: Rows, fixed: bool) -> tuple[list[int], list[str]]:
        names = self._names
        if fixed:
            deviations = matrix - rows.unit_means(matrix)[rows.unit]
            varies = np.abs(deviations).max(axis=0) > 1e-12 * np.abs(matrix).max(axis=0)
            matrix = np.where(np.array(names) == INTERCEPT, 1.0, deviations * varies)
        redundant = redundant_columns(matrix, names)
        kept = [at for at, name in enumerate(names) if name != INTERCEPT and at not in redundant]
        if fixed and not kept:
            raise BayespanelError("No regressor varies within units. Use fit_re().")
        where = " within units" if fixed else ""
        reasons = "; ".join(f"{names[at]} is {reason}{where}" for at, reason in redundant.items())
        return kept, [f"Columns were dropped: {reasons}."] if redundant else []

    def heading(self) -> list[str]:
        return [
            f"Model: {self.formula} (linear)",
            f"Rows: {self._choice.kept.sum():,} of {self.panel.n_rows:,}",
            *(f"  {count:,} left out: {reason}" for reason, count in self.left_out.items()),
        ]

    def recipe(self) -> Recipe:
        return Recipe({"formula": self.formula}, self._columns)


def _residual_scale(data: LinearPanel, fit: LinearFit, fixed: bool) -> float:
    """GLS's standard errors take the variance of its own transformed residuals, as is customary."""
    return 1.0 if fixed else (data.squares(fit) / (data.sizes.sum() - fit.root.shape[1])) ** 0.5

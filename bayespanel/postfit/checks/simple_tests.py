"""The quasi-Hausman and the variable-addition tests of selectivity."""

from functools import cached_property

import numpy as np

from bayespanel._types import Bools, Floats
from bayespanel.classical.binary_contrasts import BinaryPanel
from bayespanel.classical.hausman import COMBINATIONS, CONTRASTS, Estimators, FourEstimators
from bayespanel.classical.linear import Components, LinearPanel
from bayespanel.data.rows import Rows
from bayespanel.exceptions import (
    BayespanelError,
)
from bayespanel.families.gaussian import Gaussian
from bayespanel.formula.terms import INTERCEPT
from bayespanel.inference.weighting import Weighting
from bayespanel.ops.rules import Quadrature
from bayespanel.postfit.checks.selectivity_table import (
    COMPLETE,
    PREVIOUS,
    RESPONSES,
    TOO_FEW,
    Finding,
    wald_finding,
)
from bayespanel.presets.selection.equations import OutcomeEquation
from bayespanel.presets.selection.outcome import SurveyOutcome
from bayespanel.presets.selection.parts import (
    OutcomePart,
    adds_information,
    without_boundary_warnings,
)

_HAUSMAN = [*((name,) for name in CONTRASTS), *COMBINATIONS]
_PERFECT = "a regressor predicts the outcome perfectly"


class SimpleTests:
    """Those that need no response equation. Here a wave that cannot be used counts as missed."""

    def __init__(
        self,
        data: SurveyOutcome,
        has_effect: bool,
        weighting: Weighting,
        components: Components | None = None,
    ) -> None:
        """The variance components are estimated, unless they are given."""
        self._components = components
        self._data = data
        self.weighting = weighting
        attendance = data.survey.attendance
        self._equation = OutcomeEquation.alone(data, has_effect)
        self._rows = Rows(data.survey.grid, data.usable)
        # A wave that only supplies a later one's lag is not missed for being unusable itself.
        early = attendance.rank < max((s.depth for s in data.terms.sources.values()), default=0)
        self.present: Bools = data.usable | (early & attendance.responded)
        missed = np.bincount(attendance.unit, ~self.present)
        self._missed = missed[self._rows.unit_codes]
        self.complete: Bools = self._missed == 0
        self._linear = data.rule.family == Gaussian() and has_effect

    def linear_panel(self, *added: Floats) -> LinearPanel:
        columns = np.column_stack([self._regressors(), *added])
        outcome = self._equation.score - self._equation.index.offset
        return LinearPanel(columns, outcome, self._rows.starts)

    def _regressors(self) -> Floats:
        index = self._equation.index
        if INTERCEPT not in index.names:
            raise BayespanelError("These tests need an intercept: remove the 0 or -1 term.")
        return index.matrix[:, np.array(index.names) != INTERCEPT]

    def hausman(self) -> dict[str, Finding]:
        findings: dict[str, Finding] = {}
        for contrasts in _HAUSMAN:
            found: Finding
            if why := self._why_no_estimators(contrasts):
                found = why
            elif contrasts != ("U(FE~RE)",) and np.ptp(1 * self.complete) == 0:
                found = self._no_contrast
            elif any(isinstance(findings.get(name), str) for name in contrasts):
                found = "one of its parts cannot be made"
            else:
                found = self._contrast(contrasts)
            findings[" & ".join(contrasts)] = found
        return findings

    def _why_no_estimators(self, contrasts: tuple[str, ...]) -> str:
        family = self._data.rule.family
        if self._linear:
            return ""
        if not (family.binary and self._equation.has_effect):
            return "they need a gaussian or a binary outcome with a unit effect"
        if not family.logistic and contrasts != ("RE(B~U)",):
            return 'fixed effects need a gaussian outcome or family="logit"'
        return "" if INTERCEPT in self._equation.index.names else "they need an intercept"

    def _contrast(self, contrasts: tuple[str, ...]) -> Finding:
        estimators: Estimators | str
        if self._linear:
            estimators = self._linear_estimators
        elif contrasts == ("FE(B~U)",):
            estimators = self._binary_panel.at_fixed_effects() or _PERFECT
        else:
            estimators = self._binary_estimators
        if isinstance(estimators, str):
            return estimators
        robust = self.weighting.cov != "hessian"
        statistic, df = estimators.test(contrasts, robust, self.weighting.clusters)
        if df:
            return statistic, df
        is_identified = estimators.test(contrasts, False)[1]
        return TOO_FEW if is_identified else "the estimators share no slope on which they differ"

    @cached_property
    def _linear_estimators(self) -> Estimators:
        panel = self.linear_panel()
        return FourEstimators(panel, self.complete, self._components or panel.components)

    @cached_property
    def _binary_panel(self) -> BinaryPanel:
        outcome = self._equation.codes.astype(float)
        offset = self._equation.index.offset
        return BinaryPanel(self._regressors(), outcome, offset, self._rows.starts, self.complete)

    @cached_property
    def _binary_estimators(self) -> Estimators | str:
        """From the random-effects estimate on all rows; or why there is none."""
        part = OutcomePart(self._data.survey.grid, self._equation, {}, Quadrature())
        with without_boundary_warnings():
            found = part.fit()
        if "perfect predictor" in found.record.status.values():
            return _PERFECT
        if not found.record.converged:
            return "the random-effects fit did not converge"
        values = part.space.split(found.vector)
        index = self._equation.index
        return self._binary_panel.at_random_effects(
            index.columns @ index.slopes(values),
            float(values["sigma_alpha"]),
            logistic=self._data.rule.family.logistic,
        )

    @property
    def _no_contrast(self) -> str:
        return "no unit is incomplete" if self.complete.any() else "no unit is complete"

    def added_variables(self) -> dict[str, Finding]:
        attendance = self._data.survey.attendance
        usable = self._data.usable
        unit = self._rows.unit
        previous = (np.roll(self.present, 1) & ~attendance.first)[usable]
        given = {RESPONSES: -self._missed[unit], COMPLETE: self.complete[unit], PREVIOUS: previous}
        columns = {name: values.astype(float) for name, values in given.items()}
        findings: dict[str, Finding] = {}
        for name, column in columns.items():
            if self.complete.all() or (name == COMPLETE and not self.complete.any()):
                findings[name] = self._no_contrast
            elif name == PREVIOUS and np.array_equal(previous, ~attendance.first[usable]):
                findings[name] = "no unit returns after a missed wave"
            elif not adds_information(self._equation, column[:, None]):
                findings[name] = "the variable is constant or collinear with the regressors"
        added = {name: column for name, column in columns.items() if name not in findings}
        if self._linear or not added:
            findings |= {name: self._added_to_gls(column) for name, column in added.items()}
        else:
            part = OutcomePart(self._data.survey.grid, self._equation, added, Quadrature())
            findings |= {name: self._added_to_likelihood(part, name) for name in added}
        return {name: findings[name] for name in columns}

    def _added_to_gls(self, column: Floats) -> Finding:
        panel = self.linear_panel(column)
        fit = panel.fit(self._components or panel.components, fixed=False)
        spread = fit.root @ self.weighting.spread(panel.scores(fit, fit.coefficients) @ fit.root)
        return wald_finding(panel.axes[-1:] @ fit.coefficients, panel.axes[-1:] @ spread)

    def _added_to_likelihood(self, part: OutcomePart, name: str) -> Finding:
        with without_boundary_warnings():
            found = part.fit({other: 0.0 for other in part.added if other != name})
        at = [part.space.position(name)]
        scores = found.scores[self._rows.unit_codes]
        if not found.record.converged:
            return "its fit did not converge"
        return wald_finding(found.vector[at], found.basis[at] @ self.weighting.spread(scores))

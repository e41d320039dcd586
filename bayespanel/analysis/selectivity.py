"""Tests of whether non-response biases an outcome equation (Verbeek and Nijman 1990)."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from bayespanel._types import Bools, Floats
from bayespanel.analysis.selectivity_table import (
    COMPLETE,
    CORRECTIONS,
    MULTIPLIER,
    PREVIOUS,
    RESPONSES,
    Finding,
    SelectivityTests,
    tabulate,
)
from bayespanel.classical.hausman import COMBINATIONS, CONTRASTS, FourEstimators, score_statistic
from bayespanel.classical.linear import LinearPanel
from bayespanel.components.observation import NormalFamily, read_normal_family
from bayespanel.data.matrix import INTERCEPT
from bayespanel.data.panel import Panel, require_panel
from bayespanel.data.rows import Rows
from bayespanel.data.survey import Survey
from bayespanel.exceptions import (
    BayespanelError,
    BayespanelWarning,
    unknown_name,
)
from bayespanel.inference.hypotheses import wald_statistic
from bayespanel.inference.weighting import UnitValues, Weighting, read_weighting
from bayespanel.models.selection.design import SelectionDesign, given_rows
from bayespanel.models.selection.model import has_effect
from bayespanel.models.selection.outcome import OutcomeEquation, SurveyOutcome
from bayespanel.models.selection.parts import OutcomePart, adds_information
from bayespanel.models.selection.two_step import TwoSteps
from bayespanel.ops.rules import Quadrature

_HAUSMAN = [*((name,) for name in CONTRASTS), *COMBINATIONS]
_FEW = "too few units or clusters bear on it"


def selectivity_tests(
    formula: str,
    panel: Panel,
    selection: str | None = None,
    *,
    family: NormalFamily = "gaussian",
    errors: str = "re",
    selection_errors: str | None = None,
    absorbing: bool = False,
    complete_first_wave: bool | None = None,
    absent: str = "missed",
    cov: str = "robust",
    cluster: UnitValues | None = None,
    level: float = 0.05,
) -> SelectivityTests:
    """Test whether it matters that some units miss waves.

    Returns a DataFrame with the columns statistic, df and pvalue, which prints with its conclusion.
    The quasi-Hausman tests contrast fixed (FE) and random effects (RE) on the balanced (B) and the
    unbalanced (U) panel. Three tests add a summary of the responses to the outcome equation.

    Parameters
    ----------
    selection
        A response equation, which adds the Lagrange multiplier test and the Wald test of the
        correction terms. It and the arguments not listed here are those of `SelectionModel`.
    cov, cluster
        "robust" to any correlation within units, or within `cluster`; or "classical", as in the
        paper, which needs errors that follow the random-effects model.
    level
        The significance level at which the conclusion is drawn.
    """
    require_panel(panel)
    if cov not in ("robust", "classical", "cluster"):
        raise unknown_name("cov", cov, ["robust", "classical", "cluster"])
    if not 0 < level < 1:
        raise BayespanelError(f"level must be between 0 and 1, such as 0.05, not {level!r}.")
    effects = (
        has_effect(errors),
        has_effect(errors if selection_errors is None else selection_errors),
    )
    survey = Survey(formula, selection, panel, absent, complete_first_wave)
    data = SurveyOutcome(survey, read_normal_family(family))

    def weighting(entries: Bools) -> Weighting:
        rows = given_rows(survey, np.flatnonzero(entries))
        return read_weighting(panel, rows, cov.replace("classical", "hessian"), cluster)

    simple = SimpleTests(data, effects[0], weighting(data.usable))
    findings = simple.hausman() | simple.added_variables()
    if selection is not None and np.all(survey.attendance.responded):
        findings |= dict.fromkeys([MULTIPLIER, CORRECTIONS], "no unit is incomplete")
    elif selection is not None:
        design = SelectionDesign(data, absorbing, *effects)
        used = np.isin(np.arange(survey.grid.n_rows), design.rows.index)
        findings |= _with_response_equation(design, weighting(used))
    facts = [
        f"Selectivity tests: {formula}" + f"; {selection}" * bool(selection),
        f"{data.usable.sum():,} of {data.usable.size:,} eligible waves have the outcome and its "
        f"regressors",
        f"{simple.complete.sum():,} of {simple.complete.size:,} units that have any are complete",
        *(f"{count:,} rows left out: {why}" for why, count in survey.attendance.left_out.items()),
        f"Covariance: {'classical' if cov == 'classical' else simple.weighting}",
    ]
    return tabulate(findings, facts, level, bool(np.all(data.usable)))


class SimpleTests:
    """Those that need no response equation. Here a wave that cannot be used counts as missed."""

    def __init__(self, data: SurveyOutcome, has_effect: bool, weighting: Weighting) -> None:
        self._data, self.weighting, attendance = data, weighting, data.survey.attendance
        self._equation = OutcomeEquation(data, data.usable, has_effect)
        self._rows = Rows(data.survey.grid, data.usable, np.zeros_like(data.usable))
        missed = np.bincount(attendance.unit, ~data.usable)
        self._missed = missed[self._rows.unit_codes]
        self.complete: Bools = self._missed == 0
        self._linear = data.rule.family == "gaussian" and has_effect

    def linear_panel(self, *added: Floats) -> LinearPanel:
        index = self._equation.index
        if INTERCEPT not in index.names:
            raise BayespanelError("These tests need an intercept: remove the 0 or -1 term.")
        columns = np.column_stack([index.matrix[:, np.array(index.names) != INTERCEPT], *added])
        return LinearPanel(columns, self._equation.score, self._rows.starts)

    def hausman(self) -> dict[str, Finding]:
        if not self._linear:
            why = "they need a gaussian outcome with a unit effect"
            return {" & ".join(contrasts): why for contrasts in _HAUSMAN}
        panel, robust = self.linear_panel(), self.weighting.cov != "hessian"
        four, findings = FourEstimators(panel, self.complete, panel.components), {}
        for contrasts in _HAUSMAN:
            found: Finding = four.test(contrasts, robust, self.weighting.clusters)
            if contrasts != ("U(FE~RE)",) and np.ptp(1 * self.complete) == 0:
                found = self._no_contrast
            elif any(isinstance(findings.get(name), str) for name in contrasts):
                found = "one of its parts cannot be made"
            elif not found[1]:
                identified = four.test(contrasts, False)[1]
                found = _FEW if identified else "the estimators share no slope on which they differ"
            findings[" & ".join(contrasts)] = found
        return findings

    @property
    def _no_contrast(self) -> str:
        return "no unit is incomplete" if self.complete.any() else "no unit is complete"

    def added_variables(self) -> dict[str, Finding]:
        attendance, usable, unit = self._data.survey.attendance, self._data.usable, self._rows.unit
        previous = (np.roll(usable, 1) & ~attendance.first)[usable]
        columns = {RESPONSES: -self._missed[unit], COMPLETE: 1.0 * self.complete[unit]}
        columns[PREVIOUS] = 1.0 * previous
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
        fit = panel.fit(panel.components, fixed=False)
        spread = fit.root @ self.weighting.spread(panel.scores(fit, fit.coefficients) @ fit.root)
        return _wald(panel.axes[-1:] @ fit.coefficients, panel.axes[-1:] @ spread)

    def _added_to_likelihood(self, part: OutcomePart, name: str) -> Finding:
        with _without_boundary_warnings():
            found = part.fit({other: 0.0 for other in part.added if other != name})
        at, scores = [part._space.position(name)], found.scores[self._rows.unit_codes]
        if not found.fit.converged:
            return "its fit did not converge"
        return _wald(found.vector[at], found.basis[at] @ self.weighting.spread(scores))


def _with_response_equation(design: SelectionDesign, weighting: Weighting) -> dict[str, Finding]:
    both, robust = (
        design.outcome.has_effect and design.response.has_effect,
        weighting.cov != "hessian",
    )
    with _without_boundary_warnings():
        steps = TwoSteps(
            design, {"rho_effects": None if both else 0, "rho_shocks": None}, Quadrature()
        )
        if not steps.first.fit.converged:
            return dict.fromkeys([MULTIPLIER, CORRECTIONS], "the response's fit did not converge")
        own, others = steps.null_scores()
        second = steps.second
    statistic, rank = score_statistic(
        own if robust else np.hstack([own, others]), weighting.clusters
    )
    findings: dict[str, Finding] = {
        MULTIPLIER: (statistic, min(rank, own.shape[1])) if rank else _FEW
    }
    at = [steps.outcome._space.position(name) for name in steps.names]
    findings[CORRECTIONS] = "its fit did not converge"
    if second.fit.converged:
        spread = steps.spread(weighting) if robust else second.basis
        findings[CORRECTIONS] = _wald(second.vector[at], spread[at])
    return findings


def _wald(gaps: Floats, spread: Floats) -> Finding:
    try:
        return wald_statistic(gaps, spread), gaps.size
    except BayespanelError:
        return _FEW


@contextmanager
def _without_boundary_warnings() -> Iterator[None]:
    """A variance of zero in an auxiliary fit does the tests no harm."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"sigma_\w+ is at the boundary", BayespanelWarning)
        yield

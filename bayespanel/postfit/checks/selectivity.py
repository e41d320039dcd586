"""Tests of whether non-response biases an outcome equation (Verbeek and Nijman 1990)."""

import numpy as np

from bayespanel._types import Bools
from bayespanel.classical.hausman import score_statistic
from bayespanel.data.panel import Panel, require_panel
from bayespanel.data.rows import Rows
from bayespanel.exceptions import (
    BayespanelError,
    unknown_name,
)
from bayespanel.families.registry import FamilySetting, limit_columns, read_family
from bayespanel.families.threshold import ThresholdFamily
from bayespanel.formula.survey import Survey
from bayespanel.inference.weighting import UnitValues, Weighting, read_weighting
from bayespanel.ops.rules import Quadrature
from bayespanel.postfit.checks.selectivity_table import (
    CORRECTIONS,
    MULTIPLIER,
    TOO_FEW,
    Finding,
    SelectivityTests,
    tabulate,
    wald_finding,
)
from bayespanel.postfit.checks.simple_tests import SimpleTests
from bayespanel.presets.selection.design import SurveyDesign
from bayespanel.presets.selection.outcome import SurveyOutcome
from bayespanel.presets.selection.parameters import SelectionParameters
from bayespanel.presets.selection.parts import without_boundary_warnings
from bayespanel.presets.selection.settings import EquationErrors, SelectionErrors, survey_design
from bayespanel.presets.selection.two_step import TwoSteps

_BY_LIKELIHOOD = "Fit a bp.SelectionModel, and use its lr_test()."


def selectivity_tests(
    formula: str,
    panel: Panel,
    selection: str | None = None,
    *,
    family: FamilySetting = "gaussian",
    errors: str = "re",
    selection_errors: str | None = None,
    absorbing: bool = False,
    complete_first_wave: bool | None = None,
    absent: str = "missed",
    correlated: str = "both",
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
    formula, panel, family, errors
        The outcome equation and the data, as in `SelectionModel`. The family may also be "logit",
        whose FE is the conditional logit, or "ordered_logit".
    selection
        A response equation as in `SelectionModel`, which adds the Lagrange multiplier test and the
        Wald test of the correction terms.
    selection_errors, absorbing, complete_first_wave, absent
        As in `SelectionModel`.
    correlated
        What those two test: "both" correlations, or that of the "effects" or the "shocks" alone,
        with the other taken as zero.
    cov, cluster
        "robust" to any correlation within units, or within `cluster`; or "classical", as in the
        paper, which needs errors that follow the random-effects model.
    level
        The significance level at which the conclusion is drawn.

    Returns
    -------
    SelectivityTests
        A row for each test.

    Examples
    --------
    >>> hidden = bp.Panel(df.assign(lwage=df["lwage"].where(df["union"] == 1)), "nr", "year")
    >>> bp.selectivity_tests("lwage ~ exper", hidden).columns.tolist()
    ['statistic', 'df', 'pvalue']
    """
    require_panel(panel)
    if cov not in ("robust", "classical", "cluster"):
        raise unknown_name("cov", cov, ["robust", "classical", "cluster"])
    if correlated not in ("both", "effects", "shocks"):
        raise unknown_name("correlated", correlated, ["both", "effects", "shocks"])
    if not 0 < level < 1:
        raise BayespanelError(f"level must be between 0 and 1, such as 0.05, not {level!r}.")
    names = EquationErrors(errors, errors if selection_errors is None else selection_errors)
    if names.are_serial:
        raise BayespanelError(f'These tests take errors "re" or "iid". {_BY_LIKELIHOOD}')
    survey = Survey(formula, selection, panel, absent, complete_first_wave, limit_columns(family))
    if survey.is_dynamic:
        raise BayespanelError(f"These tests do not hold with a lagged outcome. {_BY_LIKELIHOOD}")
    data = SurveyOutcome(survey, _read_threshold_family(family))

    def weighting(entries: Bools) -> Weighting:
        rows = survey.completion.given_rows(Rows(survey.grid, entries))
        return read_weighting(panel, rows, cov.replace("classical", "hessian"), cluster)

    simple = SimpleTests(data, names.has_alpha, weighting(data.usable))
    findings = simple.hausman() | simple.added_variables()
    if selection is not None and np.all(survey.attendance.responded):
        findings |= dict.fromkeys([MULTIPLIER, CORRECTIONS], "no unit is incomplete")
    elif selection is not None and not data.rule.family.normal:
        findings |= dict.fromkeys([MULTIPLIER, CORRECTIONS], "they need a probit family")
    elif selection is not None:
        design = survey_design(data, names, None, absorbing)
        used = np.isin(np.arange(survey.grid.n_rows), design.rows.index)
        findings |= _with_response_equation(design, names, weighting(used), correlated)
    without_row = int(np.sum(survey.attendance.source < 0))
    formulas = f"{formula}; {selection}" if selection else formula
    remark = f"; {without_row:,} of the others have no row" if without_row else ""
    facts = [
        f"Selectivity tests: {formulas}",
        f"{data.usable.sum():,} of {data.usable.size:,} eligible waves have the outcome and its "
        f"regressors{remark}",
        f"{simple.complete.sum():,} of {simple.complete.size:,} units that have any are complete",
        *(f"{count:,} rows left out: {why}" for why, count in survey.attendance.left_out.items()),
        f"Covariance: {'classical' if cov == 'classical' else simple.weighting}",
    ]
    nothing_missed = bool(np.all(simple.present))
    return tabulate(findings, facts, level, nothing_missed, is_normal=data.rule.family.normal)


def _read_threshold_family(setting: FamilySetting) -> ThresholdFamily:
    family = read_family(setting)
    if not isinstance(family, ThresholdFamily):
        raise BayespanelError(
            f"These tests need a normal or a logistic shock, which the family {family} lacks. "
            "Add each unit's number of responses to a bp.Model as a regressor, and test that."
        )
    return family


def _with_response_equation(
    design: SurveyDesign, names: EquationErrors, weighting: Weighting, correlated: str
) -> dict[str, Finding]:
    both_tests = [MULTIPLIER, CORRECTIONS]
    robust = weighting.cov != "hessian"
    if design.response_reads_outcome:
        return dict.fromkeys(both_tests, "the response equation holds the outcome")
    two_effects = names.has_alpha and names.has_xi
    if correlated == "effects" and not two_effects:
        return dict.fromkeys(both_tests, "an equation has no effect")
    parameters = SelectionParameters(
        design,
        SelectionErrors(design, names),
        names,
        rho_effects=0 if correlated == "shocks" else None,
        rho_shocks=0 if correlated == "effects" else None,
    )
    with without_boundary_warnings():
        steps = TwoSteps(parameters, Quadrature())
        if not steps.first.record.converged:
            return dict.fromkeys(both_tests, "the response's fit did not converge")
        own, others = steps.null_scores()
        second = steps.second
    scores = own if robust else np.hstack([own, others])
    statistic, rank = score_statistic(scores, weighting.clusters)
    multiplier: Finding = (statistic, min(rank, own.shape[1])) if rank else TOO_FEW
    if not second.record.converged:
        return {MULTIPLIER: multiplier, CORRECTIONS: "its fit did not converge"}
    at = [steps.outcome.space.position(name) for name in steps.names]
    spread = steps.spread(weighting) if robust else second.basis
    return {MULTIPLIER: multiplier, CORRECTIONS: wald_finding(second.vector[at], spread[at])}

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import bayespanel as bp
from tests.checks import Z_LIMIT, assert_recovers, assert_within
from tests.gee import oracle
from tests.panels import panel_of, simulate

CORRELATED = ["exchangeable", "ar1", "unstructured"]
TRUTH = {"beta[Intercept]": -0.4, "beta[x]": 0.6, "corr": 0.4}


@pytest.fixture(scope="module")
def gappy():
    """Units skip waves, and nobody has wave 3."""
    return simulate(90, sigma_alpha=0.7, rho=0.4, missing=0.25).query("t != 3")


def assert_solves(fit, step, cov):
    assert fit.converged
    assert (np.abs(step) < 1e-5 * fit.std_errors).all()
    assert (np.abs(fit.cov - cov) < 1e-5 * np.outer(fit.std_errors, fit.std_errors)).all(axis=None)


@pytest.mark.parametrize("working", ["independence", *CORRELATED])
@pytest.mark.parametrize("family", ["logit", "probit"])
def test_ohio_matches_geepack(r_results, reference_data, family, working):
    expected = r_results[f"ohio_gee_{family}_{working}"]
    panel = bp.Panel(reference_data("ohio.csv"), unit="id", time="age")
    fit = bp.gee("resp ~ age + smoke", panel, family=family, working=working)
    beta = pd.Series(list(expected["beta"].values()), fit.params.index)
    assert_within(fit.params, beta, fit.std_errors, 1e-3 if working == "ar1" else 1e-5)
    assert fit.std_errors.to_numpy() == pytest.approx(expected["se"], rel=1e-4)
    assert fit.derived.estimate.to_numpy() == pytest.approx(np.ravel(expected["alpha"]), abs=2e-5)
    assert (fit.n_units, fit.n_obs, fit.converged) == (537, 2148, True)


def test_union_matches_stata(reference_data):
    panel = bp.Panel(reference_data("union.csv"), unit="idcode", time="year")
    fit = bp.gee("union ~ age + grade + not_smsa + south * year", panel, "probit")
    stata = {"beta[grade]": 0.0333174, "beta[south]": -1.017368, "beta[Intercept]": -0.8670997}
    assert_within(fit.params, stata, fit.std_errors, 1e-4)


@pytest.mark.parametrize(
    ("family", "working"), [("logit", "exchangeable"), ("probit", "ar1"), ("logit", "unstructured")]
)
def test_gaps_match_the_oracle(gappy, family, working):
    fit, units = bp.gee("y ~ x", panel_of(gappy), family, working), oracle.units_of(gappy)
    alpha = oracle.moment_estimates(units, family, working, fit.params.to_numpy())
    assert fit.derived.estimate.to_dict() == pytest.approx(alpha, abs=1e-6)
    assert_solves(fit, *oracle.first_order(units, family, working, fit.params.to_numpy(), alpha))
    table = fit.working_correlation
    assert list(table.index) == list(table.columns) == [1, 2, 4, 5]
    assert table.loc[4, 2] == pytest.approx(oracle.correlation(working, alpha, 2, 4), abs=1e-6)


@pytest.mark.parametrize("order", [1, 2])
def test_continuous_time_has_no_preferred_unit(gappy, order):
    waves = bp.gee("y ~ x", panel_of(gappy), working="ar1", order=order)
    days = panel_of(gappy.assign(t=gappy.t * 365.25), spacing="continuous")
    fit = bp.gee("y ~ x", days, working="ar1", order=order)
    assert_within(fit.params, waves.params[:2], fit.std_errors, 1e-5)
    assert fit.working_correlation.values == pytest.approx(waves.working_correlation.values)
    if order == 2:
        corr, error = waves.params["corr"], waves.std_errors["corr"]
        assert fit.params["corr"] ** 365.25 == pytest.approx(corr)
        assert fit.std_errors["corr"] / fit.params["corr"] * 365.25 == pytest.approx(error / corr)


def test_ar1_finds_a_negative_correlation():
    panel = panel_of(simulate(sigma_alpha=0, rho=-0.7, missing=0.2))
    table = bp.gee("y ~ x", panel, working="ar1").working_correlation
    assert table.loc[1, 2] < 0 < table.loc[1, 3]


@pytest.mark.parametrize("family", ["logit", "probit"])
def test_identity_weights_are_nonlinear_least_squares(gappy, family):
    fit = bp.gee("y ~ x", panel_of(gappy), family, "identity")
    least = optimize.least_squares(
        lambda b: oracle.LINKS[family](b[0] + b[1] * gappy.x) - gappy.y, [0, 0], ftol=1e-14
    )
    assert_within(fit.params, pd.Series(least.x, fit.params.index), fit.std_errors, 1e-4)
    assert_solves(fit, *oracle.first_order(oracle.units_of(gappy), family, "identity", least.x, {}))


@pytest.mark.parametrize(
    ("working", "family", "feedback"),
    [("exchangeable", "logit", True), ("ar1", "probit", True), ("unstructured", "logit", False)],
)
def test_second_order_matches_the_oracle(gappy, working, family, feedback):
    fit = bp.gee("y ~ x", panel_of(gappy), family, working, order=2, feedback=feedback)
    units = oracle.units_of(gappy)
    assert_solves(fit, *oracle.second_order(units, family, working, fit.params, feedback))


@pytest.mark.parametrize(("working", "feedback"), [("exchangeable", True), ("ar1", False)])
def test_second_order_recovers_the_correlation(working, feedback):
    panel = panel_of(oracle.correlated_binary(2000, working, 0.4, seed=1))
    assert_recovers(bp.gee("y ~ x", panel, working=working, order=2, feedback=feedback), TRUTH)


@pytest.mark.study
def test_only_feedback_lets_a_wrong_structure_bias_beta(reference_data):
    panel = bp.Panel(reference_data("ohio.csv"), unit="id", time="age")
    first, second = (bp.gee("resp ~ age + smoke", panel, working="ar1", order=k) for k in (1, 2))
    assert_within(second.params, first.params, first.std_errors, 0.5)
    with pytest.warns(bp.BayespanelWarning, match="biases beta"):
        bp.gee("resp ~ age + smoke", panel, working="ar1", order=2, feedback=True)


@pytest.mark.parametrize(("working", "order"), [("ar1", 1), ("unstructured", 2)])
def test_row_order_changes_nothing(gappy, working, order):
    one, other = (
        bp.gee("y ~ x", panel_of(frame), working=working, order=order)
        for frame in (gappy, gappy.sample(frac=1, random_state=1))
    )
    assert one.summary().table.equals(other.summary().table)
    assert one.working_correlation.equals(other.working_correlation)


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:Feedback moves")
@pytest.mark.parametrize("feedback", [False, True])
@pytest.mark.parametrize("working", ["exchangeable", "ar1"])
def test_second_order_intervals_cover(working, feedback):
    count, covered = 300, 0
    for seed in range(count):
        panel = panel_of(oracle.correlated_binary(500, working, 0.4, seed))
        fit = bp.gee("y ~ x", panel, working=working, order=2, feedback=feedback)
        assert fit.converged
        covered += pd.Series(TRUTH).between(*fit.conf_int().to_numpy().T) / count
    print(covered.round(3).to_dict())
    assert (abs(covered - 0.95) < Z_LIMIT * (0.95 * 0.05 / count) ** 0.5).all()


@pytest.mark.parametrize("working", CORRELATED)
def test_one_step_minimises_the_distance_under_the_first_estimates_covariance(gappy, working):
    units = oracle.units_of(gappy)
    first = bp.gee("y ~ x", panel_of(gappy), "probit", "identity").params.to_numpy()
    alpha, link = oracle.moment_estimates(units, "probit", working, first), oracle.LINKS["probit"]
    roots = [
        np.linalg.cholesky(oracle.covariance(working, alpha, link(x @ first), times))
        for x, _, times in units
    ]

    def residuals(beta):
        pairs = zip(roots, units, strict=True)
        return np.concatenate([np.linalg.solve(r, y - link(x @ beta)) for r, (x, y, _) in pairs])

    best = optimize.least_squares(residuals, first, "3-point", ftol=1e-15, xtol=1e-15, gtol=1e-15)
    owner = np.repeat(np.arange(len(units)), [len(y) for _, y, _ in units])
    parts = [(best.jac[owner == at], best.fun[owner == at]) for at in range(len(units))]
    cov = oracle.sandwich([(slopes.T @ gaps, slopes.T @ slopes) for slopes, gaps in parts])[1]
    fit = bp.gee("y ~ x", panel_of(gappy), "probit", working, iterate=False)
    assert_solves(fit, fit.params - best.x, cov)

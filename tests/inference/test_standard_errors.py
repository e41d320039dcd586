import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayespanel as bp
from tests import oracles
from tests.panels import panel_of, simulate

FRAME = simulate(150, missing=0.2).assign(w=lambda f: 1 + f.id % 3, region=lambda f: f.id // 5)


def model_of(frame=FRAME, formula="y ~ x + z", **options):
    return bp.ThresholdModel(formula, panel_of(frame), **options)


@pytest.fixture(scope="module")
def fit():
    return model_of().fit_ml()


def numerical_parts(model, params, weights=1.0):
    """The inverse information and the units' scores, from the public log-likelihood alone."""

    def units(point):
        return model.loglik(dict(zip(params.index, point, strict=True)), by_unit=True).to_numpy()

    def scores(point):
        return oracles.central_differences(units, point, 1e-4).T

    hessian = oracles.central_differences(
        lambda p: (weights * scores(p).T).sum(1), params.values, 1e-3
    )
    return np.linalg.inv(-hessian), scores(params.values)


def test_each_covariance_matches_its_formula(fit):
    bread, scores = numerical_parts(fit.model, fit.params)
    sums = pd.DataFrame(scores).groupby(np.unique(FRAME.id) // 5).sum().to_numpy()
    n, g = len(scores), len(sums)
    for options, expected in [
        ({}, bread),
        ({"cov": "opg"}, np.linalg.inv(scores.T @ scores)),
        ({"cov": "robust"}, bread @ scores.T @ scores @ bread * n / (n - 1)),
        ({"cluster": "region"}, bread @ sums.T @ sums @ bread * g / (g - 1)),
    ]:
        assert fit.model.fit_ml(**options).cov.values == pytest.approx(expected, rel=1e-3, abs=1e-7)


def test_sampling_weights_give_the_sandwich_whatever_their_scale():
    weights = FRAME.groupby("id").w.first()
    found, scaled = model_of().fit_ml(weights="w"), model_of().fit_ml(weights=1000 * weights)
    bread, scores = numerical_parts(found.model, found.params, weights.to_numpy())
    weighted, n = scores * weights.to_numpy()[:, None], len(weights)
    assert weighted.sum(axis=0) == pytest.approx(0, abs=1e-2)
    expected = bread @ weighted.T @ weighted @ bread * n / (n - 1)
    assert found.cov.values == pytest.approx(expected, rel=1e-3, abs=1e-7)
    assert scaled.std_errors.values == pytest.approx(found.std_errors.values, rel=1e-5)


@pytest.mark.parametrize("method", ["fit_ml", "fit_map"])
@pytest.mark.parametrize("cov", ["hessian", "opg", "robust"])
def test_frequency_weights_equal_repeated_units(method, cov):
    repeated = pd.concat(
        [FRAME[FRAME.w > k].assign(id=lambda f, k=k: f.id + 1000 * k) for k in range(3)]
    )
    priors = {"beta": bp.Prior("Normal", sigma=0.3)}
    expected = getattr(model_of(repeated, priors=priors), method)(cov=cov)
    found = getattr(model_of(priors=priors), method)(cov=cov, weights="w", weight_type="frequency")
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-4)
    assert found.params.values == pytest.approx(expected.params.values, abs=1e-5)
    assert found.std_errors.values == pytest.approx(expected.std_errors.values, rel=1e-4)


def test_duplicates_clustered_on_the_old_id_keep_the_robust_errors():
    twice = pd.concat([FRAME.assign(old=FRAME.id), FRAME.assign(old=FRAME.id, id=FRAME.id + 1000)])
    found, expected = model_of(twice).fit_ml(cluster="old"), model_of().fit_ml(cov="robust")
    assert found.std_errors.values == pytest.approx(expected.std_errors.values, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": "t"}, "cluster='t' changes within units"),
        ({"weights": "x"}, "weights='x' changes within units"),
        ({"weights": "z"}, "must be positive"),
        ({"weights": pd.Series({0: 1.0})}, "missing for units 1, 2"),
        ({"weights": FRAME.w}, "pass its column's name"),
        ({"weights": "w", "cov": "hessian"}, "not valid with sampling weights"),
        ({"cov": "cluster"}, "needs cluster="),
        ({"cov": "robsut"}, "Did you mean 'robust'"),
    ],
)
def test_bad_weights_and_clusters_are_refused(options, message):
    with pytest.raises(bp.BayespanelError, match=message):
        model_of().fit_ml(**options)


def test_intervals_are_wald_on_the_right_scale(fit):
    z, ends = stats.norm.ppf([0.05, 0.95]), fit.conf_int(0.9)
    estimate, error = fit.params, fit.std_errors
    assert ends.loc["beta[x]"].values == pytest.approx(estimate["beta[x]"] + z * error["beta[x]"])
    sigma, relative = estimate["sigma_alpha"], (error / estimate)["sigma_alpha"]
    assert ends.loc["sigma_alpha"].values == pytest.approx(sigma * np.exp(z * relative))


@pytest.mark.parametrize(("link", "shock"), [("probit", 1), ("logit", np.pi**2 / 3)])
def test_lambda_and_its_delta_method_error(link, shock):
    fit = model_of(family=link).fit_ml()
    sigma, error = fit.params["sigma_alpha"], fit.std_errors["sigma_alpha"]
    total = sigma**2 + shock
    expected = [sigma**2 / total, 2 * sigma * shock / total**2 * error]
    assert fit.derived.loc["lambda"].values == pytest.approx(expected)


def test_wald_tests(fit):
    gap, cov = fit.params[["beta[x]", "beta[z]"]] - [0.5, 0], fit.cov.iloc[1:3, 1:3]
    for hypothesis in ["beta[x] = 0.5", "beta[z]"], {"beta[x]": 0.5, "beta[z]": 0}:
        test = fit.wald_test(hypothesis)
        assert (test.statistic, test.df) == (pytest.approx(gap @ np.linalg.solve(cov, gap)), 2)
        assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 2))
    contrast = np.array([0, 1, -2, 0])
    expected = (contrast @ fit.params) ** 2 / (contrast @ fit.cov @ contrast)
    assert fit.wald_test("beta[x] = 2 * beta[z]").statistic == pytest.approx(expected)
    for hypothesis, message in [
        ("beta[q]", "Cannot read"),
        ("beta[x] * beta[z] = 1", "Cannot read"),
        ("sigma_alpha = 0", "lr_test"),
        (["beta[x]", "2 * beta[x]"], "redundant"),
    ]:
        with pytest.raises(bp.BayespanelError, match=message):
            fit.wald_test(hypothesis)


def test_lr_tests(fit):
    smaller = model_of(formula="y ~ x").fit_ml()
    for null in smaller, {"beta[z]": 0}:
        test = fit.lr_test(null)
        assert test.statistic == pytest.approx(2 * (fit.loglik - smaller.loglik), abs=1e-6)
        assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1))
    pooled = model_of(errors="iid").fit_ml()
    for null in None, pooled:
        test = fit.lr_test(null)
        assert test.statistic == pytest.approx(2 * (fit.loglik - pooled.loglik), abs=1e-6)
        assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2, abs=0)
    with pytest.raises(bp.BayespanelError, match="must be nested"):
        smaller.lr_test(fit)
    with pytest.raises(bp.BayespanelError, match="different rows"):
        fit.lr_test(model_of(formula="y ~ lag(x)").fit_ml())
    with pytest.raises(bp.BayespanelError, match="needs fit_ml"):
        fit.model.fit_map().lr_test()

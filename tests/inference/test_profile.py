"""Intervals from the profile likelihood."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bayespanel as bp
from tests.panels import panel_of, simulate

ROOT = stats.norm.ppf(0.975)
# The search's tolerance, in standard errors, twice over.
NEAR = 0.01


def roots_at_the_ends(fit, ends, **options):
    def root(label, value):
        return np.sqrt(2 * (fit.loglik - fit.model.fit_ml(fixed={label: value}, **options).loglik))

    return [root(label, value) for label, own in ends.iterrows() for value in own]


def test_a_normal_regression_has_them_in_closed_form():
    frame = simulate(8, 3)
    frame["y"] = frame.x + np.random.default_rng(2).standard_normal(24)
    fit = bp.ThresholdModel("y ~ x", panel_of(frame), "gaussian", "iid").fit_ml()
    half = fit.std_errors["beta[x]"] * np.sqrt(24 * np.expm1(ROOT**2 / 24))

    def fall(ratio):
        return 24 * (2 * np.log(ratio) + ratio**-2 - 1) - ROOT**2

    found = fit.conf_int(method="profile")
    expected = {
        "beta[x]": fit.params["beta[x]"] + np.array([-half, half]),
        "sigma_eps": [fit.params["sigma_eps"] * optimize.brentq(fall, 1, end) for end in (0.1, 9)],
    }
    for label, ends in expected.items():
        np.testing.assert_allclose(found.loc[label], ends, atol=2 * NEAR * fit.std_errors[label])


def test_a_likelihood_ratio_test_is_on_the_edge_at_each_end():
    panel = panel_of(simulate(60, 4, cuts=(-0.5, -0.3, 0.8)))
    fit = bp.ThresholdModel("y ~ x", panel, "ordered_probit").fit_ml()
    ends = fit.conf_int(0.9, method="profile").loc[["sigma_alpha", "cut[2]"]]
    np.testing.assert_allclose(roots_at_the_ends(fit, ends), stats.norm.ppf(0.95), atol=NEAR)


@pytest.mark.filterwarnings("ignore:sigma_alpha is at the boundary")
@pytest.mark.parametrize(("seed", "on_boundary"), [(1, False), (4, True)])
def test_an_interval_can_reach_a_boundary(seed, on_boundary):
    model = bp.ThresholdModel("y ~ x", panel_of(simulate(80, 3, sigma_alpha=0.1, seed=seed)))
    fit = model.fit_ml()
    assert (fit.params["sigma_alpha"] == 0) == on_boundary
    ends = fit.conf_int(method="profile")
    assert ends.loc["sigma_alpha", "lower"] == 0
    np.testing.assert_allclose(roots_at_the_ends(fit, ends[["upper"]]), ROOT, atol=NEAR)


def test_weights_and_the_sandwich_scale_them():
    frame = simulate(1500, 3).assign(w=lambda d: 1 + 9 * (d.id % 5 == 0), many=1e5)
    model = bp.ThresholdModel("y ~ x", panel_of(frame))
    for fit in model.fit_ml(weights="w"), model.fit_ml(weights="many", weight_type="frequency"):
        # With this many units they are close to Wald's, which the weights change by far more.
        gaps = (fit.conf_int(method="profile") - fit.conf_int()).abs().max(axis=1)
        assert (gaps < 0.1 * fit.std_errors).all()


@pytest.mark.study
def test_they_are_the_default_where_the_lag_and_rho_bend_the_likelihood(tmp_path):
    frame = simulate(300, 4, lag=0.4, rho=-0.3, seed=2)
    model = bp.ThresholdModel(
        "y ~ lag(y) + x",
        panel_of(frame),
        errors="re+ar1",
        initial=bp.Heckman("x + z"),
        integration=bp.GHK(256),
    )
    fit = model.fit_ml()
    assert "Intervals: profile likelihood" in str(fit.summary())
    assert any("far from quadratic" in note for note in fit.notes)
    assert "lr_test" in fit.wald_test("rho").note
    ends = fit.conf_int()
    np.testing.assert_array_equal(fit.table[["2.5%", "97.5%"]], ends)
    np.testing.assert_allclose(roots_at_the_ends(fit, ends.loc[["rho"]]), ROOT, atol=NEAR)
    assert abs(ends - fit.conf_int(method="wald")).loc["rho"].max() > 0.15 * fit.std_errors["rho"]
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bp.load(tmp_path / "fit.nc").conf_int(), ends, atol=1e-3)
    assert "profile" not in str(model.fit_ml(fixed={"rho": -0.3}).summary())


def test_what_has_no_profile_says_so():
    model = bp.ThresholdModel("y ~ x", panel_of(simulate(60, 3)))
    held = model.fit_ml(fixed={"beta[x]": 0.7})
    assert held.conf_int(method="profile").isna().all(axis=1).tolist() == [False, True, False]
    with pytest.raises(bp.BayespanelError, match="need fit_ml"):
        model.fit_map().conf_int(method="profile")
    with pytest.raises(bp.BayespanelError, match="profile"):
        held.conf_int(method="likelihood")


def test_a_parameter_with_only_an_upper_bound():
    def function(params, t, s):
        return (t == s) + params["negative"] ** 2

    frame = simulate(60, 3).assign(y=lambda d: d.y + d.z + d.x.abs())
    errors = bp.Covariance(function, {"negative": bp.Prior("TruncatedNormal", sigma=1, upper=0)})
    fit = bp.ThresholdModel("y ~ 1", panel_of(frame), "gaussian", errors).fit_ml()
    ends = fit.conf_int(method="profile").loc[["negative"]]
    assert ends.lower.item() < fit.params["negative"] < ends.upper.item()
    np.testing.assert_allclose(roots_at_the_ends(fit, ends), ROOT, atol=NEAR)


def test_what_counts_as_bent_depends_on_the_real_number_of_units():
    panel = panel_of(simulate(150, 4, lag=0.4, rho=0.3, sigma_alpha=0.5, seed=2).assign(many=1e4))
    model = bp.ThresholdModel("y ~ lag(y) + x", panel, errors="re+ma1", initial="exogenous")
    assert "profile" in str(model.fit_ml().notes)
    assert "profile" not in str(model.fit_ml(weights="many", weight_type="frequency").notes)


@pytest.mark.study
def test_a_latent_lag_bends_it_too():
    options = {"formula": "y ~ lag(latent(y)) + x", "initial": bp.BhargavaSargan("x")}
    shape = bp.ThresholdModel(panel=panel_of(simulate(300, 4)), **options)
    truth = {label: 1.0 if "sigma" in label else 0.4 for label in shape.labels}
    frame = shape.simulate(truth, random_seed=1).assign(many=100)
    model = bp.ThresholdModel(panel=panel_of(frame), **options)
    assert "profile" in str(model.fit_ml().notes)
    assert "profile" not in str(model.fit_ml(weights="many", weight_type="frequency").notes)

    # With sigma_u held at its boundary, Wald's interval for the intercept is the narrower.
    model = bp.ThresholdModel(panel=panel_of(shape.simulate(truth, random_seed=12)), **options)
    with pytest.warns(bp.BayespanelWarning, match="sigma_u is at the boundary"):
        fit = model.fit_ml()
    ends, wald = fit.conf_int(), fit.conf_int(method="wald")
    assert ends.loc["sigma_u", "lower"] == 0 < ends.loc["sigma_u", "upper"]
    assert np.ptp(ends.loc["beta[Intercept]"]) > np.ptp(wald.loc["beta[Intercept]"])

import pytest

import bayespanel as bp
from tests.checks import assert_recovers
from tests.panels import panel_of, simulate

HECKMAN = {
    "beta[Intercept]": 0.3,
    "beta[lag(y)]": 0.6,
    "beta[x]": 0.7,
    "initial[Intercept]": 0.3,
    "initial[x]": 0.4,
    "initial[z]": 0.8,
    "sigma_alpha": 1.0,
    "theta": 0.7,
}


@pytest.mark.parametrize("method", ["fit_ml", "fit_map"])
@pytest.mark.parametrize("link", ["probit", "logit"])
@pytest.mark.slow
def test_dynamic_random_effects(link, method):
    panel = panel_of(simulate(8000, lag=0.6, theta=0.7, link=link))
    model = bp.ThresholdModel("y ~ lag(y) + x", panel, link, initial=bp.Heckman("x + z"))
    assert_recovers(getattr(model, method)(), HECKMAN)


@pytest.mark.slow
def test_dynamic_random_effects_with_a_serial_shock():
    panel = panel_of(simulate(1200, lag=0.6, theta=0.7, rho=-0.3))
    model = bp.ThresholdModel("y ~ lag(y) + x", panel, "probit", "re+ar1", bp.Heckman("x + z"))
    assert_recovers(model.fit_ml(), HECKMAN | {"rho": -0.3})


def test_an_ordered_serial_shock_across_gaps():
    panel = panel_of(simulate(600, 6, sigma_alpha=0, rho=0.6, cuts=(-0.5, 0.6), missing=0.35))
    fit = bp.ThresholdModel("y ~ x", panel, "ordered_probit", "ar1").fit_ml()
    assert_recovers(fit, {"beta[x]": 0.7, "cut[1]": -0.5, "cut[2]": 0.6, "rho": 0.6})


def test_a_high_intraclass_correlation_in_long_units():
    fit = bp.ThresholdModel("y ~ x", panel_of(simulate(800, 30, sigma_alpha=5))).fit_ml()
    assert_recovers(fit, {"beta[Intercept]": 0.3, "beta[x]": 0.7, "sigma_alpha": 5})


def test_wooldridge_removes_the_bias_of_an_exogenous_start():
    panel = panel_of(simulate(8000, lag=0.6))
    exogenous, treated = (
        bp.ThresholdModel("y ~ lag(y) + x + z", panel, initial=initial).fit_ml()
        for initial in ("exogenous", bp.Wooldridge(method="means"))
    )
    errors = [
        (f.params - 0.6)["beta[lag(y)]"] / f.std_errors["beta[lag(y)]"]
        for f in (exogenous, treated)
    ]
    assert errors[0] > 4 > abs(errors[1])


@pytest.mark.parametrize(("link", "rho"), [("logit", 0.9), ("probit", -0.7)])
def test_a_latent_state_across_gaps(link, rho):
    frame = simulate(3000, 8, link=link, sigma_alpha=0, state=(2, rho), cuts=(-1, 1.5), missing=0.3)
    fit = bp.ThresholdModel("y ~ x", panel_of(frame), f"ordered_{link}", "state").fit_ml()
    assert_recovers(
        fit, {"beta[x]": 0.7, "cut[1]": -1, "cut[2]": 1.5, "sigma_state": 2, "rho": rho}
    )


@pytest.mark.slow
def test_a_state_beside_a_unit_effect():
    frame = simulate(700, 10, link="logit", sigma_alpha=1.5, state=(2, 0.6), cuts=(-2, 0, 2))
    fit = bp.ThresholdModel("y ~ x", panel_of(frame), "ordered_logit", "re+state").fit_ml()
    cuts = {"cut[1]": -2, "cut[2]": 0, "cut[3]": 2}
    assert_recovers(fit, {"beta[x]": 0.7, "sigma_alpha": 1.5, "sigma_state": 2, "rho": 0.6} | cuts)


@pytest.mark.parametrize("days_per_wave", [1, 30.5])
@pytest.mark.slow
def test_a_state_in_continuous_time_whatever_its_unit(days_per_wave):
    frame = simulate(
        500, 60, link="logit", sigma_alpha=0, state=(2.5, 0.97), cuts=(-1, 1), missing=0.9
    )
    panel = panel_of(frame.assign(t=frame.t * days_per_wave), spacing="continuous")
    fit = bp.ThresholdModel("y ~ x", panel, "ordered_logit", "state").fit_ml()
    rho = 0.97 ** (1 / days_per_wave)
    assert_recovers(
        fit, {"beta[x]": 0.7, "cut[1]": -1, "cut[2]": 1, "sigma_state": 2.5, "rho": rho}
    )


@pytest.mark.slow
def test_a_lag_beside_a_state():
    frame = simulate(4000, 6, lag=0.6, theta=0.7, sigma_alpha=0, state=(1.5, 0.8))
    model = bp.ThresholdModel(
        "y ~ lag(y) + x", panel_of(frame), "probit", "state", bp.Heckman("x + z")
    )
    truth = {label: value for label, value in HECKMAN.items() if label != "sigma_alpha"}
    assert_recovers(model.fit_ml(), truth | {"sigma_state": 1.5, "rho": 0.8})

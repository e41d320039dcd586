"""Recovery, the two forms and calibration, with slopes, groups and mass points. `-s` shows them."""

import numpy as np
import pytest

import bayespanel as bp
from tests import posteriors
from tests.checks import assert_recovers, assert_same_posterior
from tests.heterogeneity import cases
from tests.panels import panel_of

pytestmark = pytest.mark.study

SLOPE = {"sigma_alpha": 0.9, "sigma_slope[x]": 0.6, "rho_slope[x, Intercept]": 0.4}
BETA = {"beta[Intercept]": 0.3, "beta[x]": 0.5}
# For each: the formula, the errors, how the data are drawn, and the parameters of that.
DESIGNS = {
    "slope": ("y ~ x + (1 + x | id)", None, {}, SLOPE),
    "school": (
        "y ~ x + (1 | id) + (1 | school)",
        None,
        {"slope": 0, "school": 0.7},
        {"sigma_alpha": 0.9, "sigma_by_school": 0.7},
    ),
    "points": (
        "y ~ x",
        "mass(2)",
        {"slope": 0, "points": {-0.5: 0.75, 1.5: 0.25}},
        {"point_gap[2]": 2.0, "point_share[1]": 0.75},
    ),
}


def informative_priors(truth):
    """Around the design's values, and the same whatever the data. Correlations keep the default."""
    priors = {label: bp.Prior("Normal", mu=value, sigma=0.3) for label, value in BETA.items()}
    for label, value in truth.items():
        if label.startswith(("sigma", "point_gap")):
            priors[label] = bp.Prior("Gamma", alpha=9, beta=9 / value)
        elif label.startswith("point_share"):
            priors[label] = bp.Prior("Beta", alpha=6, beta=3)
    return priors


def model_of(name, n_units, family="probit", n_waves=5, **options):
    formula, errors, drawn, _ = DESIGNS[name]
    data = cases.with_outcome(cases.frame(n_units, n_waves), family, **drawn)
    return bp.Model(formula, panel_of(data), family, errors, **options)


@pytest.mark.parametrize("family", ["probit", "poisson"])
@pytest.mark.parametrize("name", DESIGNS)
def test_ml_recovers_the_truth(name, family):
    assert_recovers(model_of(name, 600, family).fit_ml(cores=1), BETA | DESIGNS[name][-1])


@pytest.mark.parametrize("name", ["slope", "school"])
def test_the_two_forms_have_one_posterior(name):
    model = model_of(name, 60)
    marginal, latent = (
        posteriors.sampled(model, draws, form=form, chains=2, cores=1, keep_latent=False)
        for form, draws in [("marginal", 1000), ("latent", 2500)]
    )
    print(marginal, latent, sep="\n")
    assert_same_posterior(marginal, latent)


@pytest.mark.parametrize("name", DESIGNS)
def test_the_posterior_is_calibrated(name):
    model = model_of(name, 24, n_waves=4, priors=informative_priors(DESIGNS[name][-1]))
    check = bp.calibrate(model, 100, random_seed=1, progressbar=False)
    print(check)
    assert check.pvalue > 0.01


def test_latent_nuts_recovers_crossed_effects():
    data = cases.frame(150, 6)
    data["school"] = np.random.default_rng(3).integers(30, size=len(data))
    data = cases.with_outcome(data, "probit", slope=0, school=0.7)
    model = bp.Model("y ~ x + (1 | id) + (1 | school)", panel_of(data))
    posterior = posteriors.sampled(model, form="latent", chains=2, cores=1)
    assert_recovers(posterior, BETA | DESIGNS["school"][-1])


DROPOUT = {
    "beta[y, Intercept]": -0.3,
    "beta[y, lag(y)]": 0.6,
    "beta[y, x]": 0.5,
    "beta[s, Intercept]": 1.4,
    "beta[s, z]": 0.8,
    "sigma_alpha[y]": 0.8,
    "sigma_alpha[s]": 0.7,
    "rho_effects[s, y]": 0.5,
    "rho_shocks[s, y]": 0.4,
    "sigma_slope[y, x]": 0.6,
    "rho_slope[y, x; y, Intercept]": 0.0,
    "rho_slope[y, x; s, Intercept]": 0.6,
}


def with_dropout(n_units, n_waves=6):
    """Who stays depends on the effect, the slope and the shock. The first outcome is exogenous."""
    rng = np.random.default_rng(1)
    data = cases.frame(n_units, n_waves)
    x, z = (data[name].to_numpy().reshape(n_units, -1) for name in "xz")
    first, second, third = rng.standard_normal((3, n_units))
    alpha = 0.8 * first
    stayer = 0.7 * (0.5 * first + np.sqrt(0.75) * second)
    slope = 0.6 * (0.6 * second + 0.8 * third)
    y = 1.0 * (rng.random((n_units, n_waves)) < 0.5)
    stays = np.ones((n_units, n_waves))
    for t in range(1, n_waves):
        shock, other = rng.standard_normal((2, n_units))
        y[:, t] = -0.3 + 0.6 * y[:, t - 1] + alpha + (0.5 + slope) * x[:, t] + shock > 0
        stays[:, t] = 1.4 + 0.8 * z[:, t] + stayer + 0.4 * shock + np.sqrt(0.84) * other > 0
    data = data.assign(y=np.where(stays, y, np.nan).ravel(), s=stays.ravel())
    data.loc[data["t"] == 1, "z"] = np.nan
    had_left = (1 - data["s"]).groupby(data["id"]).cumsum() - (1 - data["s"]) > 0
    return data[~had_left]


def test_a_dynamic_probit_with_a_slope_and_informative_dropout_recovers_its_truth():
    equations = [bp.Equation("y ~ lag(y) + x + (1 + x | id)", seen_if="s"), "s ~ z"]
    model = bp.Model(equations, panel_of(with_dropout(2000)), "probit", initial="exogenous")
    fit = model.fit_ml(cores=1)
    print(fit)
    assert fit.converged
    assert_recovers(fit, DROPOUT)

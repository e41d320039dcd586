import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special, stats

import bayespanel as bp
from tests import every_model, oracles
from tests.checks import Z_LIMIT, assert_recovers
from tests.panels import absorbed, panel_of, simulate

TRUTH = {"beta[Intercept]": -1.0, "beta[x]": 0.7, "sigma_alpha": 1.2}


def events(n_units):
    frame = simulate(n_units, 6)
    rng = np.random.default_rng(1)
    index = -1 + 0.7 * frame["x"] + 1.2 * rng.standard_normal(n_units)[frame["id"]]
    return frame.assign(y=1 * (index + rng.gumbel(size=len(frame)) > 0))


def test_the_likelihood_is_the_integral_and_has_its_gradient():
    frame = events(30)
    z = np.linspace(-9, 9, 3001)
    index = -1 + 0.7 * frame["x"].to_numpy() + 1.2 * z[:, None]
    rows = np.where(frame["y"], stats.gumbel_l.cdf(index), stats.gumbel_l.sf(index))
    expected = np.log(special.softmax(-z * z / 2) @ rows.reshape(z.size, 30, 6).prod(axis=2))
    model = bp.Model("y ~ x", panel_of(frame), "cloglog")
    np.testing.assert_allclose(model.loglik(TRUTH, by_unit=True), expected, atol=1e-5)
    point, rule = model.space.vector(TRUTH), bp.Quadrature(0.35)
    slopes = oracles.central_differences(lambda v: model.likelihood(v, rule)[0].sum(), point)
    np.testing.assert_allclose(model.likelihood(point, rule)[1], slopes, rtol=1e-5)


def test_without_an_effect_it_is_the_usual_glm():
    frame = events(200)
    fit = bp.Model("y ~ x", panel_of(frame), "cloglog", "iid").fit_ml()
    family = sm.families.Binomial(sm.families.links.CLogLog())
    expected = sm.GLM(frame["y"], sm.add_constant(frame["x"]), family).fit(method="newton")
    np.testing.assert_allclose(fit.params, expected.params, atol=1e-4)
    np.testing.assert_allclose(fit.std_errors, expected.bse, rtol=1e-3)


@pytest.mark.parametrize("absorbing", [None, 1])
@pytest.mark.slow
def test_it_recovers_its_parameters_also_as_a_hazard(absorbing):
    frame = absorbed(events(1500), 1) if absorbing else events(500)
    model = bp.Model("y ~ x", panel_of(frame), "cloglog", absorbing=absorbing)
    assert_recovers(model.fit_ml(), TRUTH)


def test_its_long_run_is_that_of_a_long_simulation():
    frame = simulate(300, 60).assign(x=0.0)
    model = bp.Model("y ~ lag(y)", panel_of(frame), "cloglog", initial="exogenous")
    params = {"beta[Intercept]": -1.5, "beta[lag(y)]": 1.0, "sigma_alpha": 0.8}
    shares = model.simulate(params, random_seed=1).query("t > 20").groupby("id")["y"].mean()
    table = bp.transitions(model, params=params).table["estimate"]
    assert abs(table["Long-run share"].item() - shares.mean()) < Z_LIMIT * shares.sem()


def test_a_perfect_predictor_is_named():
    frame = every_model.frame().eval("g = b * (id < 5)")
    with pytest.warns(bp.BayespanelWarning, match=r"Perfect prediction by beta\[g\]"):
        bp.Model("b ~ x + g", panel_of(frame), "cloglog").fit_ml()

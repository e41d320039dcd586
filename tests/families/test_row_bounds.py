import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayespanel as bp
from tests import every_model, oracles
from tests.checks import assert_recovers
from tests.panels import panel_of

FORMULA = "interval(low, high) ~ x"
PARAMS = {"beta[Intercept]": 0.1, "beta[x]": 0.5, "sigma_alpha": 0.9, "sigma_eps": 0.8}


def test_the_likelihood_is_the_integral_and_has_its_gradient():
    frame = every_model.frame()
    frame.loc[frame.index[:3], ["low", "high"]] = np.nan
    model = bp.Model(FORMULA, panel_of(frame))
    assert model.left_out == {"missing outcome": 3}
    z = np.linspace(-8, 8, 4001)
    expected = 0.0
    for _, unit in frame.iloc[3:].groupby("id"):
        law = stats.norm(0.1 + 0.5 * unit["x"].to_numpy() + 0.9 * z[:, None], 0.8)
        low, high = unit["low"].fillna(-np.inf).to_numpy(), unit["high"].fillna(np.inf).to_numpy()
        rows = np.where(low == high, law.pdf(low), law.cdf(high) - law.cdf(low))
        expected += np.log(rows.prod(axis=1) @ special.softmax(-z * z / 2))
    assert model.loglik(PARAMS) == pytest.approx(expected, abs=1e-4)
    point, rule = model.space.vector(PARAMS), bp.Quadrature(0.5)
    slopes = oracles.central_differences(lambda v: model.likelihood(v, rule)[0].sum(), point)
    np.testing.assert_allclose(model.likelihood(point, rule)[1], slopes, rtol=1e-5)


def test_it_matches_the_reference(reference_data, tmp_path):
    panel = bp.Panel(reference_data("interval_sim.csv"), "id", "wave")
    fit = bp.Model("interval(low, high) ~ x + g", panel, "gaussian").fit_ml()
    assert fit.loglik == pytest.approx(-4096.3805, abs=0.01)
    assert fit.std_errors["beta[x]"] == pytest.approx(0.01455, rel=0.01)
    expected = {"beta[x]": 0.49418, "sigma_alpha": 0.86742, "sigma_eps": 0.59699}
    assert fit.params[list(expected)].to_dict() == pytest.approx(expected, abs=1e-4)
    fit.save(tmp_path / "fit.nc")
    loaded = bp.load(tmp_path / "fit.nc")
    assert bp.effects(loaded, "x").table["estimate"].item() == pytest.approx(0.49418, abs=1e-4)

    drawn = fit.model.simulate(fit.params, random_seed=1)
    again = bp.Model("interval(low, high) ~ x + g", bp.Panel(drawn, "id", "wave")).fit_ml()
    assert_recovers(again, fit.params.to_dict())


def test_a_tobit_is_a_case_of_it_and_forecasts_are_of_the_outcome_itself():
    frame = every_model.frame()
    frame = frame.assign(low=frame["c"].mask(frame["c"] == 0), high=frame["c"])
    bounds = bp.Model(FORMULA, panel_of(frame))
    assert bounds.loglik(PARAMS) == pytest.approx(
        bp.Model("c ~ x", panel_of(frame), "tobit").loglik(PARAMS)
    )
    later = pd.DataFrame({"id": [0], "t": 5, "x": -9.0, "low": 7.0, "high": 8.0})
    found = bp.forecast(bounds, later, params=PARAMS, draws=100, random_seed=1)
    assert found["upper"].item() < 0


def test_bounds_may_be_computed():
    frame = every_model.frame().eval("a = exp(low)").eval("b = exp(high)")
    computed = bp.Model("interval(np.log(a), np.log(b)) ~ x", panel_of(frame))
    assert computed.loglik(PARAMS) == pytest.approx(
        bp.Model(FORMULA, panel_of(frame)).loglik(PARAMS)
    )


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("interval(high, low) ~ x", "gaussian", "Give the lower bound first"),
        ("interval(low) ~ x", "gaussian", "with two columns"),
        ("interval(low, hgh) ~ x", "gaussian", "high"),
        ("interval(low, high) ~ lag(low)", "gaussian", "is computed from 'low'"),
        (FORMULA, "probit", 'family="gaussian"'),
    ],
)
def test_slips_are_named(formula, family, message):
    with pytest.raises(bp.BayespanelError, match=message):
        bp.Model(formula, panel_of(every_model.frame()), family)


def in_bands(edges):
    """A gaussian outcome with a unit effect, of which only the band is recorded."""
    rng = np.random.default_rng(1)
    unit, wave = np.divmod(np.arange(1200), 4)
    x, shock = rng.standard_normal((2, unit.size))
    latent = 0.2 + 0.4 * x + 0.7 * rng.standard_normal(300)[unit] + 0.6 * shock
    band = np.searchsorted(edges, latent)
    ends = np.array([np.nan, *edges, np.nan])
    return pd.DataFrame({"id": unit, "t": wave, "x": x, "low": ends[band], "high": ends[band + 1]})


BAND_TRUTH = {"beta[Intercept]": 0.2, "beta[x]": 0.4, "sigma_alpha": 0.7, "sigma_eps": 0.6}


def test_shared_bands_are_simulated_as_they_were_recorded():
    frame = in_bands([-0.5, 0, 0.3, 1])
    model = bp.Model("interval(low, high) ~ x", panel_of(frame))
    drawn = model.simulate(BAND_TRUTH, random_seed=2)
    bands = [each[["low", "high"]].drop_duplicates().sort_values("low") for each in (drawn, frame)]
    np.testing.assert_allclose(*bands)
    check = bp.ppc(model.fit_ml(), "autocovariance", random_seed=1)
    assert check.table["p"].between(0.005, 0.995).all()


def test_a_check_of_bands_that_overlap_warns():
    frame = in_bands([-0.5, 0, 1]).where(lambda each: each["t"] < 2, in_bands([-0.2, 0.5]))
    fit = bp.Model("interval(low, high) ~ x", panel_of(frame)).fit_ml()
    with pytest.warns(bp.BayespanelWarning, match="can reject a model that is right"):
        bp.ppc(fit, draws=20, random_seed=1)

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayespanel as bp
from bayespanel.inference.results.posterior import Posterior
from bayespanel.inference.sampling import diagnostics
from tests.checks import Z_LIMIT, assert_within
from tests.panels import panel_of, simulate

BETA = ["beta[Intercept]", "beta[x]"]
C = {"probit": 1.0, "logit": 16 * 3**0.5 / (15 * np.pi)}


def fit_both(link):
    panel = panel_of(simulate(600, link=link, sigma_alpha=1.5 / C[link]))
    return bp.gee("y ~ x", panel, link), bp.ThresholdModel("y ~ x", panel, link).fit_ml()


@pytest.fixture(scope="module")
def fits():
    return {link: fit_both(link) for link in C}


@pytest.mark.parametrize(("link", "word"), [("probit", "exact"), ("logit", "approximate")])
def test_unit_specific_coefficients_meet_the_averaged_ones(fits, link, word):
    gee, ml = fits[link]
    comparison = bp.compare(gee, ml)
    table, sigma = comparison.table["ML"], ml.params["sigma_alpha"]
    assert ml.params["beta[x]"] - gee.params["beta[x]"] > Z_LIMIT * gee.std_errors["beta[x]"]
    assert_within(table.estimate, gee.params, gee.std_errors, 1)
    assert comparison.table["GEE", "estimate"].dropna().equals(gee.params)
    assert table.estimate["sigma_alpha"] == sigma

    divisor = np.hypot(1, C[link] * sigma)
    slopes = np.c_[np.eye(2) / divisor, -ml.params[BETA] * C[link] ** 2 * sigma / divisor**3]
    errors = np.sqrt(np.diag(slopes @ ml.cov.to_numpy() @ slopes.T))
    assert table.std_error[BETA].to_numpy() == pytest.approx(errors)
    assert (table.upper - table.estimate)[BETA].to_numpy() == pytest.approx(1.959964 * errors)
    assert word in str(comparison)


def test_the_plot_says_its_scale(fits):
    comparison = bp.compare(*fits["probit"])
    figure = comparison.plot()
    assert "population-averaged" in figure.get_supxlabel()
    assert figure.axes[0].lines[2].get_xdata() == pytest.approx(comparison.table["ML", "estimate"])


def test_the_scale_can_be_chosen(fits):
    gee, ml = fits["probit"]
    own = bp.compare(gee, ml, scale="own")
    assert own.table["ML"].equals(bp.compare(ml).table["ML"])
    assert "its own scale" in str(own)
    assert not bp.compare(ml).notes
    assert bp.compare(ml, scale="population").table["ML"].equals(bp.compare(gee, ml).table["ML"])
    with pytest.raises(bp.BayespanelError, match="Unknown scale"):
        bp.compare(gee, ml, scale="marginal")


def test_different_links_are_pointed_out(fits):
    assert "links differ (GEE: logit, ML: probit)" in str(
        bp.compare(fits["logit"][0], fits["probit"][1])
    )


def test_a_posterior_is_scaled_draw_by_draw(fits, monkeypatch):
    gee, ml = fits["probit"]
    draws = np.random.default_rng(1).multivariate_normal(ml.params, ml.cov, (2, 200))
    blocks = {
        "beta": (("chain", "draw", "beta_dim"), draws[..., :2]),
        "sigma_alpha": (("chain", "draw"), draws[..., 2]),
    }
    # No sampler made these draws, so there is nothing to diagnose.
    monkeypatch.setattr(diagnostics, "diagnose", lambda *_: pd.DataFrame())
    monkeypatch.setattr(diagnostics, "problems", lambda *_: [])
    tree = xr.DataTree.from_dict({"posterior": xr.Dataset(blocks), "sample_stats": xr.Dataset()})
    table = bp.compare(gee, Posterior(ml.model, tree, None), level=0.8).table["NUTS"]
    scaled = (draws[..., 1] / np.hypot(1, draws[..., 2])).ravel()
    expected = [scaled.mean(), scaled.std(ddof=1), *np.quantile(scaled, [0.1, 0.9])]
    assert table.loc["beta[x]"].tolist() == pytest.approx(expected)


def test_what_cannot_be_rescaled_is_left_and_named(fits):
    gee, plain = fits["probit"]
    ml = bp.Model("y ~ x", plain.model.panel, heteroskedastic=True).fit_ml()
    comparison = bp.compare(gee, ml, bp.LinearModel("y ~ x", ml.model.panel).fit_fe())
    assert comparison.table["ML", "estimate"].equals(ml.params)
    assert "ML: not rescaled" in str(comparison)
    assert "FE(U): not rescaled" in str(comparison)


def test_a_fixed_variance_is_known_and_a_lag_is_pointed_out(fits):
    model = bp.ThresholdModel("y ~ lag(y) + x", panel_of(simulate(60)), initial="exogenous")
    ml = model.fit_ml(fixed={"sigma_alpha": 1.0, "beta[x]": 0.7})
    comparison = bp.compare(fits["probit"][0], ml)
    errors = comparison.table["ML", "std_error"][ml.params.index]
    assert errors.to_numpy() == pytest.approx(ml.std_errors.to_numpy() / 2**0.5, nan_ok=True)
    assert "lagged outcome" in str(comparison)

"""The default priors are weak, and a fit says when they are not."""

import itertools

import numpy as np
import pytest
from scipy import stats

import bayespanel as bp
from bayespanel.parameters.prior_draws import prior_draws
from tests.panels import panel_of, simulate, simulate_selection

FRAME = simulate(60).assign(year=lambda f: 1980 + f.t + f.id % 7)


def assert_near_ml(model):
    """The mode of a weak prior is a small part of a standard error away."""
    ml, mode = model.fit_ml(), model.fit_map()
    assert ((mode.params - ml.params) / ml.std_errors).abs().max() < 0.2


def test_an_interaction_with_a_raw_year_is_kept(wagepan):
    assert_near_ml(model := bp.ThresholdModel("union ~ year * black", wagepan))
    fit = model.fit_map()
    assert fit.params["beta[year:black]"] == pytest.approx(0.058, abs=0.05 * 0.034)
    assert fit.std_errors["beta[year:black]"] == pytest.approx(0.034, abs=1e-3)


def test_so_is_a_square_that_was_made_as_a_column():
    assert_near_ml(bp.ThresholdModel("y ~ year + sq", panel_of(FRAME.eval("sq = year**2"))))


def test_slopes_have_zellners_prior():
    model = bp.ThresholdModel("y ~ x + year + I(year**2)", panel_of(FRAME))
    columns = np.column_stack([FRAME.x, FRAME.year, FRAME.year**2])
    draws = np.array([*itertools.islice(prior_draws(model.priors, np.random.default_rng(1)), 4000)])
    # Any orthonormal combinations of the centred columns then have independent slopes.
    triangle = np.linalg.qr((columns - columns.mean(axis=0)) / np.sqrt(len(columns)), mode="r")
    level = draws[:, 0] + draws[:, 1:4] @ columns.mean(axis=0)
    standard = np.column_stack([draws[:, 1:4] @ triangle.T / 2.5, level / 5])
    np.testing.assert_allclose(np.cov(standard.T), np.eye(4), atol=4 * np.sqrt(2 / 4000))
    heights = [model.likelihood.log_prior(np.append(draw[:4], 1.0))[0] for draw in draws[:5]]
    assert np.ptp(heights + np.sum(standard[:5] ** 2, axis=1) / 2) < 1e-6


def test_a_replaced_slope_leaves_the_others_their_joint_prior():
    own = {
        "beta[x]": bp.Prior("Normal", mu=1, sigma=0.1),
        "beta[Intercept]": bp.Prior("Cauchy", alpha=0, beta=1),
    }
    frame = FRAME.eval("w = x + z").eval("u = x - z / 2 + t")
    model = bp.ThresholdModel("y ~ x + w + u", panel_of(frame), errors="iid", priors=own)
    cov = 2.5**2 * np.linalg.inv(frame[["x", "w", "u"]].cov(ddof=0))[1:, 1:]
    points = np.random.default_rng(1).standard_normal((4, 3))
    expected = stats.norm(1, 0.1).logpdf(points[:, 0])
    expected += stats.multivariate_normal(cov=cov).logpdf(points[:, 1:])
    found = [model.likelihood.log_prior(np.append(0, point))[0] for point in points]
    assert np.ptp(found - expected) < 1e-9


def heavily_censored():
    rng, frame = np.random.default_rng(0), simulate(600, 4)
    latent = 0.5 * frame.x + np.repeat(rng.standard_normal(600), 4) + rng.standard_normal(2400)
    latent -= latent.quantile(0.97)
    return frame.assign(h=latent.clip(0), band=np.digitize(latent, [0, 0.05]))


@pytest.mark.parametrize(("outcome", "family"), [("h", "tobit"), ("band", bp.Interval([0, 0.05]))])
def test_heavy_censoring_leaves_them_weak(outcome, family):
    assert_near_ml(bp.ThresholdModel(f"{outcome} ~ x", panel_of(heavily_censored()), family))


def test_every_class_takes_its_scale_from_the_latent_outcome():
    frame = heavily_censored().assign(s=simulate_selection(600).s)
    models = [
        bp.SystemModel(
            ["h ~ x", "z ~ x"], panel_of(frame.eval("z = z + t")), {"h": "tobit", "z": "gaussian"}
        ),
        bp.SelectionModel("h ~ x", "s ~ z", panel_of(frame), "tobit"),
        bp.CensoredVAR("h", panel_of(frame), lower=0),
    ]
    for model in models:
        label = next(label for label in model.labels if label.startswith("sigma_eps"))
        # The latent spread is 1.5, and some 70 uncensored rows give it a standard error of 0.15.
        assert dict(model.priors[label].parameters)["sigma"] / 2.5 == pytest.approx(1.5, abs=0.5)


class Normal(bp.CustomModel):
    def logp(self, y, index, params):
        return -(((y - index) / 30) ** 2) / 2

    def draw(self, index, params, rng):
        return rng.normal(index, 30)


def test_a_fit_says_when_a_default_prior_moves_it():
    noise = 30 * np.random.default_rng(1).standard_normal(len(FRAME))
    panel, fixed = panel_of(FRAME.assign(v=60 + noise)), {"sigma_alpha": 0.0}
    with pytest.warns(bp.BayespanelWarning, match=r"default priors move beta\[Intercept\]"):
        mode = Normal("v ~ 1", panel).fit_map(fixed=fixed)
    ml = mode.model.fit_ml(fixed=fixed)
    shift = ((mode.params - ml.params) / ml.std_errors).iloc[0]
    assert f"by {shift:+.1f} standard errors" in mode.notes[0]
    assert not Normal("v ~ 1", panel, priors=dict(mode.model.priors)).fit_map(fixed=fixed).notes


@pytest.mark.study
def test_so_does_a_posterior():
    noise = 30 * np.random.default_rng(1).standard_normal(len(FRAME))
    model = Normal("v ~ 1", panel_of(FRAME.assign(v=60 + noise)))
    with pytest.warns(bp.BayespanelWarning, match="default priors move"):
        assert model.sample(random_seed=1, target_accept=0.95, progressbar=False).converged


def test_under_separation_they_are_meant_to_decide():
    frame = FRAME.assign(b=FRAME.y * (FRAME.id < 30))
    assert not bp.ThresholdModel("y ~ x + b", panel_of(frame)).fit_map().notes


def test_a_mode_on_a_boundary_keeps_its_standard_errors():
    panel = panel_of(simulate_selection(200, sigma_alpha=0.0))
    mode = bp.SelectionModel("y ~ x", "s ~ z + y", panel).fit_map(fixed={"sigma_alpha": 0})
    assert mode.converged
    assert mode.status == {"sigma_alpha": "fixed", "rho_effects": "not identified"}
    assert mode.std_errors.notna().sum() == 7


def test_a_tobits_rule_carries_over_to_data_without_a_censored_row():
    frame = FRAME.assign(h=FRAME.x.abs() + 1)
    with pytest.warns(bp.BayespanelWarning):
        model = bp.ThresholdModel("h ~ z", panel_of(frame), "tobit", integration=bp.Quadrature())
    linear = bp.ThresholdModel("h ~ z", panel_of(frame), "gaussian")
    assert model.fit_ml().loglik == pytest.approx(linear.fit_ml().loglik)


@pytest.mark.study
@pytest.mark.parametrize("family", ["probit", "tobit"])
def test_posteriors_are_calibrated_under_the_default_priors(family):
    frame = simulate(30, 4).assign(year=lambda f: 1980 + f.t + f.id % 7, b=lambda f: f.id % 2)
    frame["y"] = frame.y * (frame.x.abs() if family == "tobit" else 1)
    model = bp.ThresholdModel("y ~ year * b + I(year**2)", panel_of(frame), family)
    # Weak priors now and then give an outcome that never varies. Leaving those out biases nothing.
    with pytest.warns(bp.BayespanelWarning, match="replications failed"):
        found = bp.calibrate(model, 300, random_seed=1, progressbar=False)
    print(found, found.ranks["error"].str[:60].value_counts())
    assert found.ranks["log L"].count() > 250
    assert found.pvalue > 0.01

"""Counts and the other families that give an outcome's probability straight from the index."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

import bayespanel as bp
from bayespanel.cli import main
from tests import every_model, oracles, posteriors
from tests.checks import Z_LIMIT, assert_recovers
from tests.panels import ar1_paths, panel_of

LAWS = {
    "poisson": lambda index, p: stats.poisson(np.exp(index)),
    "negative_binomial": lambda index, p: stats.nbinom(
        p["shape"], p["shape"] / (p["shape"] + np.exp(index))
    ),
    "own": lambda index, p: stats.expon(scale=np.exp(index) * p["power"]),
}


def log_density(family, y, index, params):
    law = LAWS[family](index, params)
    return law.logpdf(y) if family == "own" else law.logpmf(y)


def simulated(family, truth, n_units=400, seed=1):
    """With a lag in `truth`, the first wave has its own equation."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n_units, 6))
    effect = truth.get("sigma_alpha", 0) * rng.standard_normal((n_units, 1))
    state = truth.get("sigma_state", 0) * ar1_paths(rng, x.shape, truth.get("rho", 0))
    index = truth["beta[Intercept]"] + truth["beta[x]"] * x + effect + state
    lag = truth.get("beta[np.log1p(lag(y))]", 0)
    if lag:
        index[:, 0] = truth["initial[Intercept]"] + truth["theta"] * effect[:, 0]
    y = np.zeros(x.shape)
    for wave in range(6):
        y[:, wave] = LAWS[family](index[:, wave] + lag * np.log1p(y[:, wave - 1]), truth).rvs(
            random_state=rng
        )
    unit, wave = np.indices(x.shape).reshape(2, -1)
    return pd.DataFrame({"id": unit, "t": wave, "x": x.ravel(), "y": y.ravel()})


def truth_of(family, **latent):
    own = {"negative_binomial": {"shape": 2.0}}.get(family, {})
    return {"beta[Intercept]": -0.2, "beta[x]": 0.5, **latent, **own}


@pytest.mark.parametrize("family", LAWS)
@pytest.mark.parametrize("errors", ["iid", "re", "state", "re+state"])
@pytest.mark.slow
def test_a_units_likelihood_is_its_integral_and_has_its_gradient(family, errors):
    model = every_model.build(family, errors)
    params = every_model.parameters(model) | {"rho": 0.7}
    params = {label: params[label] for label in model.labels}
    data = model.panel.data.sort_values(["id", "t"])
    # This unit has three waves, so a product rule over its latent values is feasible.
    unit = data[data["id"] == 4]
    apart = np.abs(unit["t"].to_numpy()[:, None] - unit["t"].to_numpy())
    covariance = params.get("sigma_alpha", 0) ** 2 + params.get("sigma_state", 0) ** 2 * 0.7**apart
    strengths, directions = np.linalg.eigh(covariance)
    nodes, weights = special.roots_hermitenorm(48)
    grid = np.array(list(itertools.product(range(48), repeat=3)))
    latent = nodes[grid] @ (directions * np.sqrt(strengths.clip(0))).T
    index = params["beta[Intercept]"] + (params["beta[x]"] * unit["x"] + unit["z"] / 5).to_numpy()
    terms = log_density(family, unit[model.outcomes[0]].to_numpy(), index + latent, params)
    masses = (weights / weights.sum())[grid].prod(axis=1)
    expected = special.logsumexp(terms.sum(axis=1), b=masses)
    assert model.loglik(params, by_unit=True)[4] == pytest.approx(expected, abs=1e-4)

    point = model.space.vector(params)
    slopes = oracles.central_differences(lambda v: model.likelihood(v, model.rule)[0].sum(), point)
    np.testing.assert_allclose(model.likelihood(point, model.rule)[1], slopes, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(("mean", "sigma"), [(1e5, 1.0), (0.02, 4.0), (300, 0.02), (3, 0.0)])
@pytest.mark.slow
def test_sharp_and_skewed_effects_are_integrated(mean, sigma):
    truth = {"beta[Intercept]": np.log(mean), "beta[x]": 0.3, "sigma_alpha": sigma}
    frame = simulated("poisson", truth, 30)
    z = np.linspace(-8, 8, 400_001)
    expected = 0.0
    for _, unit in frame.groupby("id"):
        index = np.log(mean) + 0.3 * unit["x"].to_numpy()
        by_node = unit["y"].sum() * sigma * z - np.exp(index).sum() * np.exp(sigma * z)
        expected += special.logsumexp(by_node + special.log_softmax(-z * z / 2))
        expected += np.sum(unit["y"] * index - special.gammaln(unit["y"] + 1))
    assert bp.Model("y ~ x", panel_of(frame), "poisson").loglik(truth) == pytest.approx(
        expected, abs=0.005
    )


@pytest.mark.parametrize("family", [name for name in LAWS if name != "own"])
@pytest.mark.parametrize("structure", ["re", "state", "lag"])
@pytest.mark.slow
def test_it_recovers_its_parameters(family, structure):
    latent = {"sigma_state": 0.9, "rho": 0.8} if structure == "state" else {"sigma_alpha": 0.8}
    settings = {"formula": "y ~ x", "errors": structure}
    if structure == "lag":
        latent |= {"beta[np.log1p(lag(y))]": 0.4, "initial[Intercept]": 0.3, "theta": 1.3}
        settings = {"formula": "y ~ np.log1p(lag(y)) + x", "initial": bp.Heckman("1")}
    truth = truth_of(family, **latent)
    fit = bp.Model(panel=panel_of(simulated(family, truth)), family=family, **settings).fit_ml()
    assert fit.converged
    assert_recovers(fit, truth)


@pytest.mark.parametrize(
    ("family", "loglik", "expected"),
    [
        (
            "poisson",
            -1010.2334,
            {
                "beta[post]": (0.10872, 0.04691),
                "beta[post:trt]": (-0.10161, 0.06507),
                "sigma_alpha": (0.78003, 0.07496),
            },
        ),
        (
            "negative_binomial",
            -888.6057,
            {"beta[post:trt]": (-0.31135, 0.14159), "shape": (6.76923, 1.14213)},
        ),
    ],
)
def test_seizures_match_the_reference(reference_data, family, loglik, expected):
    panel = bp.Panel(reference_data("epil_exposure.csv"), "subject", "period")
    fit = bp.Model("y ~ post * trt + offset(np.log(weeks))", panel, family).fit_ml()
    assert fit.loglik == pytest.approx(loglik, abs=0.01)
    for label, (estimate, error) in expected.items():
        assert fit.params[label] == pytest.approx(estimate, abs=0.01 * error)
        assert fit.std_errors[label] == pytest.approx(error, rel=0.01)


@pytest.mark.slow
def test_doctor_visits_converge_without_a_warning(reference_data):
    panel = bp.Panel(reference_data("german_health.csv.gz"), "id", "year")
    fit = bp.Model("docvis ~ female + age + hhinc + hhkids + educ", panel, "poisson").fit_ml()
    assert fit.converged
    assert fit.integration.accurate


@pytest.mark.parametrize("family", LAWS)
@pytest.mark.parametrize("errors", ["re", "re+state"])
@pytest.mark.slow
def test_predictions_are_the_means_of_simulations(family, errors):
    model = every_model.build(family, errors)
    params = every_model.parameters(model)
    rng = np.random.default_rng(1)
    y = model.outcomes[0]
    means = [model.simulate(params, random_seed=rng)[y].mean() for _ in range(400)]
    predicted = bp.predict(model, params=params)["estimate"].mean()
    assert abs(predicted - np.mean(means)) < Z_LIMIT * stats.sem(means)


def test_a_counts_effect_is_its_mean_times_the_slope():
    model = every_model.build("poisson", "re")
    params = every_model.parameters(model)
    mean = bp.margins(model, params=params).table["estimate"].item()
    effect = bp.effects(model, "x", params=params).table["estimate"].item()
    assert effect == pytest.approx(mean * params["beta[x]"], rel=1e-5)


@pytest.mark.parametrize("family", LAWS)
@pytest.mark.parametrize("errors", ["re", "state"])
@pytest.mark.study
def test_a_forecast_is_the_mean_given_the_units_past(family, errors):
    model = every_model.build(family, errors)
    params = every_model.parameters(model) | {"rho": 0.8}
    params = {label: params[label] for label in model.labels}
    unit = model.panel.data.query("id == 4").sort_values("t")
    rng = np.random.default_rng(1)
    latent = params.get("sigma_alpha", 0) * rng.standard_normal((400_000, 1))
    latent = latent + params.get("sigma_state", 0) * ar1_paths(rng, (400_000, 4), 0.8)
    index = params["beta[Intercept]"] + (params["beta[x]"] * unit["x"] + unit["z"] / 5).to_numpy()
    past = log_density(family, unit[model.outcomes[0]].to_numpy(), index + latent[:, :3], params)
    weights = special.softmax(past.sum(axis=1))
    means = LAWS[family](params["beta[Intercept]"] + latent[:, 3], params).mean()
    expected = weights @ means
    own_error = np.linalg.norm(weights * (means - expected))

    later = pd.DataFrame({"id": [4], "t": [3], "x": 0.0, "z": 0.0})
    found = bp.forecast(model, later, params=params, draws=500, random_seed=1).iloc[0]
    assert abs(found["estimate"] - expected) < Z_LIMIT * np.hypot(found["mcse"], own_error)


@pytest.mark.slow
def test_drawn_effects_have_the_posterior_mean():
    model = every_model.build("poisson", "re")
    params = every_model.parameters(model)
    drawn = posteriors.around(model, params, 1e-9, 300).draw_effects(random_seed=1).sel(unit=4)
    unit = model.panel.data.query("id == 4")
    alpha = np.linspace(-6, 6, 2001)
    index = params["beta[Intercept]"] + (params["beta[x]"] * unit["x"] + unit["z"] / 5).to_numpy()
    heights = log_density("poisson", unit["n"].to_numpy(), index + alpha[:, None], params).sum(1)
    expected = special.softmax(heights - (alpha / params["sigma_alpha"]) ** 2 / 2) @ alpha
    assert abs(drawn.mean() - expected) < Z_LIMIT * stats.sem(drawn.values.ravel())


@pytest.mark.slow
def test_a_check_finds_the_zeros_that_a_poisson_lacks():
    truth = truth_of("negative_binomial", sigma_alpha=0.5) | {"shape": 0.5, "beta[Intercept]": 1}
    panel = panel_of(simulated("negative_binomial", truth))
    fits = {name: bp.Model("y ~ x", panel, name).fit_ml() for name in list(LAWS)[:2]}
    table = bp.ppc(fits, "frequencies", random_seed=1).table
    assert table.loc[("poisson", "0"), "p"] == 0
    assert table.loc["negative_binomial", "p"].between(0.001, 0.999).all()
    assert bp.rank(fits).table.index[0] == "negative_binomial"


@pytest.mark.parametrize(("value", "shown"), [(-1, "holds -1 in"), (2.5, "holds 2.5 in")])
def test_what_is_no_count_is_refused(value, shown):
    frame = simulated("poisson", truth_of("poisson"), 20)
    frame.loc[7, "y"] = value
    with pytest.raises(bp.BayespanelError, match=rf"{shown} \(id=1, t=1\).*whole numbers"):
        bp.Model("y ~ x", panel_of(frame), "poisson")


def test_a_group_without_events_has_no_ml_estimate():
    frame = simulated("poisson", truth_of("poisson", sigma_alpha=0.5), 60).eval("g = id < 5")
    model = bp.Model("y ~ x + g", panel_of(frame.assign(y=frame["y"] * ~frame["g"])), "poisson")
    with pytest.raises(bp.BayespanelError, match=r"Perfect prediction by beta\[g\].*all 30 rows"):
        model.fit_ml()
    assert model.fit_map().params["beta[g]"] < -2


def test_counts_without_extra_variance_are_reported():
    frame = simulated("poisson", truth_of("poisson"), 100)
    frame["y"] = np.random.default_rng(1).binomial(4, 0.5, len(frame))
    with pytest.warns(bp.BayespanelWarning, match=r"shape.*family=.poisson"):
        bp.Model("y ~ x", panel_of(frame), "negative_binomial", "iid").fit_ml()


def test_an_explosive_lag_is_named():
    panel = panel_of(simulated("poisson", truth_of("poisson"), 20))
    model = bp.Model("y ~ lag(y)", panel, "poisson", "iid")
    with pytest.raises(bp.BayespanelError, match=r"np.log1p\(lag\(y\)\)"):
        model.simulate({"beta[Intercept]": 1, "beta[lag(y)]": 2}, random_seed=1)


@pytest.mark.parametrize(
    ("settings", "remedy"),
    [
        ({"errors": "re+ar1"}, 'errors="state" gives serial'),
        ({"heteroskedastic": True}, "no shock to scale"),
        ({"formula": "n ~ lag(latent(n))"}, r"Use lag\(n\)"),
        ({"formula": ["n ~ x", "o ~ x"]}, "Model it alone"),
        ({"absorbing": 0}, "names a category"),
        ({"integration": bp.GHK()}, r"use bp.Quadrature"),
        ({"family": every_model.Exponential}, r"write Exponential\(...\)"),
    ],
)
def test_what_needs_a_shock_is_refused(settings, remedy):
    given = {"formula": "n ~ x", "family": "poisson", "panel": panel_of(every_model.frame())}
    with pytest.raises(bp.BayespanelError, match=remedy):
        bp.Model(**given | settings)


@pytest.mark.parametrize("family", LAWS)
@pytest.mark.slow
def test_a_fit_is_saved_without_its_code(family, tmp_path):
    fit = every_model.build(family, "re").fit_map()
    fit.save(tmp_path / "fit.nc")
    code = {"family": every_model.Exponential()} if family == "own" else {}
    loaded = bp.load(tmp_path / "fit.nc", **code)
    assert loaded.model.loglik(loaded.params) == pytest.approx(fit.loglik)
    pd.testing.assert_frame_equal(bp.effects(loaded).table, bp.effects(fit).table)
    if code:
        with pytest.raises(bp.BayespanelError, match="has the family Exponential"):
            bp.load(tmp_path / "fit.nc")


@pytest.mark.parametrize("family", ["negative_binomial", f"{every_model.__file__}:Exponential"])
@pytest.mark.slow
def test_the_command_line_fits_it(family, tmp_path, capsys):
    every_model.frame().to_csv(tmp_path / "data.csv", index=False)
    formula, own = ("n ~ x", "shape") if family == "negative_binomial" else ("e ~ x", "power")
    keys = ["--unit", "id", "--time", "t", "--out", str(tmp_path / "out")]
    given = [
        str(tmp_path / "data.csv"),
        "--formula",
        formula,
        "--family",
        family,
        "--method",
        "map",
        "--checks",
    ]
    assert main(["fit", *given, *keys]) == 0
    assert f"\n{own} " in capsys.readouterr().out


@pytest.mark.parametrize("size", [100, 10_000])
@pytest.mark.slow
def test_large_counts_that_vary_too_much_still_have_their_maximum(size):
    frame = simulated("negative_binomial", truth_of("negative_binomial", sigma_alpha=0.8), 80)
    fit = bp.Model("y ~ x", panel_of(frame.assign(y=size * frame["y"])), "poisson").fit_ml()
    assert fit.converged
    # Counts so large fix each unit's effect, and so the slope is that of a dummy for each.
    dummies = pd.get_dummies(frame["id"]).assign(x=frame["x"]).astype(float)
    expected = sm.GLM(frame["y"], dummies, sm.families.Poisson()).fit().params["x"]
    assert fit.params["beta[x]"] == pytest.approx(expected, abs=fit.std_errors["beta[x]"])


@pytest.mark.parametrize(
    ("method", "written", "message"),
    [
        ("logp", lambda _, y, index, p: (y * index).mean(), "Do not sum or average"),
        ("logp", lambda _, y, index, p: stats.expon.logpdf(y, index), "Write it in PyTensor"),
        ("logp", lambda _, y, index, p: p["k"] * index, "KeyError"),
        ("expected", lambda _, index, p: np.exp(index).mean(), "Do not sum or average"),
    ],
)
def test_a_slip_in_a_family_is_named(method, written, message):
    family = type("Slip", (every_model.Exponential,), {method: written})()
    model = bp.Model("e ~ x", panel_of(every_model.frame()), family)
    params = every_model.parameters(model)
    call = model.loglik if method == "logp" else lambda own: bp.predict(model, params=own)
    with pytest.raises(bp.BayespanelError, match=message):
        call(params)


def test_another_family_of_the_same_name_is_not_loaded(tmp_path):
    every_model.build("own", "re").fit_map().save(tmp_path / "fit.nc")
    changed = {"logp": lambda _, y, index, params: -y * index}
    with pytest.raises(bp.BayespanelError, match="gives other probabilities"):
        bp.load(
            tmp_path / "fit.nc", family=type("Exponential", (every_model.Exponential,), changed)()
        )


def test_an_offset_that_the_first_wave_lacks_is_pointed_out():
    with pytest.warns(bp.BayespanelWarning, match="its initial equation has none"):
        bp.Model(
            "n ~ lag(n) + offset(z)",
            panel_of(every_model.frame()),
            "poisson",
            "re",
            bp.Heckman("x"),
        )


@pytest.mark.parametrize("outlier", [10_017, 1_000_017])
@pytest.mark.slow
def test_one_huge_count_is_integrated_and_fitted(outlier):
    rng = np.random.default_rng(1)
    unit, wave = np.divmod(np.arange(400), 4)
    x = rng.standard_normal(400)
    y = rng.poisson(np.exp(1 + 0.4 * x + 0.7 * rng.standard_normal(100)[unit]))
    y[3] = outlier
    frame = pd.DataFrame({"id": unit, "t": wave, "x": x, "y": y})
    model = bp.Model("y ~ x", panel_of(frame), "poisson")
    effect = np.linspace(0, 16, 160_001)
    heights = stats.poisson.logpmf(y[:4, None], np.exp(1 + 0.4 * x[:4, None] + effect)).sum(axis=0)
    expected = special.logsumexp(heights + stats.norm.logpdf(effect, 0, 0.5)) + np.log(1e-4)
    params = {"beta[Intercept]": 1.0, "beta[x]": 0.4, "sigma_alpha": 0.5}
    assert model.loglik(params, by_unit=True).iloc[0] == pytest.approx(expected, abs=1e-3)
    assert model.fit_ml().converged


def test_a_density_of_whole_numbers_is_not_ranked_against_their_probability():
    frame = every_model.frame().assign(k=lambda each: each["n"] + 1)
    own, counts = (
        bp.Model("k ~ x", panel_of(frame), family, "iid").fit_ml(fixed=fixed)
        for family, fixed in ((every_model.Exponential(), {"power": 1.0}), ("poisson", {}))
    )
    with pytest.raises(bp.BayespanelError, match="one has a density and the other a probability"):
        bp.rank(own, counts)

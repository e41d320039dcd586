"""Habit persistence, factors, durations, coefficients by wave, and systems."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import bayespanel as bp
from tests import oracles, structures
from tests.checks import Z_LIMIT, assert_recovers, assert_same_posterior, assert_within
from tests.latent_integral import assert_agrees
from tests.panels import panel_of, simulate
from tests.structures import long

DESIGNS = [structures.habit, structures.one_factor, structures.simultaneous, structures.measurement]


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.study
def test_ml_and_the_three_stages_recover_the_parameters(design):
    model, truth = design(700)
    assert_recovers(model.fit_ml(), truth)
    model, truth = design(6000)
    fit = model.fit_three_stage()
    assert_recovers(fit, truth)
    assert fit.test.pvalue > 1e-4


@pytest.mark.study
@pytest.mark.parametrize("design", DESIGNS)
def test_latent_and_marginal_nuts_agree(design):
    model, truth = design(300)
    quiet = {"progressbar": False, "random_seed": 1, "target_accept": 0.9}
    # Habit's sigma_u has a long tail towards zero, in which both forms mix slowly.
    slow = design is structures.habit
    marginal = model.sample(2500 if slow else 1000, **quiet)
    latent = model.sample(5000 if slow else 2500, form="latent", keep_latent=False, **quiet)
    print(bp.compare(marginal=marginal, latent=latent), latent.diagnostics, sep="\n")
    assert_same_posterior(marginal, latent)
    assert_recovers(marginal, truth)


@pytest.mark.parametrize("design", [structures.simultaneous, structures.measurement])
@pytest.mark.slow
def test_a_systems_latent_graph_integrates_to_its_likelihood(design):
    assert_agrees(*design(9))


def dynamic_system(n_units, errors="re+ar1"):
    frame = structures.simultaneous(n_units, missing=0)[0].panel.data
    frame = pd.concat([frame, frame.assign(t=frame.t + 3, x=frame.z, z=frame.x**2)[frame.t < 3]])
    equations = ["a ~ x + lag(latent(b)) + lag(a)", "b ~ z + lag(latent(b)) + latent(a)"]
    model = bp.SystemModel(
        equations,
        panel_of(frame),
        {"a": "probit", "b": "gaussian"},
        {"a": "iid", "b": errors},
        bp.Heckman("x"),
    )
    return model, dict(zip(model.labels, np.linspace(0.25, 0.6, len(model.labels)), strict=True))


@pytest.mark.parametrize("errors", ["re", "re+ar1"])
@pytest.mark.slow
def test_a_dynamic_system_matches_the_model_written_out(errors):
    model, p = dynamic_system(30, errors)
    # Data from these parameters, since the oracle's grid is too coarse far out in the tails.
    drawn = panel_of(model.simulate(p, random_seed=2))
    model = bp.SystemModel(panel=drawn, **model.recipe().arguments)
    rho, r, eps = p.get("rho[b]", 0), p["rho_shocks[b, a]"], p["sigma_eps[b]"]

    def oracle(unit):
        # Every latent value as a constant plus loadings on 11 independent standard normals.
        effect, *normals = np.eye(12)[1:]
        effect, one, cells = effect * p["sigma_alpha[b]"], np.eye(12)[0], []
        for t, row in enumerate(unit.itertuples()):
            own, other = normals[2 * t : 2 * t + 2]
            if t == 0:
                r0 = p.get("rho_initial[b, a]", r * np.sqrt(1 - rho**2))
                shock = r0 * own + np.sqrt(1 - r0**2) * other
                a, b = (
                    (p[f"initial[{k}, Intercept]"] + p[f"initial[{k}, x]"] * row.x) * one
                    + p[f"theta[{k}, b]"] * effect
                    for k in "ab"
                )
                a, b = a + own, b + p["sigma_initial[b]"] * shock
            else:
                shock = rho * shock + np.sqrt(1 - rho**2) * (r * own + np.sqrt(1 - r**2) * other)
                fixed = (
                    p["beta[a, Intercept]"]
                    + p["beta[a, x]"] * row.x
                    + p["beta[a, lag(a)]"] * unit.a.iloc[t - 1]
                )
                a = fixed * one + p["beta[a, lag(latent(b))]"] * b + own
                b = (
                    (p["beta[b, Intercept]"] + p["beta[b, z]"] * row.z) * one
                    + p["beta[b, lag(latent(b))]"] * b
                    + p["beta[b, latent(a)]"] * a
                    + effect
                    + eps * shock
                )
            cells += [a, b]
        cells, seen = np.array(cells), unit.a.to_numpy() > 0
        lower, upper = (
            np.column_stack([np.where(seen, *ends), unit.b]).ravel()
            for ends in ((0, -np.inf), (np.inf, 0))
        )
        return oracles.mixed_normal_loglik(lower, upper, cells[:, 0], cells[:, 1:] @ cells[:, 1:].T)

    frame, point = model.panel.data.sort_values(["id", "t"]), np.array(list(p.values()))
    found = model.likelihood(point, bp.GHK(8192))[0]
    np.testing.assert_allclose(
        found[:3], [oracle(frame[frame.id == k]) for k in range(3)], atol=1e-3
    )
    rule = bp.GHK(16)
    slopes = oracles.central_differences(lambda at: model.likelihood(at, rule)[0].sum(), point)
    np.testing.assert_allclose(model.likelihood(point, rule)[1], slopes, rtol=1e-5, atol=1e-5)


@pytest.mark.slow
def test_a_dynamic_system_simulates_its_own_distribution():
    model, params = dynamic_system(1200)
    frame, point = model.simulate(params, random_seed=1), np.array(list(params.values()))
    again = bp.SystemModel(panel=panel_of(frame), **model.recipe().arguments)
    scores = oracles.central_differences(lambda at: again.likelihood(at, bp.GHK(32))[0], point)
    assert np.all(np.abs(scores.sum(axis=1)) < Z_LIMIT * np.linalg.norm(scores, axis=1))


def test_uncorrelated_equations_are_separate_models():
    panel = structures.simultaneous(60)[0].panel
    families = {"a": "probit", "b": bp.Tobit(0)}
    system = bp.SystemModel(
        ["a ~ x", "b ~ z"], panel, families, correlated=False, integration=bp.GHK(4096)
    )
    params = {label: structures.SYSTEM[label] for label in system.labels}
    a = {"beta[Intercept]": 0.2, "beta[x]": 0.7, "sigma_alpha": 0.8}
    b = {"beta[Intercept]": 1.0, "beta[z]": 0.9, "sigma_alpha": 0.6, "sigma_eps": 1.3}
    expected = bp.ThresholdModel("a ~ x", panel).loglik(a) + bp.ThresholdModel(
        "b ~ z", panel, bp.Tobit(0)
    ).loglik(b)
    assert system.loglik(params) == pytest.approx(expected, abs=0.01)


def test_a_system_saves_checks_and_gives_a_pymc_graph(tmp_path):
    model, _ = structures.measurement(150)
    fit = model.fit_map()
    fit.save(tmp_path / "fit.nc")
    loaded = bp.load(tmp_path / "fit.nc")
    assert loaded.summary() == fit.summary()
    assert loaded.model.loglik(fit.params) == model.loglik(fit.params)
    assert bp.ppc(loaded, draws=5, random_seed=1).table.index.names == ["outcome", "lag"]
    graph = model.to_pymc()
    assert isinstance(graph, pm.Model)
    assert graph.coords["cut_dim"] == ("p, 1", "p, 2", "q, 1", "q, 2")


@pytest.mark.parametrize(
    ("equations", "options", "message"),
    [
        (
            ["a ~ x + latent(b)", "b ~ x"],
            {"errors": "iid"},
            r"beta\[a, latent\(b\)\].*rho_shocks.* cannot be id",
        ),
        (
            ["a ~ x + latent(b)", "b ~ x + latent(a)"],
            {"correlated": False, "errors": "iid"},
            r"latent\(a\)\].* cannot be id",
        ),
        (["a ~ x + b", "b ~ z"], {}, r"or latent\(b\)"),
        (["a ~ x:latent(b)", "b ~ z"], {}, "terms of their own"),
        (["a ~ latent(c)", "b ~ z"], {}, "Unknown outcome in latent"),
        (["a ~ latent(a)", "b ~ z"], {}, "cannot explain itself"),
        (["a ~ x", "a ~ z"], {}, "two equations"),
        (["a ~ x", "b ~ z"], {"family": {"a": "probit"}}, "no entry for b"),
        (["a ~ x", "b ~ z"], {"family": {"a": "logit", "b": "tobit"}}, "must be normal"),
        (["a ~ x", "b ~ z"], {"errors": "ma1"}, "one formula has the others"),
        (["a ~ lag(latent(b))", "b ~ z"], {"initial": "exogenous"}, "cannot be conditioned on"),
        ([], {"factors": {"f": ["a", "b"]}, "errors": "iid"}, r"sigma_eps\[f\].* cannot be id"),
        ([], {"factors": {"x": ["a", "b"]}}, "has a column's name"),
    ],
)
def test_impossible_systems_are_refused(equations, options, message):
    panel = structures.simultaneous(80)[0].panel
    with pytest.raises(bp.BayespanelError, match=message):
        bp.SystemModel(equations, panel, **({"family": {"a": "probit", "b": "tobit"}} | options))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"errors": "factor(2)"}, r"sigma_factor\[1\].*loading.* cannot be identified"),
        (
            "y ~ 1",
            {"heteroskedastic": True, "errors": "unstructured", "varying": "x"},
            "Unknown term in varying",
        ),
        (
            "y ~ x + C(t)",
            {"heteroskedastic": True, "errors": "iid", "varying": "x"},
            r"sigma_eps\[2\].* cannot be id",
        ),
        ("y ~ x", {"initial": bp.BhargavaSargan()}, "just one lag"),
        (
            "y ~ lag(latent(y))",
            {"initial": bp.BhargavaSargan(), "errors": "ar1"},
            "stationary start",
        ),
        ("y ~ duration(x)", {}, "make it a column"),
        ("y ~ x", {"errors": "ar1+ma1"}, "twice"),
    ],
)
def test_impossible_structures_are_refused(formula, options, message):
    with pytest.raises(bp.BayespanelError, match=message):
        bp.ThresholdModel(formula, panel_of(simulate(60, 4)), **options)


@pytest.mark.slow
def test_a_latent_lag_passes_a_missing_outcome_but_not_an_absent_row():
    model, truth = structures.habit(40)
    frame = model.panel.data.astype({"y": float})

    def first_unit(frame, gaps="drop"):
        own = bp.ThresholdModel(
            model.formula, panel_of(frame), initial=bp.BhargavaSargan("x", gaps=gaps)
        )
        assert own.n_obs + sum(own.left_out.values()) == len(frame)
        return own, np.exp(own.likelihood(own.space.vector(truth), bp.GHK(4096))[0][0])

    either = [
        first_unit(frame.assign(y=frame.y.mask(frame.index == 2, value)))
        for value in (0, 1, np.nan)
    ]
    assert either[2][0].left_out == {"missing outcome": 1}
    assert either[2][1] == pytest.approx(either[0][1] + either[1][1], rel=2e-3)
    assert first_unit(frame.drop(2))[0].left_out == {"latent lag unknown after a gap": 2}
    assert first_unit(frame.drop(2), "restart")[0].left_out == {}


def test_duration_and_several_lags_equal_columns_made_by_hand():
    frame = simulate(150, 7, lag=0.5, missing=0.05)
    runs = {}
    for row in frame.itertuples():
        runs[row.id, row.t] = row.y * (1 + runs.get((row.id, row.t - 1), 0))
    panel = panel_of(frame)
    frame = frame.assign(
        run=[runs.get((r.id, r.t - 1)) for r in frame.itertuples()],
        one=panel.lag("y"),
        two=panel.lag("y", 2),
    )
    found = bp.ThresholdModel("y ~ lag(y) + lag(y, 2) + duration(y)", panel, errors="iid").fit_ml()
    expected = bp.ThresholdModel("y ~ one + two + run", panel_of(frame), errors="iid").fit_ml()
    assert found.params.index[-1] == "beta[duration(y)]"
    np.testing.assert_allclose(found.params, expected.params, atol=1e-6)


@pytest.mark.parametrize(
    ("formula", "family", "truth"),
    [
        ("y ~ duration(y) + x", "probit", {"beta[duration(y)]": 0.3}),
        (
            "y ~ lag(y > 0) + lag(y) + x",
            "tobit",
            {"beta[lag(y > 0)]": 0.5, "beta[lag(y)]": 0.2, "sigma_eps": 1.5},
        ),
    ],
)
def test_simulation_regenerates_durations_and_censored_lags(formula, family, truth):
    frame = simulate(1500, 6)
    frame["y"] *= np.exp(frame.z) if family == "tobit" else 1
    truth = truth | {"beta[Intercept]": -0.3, "beta[x]": 0.7}
    drawn = bp.ThresholdModel(formula, panel_of(frame), family, "iid").simulate(
        truth, random_seed=1
    )
    assert_recovers(bp.ThresholdModel(formula, panel_of(drawn), family, "iid").fit_ml(), truth)


def test_coefficients_and_variances_by_wave():
    rng, slopes, scales = (
        np.random.default_rng(1),
        np.array([0.3, 0.6, 0.9]),
        np.array([1, 1.5, 0.7]),
    )
    x, z = rng.standard_normal((2, 3000, 3))
    latent = (
        slopes * x
        + 0.5 * z
        + 0.8 * rng.standard_normal((3000, 1))
        + scales * rng.standard_normal(x.shape)
    )
    panel = panel_of(long(x=x, z=z, y=np.searchsorted([-0.5, 0.8], latent)))
    model = bp.ThresholdModel(
        "y ~ x + z", panel, "ordered_probit", varying="x", heteroskedastic=True
    )
    truth = {f"beta[x@{t + 1}]": slope for t, slope in enumerate(slopes)} | {
        "beta[z]": 0.5,
        "sigma_alpha": 0.8,
    }
    truth |= {"cut[1]": -0.5, "cut[2]": 0.8, "sigma_eps[2]": 1.5, "sigma_eps[3]": 0.7}
    assert_recovers(model.fit_ml(), truth)
    assert_recovers(model.fit_three_stage(), truth)


def test_a_users_covariance_equals_the_built_in_one_and_is_never_stored(tmp_path):
    def function(params, t, s):
        return np.exp(-params["rate"] * (t - s))

    panel = panel_of(simulate(100, rho=0.5).eval("y = y + x + z"))
    own = bp.Covariance(function, {"rate": bp.Prior("Exponential", lam=1)})
    found, expected = (
        bp.ThresholdModel("y ~ x", panel, "gaussian", e).fit_ml() for e in (own, "ar1")
    )
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-6)
    found.save(tmp_path / "fit.nc")
    with pytest.raises(bp.BayespanelError, match="covariance="):
        bp.load(tmp_path / "fit.nc")
    assert (
        bp.load(tmp_path / "fit.nc", covariance=function).model.loglik(found.params) == found.loglik
    )


@pytest.mark.parametrize(("key", "errors"), [("re", "re"), ("re_ar1", "re+ar1")])
def test_gaussian_fits_match_lme4_and_nlme(wagepan, r_results, key, errors):
    expected = r_results[f"wagepan_{key}_gaussian"]
    fit = bp.ThresholdModel(
        "lwage ~ educ + exper + union + married", wagepan, "gaussian", errors
    ).fit_ml()
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-4)
    values = {f"beta[{name.strip('()')}]": value for name, value in expected["beta"].items()}
    values |= {
        name: expected[name] for name in ("sigma_alpha", "sigma_eps", "rho") if name in expected
    }
    assert_within(fit.params, values, fit.std_errors, 0.005)


def test_a_random_effects_tobit_matches_censreg(reference_data):
    frame = reference_data("sim_censreg.csv")
    fit = bp.ThresholdModel("y ~ x1 + x2", bp.Panel(frame, "id", "time"), bp.Tobit(0)).fit_ml()
    expected = dict(
        zip(fit.params.index, [-0.3652, 1.6836, 2.2633, *np.exp([-0.1140, -0.0135])], strict=True)
    )
    assert_within(fit.params, expected, fit.std_errors, 0.005)


def test_the_tobit_of_hours_matches_stata(reference_data):
    frame = reference_data("mroz.csv")
    panel = bp.Panel(frame.assign(id=frame.index, t=1), "id", "t")
    formula = "hours ~ nwifeinc + educ + exper + I(exper**2) + age + kids5 + kids618"
    fit = bp.ThresholdModel(formula, panel, bp.Tobit(0), "iid").fit_ml()
    assert fit.loglik == pytest.approx(-3819.0946, abs=1e-4)
    assert_within(
        fit.params, {"beta[educ]": 80.64561, "sigma_eps": 1122.022}, fit.std_errors, 0.005
    )
    assert fit.std_errors["beta[educ]"] == pytest.approx(21.58322, rel=1e-4)


def test_the_stationary_start_is_not_used_beside_a_lagged_outcome():
    panel, formula = panel_of(simulate(60, 5)), "y ~ lag(y) + lag(latent(y)) + x"
    assert isinstance(bp.ThresholdModel(formula, panel).initial, bp.Heckman)
    with pytest.raises(bp.BayespanelError, match="no lag or duration"):
        bp.ThresholdModel(formula, panel, initial=bp.BhargavaSargan())


@pytest.mark.parametrize(
    ("lag", "errors", "correlation"),
    [("lag(y)", "iid", {"correlation": "free"}), ("past", "re", {})],
)
def test_every_endogenous_lag_warns_of_the_three_stages_bias(lag, errors, correlation):
    frame = simulate(300, 3, lag=0.5)
    panel, start = (
        panel_of(frame.assign(past=panel_of(frame).lag("y"))),
        bp.Heckman("x", **correlation),
    )
    with pytest.warns(bp.BayespanelWarning, match="takes the lagged outcome as exogenous"):
        bp.ThresholdModel(f"y ~ {lag} + x", panel, errors=errors, initial=start).reduced_form()

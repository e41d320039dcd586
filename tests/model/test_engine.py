"""What one engine gives every model: its planner, its formula dialect, and states."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayespanel as bp
from tests import every_model, posteriors
from tests.checks import Z_LIMIT
from tests.panels import ar1_paths, panel_of

FRAME = every_model.frame()
PANEL = panel_of(FRAME)
BALANCED = FRAME[FRAME.groupby("id")["t"].transform("size") == 5]


def loglik(model):
    """At values that depend on a parameter's position alone."""
    return model.loglik(
        dict(zip(model.labels, np.linspace(0.2, 0.8, len(model.labels)), strict=True))
    )


@pytest.mark.parametrize(
    ("formula", "family", "errors", "integration"),
    [
        ("m ~ x", "gaussian", "re+ar1", "none needed"),
        ("b ~ x", "probit", "iid", "none needed"),
        ("b ~ x", "probit", "re", "adaptive quadrature"),
        (["b ~ x"], "probit", "re", "adaptive quadrature"),
        ("n ~ x", "poisson", "re", "adaptive quadrature"),
        ("n ~ x", "poisson", "re+state", "a filter"),
        ("b ~ x", "probit", "re+ar1", "a filter over the shocks"),
        ("b ~ x", "probit", "re+ma1", "GHK"),
        (["b ~ x", "d ~ x"], "probit", "re", "GHK"),
    ],
)
def test_the_structure_picks_the_integrator(formula, family, errors, integration):
    assert f"\nIntegration: {integration}\n" in repr(bp.Model(formula, PANEL, family, errors))


@pytest.mark.parametrize("name", [name for name in every_model.ONE_INDEX if name != "bounds"])
def test_a_system_of_one_equation_is_that_equation(name):
    family, y = every_model.OUTCOMES[name]
    formula, start = f"{y} ~ lag({y}) + x", bp.Heckman("x")
    alone = bp.Model(formula, PANEL, family, initial=start)
    system = bp.Model([bp.Equation(formula, family)], PANEL, initial=start)
    assert all(f"[{y}" in label for label in system.labels)
    vector = np.array(list(every_model.parameters(alone).values())) / 2
    logliks = [m.loglik(dict(zip(m.labels, vector, strict=True))) for m in (alone, system)]
    assert logliks[0] == pytest.approx(logliks[1], abs=1e-8)


def test_a_model_takes_the_presets_arguments_and_gives_their_labels():
    given = "o ~ lag(o) + x", PANEL, "ordered_probit", "re+ar1", bp.Heckman("z")
    assert bp.Model(*given).labels == bp.ThresholdModel(*given).labels
    families = {"b": "probit", "m": "gaussian"}
    preset = bp.SystemModel(["b ~ x", "m ~ z"], PANEL, families)
    model = bp.Model([bp.Equation("b ~ x", "probit"), "m ~ z"], PANEL)
    assert model.labels == preset.labels
    assert loglik(model) == loglik(preset)


def test_a_system_of_equations_is_saved(tmp_path):
    equations = [bp.Equation("c ~ x + mean(x)", bp.Tobit(0)), bp.Equation("m ~ z")]
    fit = bp.Model(equations, panel_of(FRAME.eval("m = z + n + x")), errors="iid").fit_map()
    fit.save(tmp_path / "fit.nc")
    loaded = bp.load(tmp_path / "fit.nc")
    assert isinstance(loaded, bp.Fit)
    assert loaded.model.loglik(loaded.params) == pytest.approx(fit.model.loglik(fit.params))


def test_without_an_integrator_only_the_latent_form_is_left():
    model = bp.Model("n ~ x", PANEL, "poisson", "re+factor(1)")
    assert "Integration: none applies" in repr(model)
    for call in model.fit_ml, model.sample, lambda: model.to_pymc("marginal"):
        with pytest.raises(bp.BayespanelError, match=r'Use sample\(form="latent"\)'):
            call()
    assert {"alpha", "factor_standard", "outcome"} <= set(model.to_pymc().named_vars)


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:The default priors move")
def test_that_form_is_then_sampled():
    model = bp.Model("n ~ x", PANEL, "poisson", "re+factor(1)")
    drawn = posteriors.sampled(model, 200, form="latent", tune=300)
    simpler = bp.Model("n ~ x", PANEL, "poisson").fit_ml()
    assert (
        abs(drawn.params["beta[x]"] - simpler.params["beta[x]"]) < 2 * drawn.std_errors["beta[x]"]
    )


def test_a_mean_is_mundlaks():
    panel = panel_of(FRAME.assign(b=FRAME["b"].mask(FRAME.index % 9 == 0)))
    for formula, initial in ("b ~ x", None), ("b ~ lag(b) + x", bp.Heckman()):
        written = bp.Model(f"{formula} + mean(x)", panel, initial=initial)
        option = bp.Model(formula, panel, initial=initial, mundlak="x")
        assert written.labels == option.labels
        assert loglik(written) == pytest.approx(loglik(option))


def test_wooldridges_model_can_be_written_out():
    written = bp.Model("o ~ lag(o) + x + initial(o)", panel_of(BALANCED), "ordered_logit")
    option = bp.Model(
        "o ~ lag(o) + x", panel_of(BALANCED), "ordered_logit", "re", bp.Wooldridge("")
    )
    assert written.labels == option.labels
    assert loglik(written) == pytest.approx(loglik(option))
    params = every_model.parameters(option)
    pd.testing.assert_frame_equal(*(m.simulate(params, random_seed=1) for m in (written, option)))


MAKERS = {
    "model": lambda terms, panel: bp.Model(f"b ~ {terms}", panel).fit_map(),
    "system": lambda terms, panel: bp.Model([f"m ~ {terms}", "e ~ z"], panel).fit_map(),
    "start": lambda terms, panel: bp.Model(
        "b ~ lag(b)", panel, initial=bp.Heckman(terms.replace("x + history", "history"))
    ).fit_map(),
    "linear": lambda terms, panel: bp.LinearModel(f"m ~ {terms}", panel).fit_re(),
    "gee": lambda terms, panel: bp.gee(f"b ~ {terms}", panel),
}


@pytest.mark.filterwarnings("ignore::bayespanel.BayespanelWarning")
@pytest.mark.parametrize("kind", MAKERS)
@pytest.mark.parametrize("function", ["mean", "initial", "history"])
def test_a_summary_is_the_column_that_one_would_make(kind, function, tmp_path):
    frame = BALANCED.sort_values(["id", "t"]).query("t < 4")
    by_unit = frame.groupby("id")["x"]
    columns = {
        "mean": {"mean(x)": by_unit.transform("mean")},
        "initial": {"initial(x)": by_unit.transform("first")},
        "history": {f"x@{t}": by_unit.transform(lambda x, t=t: x.iloc[t]) for t in range(4)},
    }[function]
    written = MAKERS[kind](f"z + {function}(x)", panel_of(frame.sample(frac=1, random_state=1)))
    by_hand = " + ".join(["z", *(f"`{name}`" for name in columns)])
    expected = MAKERS[kind](by_hand, panel_of(frame.assign(**columns)))
    pd.testing.assert_series_equal(written.params, expected.params, atol=1e-6)
    written.save(tmp_path / "fit.nc")
    pd.testing.assert_series_equal(bp.load(tmp_path / "fit.nc").params, written.params)


def test_summaries_stay_as_they_are_in_effects_and_for_fitted_units():
    model = bp.Model("m ~ I(x - mean(x)) + mean(x) + initial(z)", PANEL, "gaussian")
    params = every_model.parameters(model)
    table = bp.effects(model, params=params).table["estimate"]
    assert table.to_dict() == pytest.approx({("E(m)", "x"): params["beta[I(x - mean(x))]"]})
    whole = bp.predict(model, params=params)["estimate"]
    some = FRAME.query("t == 2")
    np.testing.assert_allclose(
        bp.predict(model, some, params=params)["estimate"], whole[some.index]
    )
    renamed = bp.predict(model, FRAME.assign(id=FRAME["id"] + 100), params=params)
    np.testing.assert_allclose(renamed["estimate"], whole)


@pytest.mark.parametrize(
    ("terms", "initial", "message"),
    [
        ("mean(b)", None, "only with a lag"),
        ("mean(np.exp(x))", None, r"Make np.exp\(x\) a column first"),
        ("lag(mean(x))", None, "has no lag"),
        ("mean(word)", None, "mundlak='word'"),
        ("mean(xx)", None, "column 'xx'"),
        ("lag(b) + initial(b)", bp.Heckman(), "Use one or the other"),
    ],
)
def test_a_summary_without_meaning_is_refused(terms, initial, message):
    panel = panel_of(FRAME.assign(word=np.where(FRAME["z"] > 0, "up", "down")))
    with pytest.raises(bp.BayespanelError, match=message):
        bp.Model(f"b ~ {terms}", panel, initial=initial)


@pytest.mark.parametrize(
    ("formula", "initial"), [("b ~ lag(b) + x", bp.Wooldridge()), ("b ~ x + history(x)", None)]
)
@pytest.mark.filterwarnings("ignore::bayespanel.BayespanelWarning")
def test_a_history_beside_coefficients_by_wave_is_refused(formula, initial):
    data = every_model.frame()
    balanced = data[data.groupby("id")["t"].transform("size") == data["t"].nunique()]
    with pytest.raises(bp.BayespanelError, match="have the same name: x@"):
        bp.Model(formula, panel_of(balanced), initial=initial, varying="x")


@pytest.mark.slow
def test_a_static_model_needs_no_time(tmp_path):
    data = FRAME.drop(columns="t")
    data.to_csv(tmp_path / "pupils.csv", index=False)
    fit = bp.Model("n ~ x + mean(x)", bp.Panel(data, "id"), "poisson").fit_ml()
    expected = bp.Model("n ~ x + mean(x)", PANEL, "poisson").fit_ml()
    pd.testing.assert_series_equal(fit.params, expected.params, atol=1e-5)
    assert list(fit.model.simulate(fit.params, random_seed=1)) == list(data)
    fit.save(tmp_path / "fit.nc")
    predicted = bp.predict(bp.load(tmp_path / "fit.nc"), data.head(9))
    pd.testing.assert_frame_equal(predicted, bp.predict(expected).head(9), rtol=1e-3)
    assert len(bp.ppc(fit, "frequencies", draws=5, random_seed=1).table) == 11
    assert (
        bp.bootstrap(fit.model, 3, random_seed=1, progressbar=False).table["std_error"] > 0
    ).all()
    assert bp.read_panel(tmp_path / "pupils.csv", "id").n_units == 40


@pytest.mark.parametrize(
    "call",
    [
        lambda panel: bp.Model("b ~ lag(x)", panel),
        lambda panel: bp.Model("b ~ initial(x)", panel),
        lambda panel: bp.Model("b ~ x", panel, errors="state"),
        lambda panel: bp.Model("b ~ x", panel, varying="x"),
        lambda panel: bp.Model("b ~ x", panel, heteroskedastic=True),
        lambda panel: bp.Model("o ~ x", panel, "ordered_probit", cuts_by_wave=True),
        lambda panel: bp.Model("d ~ x", panel, absorbing=1),
        lambda panel: bp.Model("b ~ x", panel, initial=bp.Heckman()),
        lambda panel: bp.Model("b ~ x", panel).fit_three_stage(),
        lambda panel: bp.ppc(bp.Model("b ~ x", panel)),
        lambda panel: bp.SelectionModel("m ~ x", "b ~ z", panel),
        lambda panel: bp.CensoredVAR("m", panel),
        lambda panel: bp.gee("b ~ x", panel, working="ar1"),
    ],
)
def test_what_needs_time_says_so(call):
    with pytest.raises(bp.BayespanelError, match="this panel has no time"):
        call(bp.Panel(FRAME, "id"))


DENSITIES = {
    "gaussian": lambda unit, mean, sd: stats.norm(mean, sd).logpdf(unit["m"]),
    "tobit": lambda unit, mean, sd: np.where(
        unit["c"] > 0, stats.norm(mean, sd).logpdf(unit["c"]), stats.norm(mean, sd).logcdf(0)
    ),
    "poisson": lambda unit, mean, sd: stats.poisson(np.exp(mean)).logpmf(unit["n"]),
}


@pytest.mark.parametrize("family", DENSITIES)
@pytest.mark.parametrize("errors", ["state", "re+state"])
@pytest.mark.study
def test_states_are_those_of_importance_sampling(family, errors):
    model = every_model.build(family, errors)
    params = every_model.parameters(model) | {"rho": 0.8}
    # This unit misses its third wave.
    unit = FRAME.query("id == 3").sort_values("t")
    rng = np.random.default_rng(1)
    state = params["sigma_state"] * ar1_paths(rng, (300_000, 5), 0.8)[:, unit["t"]]
    mean = params["beta[Intercept]"] + (params["beta[x]"] * unit["x"] + unit["z"] / 5).to_numpy()
    mean = mean + state + params.get("sigma_alpha", 0) * rng.standard_normal((300_000, 1))
    so_far = DENSITIES[family](unit, mean, params.get("sigma_eps")).cumsum(axis=1)

    states = bp.states(model, params, units=[3], draws=150)
    for column, heights in {"filtered": so_far, "smoothed": so_far[:, -1:]}.items():
        weights = special.softmax(heights, axis=0)
        centre = np.sum(weights * state, axis=0)
        own = states.table[column].to_numpy()
        for power, found in (1, own - centre), (2, states.table[f"{column}_sd"] ** 2):
            values = (state - centre) ** power
            expected = np.sum(weights * values, axis=0)
            error = np.linalg.norm(weights * (values - expected), axis=0)
            assert np.all(np.abs(found - expected) < Z_LIMIT * error + 1e-3)
    paths = states.paths(random_seed=1)
    error = states.table["smoothed_sd"] / np.sqrt(150)
    assert ((paths.mean(axis=1) - states.table["smoothed"]).abs() < Z_LIMIT * error).all()


@pytest.mark.parametrize(("sigma_eps", "rho"), [(0.05, 0.5), (1.0, 0.999), (0.5, -0.7)])
def test_a_gaussian_state_is_its_conditional_mean(sigma_eps, rho):
    model = bp.Model("m ~ 1", PANEL, "gaussian", "state")
    params = {"beta[Intercept]": 0.0, "sigma_state": 1.2, "rho": rho, "sigma_eps": sigma_eps}
    unit = FRAME.query("id == 3").sort_values("t")
    prior = 1.2**2 * rho ** np.abs(unit["t"].to_numpy()[:, None] - unit["t"].to_numpy())
    expected = prior @ np.linalg.solve(prior + sigma_eps**2 * np.eye(len(unit)), unit["m"])
    np.testing.assert_allclose(
        bp.states(model, params, units=[3]).table["smoothed"], expected, atol=3e-3
    )


@pytest.mark.parametrize("family", every_model.ONE_INDEX)
def test_every_family_has_states(family):
    model = every_model.build(family, "state")
    params = every_model.parameters(model)
    table = bp.states(model, params).table
    score = model.observed.score[model.rows.index]
    assert stats.spearmanr(table["smoothed"], score).statistic > 0.5
    assert (table["smoothed_sd"] < 1.1 * params["sigma_state"]).all()


def test_an_interval_outcomes_long_run_follows_its_scale():
    def shares(size):
        family = bp.Interval([-0.7 * size, 0.7 * size])
        model = bp.Model("o ~ lag(o) + x", PANEL, family, initial="exogenous")
        params = dict.fromkeys(model.labels, 0.6 * size)
        return bp.transitions(model, params=params).table["estimate"]

    pd.testing.assert_series_equal(shares(1.0), shares(10.0), atol=1e-6)

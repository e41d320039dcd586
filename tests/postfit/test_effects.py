import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import bayespanel as bp
from tests import oracles, structures
from tests.checks import Z_LIMIT
from tests.panels import panel_of, selection_model, selection_truth, simulate, simulate_selection


def averaged(function, sigma):
    return integrate.quad(lambda z: function(sigma * z) * stats.norm.pdf(z), -9, 9, limit=200)[0]


@pytest.mark.parametrize("link", ["probit", "logit"])
def test_an_effect_is_averaged_over_the_unit_effect(link):
    model = bp.ThresholdModel("y ~ d", panel_of(simulate(30).eval("d = x > 0")), link)
    params = dict(zip(model.labels, [0, 1, np.sqrt(3)], strict=True))
    expected = (
        0.19146 if link == "probit" else averaged(lambda a: special.expit(1 + a) - 0.5, np.sqrt(3))
    )
    assert bp.effects(model, params=params).table.estimate.item() == pytest.approx(
        expected, abs=5e-6
    )


def test_effects_follow_every_term_and_have_delta_method_errors():
    frame = simulate(300).assign(g=lambda rows: np.array(["a", "b", "c"])[rows.id % 3])
    fit = bp.ThresholdModel("y ~ x + I(x**2) + x:z + g + C(t)", panel_of(frame)).fit_ml()

    def by_hand(vector):
        p = pd.Series(
            np.asarray(vector), fit.params.index.str.removeprefix("beta[").str.removesuffix("]")
        )
        rest = (
            p.Intercept + p.x * frame.x + p["I(x ** 2)"] * frame.x**2 + p["x:z"] * frame.x * frame.z
        )
        rest += frame.t.map(lambda t: p.get(f"C(t)[T.{t}]", 0))
        size, index = (
            np.hypot(1, p.sigma_alpha),
            rest + frame.g.map(lambda g: p.get(f"g[T.{g}]", 0)),
        )
        slope = (
            stats.norm.pdf(index / size)
            * (p.x + 2 * p["I(x ** 2)"] * frame.x + p["x:z"] * frame.z)
            / size
        )
        return np.array(
            [
                slope.mean(),
                np.mean(special.ndtr((rest + p["g[T.c]"]) / size) - special.ndtr(rest / size)),
            ]
        )

    found = bp.effects(fit)
    table, slopes = (
        found.table.loc["P(y = 1)"],
        oracles.central_differences(by_hand, fit.params.to_numpy()),
    )
    assert "t: 1 → 5" in table.index
    np.testing.assert_allclose(table.estimate[["x", "g: a → c"]], by_hand(fit.params), rtol=1e-6)
    np.testing.assert_allclose(
        table.std_error[["x", "g: a → c"]], np.sqrt(np.diag(slopes.T @ fit.cov @ slopes)), rtol=1e-4
    )
    assert len(found.plot().axes) == 1


@pytest.mark.slow
def test_a_posterior_gives_the_effects_own_distribution():
    posterior = bp.ThresholdModel("y ~ x", panel_of(simulate(80))).sample(
        random_seed=1, progressbar=False
    )
    a, b, sigma = posterior.draws.to_numpy().T
    drawn = special.ndtr((a + b) / np.hypot(1, sigma)) - special.ndtr(a / np.hypot(1, sigma))
    found = bp.effects(posterior, {"x": (0, 1)}, draws=4000).table.iloc[0]
    np.testing.assert_allclose(
        found, [drawn.mean(), drawn.std(ddof=1), *np.quantile(drawn, [0.025, 0.975])]
    )


def test_prediction_with_a_lag_on_shuffled_rows_equals_a_precomputed_lag():
    frame, new = (simulate(n, lag=0.5, missing=0.1, seed=n) for n in (200, 30))
    frame, new = (rows.assign(before=panel_of(rows).lag("y")) for rows in (frame, new))
    new = new.sample(frac=1, random_state=1).rename(index="row {}".format)
    one, other = (
        bp.ThresholdModel(f"y ~ {lag} + scale(x)", panel_of(frame), initial="exogenous").fit_ml()
        for lag in ("lag(y)", "before")
    )
    with pytest.warns(bp.BayespanelWarning, match="have no prediction"):
        found, expected = bp.predict(one, new), bp.predict(other, new.drop(columns="y"))
    assert found.index.equals(new.index)
    assert found.estimate.isna().equals(new.before.isna())
    pd.testing.assert_frame_equal(found, expected, atol=1e-6)
    used = frame.x[frame.before.notna()]
    index = one.params.iloc[:3] @ np.array(
        [new.x * 0 + 1, new.before, (new.x - used.mean()) / used.std()]
    )
    np.testing.assert_allclose(
        found.estimate, special.ndtr(index / np.hypot(1, one.params.sigma_alpha))
    )


def threshold(family, errors, formula="y ~ x", lag=0.0, **options):
    def design(n_units):
        frame = simulate(
            n_units, 5, lag=lag, cuts=(-0.5, 0.8) if "ordered" in str(family) else (0,)
        )
        frame["y"] *= np.exp(frame.x) if family == "tobit" else 1
        model = bp.ThresholdModel(formula, panel_of(frame), family, errors, **options)
        values = {"cut[1]": -0.5, "initial_cut[1]": -0.5, "sigma_alpha": 1.3, "sigma_state": 1.5}
        return model, {label: values.get(label, 0.6) for label in model.labels}

    return design


def selection(n_units):
    model = selection_model(simulate_selection(n_units, 4, "tobit"), "tobit")
    return model, selection_truth(model)


def autoregression(n_units):
    frame = simulate(n_units, 5).eval("y = y * exp(x)")
    model = bp.CensoredVAR(["y"], panel_of(frame), lower=0, exogenous="x", time_effects=False)
    return model, dict.fromkeys(model.labels, 0.5)


STATIC = [
    threshold("ordered_logit", "state"),
    threshold("tobit", "re+ma1"),
    structures.habit,
    structures.simultaneous,
    selection,
    autoregression,
]


def as_expected(model, name, rows):
    """What in the data has the named expectation."""
    column = name[2:-1].split()[0]
    values = rows[column].astype(float)
    if " = " in name:
        return (values == float(name[:-1].split(" = ")[1])).where(values.notna())
    low, high = (-0.5, 1.5) if isinstance(model, bp.SelectionModel) else (0, np.inf)
    return (
        values if name.startswith("E") else ((values > low) & (values < high)).where(values.notna())
    )


def assert_unbiased(model, found, rows, instrument):
    """The errors have mean zero, also when weighted by what was known. Units are independent."""
    for name in found.columns.levels[0] if found.columns.nlevels > 1 else ["P(y = 1)"]:
        errors = as_expected(model, name, rows).astype(float) - found.get(name, found).estimate
        for weights in 1, instrument:
            sums = (errors * weights).groupby(rows.id).sum()
            assert abs(sums.sum()) < Z_LIMIT * np.linalg.norm(sums), name


@pytest.mark.parametrize("design", STATIC)
def test_predictions_are_the_means_of_simulated_outcomes(design):
    model, params = design(2500)
    if design is selection:
        params |= {"rho_effects": 0, "rho_shocks": 0}
    rows = model.simulate(params, random_seed=2)
    own = bp.predict(model, params=params)
    assert_unbiased(model, own, rows, rows.x)
    some = rows[(rows.id < 3) & own.notna().any(axis=1)][["id", "t", *({"x", "z"} & set(rows))]]
    pd.testing.assert_frame_equal(bp.predict(model, some, params=params), own.loc[some.index])


DYNAMIC = [
    threshold("logit", "re", "y ~ lag(y) + x", 0.5, initial=bp.Heckman()),
    threshold("probit", "re", "y ~ duration(y) + x", 0.5, initial=bp.Wooldridge("")),
    threshold("tobit", "re+ar1", "y ~ lag(y) + x", initial=bp.Heckman()),
    *STATIC,
]


@pytest.mark.parametrize("design", DYNAMIC)
@pytest.mark.study
def test_forecasts_are_unbiased_given_the_history(design):
    model, params = design(700)
    if design is autoregression:
        # The mean of x would otherwise differ between the whole panel and its first part.
        params |= {label: 0 for label in params if "mean(x)" in label}
    elif design is selection:
        params |= {"rho_effects": 0, "rho_shocks": 0}
    rows = model.simulate(params, random_seed=2)
    last = max(rows.t.max() - 2, 2)
    past, future = rows[rows.t <= last], rows[rows.t > last].sample(frac=1, random_state=1)
    fitted = type(model)(panel=panel_of(past), **model.recipe().arguments)
    future = future[future.id.isin(fitted.rows.units)]
    if design is structures.simultaneous or design is selection:
        past = past[past.t == last]
    found = bp.forecast(fitted, future, params=params, draws=30, random_seed=1)
    assert found.index.equals(future.index)
    history = past.groupby("id")["y" if "y" in past else "b"].mean()
    assert_unbiased(model, found, future, future.id.map(history - history.mean()).fillna(0))


@pytest.mark.slow
def test_a_forecast_is_the_ratio_of_two_likelihoods():
    model, params = threshold("probit", "re+ar1", "y ~ lag(y) + x", 0.5, initial=bp.Heckman())(25)
    future = model.panel.data.query("t == 5").assign(t=6, y=1)
    longer = type(model)(
        panel=panel_of(pd.concat([model.panel.data, future])), **model.recipe().arguments
    )
    ratio = np.exp(
        longer.loglik(params, by_unit=True) - model.loglik(params, by_unit=True)
    ).to_numpy()
    found = bp.forecast(model, future, params=params, draws=1000, random_seed=1)
    assert np.all(
        np.abs(found.estimate - ratio) < Z_LIMIT * np.sqrt(ratio * (1 - ratio) / 1000) + 1e-3
    )


def test_an_absorbed_unit_stays_absorbed():
    frame = simulate(60, 3, cuts=(0, 1.5))
    frame = frame[(frame.y == 2).groupby(frame.id).cumsum() - (frame.y == 2) == 0]
    fit = bp.ThresholdModel("y ~ x", panel_of(frame), "ordered_probit", absorbing=2).fit_ml()
    found = bp.forecast(fit, frame.query("t == 1").assign(t=4), draws=50, random_seed=1)[
        "P(y = 2)"
    ].estimate
    dead = (frame.groupby("id").y.max() == 2).to_numpy()
    assert (found[dead] == 1).all()
    assert found[~dead].mean() < 0.5


@pytest.mark.parametrize("errors", ["re", "re+ar1"])
def test_transitions_and_their_long_run(errors):
    model = bp.ThresholdModel(
        "y ~ lag(y)", panel_of(simulate(40, lag=0.5)), errors=errors, initial="exogenous"
    )
    params = dict(zip(model.labels, [-0.8, 1.0, 0.7, 0.0], strict=False))
    found = bp.transitions(model, params=params).table.estimate.to_numpy()

    def share(a):
        return special.ndtr(a - 0.8) / (special.ndtr(a - 0.8) + special.ndtr(-0.2 - a))

    entry, stay = special.ndtr(np.array([-0.8, 0.2]) / np.hypot(1, 0.7))
    long_run, flow = (
        averaged(share, 0.7),
        averaged(lambda a: share(a) * special.ndtr(-0.2 - a), 0.7),
    )
    np.testing.assert_allclose(found[:3], [entry, 1 - stay, stay])
    # Simulated shares vary between 4,000 units by about 0.3, or 0.8 of their mean.
    tolerance = 1e-6 if errors == "re" else Z_LIMIT * 0.8 / np.sqrt(4000)
    np.testing.assert_allclose(found[3:], [long_run, long_run / flow], rtol=tolerance)


def test_ordered_transitions_and_margins_sum_to_one():
    model, _ = threshold("ordered_probit", "re", "y ~ lag(y) + x", 0.5, initial=bp.Wooldridge())(
        200
    )
    fit = model.fit_ml()
    table = bp.transitions(fit).table
    np.testing.assert_allclose(
        table.estimate["Probability"].to_numpy().reshape(3, 3).sum(axis=1), 1
    )
    assert table.estimate["Long-run share"].sum() == pytest.approx(1)
    assert (table.std_error > 0).all()
    margins = bp.margins(fit, {"lag(y)": [0, 2]}).table.estimate
    assert margins["P(y = 1)", "lag(y) = 2"] == pytest.approx(
        table.estimate["Probability", "2 → 1"]
    )


def test_weights_count_and_gee_agrees_with_the_pooled_probit():
    frame = simulate(150).eval("w = 1 + (z > 0)")
    twice = pd.concat([frame, frame.query("w == 2").eval("id = id + 1000")])
    weighted = bp.ThresholdModel("y ~ x + z", panel_of(frame), errors="iid").fit_ml(weights="w")
    gee = bp.gee("y ~ x + z", panel_of(twice), "probit", "independence")
    np.testing.assert_allclose(
        bp.effects(weighted).table.estimate, bp.effects(gee).table.estimate, rtol=1e-4
    )


def test_bad_requests_name_their_cause():
    frame = simulate(60, lag=0.5).eval("g = id % 2").astype({"g": str})
    model = bp.ThresholdModel("y ~ lag(y) + x + g", panel_of(frame), initial=bp.Heckman("x"))
    fit, last = model.fit_ml(), frame.query("t == 5")
    for call, message in [
        (lambda: bp.effects(fit, "xx"), "Did you mean 'x'"),
        (lambda: bp.margins(fit, {"g": "2"}), "cannot be '2'"),
        (lambda: bp.predict(fit, frame.drop(columns="x")), "Unknown column 'x'"),
        (lambda: bp.predict(fit, frame.assign(g="7")), "Cannot evaluate"),
        (lambda: bp.predict(fit, frame.assign(y=5)), "holds .*5"),
        (lambda: bp.predict(fit, frame.eval("t = t + 0.5")), "between the model's waves"),
        (lambda: bp.forecast(fit, last), "not after"),
        (lambda: bp.forecast(fit, last.assign(t=7)), "every wave since"),
        (lambda: bp.forecast(fit, last.assign(t=6, id=last.id + 99)), "no history"),
        (lambda: bp.transitions(bp.ThresholdModel("y ~ x", model.panel).fit_ml()), r"lag\(y\)"),
        (lambda: bp.effects(model), "Pass a fitted result"),
    ]:
        with pytest.raises(bp.BayespanelError, match=message):
            call()


def test_a_selection_model_reads_absent_rows_of_other_data_as_it_reads_its_own():
    frame = simulate_selection(80, first_wave=True).eval("x = id % 3").eval("z = id % 5")
    seen = frame[frame.s == 1]
    model = selection_model(seen, selection="s ~ x + z + lag(s)")
    params = dict.fromkeys(model.labels, 0.5)
    own, again = bp.predict(model, params=params), bp.predict(model, seen, params=params)
    pd.testing.assert_frame_equal(again[seen.t > 1], own[seen.t > 1])
    with pytest.raises(bp.BayespanelError, match="unseen_outcomes"):
        bp.forecast(model, frame.query("t == 4 and s == 0"), params=params)


def test_a_spline_has_a_derivative_although_it_ends_at_the_extreme_values():
    panel = panel_of(simulate(200))
    spline, cubic = (
        bp.effects(bp.ThresholdModel(f"y ~ {terms}", panel, errors="iid").fit_ml()).table
        for terms in ("bs(x, df=3)", "x + I(x**2) + I(x**3)")
    )
    assert spline.estimate.item() == pytest.approx(
        cubic.estimate.item(), abs=1e-3 * cubic.std_error.item()
    )


def test_a_jump_at_values_that_occur_is_not_reported_as_a_derivative():
    frame = simulate(200).eval("k = (2 * x) // 1")
    fit = bp.ThresholdModel("y ~ z + k + I(k > 0)", panel_of(frame), errors="iid").fit_ml()
    found = bp.effects(fit)
    assert found.table.index.get_level_values("regressor").tolist() == ["z"]
    assert "The formula jumps in k" in str(found)
    kinked = bp.ThresholdModel("y ~ k + abs(k)", panel_of(frame), errors="iid").fit_ml()
    assert len(bp.effects(kinked).table) == 1

"""New data and chosen values are read with what the fit knew."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayespanel as bp
from tests.panels import panel_of, simulate

RNG = np.random.default_rng(2)
FRAME = simulate(200, 4, lag=0.5).assign(k=RNG.integers(1, 4, 800), b=RNG.integers(0, 2, 800))
FRAME["w"] = 1.0 + 4 * (FRAME.z > 0)


def fit(formula, frame=FRAME, errors="iid", **options):
    return bp.ThresholdModel(formula, panel_of(frame), errors=errors, **options).fit_ml()


@pytest.mark.parametrize("codes", [[1, 2, 3], [1.0, 2.0, 3.0], ["1", "2", "3"]])
def test_a_category_may_be_given_as_plain_codes(codes):
    result = fit("y ~ k", FRAME.astype({"k": "category"}))
    found = bp.predict(result, pd.DataFrame({"id": [-1, -2, -3], "t": 1, "k": codes}))
    np.testing.assert_allclose(found.estimate, FRAME.groupby("k").y.mean(), rtol=1e-4)
    np.testing.assert_allclose(bp.margins(result, {"k": codes}).table.estimate, found.estimate)


def test_a_number_may_be_given_as_a_category():
    result = fit("y ~ k")
    found = bp.predict(result, FRAME.astype({"k": "category"}))
    pd.testing.assert_frame_equal(found, bp.predict(result))


def test_the_effect_on_the_treated_is_a_change():
    frame = FRAME.assign(arm=FRAME.b.map({0: "control", 1: "treated"}))
    treated = frame[frame.b == 1]
    intercept, shift, slope = (dummy := fit("y ~ b + x", frame)).params
    index = intercept + slope * treated.x
    expected = np.mean(stats.norm.cdf(index + shift) - stats.norm.cdf(index))
    for result, name in (dummy, "b"), (fit("y ~ arm + x", frame), "arm"):
        assert bp.effects(result, name, data=treated).table.estimate.item() == pytest.approx(
            expected
        )


def test_a_fitted_unit_keeps_its_means_and_a_new_one_has_its_own():
    result = fit("y ~ x", errors="re", mundlak="x")
    intercept, slope, between, sigma = result.params
    rows = pd.DataFrame({"id": [3, -1, -1], "t": [9, 1, 2], "x": [2.0, 1.0, 3.0]})
    means = np.array([FRAME.x[FRAME.id == 3].mean(), 2, 2])
    expected = stats.norm.cdf((intercept + slope * rows.x + between * means) / np.hypot(1, sigma))
    np.testing.assert_allclose(bp.predict(result, rows).estimate, expected)


def test_another_sample_under_the_same_labels_is_new_units():
    result, other = fit("y ~ lag(y) + x", mundlak="x"), simulate(50, seed=9, missing=0.2)
    found, expected = (
        bp.effects(result, data=rows) for rows in (other, other.eval("id = id + 999"))
    )
    pd.testing.assert_frame_equal(found.table, expected.table)


@pytest.mark.parametrize("levels", [(1, 2), (-1, 1), ("no", "yes")])
@pytest.mark.parametrize(
    "fitter", [fit, lambda f, d: bp.gee(f, panel_of(d), working="independence")]
)
def test_a_lagged_outcome_is_chosen_in_the_users_coding(fitter, levels):
    result = fitter("y ~ lag(y)", FRAME.assign(y=np.array(levels)[FRAME.y]))
    expected = FRAME.y.groupby(FRAME.groupby("id").y.shift()).mean()
    found = bp.margins(result, {"lag(y)": list(levels)}).table.estimate
    np.testing.assert_allclose(found, expected, rtol=1e-4)
    with pytest.raises(bp.BayespanelError, match="cannot be 3"):
        bp.margins(result, {"lag(y)": 3})


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ({"b": 2}, "b cannot be 2"),
        ({"flag": 0.5}, "True or False"),
        ({"g": 4}, "g cannot be 4. Use 1, 2, 3"),
        ({"x": "high"}, "a number"),
        ({"x": np.nan}, "not missing"),
    ],
)
def test_an_impossible_value_is_refused(at, message):
    frame = FRAME.assign(flag=FRAME.z > 0, g=FRAME.k.astype("category"))
    with pytest.raises(bp.BayespanelError, match=message):
        bp.margins(fit("y ~ x + b + flag + g", frame), at)


def test_new_data_in_another_coding_are_not_read_in_silence():
    result = fit("y ~ x + b")
    with pytest.warns(bp.BayespanelWarning, match="'b' is 0 or 1 in the fitted data"):
        bp.predict(result, FRAME.eval("b = b + 1"))
    with pytest.raises(bp.BayespanelError, match="Code it as they do"):
        bp.predict(result, FRAME.assign(b="yes"))


@pytest.mark.parametrize("tiny", [1e-17, 1e-9, 0.0])
@pytest.mark.parametrize(
    ("term", "column", "slope"),
    [
        ("p", lambda p: p, np.ones_like),
        ("I(p**2)", np.square, lambda p: 2 * p),
        ("np.log(p + 1)", np.log1p, lambda p: 1 / (1 + p)),
    ],
)
def test_a_derivative_does_not_depend_on_the_smallest_value(term, column, slope, tiny):
    frame = FRAME.assign(p=np.exp(FRAME.x + 8 * ("log" in term)).mask(FRAME.index == 7, tiny))
    result = fit(f"y ~ {term}", frame)

    def effect(params):
        density = stats.norm.pdf(params[0] + params[1] * column(frame.p))
        return np.mean(density * params[1] * slope(frame.p))

    vector, found = result.params.to_numpy(), bp.effects(result).table.iloc[0]
    gradient = [(effect(vector + h) - effect(vector - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    assert found.estimate == pytest.approx(effect(vector), rel=1e-5)
    assert found.std_error == pytest.approx(np.sqrt(gradient @ result.cov @ gradient), rel=1e-4)


def test_a_logarithm_has_its_derivative_in_a_row_near_zero():
    frame = FRAME.assign(p=np.exp(4 * FRAME.x))
    intercept, slope = (result := fit("y ~ np.log(p)", frame)).params
    expected = np.mean(stats.norm.pdf(intercept + slope * np.log(frame.p)) * slope / frame.p)
    assert bp.effects(result).table.estimate.item() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("term", "place"),
    [("I(x > 0.3)", "0.3"), ("I(x > 1):b", "1"), ("I(x * (x > -1))", "-1"), ("np.sign(x)", "0")],
)
def test_a_jump_is_named(term, place):
    found = bp.effects(fit(f"y ~ z + x + {term}"))
    assert "x" not in found.table.index.get_level_values(1)
    assert f"jumps in x at {place}," in repr(found)


@pytest.mark.parametrize("term", ["I(x * (x > 0))", "np.abs(x)", "bs(x, df=4)", "np.tanh(9 * x)"])
def test_a_kink_or_a_steep_stretch_is_no_jump(term):
    assert np.isfinite(bp.effects(fit(f"y ~ {term}")).table.estimate.item())


@pytest.mark.parametrize("order", [[1, 2, 3], [3, 1, 2]])
@pytest.mark.parametrize(
    "fitter", [fit, lambda f, d: bp.gee(f, panel_of(d), working="independence")]
)
def test_an_empty_cell_gets_no_number(fitter, order):
    frame = FRAME.assign(b=FRAME.b * (FRAME.k < 3), k=pd.Categorical(FRAME.k, order))
    with pytest.warns(bp.BayespanelWarning, match="dropped"):
        result = fitter("y ~ k * b + x", frame)
    found = bp.effects(result, ["b", "x"])
    assert found.table.estimate.isna().tolist() == [True, False]
    assert "cannot estimate b: 0 -> 1" in repr(found)
    assert bp.effects(result, "b", data=frame[frame.k != 3]).table.estimate.notna().all()
    with pytest.warns(bp.BayespanelWarning, match="empty cell"):
        missing = bp.predict(result, frame.assign(b=1)).estimate.isna()
    np.testing.assert_array_equal(missing, frame.k == 3)


def test_a_forecast_needs_no_dropped_column():
    with pytest.warns(bp.BayespanelWarning, match="dropped"):
        result = fit("y ~ x + reform", FRAME.assign(reform=0))
    with pytest.raises(bp.BayespanelError, match="dropped as constant"):
        bp.forecast(result, FRAME.query("t == 4").assign(t=5, reform=1))


def test_averages_over_other_rows_use_the_weights():
    result = bp.ThresholdModel("y ~ x", panel_of(FRAME)).fit_ml(weights="w")
    rows = FRAME.query("t == 2")
    expected = np.average(bp.predict(result, rows).estimate, weights=rows.w)
    renamed = rows.eval("id = id + 999")
    for data in rows.drop(columns="w"), renamed, pd.concat([rows[:50], renamed[50:]]):
        assert bp.margins(result, data=data).table.estimate.item() == pytest.approx(expected)
    assert "count alike" in repr(bp.margins(result, data=renamed.drop(columns="w")))


@pytest.mark.parametrize(
    "check",
    [
        "correlation_by_lag",
        "transition_matrix",
        "run_lengths",
        "pattern_frequencies",
        "lag_regression",
    ],
)
@pytest.mark.parametrize("kind", ["sampling", "frequency"])
def test_a_check_weighs_units_as_their_copies_would(check, kind):
    extra = FRAME[FRAME.w > 1]
    copies = pd.concat([FRAME, *(extra.eval(f"id = id + {999 * k}") for k in range(1, 5))])
    weighted = bp.ThresholdModel("y ~ x", panel_of(FRAME)).fit_ml(weights="w", weight_type=kind)
    found, expected = (
        bp.ppc(result, check, draws=2, random_seed=1).observed
        for result in (weighted, fit("y ~ x", copies, "re"))
    )
    if kind == "sampling" and check in ("run_lengths", "pattern_frequencies"):
        expected /= FRAME.w.mean()
    kept = [name for name in found.index if "Wald" not in str(name)]
    np.testing.assert_allclose(found[kept], expected[kept], rtol=1e-5)


def test_a_check_that_takes_no_weights_says_so():
    model = bp.ThresholdModel("y ~ x", panel_of(FRAME))
    with pytest.warns(bp.BayespanelWarning, match="cannot use the fit's weights"):
        bp.ppc(model.fit_ml(weights="w"), "polychoric", draws=2, random_seed=1)
    with pytest.raises(bp.BayespanelError, match="different weights"):
        bp.ppc([model.fit_ml(weights="w"), model.fit_ml()])


def sticky(errors, **params):
    panel = panel_of(FRAME.assign(o=FRAME.k))
    model = bp.ThresholdModel("o ~ lag(o)", panel, "ordered_probit", errors, "exogenous")
    values = dict(zip(model.labels, [4.4, 8.8, 2.4, 6.4], strict=False)) | params
    return bp.transitions(model, params=values)


@pytest.mark.study
@pytest.mark.parametrize(
    ("errors", "params", "tolerance"),
    # 4,000 simulated units forget their start within 0.005, and have a standard error under 0.005.
    [("re", {"sigma_alpha": 0.1}, 1e-8), ("re+ar1", {"sigma_alpha": 0.1, "rho": 0.0}, 0.02)],
)
def test_the_long_run_of_a_sticky_outcome_is_reached(errors, params, tolerance):
    expected, (nodes, weights) = 0, np.polynomial.hermite_e.hermegauss(60)
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        edges = np.array([-np.inf, 2.4, 6.4, np.inf]) - np.array([[0], [4.4], [8.8]]) - 0.1 * node
        moves = np.diff(stats.norm.cdf(edges), axis=1)
        expected += weight * np.linalg.matrix_power(moves, 2**20)[0]
    np.testing.assert_allclose(expected, [0.43, 0.14, 0.43], atol=0.005)
    found = sticky(errors, **params).table.estimate["Long-run share"]
    np.testing.assert_allclose(found, expected, atol=tolerance)


@pytest.mark.study
def test_a_long_run_that_does_not_settle_is_not_reported():
    found = sticky("ar1", **{"rho": 0.0, "cut[1]": 4.0, "cut[2]": 4.8})
    assert "Long-run share" not in found.table.index
    assert "still depend on the start" in repr(found)


def with_metric_outcome():
    frame = simulate(150, 4)
    noise = np.random.default_rng(2).standard_normal(len(frame))
    return frame.assign(c=frame.x * frame.t + frame.id % 3 + noise, b=(frame.z > 0).astype(int))


@pytest.mark.parametrize("change", [lambda c: c.round(2), lambda c: c / 1.02])
def test_a_rounded_or_rescaled_outcome_is_of_the_same_units(change):
    frame = with_metric_outcome()
    result = bp.ThresholdModel("c ~ x", panel_of(frame), "gaussian", mundlak="x").fit_ml()
    rows = frame[frame.t == 2]
    found = bp.predict(result, rows.assign(c=change(rows.c))).estimate
    np.testing.assert_allclose(found, bp.predict(result).estimate[rows.index])
    assert "count as new" in bp.margins(result, data=rows.assign(c=rows.z)).notes[-1]


@pytest.mark.parametrize("options", [{"varying": "x"}, {"heteroskedastic": True}])
def test_the_time_is_not_moved_without_its_waves_parameters(options):
    panel = panel_of(with_metric_outcome())
    result = bp.ThresholdModel("c ~ x + C(t)", panel, "gaussian", **options).fit_ml()
    for ask in lambda: bp.margins(result, {"t": 2}), lambda: bp.effects(result, "t"):
        with pytest.raises(bp.BayespanelError, match="t cannot be changed alone"):
            ask()
    assert bp.effects(result).table.index.get_level_values(-1).tolist() == ["x"]


@pytest.mark.parametrize("term", ["I(b == 1)", "I(b > 0)", "C(b)"])
def test_a_share_means_the_same_however_the_dummy_is_written(term):
    found, expected = (
        bp.margins(fit(f"y ~ x * {own}", with_metric_outcome()), {"b": [0, 0.3, 1]}).table
        for own in (term, "b")
    )
    np.testing.assert_allclose(found.estimate, expected.estimate, rtol=1e-5)


def test_levels_in_single_precision_are_named_as_they_were_typed():
    frame = simulate(80).assign(dose=lambda own: (own.id % 3 + 1) / 10)
    found, expected = (
        fit("y ~ C(dose)", rows) for rows in (frame.astype({"dose": "float32"}), frame)
    )
    for ask in lambda own: bp.margins(own, {"dose": 0.1}).table, lambda own: bp.predict(own, frame):
        np.testing.assert_allclose(ask(found).estimate, ask(expected).estimate)


def test_no_value_and_a_negative_duration_are_refused():
    result = bp.ThresholdModel("y ~ duration(y) + x", panel_of(simulate(80)), errors="iid").fit_ml()
    for at, message in ({"x": []}, "no value of x"), ({"duration(y)": -1}, "number of waves"):
        with pytest.raises(bp.BayespanelError, match=message):
            bp.margins(result, at)

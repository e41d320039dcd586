import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayespanel as bp
from bayespanel.cli import main
from tests.checks import Z_LIMIT
from tests.multinomial.panels import (
    COVARIANCE,
    STATES,
    TRUTH,
    dynamic_data,
    dynamic_model,
    grid,
    joint_with_effects,
    noise,
    panel_of,
    probabilities,
    true_index,
)

FAMILY = "multinomial_logit"
EVENTS = [f"P(y = {state})" for state in STATES]


@pytest.fixture(scope="module")
def frame():
    return dynamic_data(12, 4)


@pytest.fixture(scope="module")
def model(frame):
    return dynamic_model(frame)


@pytest.fixture(scope="module")
def later(frame):
    """The rows that are explained, with their lag and their unit's first state."""
    states = frame.groupby("id")["y"]
    return frame.assign(last=states.shift(), first=states.transform("first")).query("t > 0")


def test_predictions_average_over_the_effects(model, later):
    effects, masses = grid(COVARIANCE)
    index = true_index(*(later[name].to_numpy() for name in ("x", "last", "first")))
    found = bp.predict(model, params=TRUTH).xs("estimate", axis=1, level=1).loc[later.index]
    expected = masses @ probabilities(index[:, None] + effects)
    np.testing.assert_allclose(found[EVENTS], expected, atol=1e-5)


def test_predictions_with_many_effects_are_those_of_simulation():
    model = bp.Model("y ~ 1", panel_of(noise(8, 4, list("abcde"))), FAMILY)
    intercepts = [0.5, -1.0, 0.0, 1.0]
    params = dict(zip(model.labels, [*intercepts, 1, 2, 1, 1.5, *[0] * 6], strict=True))
    index = np.random.default_rng(0).normal([0, *intercepts], [0, 1, 2, 1, 1.5], (200_000, 5))
    shares = special.softmax(index, axis=1)
    found = bp.predict(model, params=params).xs("estimate", axis=1, level=1).iloc[0]
    assert np.all(np.abs(found - shares.mean(axis=0)) < Z_LIMIT * shares.std(axis=0) / 200_000**0.5)


def test_transitions_and_the_long_run_follow_each_units_chain(model, later):
    effects, masses = grid(COVARIANCE, 31)
    x, first = later["x"].to_numpy(), later["first"].to_numpy()
    moves = [probabilities(true_index(x, last, first)[:, None] + effects) for last in STATES]
    # By row, node, origin and destination.
    moves = np.stack(moves, axis=2)
    shares = np.linalg.matrix_power(moves, 2**20)[:, :, 0]
    leaving = shares * (1 - np.diagonal(moves, axis1=2, axis2=3))
    long_run, flows = ((masses @ each).mean(axis=0) for each in (shares, leaving))
    found = bp.transitions(model, params=TRUTH).table["estimate"]
    expected = np.tensordot(masses, moves.mean(axis=0), 1).ravel()
    np.testing.assert_allclose(found["Probability"], expected, atol=1e-5)
    np.testing.assert_allclose(found["Long-run share"], long_run, atol=1e-4)
    np.testing.assert_allclose(found["Expected spell, in waves"], long_run / flows, rtol=1e-3)


@pytest.mark.slow
def test_unit_effects_and_forecasts_are_given_each_history(model, frame):
    count = 400
    drawn = bp.unit_effects(model, TRUTH, draws=count, random_seed=1).table
    ahead = pd.DataFrame({"id": range(12), "t": 4, "x": 0.5})
    forecast = bp.forecast(model, ahead, params=TRUTH, draws=count, random_seed=1)
    for label, unit in frame.groupby("id"):
        effects, joint = joint_with_effects(unit)
        weights = joint / joint.sum()
        own = drawn.xs(label, level=1).loc[["home", "work"]]
        assert np.all(np.abs(own["mean"] - weights @ effects) < Z_LIMIT * own["sd"] / count**0.5)
        index = true_index(0.5, unit["y"].iloc[-1], unit["y"].iloc[0])
        expected = weights @ probabilities(index + effects)
        found = forecast.xs("estimate", axis=1, level=1).loc[label, EVENTS]
        assert np.all(
            np.abs(found - expected) < Z_LIMIT * np.sqrt(expected * (1 - expected) / count)
        )


def pattern_shares(frame):
    return pd.crosstab(*frame.query("t > 0").pivot(index="id", columns="t", values="y").T.values)


@pytest.mark.slow
def test_simulated_histories_are_those_of_highest_utility():
    frame = dynamic_data(6000, 3)
    simulated = dynamic_model(frame).simulate(TRUTH, random_seed=1)
    ours, theirs = pattern_shares(simulated), pattern_shares(frame)
    assert (np.abs(ours - theirs) < Z_LIMIT * np.sqrt(ours + theirs)).all(axis=None)
    assert simulated.query("t == 0").equals(frame.query("t == 0"))


@pytest.mark.study
@pytest.mark.parametrize("form", ["latent", "marginal"])
def test_the_graphs_draw_such_histories_too(form):
    import pymc as pm

    frame = dynamic_data(3000, 3)
    model = dynamic_model(frame, integration=bp.Quadrature(1.3))
    graph = pm.do(model.to_pymc(form), model.space.split(model.space.vector(TRUTH)))
    codes = pm.draw(graph["outcome"], random_seed=1, mode="FAST_COMPILE").reshape(-1, 2)
    ours, theirs = pd.crosstab(*codes.T).to_numpy(), pattern_shares(frame).to_numpy()
    assert np.all(np.abs(ours - theirs) < Z_LIMIT * np.sqrt(ours + theirs))


def test_checks_take_one_category_at_a_time(model, frame):
    observed = bp.ppc(model, draws=2, max_lag=1, random_seed=1).observed
    works = 1.0 * (frame["y"] == "work")
    expected = works.corr(works.groupby(frame["id"]).shift())
    assert observed["y = work", 1] == pytest.approx(expected)
    for check in "lag_regression", "polychoric":
        with pytest.raises(bp.BayespanelError, match="This check needs"):
            bp.ppc(model, check)


@pytest.mark.parametrize(
    ("values", "base", "others"),
    [
        (pd.Series([10.0, 2.0, None, 7.0]), None, ["7", "10"]),
        (pd.Series([10, 2, 7, 7]), "7", ["2", "10"]),
        (pd.Series(["b", "C", "a", "a"]), None, ["b", "C"]),
        (pd.Series(pd.Categorical(list("abca"), list("cab"))), None, ["a", "b"]),
    ],
)
def test_the_categories_order_and_base(values, base, others):
    frame = noise(3, 4, [0]).assign(y=pd.concat([values] * 3, ignore_index=True))
    model = bp.Model("y ~ 1", panel_of(frame), bp.Multinomial(base), "iid")
    assert model.labels == [f"beta[{name}, Intercept]" for name in others]
    simulated = model.simulate(dict.fromkeys(model.labels, 0.0), random_seed=1)
    assert simulated["y"].dtype == values.dtype


def test_a_comparison_with_the_lag_reads_values_whatever_the_base():
    panel = panel_of(noise(20, 4, [1, 2, 3]))
    models = [
        bp.Model(f"y ~ I(lag(y) {comparison} 1)", panel, bp.Multinomial(2), "iid")
        for comparison in (">", "!=")
    ]
    one, other = (each.loglik(dict.fromkeys(each.labels, 0.5)) for each in models)
    assert one == other


@pytest.mark.slow
def test_the_command_line_saves_a_fit_with_its_base(tmp_path):
    frame = dynamic_data(100, 5)
    frame.to_csv(tmp_path / "states.csv", index=False)
    arguments = ["fit", str(tmp_path / "states.csv"), "--unit", "id", "--time", "t"]
    arguments += ["--formula", "y ~ x", "--family", FAMILY, "--base", "work", "--method", "ml"]
    assert main([*arguments, "--out", str(tmp_path / "out")]) == 0
    (path,) = (tmp_path / "out").glob("*.nc")
    loaded = bp.load(path)
    assert loaded.model.family == bp.Multinomial("work")
    assert loaded.model.loglik(loaded.params) == pytest.approx(loaded.loglik)


def test_an_empty_transition_is_named_and_can_be_held():
    frame = noise(60, 2, STATES)
    returns = (frame["y"] == "school") & (frame.groupby("id")["y"].shift() == "work")
    panel = panel_of(frame.assign(y=frame["y"].mask(returns, "work")))
    model = bp.Model("y ~ lag(y)", panel, FAMILY, "iid")
    label = "beta[school, lag(y)[T.work]]"
    with pytest.raises(bp.BayespanelError, match="No unit goes from 'work' to 'school'") as error:
        model.fit_ml()
    assert f"Perfect prediction by {label}:" in str(error.value)
    held = model.fit_ml(fixed={label: -20})
    assert held.converged
    assert bp.transitions(held).table["estimate"]["Probability", "work → school"] < 1e-7
    to_base = bp.Model("y ~ lag(y)", panel, bp.Multinomial("school"), "iid")
    also_held = to_base.fit_ml(fixed={"beta[work, lag(y)[T.work]]": 20})
    assert also_held.loglik == pytest.approx(held.loglik)
    with pytest.warns(bp.BayespanelWarning) as caught:
        assert model.fit_map().params[label] < -2
    assert any("No unit goes" in str(each.message) for each in caught)


@pytest.mark.parametrize("state", STATES)
def test_perfect_prediction_is_refused(state):
    frame = noise(30, 4, STATES)
    frame["d"] = 1 * ((frame["id"] < 8) & (frame["y"] != state))
    with pytest.raises(bp.BayespanelError, match=r"^Perfect prediction by beta\[\w+, d\]"):
        bp.Model("y ~ x + d", panel_of(frame), FAMILY).fit_ml()


def test_data_without_a_maximum_are_refused():
    frame = noise(30, 4, STATES)
    unused = frame.assign(y=pd.Categorical(frame["y"], [*STATES, "army"]))
    with pytest.raises(bp.BayespanelError, match="y is never 'army'"):
        bp.Model("y ~ x", panel_of(unused), FAMILY).fit_ml()
    constant = frame.assign(y=frame.groupby("id")["y"].transform("first"))
    with pytest.raises(bp.BayespanelError, match="ever changes"):
        bp.Model("y ~ x", panel_of(constant), FAMILY).fit_ml()
    with pytest.raises(bp.BayespanelError, match="just one row"):
        bp.Model("y ~ x", panel_of(frame.query("t == 0")), FAMILY)


def test_more_than_three_effects_have_no_likelihood():
    panel = panel_of(noise(20, 4, list("abcde")))
    with pytest.raises(bp.BayespanelError, match=r"5 categories have 4 unit effects.*latent"):
        bp.Model("y ~ x", panel, FAMILY).fit_ml()
    assert bp.Model("y ~ x", panel, FAMILY, "iid").fit_ml().converged


@pytest.mark.parametrize(
    ("formula", "options", "reason"),
    [
        ("y ~ x + (1 + x | id)", {}, "its own random slope"),
        ("y ~ x + (1 | t)", {}, "its own effect of t"),
        ("y ~ offset(x)", {}, "which category it favours"),
        ("y ~ duration(y)", {}, "binary, ordered, censored or count"),
        ("y ~ lag(latent(y))", {}, r"Use lag\(y\)\.$"),
        ("y ~ x", {"errors": "mass(2)"}, 'takes errors="re"'),
        ("y ~ x", {"errors": "re+state"}, 'takes errors="re"'),
        ("y ~ x", {"errors": "fe"}, 'takes errors="re"'),
        ("y ~ x", {"errors": "ar1"}, 'takes errors="re"'),
        ("y ~ x", {"heteroskedastic": True}, "no shock to scale"),
        ("y ~ lag(y)", {"initial": bp.Heckman()}, "Wooldridge"),
        (["y ~ 1", bp.Equation("x ~ 1", "gaussian")], {"shared": True}, "one formula"),
        ("y ~ x", {"family": bp.Multinomial("army")}, "'army' is not a value"),
    ],
)
def test_what_does_not_combine_is_refused(frame, formula, options, reason):
    with pytest.raises(bp.BayespanelError, match=reason):
        bp.Model(formula, panel_of(frame), **{"family": FAMILY} | options)

"""Selection with a lagged outcome or serial errors, against paths that are drawn by hand."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import bayespanel as bp
from tests import oracles
from tests.checks import Z_LIMIT, assert_recovers
from tests.latent_integral import assert_agrees
from tests.panels import panel_of

TRUTH = {"beta[Intercept]": -0.3, "beta[lag(y)]": 0.7, "beta[x]": 0.6}
TRUTH |= {"selection[Intercept]": 0.8, "selection[z]": 0.9, "initial[Intercept]": 0.1}
TRUTH |= {"sigma_alpha": 0.9, "sigma_xi": 0.7, "rho_effects": 0.6, "rho_shocks": 0.5}
TRUTH |= {"theta": 1.1, "theta_xi": -0.3}
START = bp.Heckman("1")


def paths(x, z, rng, *, absorbing, binary=True, rho=0.0):
    """The outcome before selection and the response, by unit and wave. All respond at first."""
    first, other = rng.standard_normal((2, len(x)))
    alpha = 0.9 * first
    xi = 0.7 * (0.6 * first + 0.8 * other)
    innovation, eta = rng.standard_normal((2, *x.shape))
    eta = 0.5 * innovation + np.sqrt(0.75) * eta
    shock = innovation[:, 0]
    y = np.zeros(x.shape)
    for wave in range(x.shape[1]):
        if wave:
            shock = rho * shock + np.sqrt(1 - rho**2) * innovation[:, wave]
            latent = -0.3 + 0.7 * y[:, wave - 1] + 0.6 * x[:, wave] + alpha + shock
        else:
            latent = 0.1 + 1.1 * alpha - 0.3 * xi + shock
        y[:, wave] = latent > 0 if binary else latent
    s = 0.8 + 0.9 * z + xi[:, None] + eta > 0
    s[:, 0] = True
    return y, np.minimum.accumulate(s, axis=1) if absorbing else s


def drawn(n_units, n_waves, seed=1, **options):
    rng = np.random.default_rng(seed)
    x, z = rng.standard_normal((2, n_units, n_waves))
    y, s = paths(x, z, rng, **options)
    unit, wave = np.indices(x.shape)
    columns = {"id": unit, "t": wave, "x": x, "z": z, "y": np.where(s, y, np.nan), "s": 1 * s}
    return pd.DataFrame({name: own.ravel() for name, own in columns.items()})


def model_of(frame, formula="y ~ lag(y) + x", selection="s ~ z", family="probit", **options):
    return bp.SelectionModel(
        formula, selection, panel_of(frame), family, **{"initial": START} | options
    )


def like_the_data(unit, count, rng, later=0, **options):
    """Of so many paths with a unit's regressors, the outcomes of those that show what it did."""
    x, z = (np.tile(np.pad(unit[name], (0, later), "edge"), (count, 1)) for name in "xz")
    y, s = paths(x, z, rng, **options)
    size = len(unit)
    seen = unit.s.values == 1
    is_alike = (s[:, :size] == seen).all(axis=1) & (y[:, :size] == unit.y.values)[:, seen].all(
        axis=1
    )
    return y[is_alike]


@pytest.mark.parametrize("absorbing", [True, False])
@pytest.mark.slow
def test_the_likelihood_is_the_share_of_paths_that_show_the_data(absorbing):
    frame = drawn(40, 4, absorbing=absorbing)
    model = model_of(frame, absorbing=absorbing, integration=bp.GHK(4096))
    assert model.labels == list(TRUTH)
    assert bool(model.design.hidden_lags.n_needed) != absorbing
    found = np.exp(model.loglik(TRUTH, by_unit=True))
    rng = np.random.default_rng(2)
    count = 100_000
    for label, unit in frame[frame.id < 15].groupby("id"):
        share = len(like_the_data(unit, count, rng, absorbing=absorbing)) / count
        assert abs(share - found[label]) < Z_LIMIT * np.sqrt(found[label] / count)


@pytest.mark.slow
def test_so_it_is_with_serial_shocks():
    # With the first wave's response given, its shocks' correlation plays no part.
    frame = drawn(40, 4, absorbing=True, rho=0.4)
    model = model_of(frame, errors="re+ar1", absorbing=True, integration=bp.GHK(4096))
    found = np.exp(model.loglik(TRUTH | {"rho": 0.4}, by_unit=True))
    rng = np.random.default_rng(2)
    count = 200_000
    for label, unit in frame[frame.id < 15].groupby("id"):
        share = len(like_the_data(unit, count, rng, absorbing=True, rho=0.4)) / count
        assert abs(share - found[label]) < Z_LIMIT * np.sqrt(found[label] / count)


@pytest.mark.slow
def test_a_gaussian_lag_across_returns_is_the_latent_one_in_either_class():
    frame = drawn(30, 4, absorbing=False, binary=False)
    rule = {"integration": bp.GHK(512, "halton")}
    params = TRUTH | {"sigma_eps": 1.2, "sigma_initial": 0.8}
    seen = model_of(frame, family="gaussian", **rule).loglik(params, by_unit=True)
    latent = model_of(frame, "y ~ x + lag(latent(y))", family="gaussian", **rule)
    renamed = {label.replace("lag(y)", "lag(latent(y))"): value for label, value in params.items()}
    np.testing.assert_allclose(latent.loglik(renamed, by_unit=True), seen, atol=1e-9)

    # A system explains the first response too.
    frame.loc[[0, 4, 20], ["s", "y"]] = 0, np.nan
    params["rho_initial"] = 0.2
    selection = model_of(frame, family="gaussian", **rule)
    equations = [bp.Equation("y ~ lag(y) + x", seen_if="s"), bp.Equation("s ~ z", "probit")]
    system = bp.Model(equations, panel_of(frame), initial=START, **rule)
    in_order = [-0.3, 0.7, 0.6, 0.8, 0.9, 0.1, 0.9, 0.7, 1.1, -0.3, 1.2, 0.8, 0.6, 0.5, 0.2]
    expected = system.loglik(dict(zip(system.labels, in_order, strict=True)))
    assert selection.loglik(params) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("absorbing", [True, False])
@pytest.mark.slow
def test_imputations_and_forecasts_are_those_of_the_paths_that_show_the_data(absorbing):
    frame = drawn(14, 4, absorbing=absorbing)
    model = model_of(frame, absorbing=absorbing)
    count = 400
    imputed = bp.unseen_outcomes(model, TRUTH, draws=count, random_seed=1).astype(float)
    later = frame[frame.t == 3].assign(t=4)
    forecast = bp.forecast(model, later, params=TRUTH, draws=count, random_seed=1).estimate
    rng = np.random.default_rng(2)
    for (label, unit), last in zip(frame.groupby("id"), forecast, strict=True):
        alike = like_the_data(unit, 100_000, rng, later=1, absorbing=absorbing)
        expected = alike.mean(axis=0)[np.append(unit.s == 0, True)]
        found = np.append(imputed.mean(axis=1)[imputed.index.get_level_values(0) == label], last)
        errors = np.sqrt(expected * (1 - expected) * (1 / count + 1 / len(alike)))
        assert np.all(np.abs(found - expected) < Z_LIMIT * errors)


@pytest.mark.parametrize("absorbing", [True, False])
def test_its_simulations_are_like_the_paths(absorbing):
    frame = drawn(3000, 4, absorbing=absorbing)
    simulated = model_of(frame, absorbing=absorbing).simulate(TRUTH, random_seed=1)

    def statistics(data):
        wide = data.pivot(index="id", columns="t", values=["y", "s"]).astype(float)
        products = (wide.y * wide.y.shift(axis=1)).iloc[:, 1:]
        return pd.concat([wide.y, wide.s.iloc[:, 1:], products], axis=1, ignore_index=True)

    ours, theirs = statistics(simulated), statistics(frame)
    errors = np.hypot(ours.sem(), theirs.sem())
    assert np.all(np.abs(ours.mean() - theirs.mean()) < Z_LIMIT * errors)


def test_predictions_in_the_fitted_rows_are_the_same_when_those_are_passed_again():
    """With placeholders in the missed waves, and rows from before a unit's entry."""
    frame = drawn(30, 5, absorbing=False)
    frame.loc[(frame.t == 0) & (frame.id < 10), "s"] = np.nan
    frame.loc[(frame.t == 1) & (frame.id < 10), ["s", "y"]] = 1
    frame["y"] = frame.y.where(frame.s == 1, 0)
    model = model_of(frame)
    own = bp.predict(model, params=TRUTH)
    again = bp.predict(model, frame, params=TRUTH)
    pd.testing.assert_frame_equal(own.iloc[:, :4], again.iloc[:, :4])


VARIANTS = {
    "dropout": {"absorbing": True},
    "returns": {},
    "wooldridge": {"absorbing": True, "initial": bp.Wooldridge("")},
    "ridder": {"selection": "s ~ z + y + lag(s)"},
    "latent": {"formula": "y ~ lag(latent(y)) + x"},
    "state": {"formula": "y ~ x", "errors": "state", "selection_errors": "ar1", "initial": None},
}


def variant(name, n_units):
    options = VARIANTS[name]
    model = model_of(
        drawn(n_units, 4, absorbing=options.get("absorbing", False), seed=4), **options
    )
    return model, {label: TRUTH.get(label, 0.4) for label in model.labels}


@pytest.mark.parametrize("name", VARIANTS)
@pytest.mark.slow
def test_the_gradient_is_that_of_differences(name):
    model, params = variant(name, 30)
    point = model.space.vector(params)
    rule = model.rule.ladder()[0]
    expected = oracles.central_differences(lambda at: model.likelihood(at, rule)[0].sum(), point)
    np.testing.assert_allclose(model.likelihood(point, rule)[1], expected, atol=2e-3)


@pytest.mark.parametrize("name", VARIANTS)
@pytest.mark.study
def test_the_latent_graph_integrates_to_the_likelihood(name):
    assert_agrees(*variant(name, 10), count=3000)


@pytest.mark.parametrize("name", ["dropout", "returns"])
@pytest.mark.study
def test_a_fit_recovers_the_truth_and_is_saved(name, tmp_path):
    absorbing = name == "dropout"
    fit = model_of(drawn(1500, 5, absorbing=absorbing), absorbing=absorbing).fit_ml()
    assert_recovers(fit, TRUTH)
    assert fit.lr_test().pvalue < 1e-3
    fit.save(tmp_path / "fit.nc")
    loaded = bp.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bp.effects(loaded).table, bp.effects(fit).table)


@pytest.mark.slow
def test_the_graph_draws_outcomes_with_the_responses_that_reveal_them():
    frame = drawn(150, 4, absorbing=False, binary=False)
    model = model_of(frame, "y ~ x", family="gaussian", initial=None)
    graph = model.to_pymc()
    assert [each.name for each in graph.observed_RVs] == ["outcome", "response"]
    held = {"beta": [0.0, 0.0], "selection": [0.0, 0.0], "sigma_eps": 1.0, "rho_shocks": 0.8}
    held |= {"alpha": np.zeros(150), "xi": np.zeros(150)}
    fixed = pm.do(graph, {name: np.array(value) for name, value in held.items()})
    outcome, response = pm.draw([fixed["outcome"], fixed["response"]], 20, 1, mode="FAST_COMPILE")
    np.testing.assert_array_equal(np.isnan(outcome), response == 0)
    later = outcome[:, frame.t > 0]
    seen = later[~np.isnan(later)]
    assert abs(seen.size / later.size - 0.5) < Z_LIMIT * 0.5 / np.sqrt(later.size)
    # The mean of a shock whose response's is positive.
    assert abs(seen.mean() - 0.8 * np.sqrt(2 / np.pi)) < Z_LIMIT * seen.std() / np.sqrt(seen.size)

    with pm.Model() as whole:
        values = {
            name: pm.Flat(name, shape=np.shape(own))
            for name, own in model.space.split(np.ones(len(model.space))).items()
        }
        whole.add_coord("unit", model.rows.units)
        model.add_latent_likelihood(values)
    params = {label: TRUTH.get(label, 0.9) for label in model.labels}
    point = model.space.split(model.space.vector(params))
    point |= {name: np.linspace(-1, 1, 150) for name in ("alpha_standard", "xi_standard")}
    apart, together = (
        pm.do(each, {name: np.array(own) for name, own in point.items()})
        .logp()
        .eval(mode="FAST_COMPILE")
        for each in (graph, whole)
    )
    assert apart == pytest.approx(together)


def test_a_system_checks_and_imputes_its_non_response_too():
    frame = drawn(200, 4, absorbing=False, binary=False).query("t > 0")
    equations = [bp.Equation("y ~ x", seen_if="s"), bp.Equation("s ~ z", "probit")]
    system = bp.Model(equations, panel_of(frame))
    selection = model_of(frame, "y ~ x", family="gaussian", initial=None)
    assert system.plan.integrator.title == "quadrature over two effects"
    for check in "response_rates", "means_by_pattern", "participation":
        ours, theirs = (
            bp.ppc(m, check, draws=2, random_seed=1).observed for m in (system, selection)
        )
        pd.testing.assert_series_equal(ours, theirs)
    values = [0.2, 0.6, 0.8, 0.9, 0.9, 0.7, 1.2, 0.6, 0.5]
    ours, theirs = (
        bp.unseen_outcomes(m, dict(zip(m.labels, values, strict=True)), draws=2, random_seed=1)
        for m in (system, selection)
    )
    pd.testing.assert_frame_equal(ours, theirs)


def test_leaving_is_responding_with_the_signs_reversed():
    frame = drawn(60, 3, absorbing=False).query("t > 0").assign(leaves=lambda d: 1 - d.s)
    equations = [bp.Equation("y ~ x", seen_if="not leaves"), bp.Equation("leaves ~ z")]
    system = bp.Model(equations, panel_of(frame), "probit", integration=bp.Quadrature(0.5))
    selection = model_of(frame, "y ~ x", initial=None, integration=bp.Quadrature(0.5))
    params = {label: TRUTH[label] for label in selection.labels}
    reversed_ = np.array(list(params.values())) * [1, 1, -1, -1, 1, 1, -1, -1]
    found = system.loglik(dict(zip(system.labels, reversed_, strict=True)))
    assert found == pytest.approx(selection.loglik(params), abs=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "y ~ x"}, "initial= is for an outcome equation with a lag"),
        ({"formula": "y ~ lag(y) + known"}, r"lag\(y\) is not seen in .* those lack known"),
        ({"formula": "y ~ lag(latent(y)) + known"}, "its equation must hold also where"),
        ({"initial": bp.Heckman(gaps="restart")}, "leave gaps= and correlation= out"),
        ({"errors": "unstructured"}, "Unknown errors for a selection model"),
    ],
)
def test_what_cannot_be_is_refused(options, message):
    frame = drawn(40, 4, absorbing=False)
    with pytest.raises(bp.BayespanelError, match=message):
        model_of(frame.assign(known=frame.x.where(frame.s == 1)), **options)


def test_the_two_step_and_the_simple_tests_refuse_a_lagged_outcome():
    frame = drawn(40, 4, absorbing=True)
    with pytest.raises(bp.BayespanelError, match="without a lagged outcome"):
        model_of(frame, absorbing=True).fit_two_step()
    with pytest.raises(bp.BayespanelError, match="do not hold with a lagged outcome"):
        bp.selectivity_tests("y ~ lag(y) + x", panel_of(frame), "s ~ z")

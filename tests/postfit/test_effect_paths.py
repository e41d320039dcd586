import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayespanel as bp
from bayespanel.model.common_numbers import CommonNumbers
from bayespanel.postfit.effects.uncertainty import Uncertainty
from tests import every_model, oracles, posteriors
from tests.checks import Z_LIMIT
from tests.panels import panel_of, selection_model, selection_truth, simulate, simulate_selection

NODES, MASSES = special.roots_hermitenorm(40)
MASSES = MASSES / MASSES.sum()


def wide(frame, column):
    return frame.pivot(index="id", columns="t", values=column).to_numpy(float)


def model_of(formula, frame, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=bp.BayespanelWarning):
        return bp.Model(formula, panel_of(frame), *arguments, **options)


def named(model, *values):
    return dict(zip(model.labels, values, strict=True))


def assert_agrees(table, expected, error=0.0):
    distance = np.abs(table.estimate.to_numpy() - expected)
    np.testing.assert_array_less(distance, Z_LIMIT * np.hypot(table.mcse, error) + 1e-9)


def markov_shares(vector, frame, x, first=None):
    """Exact, for lag(y) + x + lag(x) + mean(x) + initial(y): P(y = 1) in the waves from 2 on."""
    a, lag, b, b_lag, b_mean, b_start, sigma = vector
    start = wide(frame, "y")[:, :1]
    mean = wide(frame, "x")[:, 1:].mean(axis=1, keepdims=True)
    unit = a + b_mean * mean + b_start * start + sigma * NODES
    share = start
    shares = []
    for t in range(1, x.shape[1]):
        index = unit + b * x[:, [t]] + b_lag * x[:, [t - 1]]
        share = share * special.ndtr(index + lag) + (1 - share) * special.ndtr(index)
        if first is not None and t == 1:
            share = np.full(index.shape, first)
        shares.append(np.mean(share @ MASSES))
    return np.array(shares)


def markov_path(vector, frame, waves):
    x = wide(frame, "x")
    raised = x.copy()
    raised[:, waves] += 1
    return (markov_shares(vector, frame, raised) - markov_shares(vector, frame, x))[waves[0] - 1 :]


MARKOV = "y ~ lag(y) + x + lag(x) + mean(x) + initial(y)"


@pytest.fixture(scope="module")
def frame():
    return simulate(400, lag=0.8).sample(frac=1, random_state=1)


@pytest.fixture(scope="module")
def markov(frame):
    model = model_of(MARKOV, frame)
    return model, named(model, -0.4, 0.9, 0.6, -0.3, 1.5, 0.5, 0.8)


@pytest.mark.parametrize(
    ("options", "waves"), [({}, [1]), ({"wave": 3}, [2]), ({"wave": 3, "lasting": True}, [2, 3, 4])]
)
def test_a_probits_path_follows_the_exact_recursion(markov, frame, options, waves):
    model, params = markov
    found = bp.effect_path(model, "x", params=params, simulations=4, **options).table
    assert_agrees(found, markov_path(params.values(), frame, waves))
    assert found.mcse.max() < 0.005


def test_setting_the_outcome_gives_the_path_of_state_dependence(markov, frame):
    model, params = markov
    one, zero = (markov_shares(params.values(), frame, wide(frame, "x"), y) for y in (1.0, 0.0))
    found = bp.effect_path(model, "y", params=params, simulations=4, horizon=2)
    assert_agrees(found.table, (one - zero)[:3])
    np.testing.assert_array_equal(found.plot().axes[0].lines[1].get_ydata(), found.table.estimate)
    assert all("mcse" in text for text in (found.to_latex(), found.to_csv(), found.to_html()))


def test_a_latent_lag_follows_its_closed_form(frame):
    model = model_of("y ~ lag(latent(y)) + x", frame, initial=bp.Heckman("z"), errors="iid")
    params = dict.fromkeys(model.labels, 0.0) | {"sigma_initial": 1.0}
    params |= {"beta[x]": 0.5, "beta[lag(latent(y))]": 0.6}
    x = wide(frame, "x")

    def shares(second):
        mean = 0.0
        variance = 1.0
        for t in range(1, 5):
            mean = 0.6 * mean + 0.5 * (second if t == 1 else x[:, t])
            variance = 0.36 * variance + 1
            yield np.mean(special.ndtr(mean / np.sqrt(variance)))

    found = bp.effect_path(model, {"x": (-1, 1)}, params=params, simulations=4).table
    assert_agrees(found, np.subtract(list(shares(1)), list(shares(-1))))
    with pytest.raises(bp.BayespanelError, match="changes nothing later"):
        bp.effect_path(model, "y", params=params)


@pytest.mark.slow
def test_a_system_of_a_count_and_a_logit_agrees_with_brute_force(frame):
    rng = np.random.default_rng(2)
    frame = frame.assign(n=rng.poisson(2, len(frame)), g=np.where(frame.x > 0, "on", "off"))
    formulas = ["n ~ np.log1p(lag(n)) + lag(y) + g", "y ~ lag(n)"]
    model = model_of(formulas, frame, {"n": "negative_binomial", "y": "logit"}, shared=True)
    values = {
        "beta[n, Intercept]": 0.1,
        "beta[n, np.log1p(lag(n))]": 0.4,
        "beta[n, lag(y)]": 0.3,
        "beta[n, g[T.on]]": 0.5,
        "beta[y, Intercept]": -1.0,
        "beta[y, lag(n)]": 0.3,
        "sigma_alpha": 0.3,
        "loading[y]": 2.0,
        "shape[n]": 3.0,
    }

    def brute_force(second):
        n, y, on = (np.tile(wide(frame.eval("on = x > 0"), c), (300, 1)) for c in ("n", "y", "on"))
        on[:, 1] = second
        effect = 0.3 * rng.standard_normal(len(n))
        for t in range(1, 5):
            index = 0.1 + 0.4 * np.log1p(n[:, t - 1]) + 0.3 * y[:, t - 1] + 0.5 * on[:, t]
            n[:, t] = rng.negative_binomial(3, 3 / (3 + np.exp(index + effect)))
            y[:, t] = -1 + 0.3 * n[:, t - 1] + 2 * effect + rng.logistic(size=len(n)) > 0
        return np.hstack([n[:, 1:], y[:, 1:]])

    differences = brute_force(1) - brute_force(0)
    found = bp.effect_path(model, "g", params=values, simulations=4).table
    assert found.index.unique("change").tolist() == ["g: off → on"]
    assert_agrees(found, differences.mean(axis=0), stats.sem(differences))


def test_common_numbers_are_quantiles_of_the_same_uniforms():
    means = np.append(0, np.geomspace(1e-4, 1e5, 5000))
    shares = np.random.default_rng(3).random(means.size)
    np.testing.assert_array_equal(CommonNumbers(3).poisson(means), stats.poisson.ppf(shares, means))
    np.testing.assert_allclose(
        CommonNumbers(3).gamma(2.5, 0.4, means.size), stats.gamma.ppf(shares, 2.5, scale=0.4)
    )


@pytest.fixture(scope="module")
def linear():
    """With gaps and weights. Its path has no simulation error."""
    rows = simulate(120, missing=0.1).assign(g=lambda own: own.id % 2, w=lambda own: 1 + own.id % 4)
    rows["m"] = rows.x + rows.z + np.random.default_rng(1).standard_normal(len(rows))
    return rows, model_of("m ~ lag(m) + x + x:g", rows, "gaussian", errors="iid").fit_ml(
        weights="w"
    )


def linear_path(vector, rows):
    _, lag, slope, more, _ = vector
    is_present = ~np.isnan(wide(rows, "m"))
    units = rows.groupby("id").first()
    is_followed = np.logical_and.accumulate(is_present, axis=1)[:, 1:]
    shares = np.array([np.average(units.g[own], weights=units.w[own]) for own in is_followed.T])
    return 2 * (slope + more * shares) * lag ** np.arange(4), is_followed.sum(axis=0)


def test_a_linear_path_has_the_weights_the_gaps_and_the_delta_methods_errors(linear):
    rows, fit = linear
    found = bp.effect_path(fit, {"x": 2}, wave=2, simulations=2).table
    expected, units = linear_path(fit.params, rows)
    np.testing.assert_allclose(found.estimate, expected)
    np.testing.assert_array_equal(found.units, units)
    slopes = oracles.central_differences(lambda v: linear_path(v, rows)[0], fit.params.to_numpy())
    # The steps are a standard error long, so third derivatives show.
    errors = np.sqrt(np.diag(slopes.T @ fit.cov @ slopes))
    np.testing.assert_allclose(found.std_error, errors, rtol=0.03)
    np.testing.assert_allclose(found.upper - found.estimate, special.ndtri(0.975) * found.std_error)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* has not converged")
def test_a_posterior_gives_the_paths_own_distribution(linear):
    rows, fit = linear
    posterior = posteriors.around(fit.model, fit.params, 0.1, draws=10)
    drawn = np.array([linear_path(own, rows.assign(w=1))[0] for own in posterior.draw_matrix])
    found = bp.effect_path(posterior, {"x": 2}, wave=2, simulations=2).table
    ends = np.quantile(drawn, [0.025, 0.975], axis=0)
    np.testing.assert_allclose(
        found.iloc[:, :4].T, [drawn.mean(axis=0), drawn.std(axis=0, ddof=1), *ends]
    )


@pytest.mark.parametrize("hidden_by", ["response", "chance"])
def test_a_path_runs_through_the_waves_that_hide_the_outcome(hidden_by):
    rows = simulate_selection(60, first_wave=True)
    if hidden_by == "response":
        equations = [bp.Equation("y ~ lag(y) + x", "gaussian", seen_if="s"), "s ~ z"]
        model = model_of(equations, rows, "probit")
    else:
        model = model_of("y ~ lag(y) + x", rows, "gaussian", gaps="integrate")
    params = dict.fromkeys(model.labels, 0.5)
    found = bp.effect_path(model, "x", params=params, simulations=2).table.loc["E(y)"]
    np.testing.assert_allclose(found.estimate, [0.5, 0.25, 0.125])
    assert found.units.iloc[0] > rows.query("t == 2").s.sum()


# These have no lag of an observed outcome, so bp.effects gives the first wave's effect exactly.
_QUICK = [("bounds", "re"), ("tobit", "habit"), ("system", "seen_if"), ("own", "state")]
_STATIC = [
    pytest.param(*case, marks=[] if case in _QUICK else pytest.mark.study)
    for case in every_model.CASES
    if case[1] not in ("lag", "shared", "free start", "absorbing")
]


@pytest.mark.parametrize(("name", "structure"), _STATIC)
def test_the_first_wave_has_the_average_partial_effect(name, structure):
    model = every_model.build(name, structure)
    options = {"variables": {"x": (-1, 1)}, "params": every_model.parameters(model)}
    rows = model.panel.data.query("t == 3")
    rows = rows[rows.id.isin(model.rows.units[model.rows.unit[model.rows.clock == 2]])]
    found = bp.effect_path(model, wave=3, horizon=0, simulations=10, **options).table
    exact = bp.effects(model, data=rows, **options).table.estimate.droplevel(1)
    assert_agrees(found, exact[found.index.unique("quantity")].to_numpy())


@pytest.mark.parametrize(
    ("variables", "options", "message"),
    [
        ("lag(x)", {}, "column to change"),
        ("t", {}, "which row is which"),
        ([], {}, "Name what to change"),
        ({"x": (0, 1, 2)}, {}, "Give two values"),
        ({"x": np.inf}, {}, "finite number"),
        ({"y": (0, 2)}, {}, "y cannot be 2"),
        ({"y": 1}, {}, "is an outcome"),
        ("x", {"wave": 1}, "use 2, 3, 4, 5"),
        ("x", {"wave": 4, "horizon": 2}, "beyond the horizon 1"),
        ("x", {"horizon": -1}, "whole number"),
        ("x", {"simulations": 1}, "at least 2"),
        ("x", {"lasting": 2}, "True or False"),
    ],
)
def test_bad_changes_are_refused(markov, variables, options, message):
    model, params = markov
    with pytest.raises(bp.BayespanelError, match=message):
        bp.effect_path(model, variables, params=params, **options)


@pytest.mark.slow
def test_a_rare_effects_posterior_interval_is_not_narrowed_past_zero(markov):
    model, params = markov
    with warnings.catch_warnings(action="ignore", category=bp.BayespanelWarning):
        posterior = posteriors.around(model, params, draws=10)
        found = bp.effect_path(posterior, {"x": 1e-3}, horizon=0, simulations=2)
    assert found.table.estimate.item() > 0
    assert found.table.lower.item() == pytest.approx(0, abs=1e-15)
    assert "Raise simulations=" in found.notes[-1]


def test_a_censored_outcome_cannot_be_set_beyond_its_limit(frame):
    model = model_of("c ~ lag(c) + z", frame.assign(c=frame.x.clip(0)), "tobit")
    params = dict.fromkeys(model.labels, 0.5)
    found = bp.effect_path(model, {"c": (0, 2)}, params=params, horizon=0, simulations=2)
    np.testing.assert_allclose(found.table.estimate, [2, 1])
    with pytest.raises(bp.BayespanelError, match="within its limits"):
        bp.effect_path(model, {"c": (-1, 2)}, params=params)


@pytest.mark.slow
def test_the_delta_methods_long_steps_stay_in_the_parameters_range():
    fit = model_of("y ~ x", simulate(40, 3, sigma_alpha=0.3, seed=8)).fit_ml()
    assert fit.std_errors["sigma_alpha"] > fit.params["sigma_alpha"] > 0
    steps = Uncertainty(fit, None, 0.95, 2).steps_in_range(1.0)
    assert np.all(np.abs(steps * fit.cov_root[-1]) < fit.params["sigma_alpha"])
    assert steps.min() < steps.max()


@pytest.mark.slow
def test_models_without_a_path_are_refused(frame):
    selection = selection_model(simulate_selection(40))
    with pytest.raises(bp.BayespanelError, match="seen_if="):
        bp.effect_path(selection, "x", params=selection_truth(selection))
    frame = frame.assign(g=frame.id % 2, d=(frame.x > 0) & (frame.id % 2 == 0))
    models = {
        "who is left": every_model.build("logit", "absorbing"),
        "cannot estimate": model_of("y ~ lag(y) + d * g + x", frame),
    }
    for (message, model), column in zip(models.items(), "xd", strict=True):
        with pytest.raises(bp.BayespanelError, match=message):
            bp.effect_path(model, column, params=dict.fromkeys(model.labels, 0.5))


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:.* has not converged")
def test_the_simulation_errors_and_the_standard_errors_are_right(frame):
    fit = model_of(MARKOV, frame).fit_ml()
    exact = markov_path(fit.params, frame, [1])
    slopes = oracles.central_differences(
        lambda v: markov_path(v, frame, [1]), fit.params.to_numpy()
    )
    errors = np.sqrt(np.diag(slopes.T @ fit.cov @ slopes))
    tables = [bp.effect_path(fit, "x", random_seed=seed).table for seed in range(12)]
    z = np.ravel([(each.estimate - exact) / each.mcse for each in tables])
    assert abs(z.mean()) < Z_LIMIT / np.sqrt(len(tables))
    assert abs(z.std() - 1) < Z_LIMIT / np.sqrt(2 * z.size)
    ratios = pd.DataFrame([each.std_error.to_numpy() / errors for each in tables])
    np.testing.assert_array_less((ratios.mean() - 1).abs()[:3], Z_LIMIT * ratios.sem()[:3])

    posterior = posteriors.approximated(fit.model, draws=50)
    drawn = np.array([markov_path(own, frame, [1]) for own in posterior.draw_matrix])
    found = bp.effect_path(posterior, "x").table
    assert_agrees(found, drawn.mean(axis=0))
    np.testing.assert_allclose(found.std_error[:3], drawn.std(axis=0, ddof=1)[:3], rtol=0.15)

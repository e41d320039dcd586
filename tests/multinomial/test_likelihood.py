import numpy as np
import pytest
from scipy import special

import bayespanel as bp
from bayespanel.kernels.multinomial import multinomial_loglik
from bayespanel.ops.effects import hermite_nodes
from tests import oracles
from tests.checks import Z_LIMIT, assert_recovers, assert_same_posterior, assert_within
from tests.latent_integral import assert_agrees
from tests.multinomial.panels import (
    STATES,
    TRUTH,
    dynamic_data,
    dynamic_model,
    grid,
    joint_with_effects,
    noise,
    panel_of,
)

FAMILY = "multinomial_logit"


def test_a_dynamic_likelihood_is_that_of_brute_force():
    frame = dynamic_data(12, 6)
    frame = frame[frame["t"] <= 2 + frame["id"] % 4]
    expected = [np.log(joint_with_effects(unit)[1].sum()) for _, unit in frame.groupby("id")]
    model = dynamic_model(frame, integration=bp.Quadrature(0.4))
    np.testing.assert_allclose(model.loglik(TRUTH, by_unit=True), expected, atol=1e-7)


def test_three_effects_have_partial_correlations():
    frame = noise(5, 4, [1, 2, 3, 4])
    model = bp.Model("y ~ x", panel_of(frame), bp.Multinomial(3), integration=bp.Quadrature(0.6))
    beta = np.array([[0.3, -0.5], [-0.2, 0.8], [0.1, 0.4]])
    scales = np.array([0.8, 1.4, 1.1])
    params = dict(zip(model.labels, [*beta.ravel(), *scales, 0.5, -0.3, 0.6], strict=True))
    last = 0.5 * -0.3 + 0.6 * np.sqrt((1 - 0.5**2) * (1 - 0.3**2))
    correlations = np.array([[1, 0.5, -0.3], [0.5, 1, last], [-0.3, last, 1]])
    effects, masses = grid(correlations * np.outer(scales, scales), 31)
    expected = 0.0
    for _, unit in frame.groupby("id"):
        joint = masses
        for x, y in zip(unit["x"], unit["y"], strict=True):
            index = np.insert(beta @ [1, x] + effects, 2, 0.0, axis=1)
            joint = joint * special.softmax(index, axis=1)[:, y - 1]
        expected += np.log(joint.sum())
    assert model.loglik(params) == pytest.approx(expected, abs=1e-5)
    derived = model.derived_parameters(model.space.split(model.space.vector(params)))
    assert derived["corr[4, 2]"] == pytest.approx(last)


@pytest.mark.parametrize("size", [1, 2, 3])
@pytest.mark.parametrize("count", [1, 3])
def test_the_gradient_is_that_of_the_rule_however_coarse(size, count):
    rng = np.random.default_rng(size)
    data = rng.integers(0, size + 1, 6), np.array([0, 6]), hermite_nodes(count, size).table()

    def at(vector):
        index, root = np.split(vector, [6 * size])
        arrays = index.reshape(6, size), root.reshape(1, size, size)
        return multinomial_loglik(*arrays, *data, np.empty(0))

    point = 1.5 * rng.normal(size=(6 + size) * size)
    expected = oracles.central_differences(lambda vector: at(vector)[0], point)
    found = np.append(*at(point)[1:3])
    np.testing.assert_allclose(found, np.ravel(expected), atol=1e-6)


def test_a_long_unit_far_in_the_tails_keeps_its_digits():
    index = np.full((400, 1), -30.0)
    chosen = (np.arange(400) % 5 == 0).astype(np.int64)
    rule = hermite_nodes(12, 1).table()
    found = multinomial_loglik(
        index, np.full((1, 1, 1), 6.0), chosen, np.array([0, 400]), rule, np.empty(0)
    )
    z = np.linspace(4, 7, 3001)
    heights = 320 * special.log_expit(6 * z - 30) + 80 * special.log_expit(30 - 6 * z) - z**2 / 2
    assert found[0][0] == pytest.approx(special.logsumexp(heights, b=1e-3 / np.sqrt(2 * np.pi)))


@pytest.mark.parametrize("errors", ["re", "iid"])
def test_two_categories_are_the_logit(errors):
    frame = dynamic_data(150, 5)
    panel = panel_of(frame.assign(y=1 * (frame["y"] == "home")))
    ours, logit = (
        bp.Model("y ~ lag(y) + x", panel, family, errors, bp.Wooldridge("")).fit_ml()
        for family in (FAMILY, "logit")
    )
    assert ours.loglik == pytest.approx(logit.loglik, abs=1e-3)
    np.testing.assert_allclose(ours.params, logit.params, atol=0.01 * logit.std_errors.min())
    np.testing.assert_allclose(ours.std_errors, logit.std_errors, rtol=0.01)


def test_the_base_changes_no_probability():
    panel = panel_of(dynamic_data(120, 5))
    one, other = (bp.Model("y ~ x", panel, bp.Multinomial(b)).fit_ml() for b in (None, "work"))
    assert "school, work against the base home" in str(one)
    assert one.loglik == pytest.approx(other.loglik, abs=1e-3)
    assert one.params["beta[work, x]"] == pytest.approx(-other.params["beta[home, x]"], abs=1e-3)
    np.testing.assert_allclose(bp.effects(one).table, bp.effects(other).table, atol=2e-4)


def test_the_pooled_fit_of_a_lag_gives_the_datas_transitions():
    frame = dynamic_data(80, 4)
    fit = bp.Model("y ~ lag(y)", panel_of(frame), FAMILY, "iid").fit_ml()
    shares = frame.groupby(frame.groupby("id")["y"].shift())["y"].value_counts(normalize=True)
    found = bp.transitions(fit).table.loc["Probability", "estimate"]
    np.testing.assert_allclose(found, shares.sort_index(), atol=1e-5)


def test_a_missed_wave_is_summed_over():
    frame = dynamic_data(12, 5)
    is_missed = (frame["id"] == 3) & (frame["t"] == 2)
    model = dynamic_model(frame.assign(y=frame["y"].mask(is_missed)), gaps="integrate")
    filled = [frame.assign(y=frame["y"].mask(is_missed, state)) for state in STATES]
    expected = sum(joint_with_effects(each[each["id"] == 3])[1].sum() for each in filled)
    assert model.loglik(TRUTH, by_unit=True)[3] == pytest.approx(np.log(expected), abs=1e-4)


def test_an_absorbing_state_ends_a_units_rows():
    frame = noise(60, 5, STATES)
    has_ended = (frame["y"] == "work").groupby(frame["id"]).cummax()
    frame["y"] = frame["y"].mask(has_ended, "work")
    at_risk = frame[~has_ended.groupby(frame["id"]).shift(fill_value=False)]
    model = bp.Model("y ~ lag(y) + x", panel_of(frame), FAMILY, "iid", absorbing="work")
    fit = model.fit_ml()
    cut = bp.Model("y ~ I(lag(y) == 'school') + x", panel_of(at_risk), FAMILY, "iid")
    assert fit.loglik == pytest.approx(cut.fit_ml().loglik)
    alive = frame[~has_ended & (frame["t"] == 4)].iloc[:1].drop(columns="y").assign(t=5, x=0.0)
    forecast = bp.forecast(fit, alive, draws=200, random_seed=1).xs("estimate", axis=1, level=1)
    last = frame["y"][alive.index[0]]
    expected = bp.margins(fit, at={"lag(y)": [last], "x": [0.0]}).table["estimate"].to_numpy()
    assert np.all(np.abs(forecast.to_numpy() - expected) < Z_LIMIT * 0.5 / np.sqrt(200))
    works = model.simulate(fit.params, random_seed=1)["y"] == "work"
    assert works.equals(works.groupby(frame["id"]).cummax())


@pytest.mark.slow
def test_the_latent_graph_integrates_to_the_likelihood():
    assert_agrees(dynamic_model(dynamic_data(12, 4)), TRUTH)


@pytest.mark.slow
def test_keane_and_wolpins_young_men(reference_data):
    panel = bp.Panel(reference_data("keane.csv"), "id", "year")
    fit = bp.Model("status ~ educ + exper + I(exper**2) + black", panel, FAMILY).fit_ml()
    assert fit.model.n_obs == 12_665
    assert fit.loglik == pytest.approx(-9340.9018, abs=0.01)
    expected = {"beta[3, exper]": 2.14219, "sigma_alpha[2]": 1.71772, "sigma_alpha[3]": 1.01144}
    assert_within(fit.params, expected | {"rho_effects[3, 2]": 0.86117}, fit.std_errors, 0.02)
    assert fit.std_errors["beta[3, exper]"] == pytest.approx(0.06271, rel=0.02)


@pytest.mark.study
def test_a_dynamic_model_is_recovered():
    assert_recovers(dynamic_model(dynamic_data(4000, 7)).fit_ml(), TRUTH)


@pytest.mark.study
def test_both_forms_have_one_posterior():
    model = dynamic_model(dynamic_data(60, 6))
    settings = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    marginal = model.sample(1000, target_accept=0.9, **settings)
    latent = model.sample(2500, form="latent", target_accept=0.9, **settings)
    assert_same_posterior(marginal, latent)


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::bayespanel.BayespanelWarning")
def test_five_categories_are_recovered_by_the_latent_form():
    model = bp.Model("y ~ x", panel_of(noise(150, 8, list("abcde"))), FAMILY)
    values = [0.2, 0.5, -0.2, -0.5, 0.0, 1.0, 0.3, 0.0, 1.0, 1.2, 0.8, 1.0, *[0.3] * 6]
    truth = dict(zip(model.labels, values, strict=True))
    model = bp.Model("y ~ x", panel_of(model.simulate(truth, random_seed=1)), FAMILY)
    posterior = model.sample(
        400, tune=400, chains=2, cores=1, form="latent", random_seed=1, progressbar=False
    )
    assert_recovers(posterior, truth)


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::bayespanel.BayespanelWarning")
def test_the_posterior_is_calibrated():
    priors = {"beta": bp.Prior("Normal", sigma=0.5), "sigma_alpha": bp.Prior("HalfNormal", sigma=1)}
    panel = panel_of(noise(20, 5, STATES))
    model = bp.Model("y ~ lag(y) + x", panel, FAMILY, initial="exogenous", priors=priors)
    table = bp.calibrate(model, 100, random_seed=1, progressbar=False).table
    assert table["pvalue"].min() > 0.01 / len(table), table

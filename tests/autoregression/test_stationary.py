"""Initial waves that come from the autoregression itself."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayespanel as bp
from tests import oracles
from tests.checks import Z_LIMIT, assert_recovers
from tests.latent_integral import assert_agrees
from tests.panels import panel_of

LAGS = np.array([[[0.5, 0.2], [-0.1, 0.3]], [[0.1, 0.0], [0.15, -0.2]]])
DELTA = np.array([0.4, -0.2])
EFFECTS = np.array([[0.5, 0.0], [0.7 * 0.6, 0.7 * 0.8]])
SHOCKS = np.array([[1.0, 0.0], [-0.6 * 0.28, 0.6 * 0.96]])
TRUTH = {
    f"ar{lag + 1}[{one}, {other}]": LAGS[lag, row, column]
    for lag in range(2)
    for row, one in enumerate("ab")
    for column, other in enumerate("ab")
}
TRUTH |= {"delta[a]": 0.4, "delta[b]": -0.2, "sigma_alpha[a]": 0.5, "sigma_alpha[b]": 0.7}
TRUTH |= {"sigma_eps[a]": 1.0, "sigma_eps[b]": 0.6, "rho_effects[b, a]": 0.6}
TRUTH |= {"rho_shocks[b, a]": -0.28}
BURN_IN = 80


def run(constant, normals, n_waves):
    """The last waves of a long run, from standard normals by column: two effects, then shocks."""
    path = [np.zeros((2, normals.shape[1]))] * 2
    for wave in range(1, 1 + BURN_IN + n_waves):
        new = constant * DELTA[:, None] + EFFECTS @ normals[:2]
        new += SHOCKS @ normals[2 * wave : 2 * wave + 2]
        path.append(new + LAGS[0] @ path[-1] + LAGS[1] @ path[-2])
    return np.concatenate(path[-n_waves:])


def drawn(n_units, n_waves=5):
    normals = np.random.default_rng(1).standard_normal((2 * (1 + BURN_IN + n_waves), n_units))
    frame = pd.DataFrame(run(1, normals, n_waves).T.reshape(-1, 2), columns=["a", "b"])
    frame["id"], frame["t"] = np.divmod(frame.index, n_waves)
    return frame


def stationary(frame, **options):
    settings = {"lags": 2, "time_effects": False, "stationary": True} | options
    return bp.CensoredVAR(["a", "b"], panel_of(frame), **settings)


def test_the_likelihood_is_that_of_a_long_run():
    frame = drawn(10)
    model = stationary(frame)
    assert model.labels == list(TRUTH)
    size = 2 * (1 + BURN_IN + 5)
    loadings = run(0, np.eye(size), 5)
    normal = stats.multivariate_normal(run(1, np.zeros((size, 1)), 5)[:, 0], loadings @ loadings.T)
    expected = normal.logpdf(frame[["a", "b"]].to_numpy().reshape(10, -1))
    np.testing.assert_allclose(model.loglik(TRUTH, by_unit=True), expected, atol=1e-8)

    point = model.space.vector(TRUTH)
    slopes = oracles.central_differences(
        lambda at: model.likelihood(at, model.rule)[0].sum(), point
    )
    np.testing.assert_allclose(model.likelihood(point, model.rule)[1], slopes, atol=1e-5)


def test_with_a_regressor_only_the_loadings_on_the_effects_are_tied():
    frame = drawn(10).assign(x=np.random.default_rng(2).standard_normal(50))
    model = stationary(frame, lags=1, exogenous="x")
    own = {"sigma_initial[a@0]": 1.3, "sigma_initial[b@0]": 0.8, "rho_initial[b@0, a@0]": 0.0}
    params = dict.fromkeys(model.labels, 0.0) | own
    params |= {label: value for label, value in TRUTH.items() if label in params}
    params |= {"delta[a]": 0.0, "delta[b]": 0.0}

    normals = np.eye(12)
    effects = EFFECTS @ normals[:2]
    path = [np.linalg.solve(np.eye(2) - LAGS[0], effects) + np.diag([1.3, 0.8]) @ normals[2:4]]
    for wave in range(2, 6):
        path.append(LAGS[0] @ path[-1] + effects + SHOCKS @ normals[2 * wave : 2 * wave + 2])
    loadings = np.concatenate(path)
    normal = stats.multivariate_normal(np.zeros(10), loadings @ loadings.T)
    expected = normal.logpdf(frame[["a", "b"]].to_numpy().reshape(10, -1))
    np.testing.assert_allclose(model.loglik(params, by_unit=True), expected, atol=1e-8)


def test_an_unstable_process_has_no_likelihood():
    model = stationary(drawn(10))
    vector = model.space.vector(TRUTH | {"ar1[a, a]": 1.2})
    assert np.isnan(model.likelihood(vector, model.rule)[0]).all()
    with pytest.raises(bp.BayespanelError, match="not stable"):
        model.simulate(TRUTH | {"ar1[a, a]": 1.2}, random_seed=1)


@pytest.mark.slow
def test_the_latent_graph_integrates_to_the_likelihood():
    frame = drawn(5, 4)
    assert_agrees(stationary(frame.assign(a=frame.a.clip(lower=0)), lower={"a": 0}), TRUTH)


@pytest.mark.study
def test_a_fit_recovers_the_truth_and_the_restrictions_can_be_tested(tmp_path):
    frame = drawn(1000, 8)
    fit = stationary(frame).fit_ml()
    assert_recovers(fit, TRUTH)
    test = stationary(frame, stationary=False).fit_ml().lr_test(fit)
    assert test.df == 22
    assert test.pvalue > 2 * stats.norm.sf(Z_LIMIT)
    fit.save(tmp_path / "fit.nc")
    assert bp.load(tmp_path / "fit.nc").model.labels == list(TRUTH)

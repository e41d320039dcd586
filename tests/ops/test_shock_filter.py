"""The filter over AR(1) shocks, against plain integrals."""

import numpy as np
import pytest
from scipy import special, stats

import bayespanel as bp
from bayespanel.kernels.shock_filter import shock_loglik
from bayespanel.kernels.shock_nodes import rule_table
from tests import oracles
from tests.checks import assert_recovers, assert_within
from tests.panels import ar1_paths, panel_of, simulate

INF = np.inf
FINE = 0.85


def filtered(lower, upper, loading, carry, step=FINE):
    """One unit's log L and gradient. Rows with equal bounds are exact."""
    rows = tuple(np.broadcast_arrays(*map(np.float64, (lower, upper, loading, carry))))
    rows = tuple(np.array(each) for each in rows)
    starts = np.array([0, len(lower)])
    exact = rows[0] == rows[1]
    loglik, gradient = shock_loglik(rows, exact, starts, bool(rows[2].any()), step, rule_table())
    return loglik[0], gradient


def on_a_grid(lower, upper, loading, carry, nodes=120, reach=14):
    """The chain on the log scale, with the same Legendre nodes for each of many effects."""
    lower, upper, loading, carry = np.broadcast_arrays(lower, upper, loading, carry)
    z = np.linspace(-reach, reach, 20 * reach + 1) if loading.any() else np.zeros(1)
    shares, masses = special.roots_sh_legendre(nodes)
    heights = []
    for effect in z:
        shocks, message = np.zeros(1), np.zeros(1)
        for row, kept in enumerate([0.0, *carry[1:]]):
            low, high = lower[row] - loading[row] * effect, upper[row] - loading[row] * effect
            first, last = max(low, min(high, 0) - 9), min(high, max(low, 0) + 9)
            points = first + (last - first) * shares if low < high else np.array([high])
            weights = np.log((last - first) * masses) if low < high else 0.0
            variance = 1 - kept**2
            steps = message - (points[:, None] - kept * shocks) ** 2 / (2 * variance)
            top = steps.max(axis=1)
            message = top + np.log(np.exp(steps - top[:, None]).sum(axis=1)) + weights
            shocks, message = points, message - np.log(2 * np.pi * variance) / 2
        heights.append(special.logsumexp(message))
    if not loading.any():
        return heights[0]
    return special.logsumexp(heights + stats.norm.logpdf(z)) + np.log(z[1] - z[0])


UNITS = {
    "binary": ([0.2, -INF, -0.5, 1.0], [INF, 0.4, INF, INF], 1.0, 0.5),
    "always one, with a wide effect": ([0.2, -0.3, 0.5, 0.0], [INF] * 4, 3.0, 0.4),
    "ordered": ([-0.5, 0.3, -INF, -4.0], [0.3, 0.35, -0.5, 3.0], 0.8, 0.7),
    "censored": ([0.7, -INF, -INF, -1.2], [0.7, 0.1, -0.4, -1.2], 1.2, 0.6),
    "gaps and a negative rho": ([0.2, -INF, 0.5], [INF, 0.4, INF], [2.0, 1, 1], [0, -0.8, 0.64]),
    "no effect, and rho near one": ([0.2, 0.1, -INF], [INF, INF, 0.15], 0.0, 0.995),
    "an outlier": ([-INF, 9.0, -INF], [0.0, INF, 0.5], 0.7, 0.6),
    "far out": ([20.0, 21.0, 19.0], [INF] * 3, 2.0, 0.3),
    "an open row": ([0.2, -INF, 0.5], [INF] * 3, 1.0, 0.5),
}


@pytest.mark.parametrize("name", UNITS)
def test_a_units_likelihood_is_its_integral(name):
    expected = on_a_grid(*UNITS[name], nodes=400 if "near one" in name else 70)
    assert filtered(*UNITS[name])[0] == pytest.approx(expected, abs=1e-7)
    # The default rule's tolerance of 0.005, as a root sum of squares over 1,000 units.
    assert filtered(*UNITS[name], step=1.3)[0] == pytest.approx(expected, abs=1.5e-4)


@pytest.mark.parametrize("name", UNITS)
def test_the_gradient_is_that_of_differences(name):
    rows = np.array(np.broadcast_arrays(*UNITS[name]), dtype=float)
    direction = np.random.default_rng(1).standard_normal(rows.shape)
    direction[0] = np.where(rows[0] == rows[1], direction[1], direction[0])
    direction[2] *= rows[2].any()
    slope = oracles.central_differences(lambda h: filtered(*(rows + h * direction))[0], np.zeros(1))
    assert np.sum(filtered(*rows)[1] * direction) == pytest.approx(slope[0], rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("rho", [-0.98, -0.9, 0.0, 0.99, 0.9999])
def test_two_rows_have_sheppards_probability(rho):
    for loading in 0.0, 0.5:
        correlation = (loading**2 + rho) / (loading**2 + 1)
        expected = np.log(0.25 + np.arcsin(correlation) / (2 * np.pi))
        found = filtered([0, 0], [INF, INF], loading, rho, step=1.3)[0]
        assert found == pytest.approx(expected, abs=1.5e-4)


def test_a_long_unit_without_correlation_is_a_random_effects_probit():
    rng = np.random.default_rng(1)
    index = rng.standard_normal(300)
    is_one = index + 2.5 + rng.standard_normal(300) > 0
    lower, upper = np.where(is_one, -index, -INF), np.where(is_one, INF, -index)
    expected = oracles.effect_loglik(lower, upper, np.full(300, 1.5), "probit")
    assert filtered(lower, upper, 1.5, 0.0)[0] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    "unit",
    [
        ([1.0, 0.0], [0.5, INF], 1.0, 0.5),
        ([np.nan, 0.0], [INF, INF], 1.0, 0.5),
        ([0.0, 0.0], [INF, INF], INF, 0.5),
        ([0.0, 0.0], [INF, INF], 1.0, 1.0),
        ([0.0, 0.0], [INF, INF], 1.0, 1 - 1e-9),
    ],
)
def test_what_it_cannot_integrate_is_nan(unit):
    loglik, gradient = filtered(*unit)
    assert np.isnan(loglik)
    assert np.isnan(gradient).all()


@pytest.mark.filterwarnings("ignore::bayespanel.IntegrationWarning")
def test_beyond_the_filters_reach_a_model_takes_ghk():
    panel = panel_of(simulate(10, 3).assign(y=lambda data: data.id % 2))
    fixed = {"beta[x]": 0.0, "rho": 1 - 1e-9}
    model = bp.Model("y ~ x", panel, errors="ar1")
    # All of a unit's rows then share one shock.
    assert model.loglik(fixed | {"beta[Intercept]": 0.0}) == pytest.approx(
        10 * np.log(0.5), abs=0.05
    )
    fit = model.fit_ml(fixed=fixed)
    assert fit.loglik == pytest.approx(10 * np.log(0.5), abs=0.05)
    assert "GHK" in fit.integration.rule


def test_a_tiny_gap_in_continuous_time_takes_ghk():
    frame = simulate(20).astype({"t": float})

    def title(data):
        panel = panel_of(data, spacing="continuous")
        return bp.Model("y ~ x", panel, errors="re+ar1").plan.integrator.title

    assert title(frame) == "a filter over the shocks"
    assert title(frame.assign(t=frame.t.mask(frame.index == 1, 1.001))) == "GHK"


@pytest.mark.slow
def test_a_fit_with_gaps_recovers_the_truth_and_agrees_with_ghk():
    panel = panel_of(simulate(500, 6, rho=0.5, missing=0.2))
    fit = bp.Model("y ~ x", panel, errors="re+ar1").fit_ml()
    assert fit.converged
    assert_recovers(fit, {"beta[Intercept]": 0.3, "beta[x]": 0.7, "sigma_alpha": 1.0, "rho": 0.5})
    simulated = bp.Model("y ~ x", panel, errors="re+ar1", integration=bp.GHK()).fit_ml()
    assert fit.loglik == pytest.approx(simulated.loglik, abs=bp.GHK.tolerance)
    assert_within(fit.params, simulated.params, fit.std_errors, 0.05)
    assert fit.std_errors.to_numpy() == pytest.approx(simulated.std_errors.to_numpy(), rel=0.02)


@pytest.mark.study
def test_a_tobit_in_a_hundred_waves_recovers_the_truth():
    rng = np.random.default_rng(1)
    frame = simulate(100, 100)
    errors = rng.standard_normal((100, 1)) + 2 * ar1_paths(rng, (100, 100), 0.8)
    frame["y"] = np.maximum(0.3 + 0.7 * frame["x"] + errors.ravel(), 0)
    fit = bp.Model("y ~ x", panel_of(frame), bp.Tobit(0), "re+ar1").fit_ml()
    truth = {"beta[Intercept]": 0.3, "beta[x]": 0.7, "sigma_alpha": 1.0, "sigma_eps": 2.0}
    assert_recovers(fit, truth | {"rho": 0.8})

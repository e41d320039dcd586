import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special

import bayespanel as bp
from bayespanel.kernels.quadrature import draw_effects
from bayespanel.ops import random_effect_loglik
from bayespanel.ops.compiling import interpreted
from bayespanel.ops.quadrature import RandomEffectOp
from tests import oracles
from tests.checks import Z_LIMIT
from tests.ops.backends import assert_compiles_to_the_same

LINKS = ["probit", "logit"]


def random_rows(seed, sigma):
    """Shuffled rows of units of several sizes, with all three kinds of interval."""
    rng = np.random.default_rng(seed)
    unit = rng.permutation(np.repeat(list("dbeca"), [1, 2, 5, 9, 40]))
    lower = 2 * rng.standard_normal(unit.size)
    upper = lower + rng.uniform(0.2, 3, unit.size)
    kind = rng.integers(3, size=unit.size)
    lower[kind == 0], upper[kind == 1] = -np.inf, np.inf
    return lower, upper, sigma * rng.uniform(0.5, 1.5, unit.size), unit


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("sigma", [0, 0.3, 1, 3, 10])
def test_value_matches_a_dense_grid(link, sigma):
    lower, upper, loading, unit = random_rows(1, sigma)
    expected = [
        oracles.effect_loglik(*(a[unit == u] for a in (lower, upper, loading)), link, nodes=20001)
        for u in "abcde"
    ]
    for rule, tolerance in (None, 1e-4), (bp.Quadrature(0.65), 1e-8):
        loglik = random_effect_loglik(lower, upper, loading, unit, link=link, rule=rule)
        assert interpreted([], [loglik])()[0] == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("rule", [None, bp.Quadrature(3), bp.GaussHermite(5)], ids=str)
def test_gradient_is_exact_even_for_coarse_rules(link, rule):
    lower, upper, loading, unit = random_rows(2, 1.0)
    change = pt.dvector()
    moves = change.reshape((3, -1))
    units = random_effect_loglik(
        lower + moves[0], upper + moves[1], loading + moves[2], unit, link=link, rule=rule
    )
    cost = units @ np.array([1.0, -2.0, 0.5, 3.0, 0.1])
    function, zero = interpreted([change], [cost, pt.grad(cost, change)]), np.zeros(3 * unit.size)
    expected = oracles.central_differences(lambda point: function(point)[0], zero)
    assert function(zero)[1] == pytest.approx(expected, abs=1e-6)


def test_gauss_hermite_is_the_textbook_rule():
    lower, upper, loading, unit = random_rows(3, 1.0)
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    shift = np.outer(nodes, loading)
    heights = oracles.log_interval(lower - shift, upper - shift, "probit")
    expected = [
        special.logsumexp(heights[:, unit == u].sum(axis=1), b=weights / weights.sum())
        for u in "abcde"
    ]
    loglik = random_effect_loglik(lower, upper, loading, unit, rule=bp.GaussHermite(7))
    assert interpreted([], [loglik])()[0] == pytest.approx(expected, abs=1e-9)


def test_an_empty_interval_spoils_only_its_unit():
    loglik = random_effect_loglik(np.array([1.0, 0.0]), np.array([1.0, np.inf]), 1.0, [0, 1])
    assert interpreted([], [loglik])()[0] == pytest.approx([np.nan, np.log(0.5)], nan_ok=True)


@pytest.mark.slow
def test_compiles_natively_inside_any_pymc_model():
    # Falling back to object mode would warn, and warnings are errors here.
    lower, upper, _, unit = random_rows(4, 1.0)
    with pm.Model() as model:
        shift, sigma = pm.Normal("shift"), pm.HalfNormal("sigma")
        pm.Potential("loglik", random_effect_loglik(lower - shift, upper - shift, sigma, unit))
    assert_compiles_to_the_same(model, (np.array(0.3), np.array(-0.2)), "NUMBA")


@pytest.mark.parametrize("link", LINKS)
def test_effects_are_drawn_from_their_posterior(link):
    lower, upper, n = np.array([0.5, -np.inf, 1.0]), np.array([np.inf, 2.5, np.inf]), 40_000
    z = np.linspace(-8, 8, 4001)
    heights = oracles.log_interval(lower - 2 * z[:, None], upper - 2 * z[:, None], link).sum(axis=1)
    weights = special.softmax(heights - z**2 / 2)
    rows = np.tile(lower, n), np.tile(upper, n), np.full(3 * n, 2.0), np.arange(0, 3 * n + 1, 3)
    draws = draw_effects(*rows, link == "logit", 1.3, np.random.default_rng(1))
    for power in 1, 2, 3:
        error = np.std(draws**power) / np.sqrt(n)
        assert np.mean(draws**power) == pytest.approx(weights @ z**power, abs=Z_LIMIT * error)


@pytest.mark.parametrize("link", ["probit", "logit"])
@pytest.mark.parametrize(("sigma", "shift"), [(0.0, 0), (1.5, 0), (1.5, 9), (1.5, 45), (30.0, 0)])
def test_tables_of_shared_rows_give_what_the_walk_gives(link, sigma, shift):
    rng, sizes = np.random.default_rng(1), np.repeat([2, 5], 20)
    starts, code = np.append(0, np.cumsum(sizes)), rng.integers(3, size=sizes.sum())
    edges = np.array([-np.inf, -0.5, 1, np.inf]) + shift
    inputs = edges[code], edges[code + 1], np.full(code.size, sigma), np.full(code.size, 2)
    tabled, walked = (
        RandomEffectOp(link).run([*inputs, kinds, starts, np.array(1.3), np.empty((2, 0))])
        for kinds in (code + 3 * np.repeat(sizes == 5, sizes), code[:0])
    )
    # Each leaves out terms below 1e-9 of the sum.
    for one, other in zip(tabled, walked, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-7, atol=1e-7)

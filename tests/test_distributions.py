"""The named distributions. The papers' graphs hold their likelihoods against the library's."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats

import bayespanel as bp
from bayespanel.distributions import (
    CensoredAR1,
    DynamicProbit,
    OrderedNormal,
    Probit,
    SelectedNormal,
)
from bayespanel.ops.compiling import interpreted
from tests import oracles

PYTHON = {"mode": "FAST_COMPILE"}
INDEX, POSITION = np.random.default_rng(1).standard_normal((2, 3))


def test_a_probits_paths_have_probabilities_that_sum_to_one_at_any_position():
    paths = np.array(list(itertools.product([0.0, 1.0], repeat=3)))
    law = DynamicProbit.dist(INDEX, POSITION, gamma=0.5, delta=0.3, rho=-0.6, sigma=[2.0, 1, 1])
    assert np.exp(pm.logp(law, paths).eval(**PYTHON)).sum() == pytest.approx(1)


def test_a_path_that_is_never_censored_is_multivariate_normal():
    values, lags = np.array([0.4, 1.1, 2.0]), np.linalg.inv(np.eye(3) - 0.5 * np.eye(3, k=-1))
    expected = stats.multivariate_normal(lags @ INDEX, 0.7**2 * lags @ lags.T).logpdf(values)
    law = CensoredAR1.dist(INDEX, POSITION, alpha=0.5, sigma=0.7)
    assert pm.logp(law, values).eval(**PYTHON) == pytest.approx(expected)


@pytest.mark.parametrize("index", [-6.0, 0.3])
def test_a_selected_outcome_has_heckmans_mean_by_its_density_and_by_its_draws(index):
    law = SelectedNormal.dist(1.0, 2.0, index=index, rho=0.6, response=1)
    expected = 1 + 2 * 0.6 * stats.norm.pdf(index) / stats.norm.cdf(index)
    grid = np.linspace(-15, 25, 4001)
    density = np.exp(pm.logp(law, grid).eval(**PYTHON))
    assert integrate.trapezoid([density, grid * density], grid) == pytest.approx([1, expected])
    many = SelectedNormal.dist(1.0, 2.0, index=index, rho=0.6, response=1, size=20_000)
    drawn = pm.draw(many, random_seed=1, **PYTHON)
    assert abs(drawn.mean() - expected) < 4 * stats.sem(drawn)


@pytest.mark.parametrize("shift", [0.0, 35.0])
@pytest.mark.parametrize(
    "logp",
    [
        lambda i, p, a: pm.logp(DynamicProbit.dist(i, p, gamma=a, delta=a, rho=a), [1.0, 0, 1]),
        lambda i, p, a: pm.logp(
            CensoredAR1.dist(i, p, alpha=a, sigma=1 + a, seen=[1, 0, 1]), [0.0, np.nan, 0.5]
        ),
        lambda i, p, a: pm.logp(
            SelectedNormal.dist(p, 1 + a, index=-i, rho=a, response=[1, 0, 1]), [0.2, np.nan, 1]
        ).sum(),
    ],
    ids=["probit", "censored", "selected"],
)
def test_gradients_are_right_also_far_out(logp, shift):
    point = pt.vector(shape=(7,))
    density = logp(point[:3], pt.specify_shape(point[3:6], 3), point[6])
    function = interpreted([point], [density, pt.grad(density, point)])
    at = np.concatenate([INDEX + shift, POSITION, [0.4]])
    expected = oracles.central_differences(lambda own: function(own)[0], at)
    np.testing.assert_allclose(function(at)[1], np.ravel(expected), rtol=1e-5, atol=1e-6)


def test_a_probit_keeps_its_tails():
    index = np.array([-30.0, 0.3, 30.0])
    found = pm.logp(Probit.dist(index), np.array([1, 1, 0])).eval(**PYTHON)
    np.testing.assert_allclose(found, stats.norm.logcdf([-30, 0.3, -30]))


def test_ordered_normals_are_order_statistics():
    with pm.Model(coords={"cut": [1, 2]}) as graph:
        cuts = OrderedNormal("cuts", 1, 2, dims="cut")
    drawn = pm.draw(cuts, 2000, random_seed=1, **PYTHON)
    expected = 1 + 2 * np.array([-1, 1]) / np.sqrt(np.pi)
    assert np.all(np.abs(drawn.mean(axis=0) - expected) < 4 * stats.sem(drawn))
    density = np.log(2) + stats.norm(1, 2).logpdf([0, 1]).sum()
    assert pm.logp(cuts, [[0.0, 1.0], [1.0, 0.0]]).eval(**PYTHON) == pytest.approx(
        [density, -np.inf]
    )
    assert np.isfinite(graph.compile_logp(**PYTHON)(graph.initial_point()))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: DynamicProbit("y", INDEX, POSITION, observed=[1, np.nan, 0]), "lag is unknown"),
        (
            lambda: DynamicProbit("y", INDEX, POSITION[:2], observed=[1, 1, 0]),
            "position has the shape \\(2,\\)",
        ),
        (lambda: CensoredAR1("y", INDEX, POSITION, alpha=0, sigma=1, observed=[1, -1, 0]), "below"),
        (lambda: OrderedNormal("cuts"), "dims or shape"),
    ],
)
def test_what_they_cannot_give_is_refused(make, message):
    with pm.Model(), pytest.raises(bp.BayespanelError, match=message):
        make()


@pytest.mark.parametrize(
    ("shape", "settings", "message"),
    [
        ((6, 1), {}, r"position has the shape \(6, 1\)"),
        ((4,), {}, r"position has the shape \(4,\)"),
        ((6, 4), {"gamma": np.ones(4)}, "one value for each unit"),
        ((6, 4), {"sigma": np.ones(6)}, "each of the 4 waves"),
    ],
)
def test_shapes_are_checked_though_the_index_is_data(shape, settings, message):
    with pm.Model(), pytest.raises(bp.BayespanelError, match=message):
        DynamicProbit("y", pm.Data("x", np.zeros((6, 4))), pm.Normal("p", shape=shape), **settings)


def test_binary_values_are_checked_in_any_container():
    with pm.Model():
        index, position = np.zeros((1, 2)), pm.Normal("p", shape=(1, 2))
        with pytest.raises(bp.BayespanelError, match="must be 0, 1 or NaN"):
            DynamicProbit("y", index, position, observed=pm.Data("given", [[1.0, 2.0]]))
        for wrong in 0.5, np.nan:
            with pytest.raises(bp.BayespanelError, match="must be 0 or 1"):
                bp.distributions.Probit("r", 0.0, observed=[1, wrong])


def test_values_given_later_may_end_early():
    path = DynamicProbit.dist(np.zeros(3), np.zeros(3))
    found = pm.logp(path, np.array([1, 0, np.nan])).eval(mode="FAST_COMPILE")
    assert found == pytest.approx(np.log(0.25))


@pytest.mark.slow
def test_a_path_of_one_wave_is_a_probit_once_compiled():
    values = pt.dmatrix()
    law = DynamicProbit.dist(INDEX[:, None], POSITION[:, None], gamma=0.5, rho=0.3)
    logp = pm.compile([values], pm.logp(law, values))
    assert logp(np.ones((3, 1))) == pytest.approx(stats.norm.logcdf(INDEX))

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import special

import bayespanel as bp
from bayespanel.kernels.selection import selection_loglik as kernel
from bayespanel.ops.compiling import interpreted
from tests import oracles

NAMES = "sigma_alpha", "sigma_xi", "sigma_eps", "rho_effects", "rho_shocks"
INF = np.inf
# For each unit, rows of (lower, upper, index, response), as the oracle takes them.
UNITS = [
    [(0.4, 0.4, 0.3, 1), (-1.1, -1.1, 1.0, 1), (None, None, 0.2, 0)],
    [(1.4, 1.4, 0.3, 1), (None, None, -0.4, 0), (None, None, 0.9, 0)],
    [(0.2, 0.2, 0.0, -1), (0.9, 0.9, -0.5, 1)],
    [(None, None, 0.5, 0), (None, None, -1.0, 0)],
    [(-INF, 0.3, 0.1, 1), (0.5, INF, -0.7, 1), (-0.4, 0.8, 0.6, 1), (None, None, 0.0, 0)],
    [(-0.2, 1.0, 0.0, -1), (0.7, 0.7, 0.4, 1), (-INF, -0.5, 1.2, 1), (None, None, 0.3, 0)],
]


def compiled(rule=None):
    """From the five scalars and a shift of the outcome and of the response."""
    rows = np.array([row for unit in UNITS for row in unit], dtype=float)
    unit = np.repeat(range(len(UNITS)), list(map(len, UNITS)))
    order = np.random.default_rng(1).permutation(len(rows))
    (lower, upper, index, response), point = rows[order].T, pt.dvector()
    units = bp.ops.selection_loglik(
        lower - point[5],
        upper - point[5],
        index + point[6],
        response,
        unit[order],
        exact=lower == upper,
        rule=rule,
        **{name: point[at] for at, name in enumerate(NAMES)},
    )
    weighted = units @ np.linspace(0.5, 2, len(UNITS))
    return interpreted([point], [units, weighted, pt.grad(weighted, point)])


@pytest.mark.parametrize(
    "scalars",
    [
        (0.9, 1.2, 1.3, 0.4, -0.5),
        (1.5, 0.5, 0.8, -0.95, 0.9),
        (0.7, 1.0, 1.0, 1.0, 0.3),
        (0.0, 0.0, 1.0, 0.0, 0.6),
        (0.8, 0.0, 1.0, 0.3, 0.6),
        (1.0, 1.0, 1.0, 0.0, 0.0),
    ],
)
@pytest.mark.slow
def test_the_likelihood_matches_a_dense_grid(scalars):
    expected = [oracles.selection_loglik(unit, *scalars, nodes=101) for unit in UNITS]
    point = np.array([*scalars, 0, 0])
    assert compiled(bp.Quadrature(0.6))(point)[0] == pytest.approx(expected, abs=1e-7)
    assert compiled()(point)[0] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("step", [1.3, 2.5])
@pytest.mark.parametrize("correlations", [(0.4, -0.5), (-0.9, 0.9), (0.0, 0.0), (0.3, 0.0)])
def test_the_gradient_is_that_of_the_rule(step, correlations):
    function, point = (
        compiled(bp.Quadrature(step)),
        np.array([0.9, 1.2, 1.3, *correlations, 0.1, -0.2]),
    )
    expected = oracles.central_differences(lambda at: function(at)[1], point, 1e-4)
    # A coarse lattice is itself off by 1e-2 and more, so this tolerance tells the two apart.
    assert function(point)[2] == pytest.approx(expected, abs=1e-4 if step > 2 else 1e-5)


@pytest.mark.parametrize("rho", [-0.999, -0.6, 0.1, 0.95, 0.999])
@pytest.mark.parametrize("scale", [1, 12])
@pytest.mark.slow
def test_a_bivariate_probability_keeps_its_relative_accuracy_in_the_tails(rho, scale):
    rng, rows = np.random.default_rng(1), np.zeros((6, 30))
    rows[[0, 3]] = scale * rng.standard_normal((2, 30))
    rows[1] = rows[0] + rng.exponential(size=30)
    rows[0, :10], rows[1, 20:] = -INF, INF
    expected = [oracles.log_strip(*rows[[0, 1, 3], at], rho) for at in range(30)]
    loglik, partials, by_rho, _ = kernel(rows, np.full(30, rho), np.arange(31), 1.3, -1)
    assert loglik == pytest.approx(expected, rel=1e-6, abs=1e-6)
    assert np.isfinite(partials).all()
    assert np.isfinite(by_rho).all()


def test_a_response_far_out_is_not_clipped():
    index = pt.dvector()
    scalars = dict.fromkeys(NAMES[:2], 1.0) | {"rho_effects": 0.5, "rho_shocks": 0.0}
    units = bp.ops.selection_loglik(-INF, INF, index, [1], [0], **scalars)
    value, slope = interpreted([index], [units, pt.grad(units[0], index)])(np.array([-40.0]))
    assert value == pytest.approx(special.log_ndtr(-40 / np.sqrt(2)), abs=1e-5)
    assert slope == pytest.approx(20.025, abs=1e-3)


@pytest.mark.parametrize("broken", [(0, np.nan), (1, -5.0), (3, np.nan), (5, INF), (3, -1e6)])
def test_an_impossible_unit_is_nan_and_leaves_the_others(broken):
    rows = np.tile([[0.0], [1.0], [1.0], [0.5], [0.3], [0.8]], 2)
    rows[broken[0], 0] = broken[1]
    loglik = kernel(rows, np.full(2, 0.3), np.arange(3), 1.3, -1)[0]
    assert np.isnan(loglik).tolist() == [True, False]


def test_bad_arguments_are_named():
    scalars = dict.fromkeys(NAMES, 0.5)
    with pytest.raises(bp.BayespanelError, match="1, 0 or -1"):
        bp.ops.selection_loglik(0, 1, 0, [1, 2], [0, 0], **scalars)
    with pytest.raises(bp.BayespanelError, match="scalars"):
        bp.ops.selection_loglik(0, 1, 0, [1, 0], [0, 0], **scalars | {"sigma_xi": [1.0, 2.0]})

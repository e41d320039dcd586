"""Each latent graph, integrated by importance sampling, against the marginal likelihood."""

import numpy as np
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import graph_replace
from scipy import optimize, special, stats

import bayespanel as bp
from bayespanel.inference import graphs
from bayespanel.inference.compiling import interpreted
from tests import oracles
from tests.checks import Z_LIMIT
from tests.panels import (
    FAMILIES,
    absorbed,
    panel_of,
    selection_model,
    selection_truth,
    simulate,
    simulate_selection,
)

DRAWS = 600


def integrated(model, params):
    """The log of the integral over all latent variables, and its standard error."""
    with graphs.empty_graph(model) as graph:
        vector = pt.as_tensor_variable(model._space.vector(params))
        model._add_latent_likelihood(model._space.split(vector))
    ends, point = np.cumsum([0, *(rv.type.shape[0] for rv in graph.free_RVs)]), pt.dvector()
    pieces = {
        value: pt.specify_shape(point[ends[k] : ends[k + 1]], value.type.shape)
        for k, value in enumerate(graph.value_vars)
    }
    cost = -graph_replace(graph.logp(), pieces)
    height, both = interpreted([point], [cost]), interpreted([point], [cost, pt.grad(cost, point)])
    mode = optimize.minimize(both, np.zeros(ends[-1]), jac=True).x
    curvature = oracles.central_differences(lambda at: both(at)[1], mode)
    proposal = stats.multivariate_t(mode, np.linalg.inv((curvature + curvature.T) / 2), 50, seed=1)
    draws = proposal.rvs(DRAWS)
    ratios = -np.array([height(draw)[0] for draw in draws]) - proposal.logpdf(draws)
    weights = special.softmax(ratios)
    return special.logsumexp(ratios) - np.log(DRAWS), np.sqrt(weights @ weights - 1 / DRAWS)


def assert_agrees(model, params):
    estimate, error = integrated(model, params)
    assert error < 0.1
    assert abs(estimate - model.loglik(params)) < Z_LIMIT * error


@pytest.mark.parametrize(
    ("family", "errors", "absorbing"),
    [
        ("probit", "re+ar1", None),
        ("ordered_probit", "ar1", None),
        ("ordered_logit", "state", None),
        ("logit", "re+state", None),
        ("ordered_probit", "re", 2),
    ],
)
def test_a_threshold_model(family, errors, absorbing):
    frame = simulate(10, 6, cuts=(-0.5, 1) if "ordered" in family else (0,), missing=0.2, seed=3)
    frame = absorbed(frame, absorbing) if absorbing else frame
    model = bp.ThresholdModel("y ~ x", panel_of(frame), family, errors, absorbing=absorbing)
    values = {"beta[Intercept]": 0.2, "beta[x]": 0.7, "cut[1]": -0.5, "cut[2]": 1.0, "rho": 0.5}
    assert_agrees(model, {label: values.get(label, 1.2) for label in model.labels})


@pytest.mark.parametrize(
    ("family", "selection"), [*((name, "s ~ x + z") for name in FAMILIES), ("tobit", "s ~ z + y")]
)
def test_a_selection_model(family, selection):
    frame = simulate_selection(10, 4, family, first_wave="y" in selection)
    model = selection_model(frame, family, selection)
    assert_agrees(model, selection_truth(model, sigma_eps=1.3, **{"selection[y]": 0.5}))

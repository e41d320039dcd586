"""Integrating a latent graph by importance sampling."""

import numpy as np
import pytensor.tensor as pt
from scipy import optimize, special, stats

from bayespanel.inference import graphs
from bayespanel.inference.sampling.samplers import Target
from bayespanel.ops.compiling import interpreted
from tests import oracles
from tests.checks import Z_LIMIT


def integrated(model, params, count):
    """The log of the integral over all latent variables, and its standard error."""
    with graphs.empty_graph(model) as graph:
        vector = pt.as_tensor_variable(model.space.vector(params))
        model.add_latent_likelihood(model.space.split(vector))
    target = Target.of(graph, [])
    point, cost = target.point, -target.density
    height, both = interpreted([point], [cost]), interpreted([point], [cost, pt.grad(cost, point)])
    mode = optimize.minimize(both, np.zeros(target.size), jac=True).x
    curvature = oracles.central_differences(lambda at: both(at)[1], mode)
    proposal = stats.multivariate_t(mode, np.linalg.inv((curvature + curvature.T) / 2), 50, seed=1)
    draws = proposal.rvs(count)
    ratios = -np.array([height(draw)[0] for draw in draws]) - proposal.logpdf(draws)
    weights = special.softmax(ratios)
    return special.logsumexp(ratios) - np.log(count), np.sqrt(weights @ weights - 1 / count)


def assert_agrees(model, params, count=600):
    estimate, error = integrated(model, params, count)
    assert error < 0.1, error
    assert abs(estimate - model.loglik(params)) < Z_LIMIT * error

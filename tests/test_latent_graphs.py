"""Each latent graph, integrated by importance sampling, against the marginal likelihood."""

import numpy as np
import pytensor.tensor as pt
import pytest

import bayespanel as bp
from bayespanel.inference.sampling import nuts
from bayespanel.ops.compiling import interpreted
from models.calibration import PAPERS
from tests.latent_integral import assert_agrees
from tests.panels import (
    FAMILIES,
    absorbed,
    panel_of,
    selection_model,
    selection_truth,
    simulate,
    simulate_selection,
)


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
@pytest.mark.slow
def test_a_threshold_model(family, errors, absorbing):
    frame = simulate(10, 6, cuts=(-0.5, 1) if "ordered" in family else (0,), missing=0.2, seed=3)
    frame = absorbed(frame, absorbing) if absorbing else frame
    model = bp.ThresholdModel("y ~ x", panel_of(frame), family, errors, absorbing=absorbing)
    values = {"beta[Intercept]": 0.2, "beta[x]": 0.7, "cut[1]": -0.5, "cut[2]": 1.0, "rho": 0.5}
    assert_agrees(model, {label: values.get(label, 1.2) for label in model.labels})


@pytest.mark.parametrize(
    ("family", "selection"), [*((name, "s ~ x + z") for name in FAMILIES), ("tobit", "s ~ z + y")]
)
@pytest.mark.slow
def test_a_selection_model(family, selection):
    frame = simulate_selection(10, 4, family, first_wave="y" in selection)
    model = selection_model(frame, family, selection)
    assert_agrees(model, selection_truth(model, sigma_eps=1.3, **{"selection[y]": 0.5}))


@pytest.mark.parametrize("paper", PAPERS)
@pytest.mark.slow
def test_the_graph_that_is_sampled_keeps_pymcs_density_and_has_its_gradient(paper):
    model = PAPERS[paper](10)
    graph = nuts.whitened_graph(model, "latent", nuts.pooled_whitening(model))
    target, rng = nuts.Target.of(graph, []), np.random.default_rng(1)
    point, direction = rng.uniform(-1, 1, (2, target.size))
    shapes = [variable.type.shape for variable in graph.value_vars]
    ends = np.cumsum([np.prod(shape) for shape in shapes])
    pymcs = interpreted(graph.value_vars, [graph.logp()])

    def expected(vector):
        return pymcs(*map(np.reshape, np.split(vector, ends[:-1]), shapes))[0]

    tensors = [target.density, pt.grad(target.density, target.point)]
    density, gradient = interpreted([target.point], tensors)(point)
    below, at, above = (expected(point + step * direction) for step in (-1e-6, 0, 1e-6))
    assert density == pytest.approx(at, rel=1e-12)
    assert gradient @ direction == pytest.approx((above - below) / 2e-6, rel=1e-6)

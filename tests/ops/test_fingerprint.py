import numpy as np
import pytensor.tensor as pt
import pytest
from pytensor.graph.op import Op

import bayespanel as bp
from bayespanel.inference.sampling import nuts
from bayespanel.ops.fingerprint import fingerprint
from bayespanel.ops.native import data_inputs
from bayespanel.ops.quadrature import IndependentOp
from tests.panels import panel_of, selection_model, simulate, simulate_selection


def digest(build):
    x, y = pt.dvector(), pt.dvector()
    return fingerprint([x, y], [build(x, y)])


def test_only_graphs_that_compute_the_same_share_compiled_code():
    builds = [
        lambda x, y: x - y,
        lambda x, y: y - x,
        lambda x, y: x + y,
        lambda x, y: x + 1.0,
        lambda x, y: x + (1.0 + 1e-15),
        lambda x, y: x + np.arange(2000.0),
        lambda x, y: x + np.where(np.arange(2000) == 900, 0, np.arange(2000.0)),
        lambda x, y: x[1:],
        lambda x, y: x[:1],
        lambda x, y: pt.outer(x, y).sum(0),
        lambda x, y: pt.outer(x, y).sum(1),
        lambda x, y: pt.linalg.solve_triangular(pt.outer(x, y), y, lower=True),
        lambda x, y: pt.linalg.solve_triangular(pt.outer(x, y), y, lower=False),
        lambda x, y: IndependentOp("probit")(x, y, [0, 2]),
        lambda x, y: IndependentOp("logit")(x, y, [0, 2]),
    ]
    digests = [*map(digest, builds)]
    assert digests == [*map(digest, builds)]
    assert len(set(digests) - {None}) == len(builds)


def test_a_graph_with_a_strangers_op_is_never_cached():
    class Theirs(Op):
        itypes, otypes = (pt.dvector,), (pt.dvector,)

        def perform(self, node, inputs, storage):
            storage[0][0] = inputs[0]

    assert digest(lambda x, y: Theirs()(x)) is None


@pytest.mark.parametrize("form", ["marginal", "latent"])
@pytest.mark.parametrize(
    "make",
    [
        lambda seed: selection_model(simulate_selection(30, 4, "tobit", seed=seed), "tobit"),
        lambda seed: bp.ThresholdModel("y ~ x", panel_of(simulate(30, seed=seed)), errors="re+ar1"),
    ],
    ids=["selection", "re+ar1"],
)
def test_other_data_reuse_a_models_compiled_code(make, form):
    def of(model):
        whitening = nuts.pooled_whitening(model)
        if form == "marginal":
            target = nuts.marginal_target(model, whitening)
        else:
            target = nuts.Target.of(nuts.whitened_graph(model, form, whitening), [])
        data = data_inputs(target.density)
        return fingerprint([target.point, *data], [target.density])

    assert of(make(1)) == of(make(2)) is not None

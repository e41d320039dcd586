import numpy as np
import pytensor.tensor as pt
from pytensor.graph.op import Op

from bayespanel.ops.fingerprint import fingerprint
from bayespanel.ops.quadrature import IndependentOp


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

import pytensor
import pytest

from bayespanel.ops.compiling import interpreted


def assert_compiles_to_the_same(graph, point, mode):
    """A PyMC model's log density and gradient, compiled in this mode and interpreted."""
    outputs = [graph.logp(), graph.dlogp()]
    compiled = pytensor.function(graph.value_vars, outputs, mode=mode)(*point)
    for found, plain in zip(compiled, interpreted(graph.value_vars, outputs)(*point), strict=True):
        assert found == pytest.approx(plain, rel=1e-10)

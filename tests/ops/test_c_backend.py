import pytensor
import pytest

import bayespanel as bp
from tests.ops.backends import assert_compiles_to_the_same
from tests.panels import panel_of, selection_model, simulate, simulate_selection


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:PyTensor could not link to a BLAS")
@pytest.mark.parametrize("kind", ["iid", "re", "re+ar1", "state", "selection"])
def test_a_marginal_graph_runs_under_the_c_backend(kind):
    if not pytensor.config.cxx:
        pytest.skip("PyTensor found no C++ compiler.")
    if kind == "selection":
        model = selection_model(simulate_selection(30, 4, "tobit", seed=1), "tobit")
    else:
        model = bp.ThresholdModel("y ~ x", panel_of(simulate(30, seed=1)), errors=kind)
    graph = model.to_pymc(form="marginal")
    start = graph.initial_point(random_seed=1)
    point = [start[variable.name] for variable in graph.value_vars]
    assert_compiles_to_the_same(graph, point, "CVM")

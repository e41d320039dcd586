import numpy as np
import pytest

import bayespanel as bp
from tests.panels import panel_of, simulate

FRAME = simulate(40, 8, rho=0.5, missing=0.1)
PARAMS = {"beta[Intercept]": 0.3, "beta[x]": 0.7, "sigma_alpha": 1.0, "rho": 0.5}


def model_of(frame=FRAME, errors="re+ar1", **options):
    return bp.ThresholdModel(
        "y ~ x", panel_of(frame), errors=errors, **{"integration": bp.GHK()} | options
    )


def units(model, rule):
    return model.likelihood(model.space.vector(PARAMS), rule)[0]


def test_the_chosen_order_cuts_the_error():
    chosen, in_time = model_of(), model_of()
    object.__setattr__(in_time.plan.integrator.integrand, "rough_values", None)
    reference = units(in_time, bp.GHK(8192, seed=1))
    ours, plain = (np.linalg.norm(units(each, bp.GHK()) - reference) for each in (chosen, in_time))
    assert ours < plain / 3


def test_values_depend_neither_on_the_rows_order_nor_on_earlier_calls():
    shuffled = model_of(FRAME.sample(frac=1, random_state=1))
    shuffled.likelihood(np.full(4, 0.1), bp.GHK())
    np.testing.assert_array_equal(units(shuffled, bp.GHK()), units(model_of(), bp.GHK()))


@pytest.mark.parametrize("method", [None, "halton", "antithetic", "random"])
def test_other_rules_choose_no_order(method):
    model = model_of(errors="re", integration=method and bp.GHK(16, method))
    model.likelihood(np.ones(3), model.rule)
    assert "_chosen_order" not in vars(model.plan.integrator)

import numpy as np
import pandas as pd
import pytest

import bayespanel as bp
from tests.panels import panel_of, simulate

DYNAMIC = "y ~ lag(y) + x"


def test_every_row_left_out_is_counted_by_reason():
    frame = simulate(30, 4, lag=0.5).set_index(["id", "t"]).astype(float)
    frame = frame.drop([(0, 3), (1, 1)]).reset_index()
    frame.loc[(frame.id == 2) & (frame.t == 2), "y"] = np.nan
    frame.loc[(frame.id == 3) & (frame.t == 4), "x"] = np.nan
    missing = {"missing outcome": 1, "missing regressor": 1}
    gaps = {"lag unknown after a gap": 2}
    for initial, expected in [
        ("exogenous", missing | gaps | {"lag unknown at the start of a unit": 30}),
        (bp.Wooldridge(), missing | gaps | {"initial wave, conditioned on": 30}),
        (bp.Heckman("z"), missing | gaps),
        (bp.Heckman("z", gaps="restart"), missing),
    ]:
        model = bp.ThresholdModel(DYNAMIC, panel_of(frame), initial=initial)
        assert model.left_out == expected
        assert model.n_obs + sum(expected.values()) == len(frame)
        assert all(f"{n} left out: {reason}" in repr(model) for reason, n in expected.items())
    assert "32 in the initial equation, 2 of them after a gap" in repr(model)


@pytest.mark.parametrize("errors", ["re", "re+ar1"])
@pytest.mark.slow
def test_row_order_changes_no_result(errors):
    frame = simulate(120, lag=0.5, missing=0.1)
    one, other = (
        bp.ThresholdModel(DYNAMIC, panel_of(rows), "probit", errors, bp.Heckman("z")).fit_ml()
        for rows in (frame, frame.sample(frac=1, random_state=1))
    )
    assert one.summary() == other.summary()
    pd.testing.assert_series_equal(one.params, other.params, check_exact=True)


def test_wooldridge_with_means_equals_columns_made_by_hand():
    frame = simulate(150, lag=0.5, missing=0.1)
    model = bp.ThresholdModel(DYNAMIC + " + z", panel_of(frame), initial=bp.Wooldridge())
    first = frame.groupby("id").transform("first")
    later = frame.assign(y0=first.y, x0=first.x, ylag=frame.groupby("id").y.shift())
    later = later[frame.groupby("id").t.diff() == 1]
    later["xbar"] = later.groupby("id").x.transform("mean")
    expected = bp.ThresholdModel("y ~ ylag + x + z + y0 + xbar + x0", panel_of(later)).fit_ml()
    assert model.labels[4:7] == ["beta[initial(y)]", "beta[mean(x)]", "beta[initial(x)]"]
    assert model.fit_ml().params.values == pytest.approx(expected.params.values, abs=1e-6)


def test_wooldridge_history_needs_a_balanced_panel():
    initial = bp.Wooldridge(["x"], method="history")
    model = bp.ThresholdModel(DYNAMIC, panel_of(simulate(50, 3, lag=0.5)), initial=initial)
    assert model.labels[4:6] == ["beta[x@2]", "beta[x@3]"]
    with pytest.raises(bp.BayespanelError, match='Use method="means"'):
        bp.ThresholdModel(DYNAMIC, panel_of(simulate(lag=0.5, missing=0.1)), initial=initial)


def test_two_lags_have_two_initial_waves():
    panel, formula = panel_of(simulate(50, lag=0.5)), "y ~ lag(y) + lag(y, 2) + x"
    heckman = bp.ThresholdModel(formula, panel, initial=bp.Heckman())
    assert "100 in the initial equation" in repr(heckman)
    assert heckman.labels[4:6] == ["initial[Intercept]", "initial[x]"]
    wooldridge = bp.ThresholdModel(formula, panel, initial=bp.Wooldridge(""))
    assert wooldridge.n_obs == 150
    assert wooldridge.labels[4:6] == ["beta[initial(y, 2)]", "beta[initial(y, 1)]"]


@pytest.mark.parametrize("mundlak", ["x", ["x"], True])
def test_mundlak_means_equal_a_column_made_by_hand(mundlak):
    frame = simulate(100, missing=0.2)
    frame["xbar"] = frame.groupby("id").x.transform("mean")
    found = bp.ThresholdModel("y ~ x + z", panel_of(frame), mundlak=mundlak).fit_ml()
    expected = bp.ThresholdModel("y ~ x + z + xbar", panel_of(frame)).fit_ml()
    assert found.params.index[3] == "beta[mean(x)]"
    assert found.params.values == pytest.approx(expected.params.values, abs=1e-6)


def test_an_untreated_initial_condition_warns_only_with_persistent_errors():
    panel = panel_of(simulate(30, lag=0.5))
    with pytest.warns(bp.BayespanelWarning, match="biases the lag's coefficient"):
        bp.ThresholdModel(DYNAMIC, panel)
    assert bp.ThresholdModel(DYNAMIC, panel, errors="iid").n_obs == 120


@pytest.mark.parametrize(
    ("n_waves", "options", "message"),
    [
        (1, {}, 'sigma_alpha cannot be identified.*"iid"'),
        (2, {"errors": "re+ar1"}, 'sigma_alpha, rho cannot be identified.*"re"'),
        (2, {"initial": bp.Heckman("z")}, r"sigma_alpha, theta cannot.*Heckman\(theta=1\)"),
        (2, {"errors": "state"}, "sigma_state, rho cannot be identified"),
        (3, {"errors": "re+state"}, "sigma_alpha, sigma_state, rho cannot be identified"),
        (4, {"errors": "state+ar1"}, "own meaning of rho"),
        (4, {"integration": bp.SparseGrid()}, "does not suit"),
        (4, {"family": "logit", "errors": "ar1"}, "must be normal"),
        (4, {"family": "probti"}, "Did you mean 'probit'"),
        (4, {"errors": "re+ar2"}, "Unknown error term 'ar2'"),
        (4, {"errors": "re+re"}, "twice"),
        (4, {"initial": "heckmann"}, "Did you mean 'heckman'"),
        (4, {"initial": bp.Heckman("lag(y)")}, "main formula only"),
        (4, {"errors": "ma1", "integration": bp.Quadrature()}, r"use bp\.GHK"),
    ],
)
def test_impossible_specifications_are_refused_at_once(n_waves, options, message):
    with pytest.raises(bp.BayespanelError, match=message):
        bp.ThresholdModel("y ~ x", panel_of(simulate(40, n_waves)), **options)


@pytest.mark.parametrize(
    ("n_waves", "options"),
    [(2, {}), (3, {"errors": "re+ar1"}), (2, {"initial": bp.Heckman("z", theta=1)})],
)
def test_the_fewest_waves_that_identify_a_model_are_accepted(n_waves, options):
    model = bp.ThresholdModel("y ~ x", panel_of(simulate(40, n_waves)), **options)
    assert "sigma_alpha" in model.labels

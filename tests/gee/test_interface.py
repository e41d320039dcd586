import numpy as np
import pandas as pd
import pytest

import bayespanel as bp
from tests.checks import assert_within
from tests.panels import panel_of, simulate

FRAME = simulate(100, missing=0.1)
PANEL = panel_of(FRAME)


def pairs_panel(groups):
    """Units of two rows, from {(wave, wave): (how many agree, how many differ)}."""
    rows = [
        (f"{waves} {first} {unit}", wave, first ^ (at and unit >= agree))
        for waves, (agree, differ) in groups.items()
        for first in (0, 1)
        for unit in range(agree + differ)
        for at, wave in enumerate(waves)
    ]
    return pd.DataFrame(rows, columns=["id", "t", "y"])


def test_words_and_lags_are_read_as_in_other_models():
    frame = FRAME.assign(y=FRAME.y.map({0: "no", 1: "yes"}), x=FRAME.x.mask(FRAME.index % 50 == 7))
    panel = panel_of(frame.assign(y=frame.y.mask(frame.index % 60 == 3)))
    fit = bp.gee("y ~ lag(y) + x", panel, working="independence")
    pooled = bp.ThresholdModel("y ~ lag(y) + x", panel, "logit", "iid")
    assert fit.model.labels == pooled.labels == ["beta[Intercept]", "beta[lag(y)]", "beta[x]"]
    assert fit.model.left_out == pooled.left_out
    assert len(fit.model.left_out) == 4
    assert fit.n_obs == len(frame) - sum(pooled.left_out.values())
    assert "left out: lag unknown after a gap" in fit.summary()
    z = fit.summary().table.z["beta[x]"]
    assert fit.wald_test("beta[x] = 0").statistic == pytest.approx(z**2)


def test_a_lagged_outcome_with_a_working_correlation_warns():
    with pytest.warns(bp.BayespanelWarning, match="lagged outcome.*inconsistent"):
        bp.gee("y ~ lag(y) + x", PANEL)
    assert not bp.gee("y ~ lag(y) + x", PANEL, working="identity").notes
    assert not bp.gee("y ~ lag(x)", PANEL).notes


def test_collinear_columns_are_named_and_scales_do_not_matter():
    with pytest.warns(bp.BayespanelWarning, match="twice is collinear"):
        fit = bp.gee("y ~ x + twice", panel_of(FRAME.assign(x=FRAME.x * 1e9, twice=2 * FRAME.x)))
    z = bp.gee("y ~ x", PANEL).summary().table.z
    assert fit.summary().table.z.to_dict() == pytest.approx(z.to_dict())


@pytest.mark.parametrize("family", ["logit", "probit"])
def test_a_row_predicted_with_certainty_changes_nothing(family):
    far = pd.DataFrame({"id": [-1], "t": 1, "y": 1, "x": 1e4})
    fit = bp.gee("y ~ x", panel_of(pd.concat([FRAME, far])), family, "independence")
    assert fit.converged
    plain = bp.gee("y ~ x", PANEL, family, "independence")
    assert_within(fit.params, plain.params, fit.std_errors, 1e-5)


@pytest.mark.parametrize(
    ("term", "named"), [("d", r"of beta\[d\]\."), ("I(1 - d)", r"beta\[Intercept\], beta\[I")]
)
def test_perfect_predictors_are_named(term, named):
    frame = FRAME.assign(d=FRAME.y * (FRAME.id < 10))
    with pytest.warns(bp.BayespanelWarning, match=named):
        fit = bp.gee(f"y ~ x + {term}", panel_of(frame))
    assert fit.model.left_out == {"perfectly predicted": frame.d.sum()}
    rest = bp.gee("y ~ x", panel_of(frame.query("d == 0")))
    assert_within(rest.params, fit.params, rest.std_errors, 1e-5)


@pytest.mark.parametrize("order", [1, 2])
def test_non_convergence_is_reported(order):
    with pytest.warns(bp.ConvergenceWarning, match="max_iterations"):
        fit = bp.gee("y ~ x", PANEL, order=order, max_iterations=1)
    assert not fit.converged
    assert "NOT CONVERGED" in fit.summary()


def test_least_squares_that_runs_away_has_not_converged():
    x = np.linspace(-1, 1, 40)
    frame = pd.DataFrame({"id": range(40), "t": 1, "x": x, "y": (x > 0) | (x == -1)})
    with pytest.warns(bp.ConvergenceWarning):
        assert not bp.gee("y ~ x", panel_of(frame), working="identity").converged


def test_a_second_order_search_that_runs_away_has_not_converged():
    frame = simulate(40, 4, seed=17, missing=0.3, sigma_alpha=2, cuts=(1.5,))
    with pytest.warns(bp.ConvergenceWarning, match="order=1"):
        bp.gee("y ~ x + z", panel_of(frame, spacing="continuous"), "probit", "ar1", order=2)


def test_a_correlation_that_is_not_positive_definite_is_reported():
    frame = pairs_panel({(1, 2): (18, 2), (2, 3): (18, 2), (1, 3): (2, 18)})
    with pytest.warns(bp.BayespanelWarning, match="all waves is not positive definite"):
        assert bp.gee("y ~ 1", panel_of(frame), working="unstructured").converged
    whole = pd.DataFrame({"id": "whole", "t": [1, 2, 3], "y": [0, 1, 1]})
    with pytest.raises(bp.BayespanelError, match="not positive definite for 1 of 121 units"):
        bp.gee("y ~ 1", panel_of(pd.concat([frame, whole])), working="unstructured")


def test_waves_that_few_units_or_none_share_are_shown():
    panel = panel_of(pairs_panel({(1, 2): (12, 6), (2, 3): (2, 1)}))
    with pytest.warns(bp.BayespanelWarning, match=r"Fewer than 10 units inform corr\[2, 3\]"):
        fit = bp.gee("y ~ 1", panel, working="unstructured")
    assert np.isnan(fit.working_correlation.loc[1, 3])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"panel": FRAME}, "must be a Panel"),
        ({"family": "ordered_logit"}, "Unknown family"),
        ({"working": "exchangable"}, "Did you mean 'exchangeable'"),
        ({"working": ["ar1"]}, "Unknown working"),
        ({"order": 3}, "Use order=1"),
        ({"order": 2, "working": "identity"}, "Use order=1"),
        ({"feedback": True}, "True with order=2"),
        ({"max_iterations": 0}, "whole number"),
        ({"formula": "t ~ x"}, "needs two"),
        ({"formula": "y ~ y"}, "only with a lag"),
        ({"formula": "y ~ 0"}, "no parameters"),
        ({"formula": "y ~ w"}, "Unknown column"),
        ({"formula": "y ~ lag(x, 9)"}, "No row can be used"),
        ({"panel": panel_of(FRAME.assign(x=FRAME.y))}, "Remove the perfect predictor"),
        ({"panel": panel_of(FRAME.assign(x=FRAME.x.where(FRAME.y == 1)))}, "is always 1"),
        ({"panel": panel_of(FRAME.query("t == 1"))}, "No unit has two"),
        ({"panel": panel_of(FRAME.assign(id=1, t=FRAME.index))}, "several units"),
        ({"panel": panel_of(FRAME.assign(y=FRAME.id % 2)), "formula": "y ~ 1"}, "hardly changes"),
        ({"panel": panel_of(FRAME, spacing="continuous"), "working": "unstructured"}, "share"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(bp.BayespanelError, match=message):
        bp.gee(**{"formula": "y ~ x", "panel": PANEL} | changes)


@pytest.mark.parametrize("options", [{}, {"order": 2, "feedback": True}])
def test_a_result_survives_saving(tmp_path, options):
    dated = FRAME.assign(t=pd.to_datetime((FRAME.t + 2000).astype(str), format="%Y"))
    fit = bp.gee("y ~ lag(x)", panel_of(dated), "probit", "unstructured", **options)
    fit.save(tmp_path / "gee.nc")
    loaded = bp.load(tmp_path / "gee.nc")
    assert loaded.summary() == fit.summary()
    assert "corr[2002-01-01, 2003-01-01]" in loaded.summary()
    assert loaded.cov.equals(fit.cov)
    assert loaded.working_correlation.equals(fit.working_correlation)


def test_loading_does_not_evaluate_arbitrary_code(tmp_path):
    bp.gee("y ~ I(x.round(1))", PANEL).save(tmp_path / "gee.nc")
    with pytest.raises(bp.BayespanelError, match="trusted"):
        bp.load(tmp_path / "gee.nc")
    assert bp.load(tmp_path / "gee.nc", trusted=True).converged

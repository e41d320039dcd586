import numpy as np
import pandas as pd
import pytest

import bayespanel as bp
from tests.checks import Z_LIMIT, assert_recovers
from tests.panels import FAMILIES, panel_of, selection_model, selection_truth, simulate_selection

PAST = {"selection[lag(s)]": 0.6, "selection[duration(s)]": -0.2, "selection[y]": 0.5}


def assert_same_mean(one, other):
    """For independent samples of units."""
    error = np.hypot(one.std() / np.sqrt(one.count()), other.std() / np.sqrt(other.count()))
    assert (np.abs(one.mean() - other.mean()) <= Z_LIMIT * error).all()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("absorbing", [False, True])
def test_the_simulator_agrees_with_an_independent_one(family, absorbing):
    design = {"past": (0.6 * (not absorbing), -0.2), "on_outcome": (0.5, 0), "rho_shocks": 0}
    frame = simulate_selection(6000, 4, family, first_wave=True, absorbing=absorbing, **design)
    terms = "s ~ x + z + y + duration(s)" + " + lag(s)" * (not absorbing)
    model = selection_model(frame, family, terms, absorbing=absorbing)
    # Without an intercept, the ordered outcome's is part of the response's.
    shift = {"selection[Intercept]": 0.5 + 0.5 * 0.3 * (family == "ordered_probit")}
    drawn = model.simulate(selection_truth(model, **PAST, **shift), random_seed=2)
    assert drawn.index.equals(frame.index)
    assert drawn.y.isna().equals(drawn.s.astype(int) == 0)

    def features(data):
        wide = data.astype({"s": float}).pivot(index="id", columns="t")
        return pd.concat(
            [wide.s, wide.y, wide.y.mul(wide.y[1], axis=0), wide.s.prod(axis=1)], axis=1
        )

    assert_same_mean(features(drawn), features(frame))


def test_a_transform_of_the_past_is_regenerated_too():
    frame = simulate_selection(200, first_wave=True)
    draws = []
    for term, slope in ("duration(s)", -0.4), ("I(2 * duration(s))", -0.2):
        model = selection_model(frame, selection=f"s ~ x + z + {term}")
        truth = selection_truth(model, **{f"selection[{term}]": slope})
        draws.append(model.simulate(truth, random_seed=1))
    pd.testing.assert_frame_equal(*draws)


def test_simulated_data_with_absent_rows_can_be_fitted_again():
    frame = simulate_selection(1500, first_wave=True)
    frame[["x", "z"]] = frame.groupby("id")[["x", "z"]].transform("first")
    model = selection_model(frame[frame.s == 1].drop(columns="s"), rho_shocks=-0.5)
    drawn = model.simulate(selection_truth(model), random_seed=1)
    assert drawn[["id", "t", "x"]].equals(frame[["id", "t", "x"]])
    assert_recovers(selection_model(drawn, rho_shocks=-0.5).fit_ml(), selection_truth(model))


@pytest.mark.parametrize("family", ["gaussian", "tobit", "ordered_probit"])
def test_unseen_outcomes_are_calibrated_against_the_hidden_ones(family):
    frame = simulate_selection(2500, 4, family, rho_shocks=-0.8, rho_effects=-0.6)
    model = selection_model(frame, family)
    truth = selection_truth(model, rho_shocks=-0.8, rho_effects=-0.6)
    draws = bp.unseen_outcomes(model, truth, draws=3, random_seed=1)
    hidden = frame[frame.s == 0].set_index(["id", "t"]).whole
    assert draws.index.equals(hidden.index)
    # The truth is one more draw, so it relates to the others and to the data as they do.
    seen = frame.groupby("id").y.mean().fillna(0).reindex(hidden.index, level="id")
    for partner in 1, seen, draws[1], hidden + draws[0]:
        gaps = ((hidden - draws[0]) * partner).groupby("id").sum()
        assert abs(gaps.mean()) < Z_LIMIT * gaps.sem()


def test_unseen_outcomes_without_regressors_are_missing_and_reported():
    frame = simulate_selection(50, first_wave=True)
    model = selection_model(frame.assign(x=frame.x.where(frame.s == 1)), selection="s ~ z")
    with pytest.warns(bp.BayespanelWarning, match="regressors are unknown"):
        assert bp.unseen_outcomes(model, selection_truth(model), draws=2).isna().all(axis=None)


@pytest.mark.slow
def test_the_means_by_pattern_reject_ignorable_non_response_and_accept_the_true_model():
    frame = simulate_selection(1500, 3, rho_effects=0.8, rho_shocks=0.6)
    fits = {
        "joint": selection_model(frame).fit_ml(),
        "ignorable": selection_model(frame, rho_effects=0, rho_shocks=0).fit_ml(),
    }
    check = bp.ppc(fits, "means_by_pattern", level=0.99, random_seed=1)
    outside = ~check.table.observed.between(check.table.lower, check.table.upper)
    assert not outside["joint"].any()
    assert outside["ignorable"].sum() >= 3
    complete = frame[frame.groupby("id").s.transform("all")]
    assert check.observed["XXX"] == pytest.approx(complete.y.mean())
    assert check.plot().axes


@pytest.mark.parametrize("check", ["response_rates", "means_by_pattern", "correlation_by_lag"])
@pytest.mark.study
def test_checks_are_fair_when_dropout_hides_the_regressors(check):
    frame = simulate_selection(2500, 4, first_wave=True, absorbing=True, rho_shocks=0)
    frame.loc[frame.groupby("id").s.shift() == 0, "z"] = np.nan
    frame["x"] = frame.x.where(frame.s == 1)
    fit = selection_model(frame, selection="s ~ z", absorbing=True).fit_ml()
    found = bp.ppc(fit, check, draws=100, random_seed=1)
    draws = found.replicated["ML"]
    assert (np.abs(draws.mean() - found.observed) <= Z_LIMIT * draws.std() + 1e-12).all()


@pytest.mark.slow
def test_response_rates_reject_a_model_that_misses_a_wave_effect():
    frame = simulate_selection(800)
    frame.loc[(frame.t == 3) & (frame.id % 2 == 0), ["s", "y"]] = 0, np.nan
    check = bp.ppc(selection_model(frame).fit_ml(), "response_rates", random_seed=1)
    assert check.observed.values == pytest.approx(frame.groupby("t").s.mean().values)
    assert check.table.p[3] == 1


def test_response_patterns_are_counted_and_classified():
    patterns = ["XXX", "XXX", "XX.", "X.X", ".XX", "...", "X.-"]
    rows = [(i, t, "X.-".index(sign)) for i, p in enumerate(patterns) for t, sign in enumerate(p)]
    frame = pd.DataFrame(rows, columns=["id", "t", "s"]).replace({"s": {0: 1, 1: 0, 2: np.nan}})
    found = bp.response_patterns(panel_of(frame), indicator="s")
    assert found.table.units.to_dict() == pd.Series(patterns).value_counts().to_dict()
    kinds = ["complete", "dropout", "intermittent", "late entry", "never", "dropout"]
    assert found.table.kind[patterns[1:]].tolist() == kinds
    assert found.by_wave.rate.tolist() == pytest.approx([5 / 7, 4 / 7, 4 / 6])
    assert bp.response_patterns(panel_of(frame[frame.s == 1])).table.units["X.."] == 1
    assert "complete: 2" in repr(found)
    assert found.plot().axes

import numpy as np
import pandas as pd
import pytest

import bayespanel as bp
from tests.checks import assert_shows_the_check
from tests.model_classes import CLASSES, small_model
from tests.panels import panel_of, simulate

FEW = {"draws": 10, "random_seed": 1}


def test_gaps_and_missing_outcomes_end_runs_and_patterns():
    frame = pd.DataFrame(
        {
            "id": [1] * 5 + [2] * 6,
            "t": [1, 2, 4, 5, 6, 1, 2, 3, 4, 5, 6],
            "y": [1, 1, 1, 1, 1, 1, 0, 0, np.nan, 0, 1],
        }
    )
    model = bp.ThresholdModel("y ~ 1", panel_of(frame), errors="iid")
    runs = bp.ppc(model, "run_lengths", **FEW)
    assert runs.observed.unstack().values.tolist() == [[1, 1, 0], [2, 1, 1]]
    assert (runs.replicated["prior"] @ np.tile([1, 2, 3], 2) == 10).all()
    capped = bp.ppc(model, "run_lengths", max_length=2, **FEW)
    assert capped.observed[1].to_dict() == {"1": 2, "2+": 2}
    patterns = bp.ppc(model, "pattern_frequencies", waves=2, **FEW)
    assert patterns.observed.to_dict() == {"00": 1, "01": 1, "10": 1, "11": 3}
    assert (patterns.replicated["prior"].sum(axis=1) == 6).all()
    with pytest.raises(bp.BayespanelError, match="Use waves=3 or fewer"):
        bp.ppc(model, "pattern_frequencies", waves=4)


@pytest.mark.parametrize("name", ["run_lengths", "pattern_frequencies"])
@pytest.mark.study
def test_the_true_model_passes_and_a_wrong_one_fails(name, tmp_path):
    panel = panel_of(simulate(400, 6, missing=0.15))
    fits = {e: bp.ThresholdModel("y ~ x", panel, errors=e).fit_ml() for e in ("re", "iid")}
    check = bp.ppc(fits, name, draws=300, random_seed=1)
    assert check.table.loc["re", "p"].between(0.001, 0.999).all()
    assert not check.table.loc["iid", "p"].between(0.001, 0.999).all()
    assert_shows_the_check(check, tmp_path / "check.png")


def test_ties_count_half():
    check = bp.ppc(
        small_model("threshold"),
        lambda f: {"same": 0.3, "one": f.y.iloc[0] == "yes"},
        draws=30,
        random_seed=1,
    )
    assert check.table.loc["same", "p"] == 0.5
    draws, seen = check.replicated["prior"]["one"], check.observed["one"]
    expected = (draws > seen).mean() + (draws == seen).mean() / 2
    assert check.table.loc["one", "p"] == pytest.approx(expected)


@pytest.mark.parametrize("kind", CLASSES)
def test_a_function_gets_the_users_rows_and_labels(kind):
    model, frames = small_model(kind), []
    data, outcome = model.panel.data.copy(), "h" if kind == "autoregression" else "y"

    def record(frame):
        frames.append(frame.iloc[: len(data)].copy())
        frame["x"] = 0.0
        return len(frame)

    assert bp.ppc(model, record, **FEW).observed.index.tolist() == ["record"]
    assert model.panel.data.equals(data)
    assert frames[0][outcome].reset_index(drop=True).equals(data[outcome].reset_index(drop=True))
    assert not all(frame[outcome].equals(frames[0][outcome]) for frame in frames)
    for frame in frames:
        assert np.array_equal(frame[["id", "t", "x"]], data[["id", "t", "x"]])
        assert frame[outcome].dtype == data[outcome].dtype
        assert kind == "selection" or frame.index.equals(data.index)


def test_a_series_is_matched_by_its_index(tmp_path):
    fit = bp.ThresholdModel("y ~ x", panel_of(simulate(missing=0.1))).fit_ml()
    check = bp.ppc(fit, lambda f: f.groupby("t").y.mean().sort_values(), **FEW)
    plain = bp.ppc(fit, lambda f: f.groupby("t").y.mean(), **FEW)
    pd.testing.assert_frame_equal(check.table.sort_index(), plain.table)
    assert_shows_the_check(check, tmp_path / "check.png")


@pytest.mark.parametrize("value", [None, "high", [1, 2], np.ones(2), {"a": "b"}, pd.DataFrame([1])])
def test_other_values_are_refused(value):
    with pytest.raises(bp.BayespanelError, match="must return a number"):
        bp.ppc(small_model("threshold"), lambda frame: value)


def test_bad_requests_are_refused():
    system = small_model("system")
    assert "censored" in bp.ppc(system, "run_lengths", outcome="h", **FEW).observed
    with pytest.raises(bp.BayespanelError, match="Did you mean 'max_length'"):
        bp.ppc(system, "run_lengths", max_len=3)
    with pytest.raises(bp.BayespanelError, match="needs categories, censoring or counts"):
        bp.ppc(bp.ThresholdModel("x ~ z", system.panel, "gaussian"), "run_lengths")

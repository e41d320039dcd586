import numpy as np
import pytest

import bayespanel as bp
from tests.checks import Z_LIMIT, assert_within
from tests.panels import panel_of, simulate_selection


@pytest.fixture(scope="module")
def frame():
    return simulate_selection(300, rho_effects=0, rho_shocks=0).assign(odd=lambda d: d.id % 2)


@pytest.mark.parametrize(
    ("method", "key"), [("fit_fe", "empluk_within"), ("fit_re", "empluk_random")]
)
def test_empluk_matches_plm(reference_data, r_results, method, key):
    panel = bp.Panel(reference_data("empluk.csv"), "firm", "year")
    fit = getattr(bp.LinearModel("log(emp) ~ log(wage) + log(capital)", panel), method)()
    assert fit.params.values == pytest.approx(list(r_results[key]["beta"].values()), abs=1e-7)
    assert fit.std_errors.values == pytest.approx(list(r_results[key]["se"].values()), abs=1e-7)


@pytest.mark.parametrize("method", ["fit_fe", "fit_re"])
def test_the_balanced_fit_is_that_of_the_complete_units(frame, method):
    complete = frame[frame.groupby("id").s.transform("all")]
    fit = getattr(bp.LinearModel("y ~ x", panel_of(frame)), method)(balanced=True)
    alone = getattr(bp.LinearModel("y ~ x", panel_of(complete)), method)()
    assert fit.n_obs == len(complete)
    assert fit.summary().table.values == pytest.approx(alone.summary().table.values)
    assert_within(fit.params, {"beta[x]": 0.7}, fit.std_errors, Z_LIMIT)


def test_robust_within_errors_are_the_sandwich_written_out(frame):
    seen = frame.dropna()
    x, y = (seen[c] - seen.groupby("id")[c].transform("mean") for c in "xy")
    scores = (x * (y - x * (x @ y) / (x @ x))).groupby(seen.id).sum()
    expected = np.sqrt(scores @ scores * len(scores) / (len(scores) - 1)) / (x @ x)
    fit = bp.LinearModel("y ~ x", panel_of(frame)).fit_fe(cov="robust")
    assert fit.std_errors["beta[x]"] == pytest.approx(expected)


def test_what_cannot_be_estimated_is_named(frame):
    with pytest.warns(bp.BayespanelWarning, match="odd is constant within units"):
        assert list(bp.LinearModel("y ~ x + odd", panel_of(frame)).fit_fe().params.index) == [
            "beta[x]"
        ]
    with pytest.raises(bp.BayespanelError, match="No regressor varies"):
        bp.LinearModel("y ~ odd", panel_of(frame)).fit_fe()
    with pytest.raises(bp.BayespanelError, match="No unit has all 4 waves"):
        bp.LinearModel("y ~ x", panel_of(frame[frame.t != frame.id % 4 + 1])).fit_re(balanced=True)
    with pytest.raises(bp.BayespanelError, match="two waves or more"):
        bp.LinearModel("y ~ x", panel_of(frame[frame.t == 1])).fit_re()
    with pytest.warns(bp.BayespanelWarning, match="came out negative"):
        bp.LinearModel("y ~ x", panel_of(frame.assign(y=frame.t % 2 + frame.z / 9))).fit_re()


def test_a_linear_fit_is_saved_and_compared(frame, tmp_path):
    model = bp.LinearModel("y ~ x", panel_of(frame))
    model.fit_re().save(tmp_path / "fit.nc")
    loaded = bp.load(tmp_path / "fit.nc")
    assert str(loaded.summary()) == str(model.fit_re().summary())
    assert "posterior" not in repr(bp.compare(loaded, model.fit_fe()))

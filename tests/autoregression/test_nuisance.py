"""The reduced forms, time effects and projection of the unit effect beside an ALS fit."""

import numpy as np
import pandas as pd
import pytest

import bayespanel as bp
from tests.autoregression.test_als import simulated, with_regressors
from tests.checks import Z_LIMIT, assert_recovers
from tests.panels import panel_of

pytestmark = pytest.mark.filterwarnings("ignore:The smallest subsample")
CHANGES = {f"delta_change[y@{t}]": 0.2 * (np.sin(t) - np.sin(t - 1)) for t in (2, 3)}


def past(frame, wave):
    wide = frame.pivot(index="id", columns="t")
    chosen = [("z", t) for t in range(4)] + [(n, t) for t in range(wave + 1) for n in "wy"][:-1]
    return wide, pd.DataFrame({"Intercept": 1.0} | {f"{n}@{t}": wide[n, t] for n, t in chosen})


def test_without_censoring_the_reduced_form_is_least_squares(tmp_path):
    frame = simulated(300, 4).eval("z = 100 + 5 * z")
    with_regressors(frame).fit_als().save(tmp_path / "fit.nc")
    found = bp.load(tmp_path / "fit.nc").reduced_form()
    for wave in 1, 3:
        wide, x = past(frame, wave)
        solver, labels = np.linalg.pinv(x), [f"pi[y@{wave}, {name}]" for name in x]
        slopes = solver @ wide["y", wave]
        errors = np.linalg.norm(solver * (wide["y", wave] - x @ slopes).to_numpy(), axis=1)
        np.testing.assert_allclose(found.params[labels], slopes, rtol=1e-7)
        np.testing.assert_allclose(found.std_errors[labels], errors, rtol=1e-7)


def test_with_three_waves_the_projection_is_the_papers():
    fit = bp.CensoredVAR("y", panel_of(simulated(500, 3))).fit_als()
    pi, (first, second) = fit.reduced_form().params, fit.effect_projection().params
    alpha = fit.params.item()
    assert (first, alpha + second) == pytest.approx((pi["pi[y@2, y@0]"], pi["pi[y@2, y@1]"]))
    assert (alpha + first) / (1 - second) == pytest.approx(pi["pi[y@1, y@0]"])


@pytest.mark.study
def test_under_censoring_they_centre_on_the_truth_with_the_right_errors():
    wide, x = past(simulated(400_000, 4, seed=0), 3)
    rest = wide["y", 3] - 0.5 * wide["y", 2] + 0.4 * wide["w", 3] - 0.6 * wide["z", 3]
    slopes = np.linalg.lstsq(x, rest)[0]
    truth = pd.Series(slopes, [f"lambda[y, {name}]" for name in x]).iloc[1:]
    truth, scores = pd.concat([truth, pd.Series(CHANGES)]), []
    for seed in range(1, (count := 60) + 1):
        frame = simulated(3000, 4, seed)
        fit = with_regressors(frame.assign(y=frame.y.clip(-0.5)), lower=-0.5).fit_als()
        parts = fit.effect_projection(), fit.time_effects()
        scores.append(pd.concat([(p.params - truth[p.params.index]) / p.std_errors for p in parts]))
    scores = pd.DataFrame(scores)
    assert list(scores) == list(truth.index)
    assert (scores.mean().abs() < Z_LIMIT / np.sqrt(count)).all()
    assert (np.log(scores.std()).abs() < Z_LIMIT / np.sqrt(2 * count)).all()


def test_windows_and_backdating():
    frame = simulated(4000, 4)
    windowed, backdated = (
        with_regressors(frame).fit_als(**o) for o in ({"window": 2}, {"backdate": 1})
    )
    assert_recovers(windowed.time_effects(), CHANGES)
    assert "lambda[y, y@0]" not in windowed.effect_projection().params
    assert_recovers(backdated.time_effects(), dict([*CHANGES.items()][1:]))
    with pytest.raises(bp.BayespanelError, match="has no lags"):
        bp.dynamics(windowed.reduced_form())
    with pytest.raises(bp.BayespanelError, match="backdate=0"):
        backdated.effect_projection()
    with pytest.raises(bp.BayespanelError, match="no time effects"):
        with_regressors(frame, time_effects=False).fit_als().time_effects()

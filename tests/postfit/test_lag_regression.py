import numpy as np
import pytest

import bayespanel as bp
from tests.checks import assert_shows_the_check
from tests.panels import panel_of, simulate

CUTS = (-3, -1, 1, 3)
FRAME = simulate(2500, 6, link="logit", sigma_alpha=0, state=(3, 0.85), cuts=CUTS, missing=0.03)


def fit(errors, frame=FRAME):
    return bp.ThresholdModel("y ~ x", panel_of(frame), "ordered_logit", errors).fit_ml()


def test_it_is_the_ordered_logit_of_the_last_wave_with_its_wald_test():
    check = bp.ppc(fit("iid"), "lag_regression", draws=2, random_seed=1)
    columns = {f"y{k}": panel_of(FRAME).lag("y", k) for k in range(1, 6)}
    last = panel_of(FRAME.assign(**columns).dropna())
    expected = bp.ThresholdModel(
        "y ~ y1 + y2 + y3 + y4 + y5 + x", last, "ordered_logit", "iid"
    ).fit_ml()
    wald = expected.wald_test([f"beta[y{k}] = beta[y2]" for k in (3, 4, 5)])
    assert check.observed.values[:6] == pytest.approx(expected.params.values[:6], abs=1e-5)
    assert (check.test.statistic, check.test.df) == (pytest.approx(wald.statistic, rel=1e-4), 3)
    assert f"{expected.n_units:,} units have all 5 lags" in str(check)


@pytest.mark.study
def test_it_tells_a_state_from_a_unit_effect(tmp_path):
    check = bp.ppc(
        {"re": fit("re"), "state": fit("state")}, "lag_regression", draws=100, random_seed=1
    )
    distances = {
        name: np.abs((check.observed - draws.mean()) / draws.std()).max()
        for name, draws in check.replicated.items()
    }
    assert distances["state"] < 4 < distances["re"]
    assert check.test.pvalue < 1e-4
    assert_shows_the_check(check, tmp_path / "lags.png")
    assert len(check.plot().axes[0].get_xticks()) == 5


def test_options_choose_the_lags_and_covariates():
    check = bp.ppc(fit("iid"), "lag_regression", draws=2, random_seed=1, lags=2, covariates="z")
    assert check.observed.index.tolist() == ["lag 1", "lag 2", "z"]
    assert check.test is None
    with pytest.raises(bp.BayespanelError, match="nearby waves"):
        bp.ppc(fit("iid"), "lag_regression", lags=6)

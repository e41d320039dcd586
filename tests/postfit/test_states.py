import numpy as np
import pandas as pd
import pytest

import bayespanel as bp
from tests import oracles
from tests.checks import Z_LIMIT
from tests.panels import panel_of, simulate

FRAME = simulate(12, 6, link="logit", sigma_alpha=0, state=(2, 0.8), cuts=(-1, 1), missing=0.2)
PARAMS = {"beta[x]": 0.7, "cut[1]": -1, "cut[2]": 1, "sigma_state": 2, "rho": 0.8}


def model_of(errors, frame=FRAME):
    shuffled = frame.sample(frac=1, random_state=1)
    return bp.ThresholdModel("y ~ x", panel_of(shuffled), "ordered_logit", errors)


def test_filtered_and_smoothed_states_match_a_dense_grid():
    table, edges = bp.states(model_of("state"), PARAMS).table, np.array([-np.inf, -1, 1, np.inf])
    for unit, rows in FRAME.groupby("id"):
        bounds = (edges[rows.y + k] - 0.7 * rows.x.values for k in (0, 1))
        _, z, *beliefs = oracles.state_posterior(*bounds, 2, 0.8, rows.t.values, "logit", 200)
        assert table.loc[unit].index.tolist() == rows.t.tolist()
        for name, belief in zip(["filtered", "smoothed"], beliefs, strict=True):
            mean, square = belief @ (2 * z), belief @ (2 * z) ** 2
            assert table.loc[unit, name].values == pytest.approx(mean, abs=1e-4)
            assert table.loc[unit, f"{name}_sd"].values == pytest.approx(
                np.sqrt(square - mean**2), abs=1e-4
            )


@pytest.mark.parametrize("more", [{}, {"sigma_alpha": 1.5}])
@pytest.mark.slow
def test_paths_follow_the_joint_posterior(more):
    """Against simulated paths, weighted by the probability of the unit's outcomes."""
    rows, rng, n = FRAME[FRAME.id == 3], np.random.default_rng(1), 3000
    states = bp.states(model_of("re+state" if more else "state"), PARAMS | more, units=[3], draws=n)
    paths = states.paths(random_seed=1).to_numpy().T

    covariance = 4 * 0.8 ** np.abs(rows.t.values - rows.t.values[:, None])
    prior = rng.multivariate_normal(np.zeros(len(rows)), covariance, 400_000)
    utility = (
        0.7 * rows.x.values
        + prior
        + more.get("sigma_alpha", 0) * rng.standard_normal((len(prior), 1))
    )
    edges = np.array([-np.inf, -1, 1, np.inf])
    weights = np.exp(
        oracles.log_interval(edges[rows.y] - utility, edges[rows.y + 1] - utility, "logit").sum(1)
    )
    effective = weights.sum() ** 2 / (weights**2).sum()
    for feature in lambda p: p, np.square, lambda p: np.diff(p) ** 2:
        error = feature(paths).std(axis=0) * np.sqrt(1 / n + 1 / effective)
        gap = feature(paths).mean(axis=0) - np.average(feature(prior), 0, weights)
        assert np.abs(gap / error).max() < Z_LIMIT
    gap = paths.mean(axis=0) - states.table["smoothed"]
    assert np.abs(gap / states.table["smoothed_sd"]).max() < Z_LIMIT / np.sqrt(n)


@pytest.mark.parametrize("dates", [False, True])
def test_the_plot_shows_each_units_trajectory(dates, tmp_path):
    frame = FRAME.assign(t=pd.to_datetime((2000 + FRAME.t).astype(str))) if dates else FRAME
    states = bp.states(model_of("state", frame), PARAMS)
    figure = states.plot([7, 2])
    figure.savefig(tmp_path / "states.png")
    assert figure.axes[0].lines[0].get_ydata() == pytest.approx(
        states.table.loc[7, "smoothed"].values
    )


def test_bad_requests_are_refused():
    with pytest.raises(bp.BayespanelError, match="no rows for 99"):
        bp.states(model_of("state"), PARAMS, units=[1, 99])
    with pytest.raises(bp.BayespanelError, match='errors="state"'):
        bp.states(model_of("re").fit_ml())

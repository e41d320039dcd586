import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayespanel as bp
from tests.model.test_likelihood import TRUTH
from tests.panels import panel_of, simulate


def assert_frequencies_match_likelihood(formula, family, errors, params, waves, initial):
    """Units that differ in their outcomes only, with every possible sequence among them."""
    levels = 3 if "ordered" in family else 2
    sequences = np.array(list(itertools.product(range(levels), repeat=len(waves))))

    def model(copies):
        y = np.tile(sequences.ravel(), copies)
        frame = pd.DataFrame({"id": np.arange(y.size) // len(waves), "t": np.resize(waves, y.size)})
        panel = panel_of(frame.assign(y=y, x=np.cos(frame.t)), spacing="step")
        return bp.ThresholdModel(formula, panel, family, errors, initial)

    small = model(1)
    params = {label: params[label] for label in small.labels}
    expected = np.exp(small.loglik(params, by_unit=True))
    drawn = model(40_000 // len(sequences)).simulate(params, random_seed=1).y.to_numpy()
    numbers = drawn.reshape(-1, len(waves)) @ levels ** np.arange(len(waves))[::-1]
    counts = np.bincount(numbers, minlength=len(sequences))
    assert stats.chisquare(counts, expected / expected.sum() * counts.sum()).pvalue > 1e-4


@pytest.mark.parametrize(
    ("family", "errors"),
    [
        ("logit", "re"),
        ("probit", "re+ar1"),
        ("ordered_probit", "re"),
        ("ordered_logit", "re+state"),
    ],
)
def test_frequencies_match_the_likelihood_across_a_gap(family, errors):
    initial = bp.Heckman("1", gaps="restart")
    assert_frequencies_match_likelihood(
        "y ~ lag(y) + x", family, errors, TRUTH, [1, 2, 4, 5], initial
    )


def test_interactions_and_second_lags_are_regenerated():
    params = TRUTH | {"beta[lag(y, 2)]": -0.8, "beta[lag(y):x]": 1.5}
    formula = "y ~ lag(y) * x + lag(y, 2)"
    assert_frequencies_match_likelihood(
        formula, "probit", "re", params, [1, 2, 3, 4], bp.Heckman("1")
    )


def test_the_frame_keeps_its_order_coding_and_given_outcomes():
    frame = simulate(100, lag=0.5).sample(frac=1, random_state=2)
    frame["y"] = np.array(["no", "yes"])[frame.y]
    model = bp.ThresholdModel("y ~ lag(y) + x", panel_of(frame), initial="exogenous")
    params = {"beta[Intercept]": 0, "beta[lag(y)]": 0.5, "beta[x]": 1e9, "sigma_alpha": 1}
    new = model.simulate(params, random_seed=1)
    expected = frame.y.where(frame.t == 1, np.where(frame.x > 0, "yes", "no"))
    pd.testing.assert_frame_equal(new, frame.assign(y=expected))


def test_the_seed_decides_the_draw():
    model = bp.ThresholdModel("y ~ 1", panel_of(simulate()))
    params = {"beta[Intercept]": 0, "sigma_alpha": 1}
    one, same, other = (model.simulate(params, random_seed=seed) for seed in (1, 1, 2))
    assert one.equals(same)
    assert not one.equals(other)


def test_a_lag_given_as_a_column_is_pointed_out():
    frame = simulate(lag=0.5)
    model = bp.ThresholdModel("y ~ ylag", panel_of(frame.assign(ylag=panel_of(frame).lag("y"))))
    with pytest.warns(bp.BayespanelWarning, match=r"Write lag\(y\)"):
        model.simulate(dict.fromkeys(model.labels, 0.5), random_seed=1)

import numpy as np
import pandas as pd
import pytest

import bayespanel as bp
from tests import oracles
from tests.checks import assert_recovers
from tests.panels import absorbed, panel_of, simulate

REPEATED = absorbed(simulate(400, 6, cuts=(0, 1.8), lag=0.3), 2)
AFTER = (REPEATED.y == 2).groupby(REPEATED.id).shift(fill_value=False).astype(bool)
TRUTH = {"beta[x]": 0.7, "cut[1]": 0.0, "cut[2]": 1.8, "sigma_alpha": 1.0}


def model_of(frame, formula="y ~ x", **options):
    return bp.ThresholdModel(formula, panel_of(frame), "ordered_probit", absorbing=2, **options)


def test_the_likelihood_is_armingers():
    edges = np.array([-np.inf, 0, 1.8, np.inf])
    expected = sum(
        oracles.effect_loglik(
            edges[u.y] - 0.7 * u.x.values,
            edges[u.y + 1] - 0.7 * u.x.values,
            np.ones(len(u)),
            "probit",
            nodes=401,
        )
        for _, u in REPEATED[~AFTER].groupby("id")
    )
    model = model_of(REPEATED)
    assert model.loglik(TRUTH) == pytest.approx(expected, abs=1e-6)
    assert model.left_out == {"after absorption": AFTER.sum()}


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ scale(x)", {"mundlak": "x"}),
        ("y ~ lag(y) + x", {"initial": bp.Heckman("z")}),
        ("y ~ lag(y) + x", {"initial": bp.Wooldridge()}),
    ],
)
@pytest.mark.slow
def test_rows_after_absorption_may_be_absent_repeated_or_incomplete(formula, options):
    frames = REPEATED[~AFTER], REPEATED, REPEATED.assign(x=REPEATED.x.mask(AFTER))
    frames += (REPEATED.assign(y=REPEATED.y.astype("Int64").mask(AFTER)),)
    first, *others = (model_of(frame, formula, **options).fit_ml() for frame in frames)
    assert not any("T.2" in label for label in first.params.index)
    expected = bp.ppc(first, "transition_matrix", draws=5, random_seed=1).table
    for fit in others:
        pd.testing.assert_series_equal(fit.params, first.params, check_exact=True)
        found = bp.ppc(fit, "transition_matrix", draws=5, random_seed=1).table
        np.testing.assert_array_equal(found, expected)


def test_leaving_the_state_names_the_unit():
    frame = REPEATED.copy()
    row = frame[AFTER].iloc[0]
    frame.loc[row.name, "y"] = 0
    with pytest.raises(
        bp.BayespanelError, match=rf"leaves the absorbing state 2 in \(id={row.id:.0f},"
    ):
        model_of(frame)
    with pytest.raises(bp.BayespanelError, match="'dead' is not a value of 'y'"):
        bp.ThresholdModel("y ~ x", panel_of(REPEATED), "ordered_probit", absorbing="dead")


def test_losing_the_absorbing_rows_is_pointed_out():
    lost = (REPEATED.y == 2) & (REPEATED.id % 2 == 0)
    with pytest.warns(bp.BayespanelWarning, match="risk is understated"):
        model_of(REPEATED.assign(x=REPEATED.x.mask(lost)))


@pytest.mark.parametrize("errors", ["re", "state"])
@pytest.mark.slow
def test_the_simulator_absorbs_and_the_fit_recovers_it(errors):
    template = absorbed(simulate(5000, 6, cuts=(0, 1.8)), 2)
    options = {"formula": "y ~ lag(y) + x", "errors": errors, "initial": bp.Heckman("z", theta=1)}
    model = model_of(template, **options)
    values = TRUTH | {"beta[lag(y)[T.1]]": 0.4, "initial[z]": 0.5, "sigma_state": 1.2, "rho": 0.8}
    values |= {"initial_cut[1]": 0.2, "initial_cut[2]": 2.0}
    truth = {label: values[label] for label in model.labels}
    new = model.simulate(truth, random_seed=2)
    assert new.y.equals(absorbed(new, 2).y)
    assert (new.y[template.y == 2] < 2).any()
    assert_recovers(model_of(new, **options).fit_ml(), truth)


def test_a_survivor_without_regressors_has_a_missing_outcome():
    model = model_of(REPEATED.assign(x=REPEATED.x.mask(AFTER)))
    new = model.simulate(TRUTH | {"cut[2]": 50}, random_seed=1)
    assert new.y.isna().equals(AFTER)


def test_a_binary_hazard_is_recovered():
    frame = absorbed(simulate(6000, 8, cuts=(1.5,), link="logit"), 1)
    fit = bp.ThresholdModel("y ~ x + z", panel_of(frame), "logit", absorbing=1).fit_ml()
    assert_recovers(fit, {"beta[Intercept]": -1.5, "beta[x]": 0.7, "beta[z]": 0, "sigma_alpha": 1})


@pytest.mark.slow
def test_the_true_model_passes_its_predictive_check():
    fit = model_of(absorbed(simulate(20_000, 8, cuts=(0, 1.5)), 2)).fit_ml()
    check = bp.ppc(fit, "transition_matrix", draws=60, random_seed=1)
    distances = (check.table["observed"] - check.table["mean"]) / check.replicated["ML"].std()
    assert distances.abs().max() < 4

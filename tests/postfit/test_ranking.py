import arviz as az
import numpy as np
import pandas as pd
import pytest

import bayespanel as bp
from bayespanel.inference.results.explained import Explained
from tests.panels import panel_of, selection_model, simulate, simulate_selection
from tests.posteriors import approximated, around, sampled

FRAME = simulate(120, 4, lag=0.6)


def model(formula="y ~ x", frame=FRAME, **options):
    return bp.ThresholdModel(formula, panel_of(frame), **options)


def test_criteria_count_free_parameters_and_units():
    fit, held = model().fit_ml(), model().fit_ml(fixed={"sigma_alpha": 0})
    assert fit.aic == pytest.approx(6 - 2 * fit.loglik)
    assert held.bic == pytest.approx(2 * np.log(120) - 2 * held.loglik)
    ranking = bp.rank(pooled=held, effect=fit)
    assert ranking.table["parameters"].to_dict() == {"effect": 3, "pooled": 2}
    assert ranking.table["bic_diff"].tolist() == pytest.approx([0, held.bic - fit.bic])
    assert "AIC prefers effect" in repr(ranking)


@pytest.mark.study
def test_criteria_under_weights_and_priors():
    weights = pd.Series(2.0, range(120))
    twice = model(frame=pd.concat([FRAME, FRAME.assign(id=FRAME.id + 120)])).fit_ml()
    counted = model().fit_ml(weights=weights, weight_type="frequency")
    assert counted.bic == pytest.approx(twice.bic, abs=0.01)
    with pytest.raises(bp.BayespanelError, match="different weights"):
        bp.rank(counted, model().fit_ml())
    with pytest.raises(bp.BayespanelError, match="sampling weights"):
        _ = model().fit_ml(weights=weights).aic
    with pytest.raises(bp.BayespanelError, match="Use fit_ml"):
        _ = model().fit_map().bic
    with pytest.raises(bp.BayespanelError, match="all from fit_ml"):
        bp.rank(model().fit_ml(), model().fit_map())


@pytest.mark.filterwarnings("ignore:Pareto k")
def test_posteriors_are_ranked_as_arviz_ranks_them():
    posteriors = {name: approximated(model(f"y ~ {name}", simulate(60)), 50) for name in "zx"}
    ranking = bp.rank(posteriors)
    expected = az.compare({name: each.loo() for name, each in posteriors.items()}, round_to="none")
    assert ranking.table[["elpd", "elpd_diff", "diff_std_error"]].values == pytest.approx(
        expected[["elpd", "elpd_diff", "dse"]].to_numpy(float)
    )
    assert "x predicts better than z" in repr(ranking)


@pytest.mark.filterwarnings("ignore:Pareto k")
def test_heckman_is_not_ranked_against_wooldridge():
    fits = [model("y ~ lag(y) + x", initial=i).fit_ml() for i in (bp.Heckman(), bp.Wooldridge())]
    posteriors = [around(fit.model, fit.params) for fit in fits]
    for results in fits, posteriors:
        with pytest.raises(bp.BayespanelError, match=r"different rows of y \(480 and 360\).*Heck"):
            bp.rank(*results)
    with pytest.raises(ValueError, match=r"Cannot compare.*360 values in 120 units"):
        az.compare({str(at): each.loo() for at, each in enumerate(posteriors)})
    assert len(bp.rank(fits[0], model().fit_ml()).table) == 2
    assert len(bp.rank(fits[1], model(frame=FRAME[FRAME.t > 1]).fit_ml()).table) == 2


def difference(one, other):
    return Explained(one).difference(Explained(other), ("one", "other"))


def test_other_rows_and_outcomes_are_told_apart():
    assert "only one has the unit and time (0, 2)" in difference(
        model(frame=FRAME.drop(0)), model(frame=FRAME.drop(1))
    )
    assert "a density and the other a probability" in difference(model(), model(family="gaussian"))
    changed = FRAME.assign(y=FRAME.y.mask(FRAME.index == 3, 1 - FRAME.y))
    assert "differ in 1 rows" in difference(model(), model(frame=changed))
    frame = simulate_selection(60)
    joint = selection_model(frame)
    assert "the response" in difference(joint, model(frame=frame, family="gaussian"))
    assert difference(joint, selection_model(frame, rho_effects=0, rho_shocks=0)) is None
    frame = simulate_selection(60, first_wave=True)
    explaining = selection_model(frame, complete_first_wave=False)
    assert "different rows of the response" in difference(selection_model(frame), explaining)


def test_the_same_data_are_recognised_in_any_form():
    other = FRAME.assign(w=FRAME.y.map({0: "no", 1: "yes"}), id=FRAME.id * 1.0)[::-1]
    assert difference(model(), model("w ~ z", other, family="logit")) is None
    frame = FRAME.assign(h=FRAME.x.clip(lower=0), g=FRAME.x**2 + FRAME.y)
    autoregression = bp.CensoredVAR(["h", "g"], panel_of(frame), lower={"h": 0})
    families = {"g": "gaussian", "h": bp.Tobit(0)}
    system = bp.SystemModel(["g ~ z", "h ~ z"], panel_of(frame), families)
    assert difference(autoregression, system) is None


@pytest.mark.study
@pytest.mark.parametrize("truth", ["state", "re"])
def test_the_lag_regression_and_loo_tell_a_state_from_an_effect(truth):
    persistent = {"sigma_alpha": 0, "state": (3, 0.8)} if truth == "state" else {"sigma_alpha": 2}
    frame = simulate(800, 6, link="logit", **persistent)
    rivals = dict.fromkeys(["re", truth])
    posteriors = {e: sampled(model(frame=frame, family="logit", errors=e), 300) for e in rivals}
    check = bp.ppc(posteriors, "lag_regression", draws=500, level=0.99, random_seed=1)
    print(check)
    table = check.table.loc[truth] if truth == "state" else check.table
    assert table["p"].between(0.005, 0.995).all()
    if truth == "state":
        assert check.table.loc["re", "p"]["lag 1"] < 0.005
        ranking = bp.rank(posteriors)
        print(ranking)
        assert ranking.table.loc["re", "elpd_diff"] < -2 * ranking.table.loc["re", "diff_std_error"]

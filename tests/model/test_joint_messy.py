"""Joint models on data that lack something just where it matters."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayespanel as bp
from tests import joint_panels as panels
from tests.checks import Z_LIMIT
from tests.panels import panel_of
from tests.released.models import parameters

RESPONSE = bp.Equation("s ~ z", "probit")


def with_death(frame, hazard="leaves ~ 1", **options):
    equations = [
        bp.Equation("y ~ x", "probit", seen_if="not leaves"),
        bp.Equation(hazard, "probit", ends_unit=True),
    ]
    return bp.Model(equations, panel_of(frame), shared=True, **options)


def test_a_forecast_of_death_needs_every_wave_at_risk():
    frame = panels.dropout(40, 3)
    alive = frame.query("t == 2 and leaves == 0").head(2)
    # The second unit's last wave has no record of the event, so it is at risk in that one too.
    frame.loc[alive.index[1], ["leaves", "y"]] = np.nan
    frame["other"] = frame.x + frame.z
    equations = [bp.Equation("other ~ 1"), bp.Equation("leaves ~ 1", "probit", ends_unit=True)]
    model = bp.Model(equations, panel_of(frame), shared=True)
    params = dict.fromkeys(model.labels, 1.0) | {
        "beta[leaves, Intercept]": -0.5,
        "loading[leaves]": 0,
    }
    later = pd.concat([alive.assign(t=3), alive.assign(t=4)], ignore_index=True)
    found = bp.forecast(model, later, params=params, draws=400, random_seed=1).iloc[:, -2:]
    expected = 1 - special.ndtr(0.5) ** np.array([1, 2, 2, 3])
    assert np.all(np.abs(found.iloc[:, 0] - expected) < Z_LIMIT * found.iloc[:, 1])

    one_formula = bp.Model("leaves ~ 1", panel_of(frame), errors="iid", absorbing=1)
    for each, values in (model, params), (one_formula, {"beta[Intercept]": -0.5}):
        with pytest.raises(bp.BayespanelError, match="adds up over the waves"):
            bp.forecast(each, alive.assign(t=4), params=values)


@pytest.mark.parametrize("kind", ["system", "selection", "dropout"])
def test_a_unit_starts_in_its_first_wave_with_the_initial_regressors(kind):
    """So the outcome before that is no lag that is taken as given."""
    frame = panels.returns(40, 4)
    frame.loc[frame.t == 0, ["s", "w"]] = np.column_stack([np.ones(40), np.linspace(-1, 1, 40)])
    if kind == "dropout":
        frame["s"] = frame.groupby("id").s.cummin()
        frame["w"] = frame.w.where(frame.s == 1)
    is_lacking = (frame.t == 0) & (frame.id < 20)
    frame["first"] = frame.x.mask(is_lacking)
    options = {"initial": bp.Heckman("first"), "integration": bp.GHK(16, "halton")}

    def loglik(data):
        if kind == "system":
            equations = [bp.Equation("w ~ lag(w) + x", seen_if="s"), RESPONSE]
            with pytest.warns(bp.BayespanelWarning, match="same in every unit's first row"):
                model = bp.Model(equations, panel_of(data), **options)
        else:
            settings = options | {"absorbing": kind == "dropout"}
            model = bp.SelectionModel("w ~ lag(w) + x", "s ~ z", panel_of(data), **settings)
        return model.likelihood(model.space.vector(parameters(model.labels)), model.rule)[0].sum()

    assert loglik(frame.assign(w=frame.w + 3 * is_lacking)) == pytest.approx(
        loglik(frame), abs=1e-9
    )


def test_a_hazard_that_reads_the_last_outcome_keeps_the_first_wave():
    frame = panels.dropout(60, 4)
    frame = frame[frame.groupby("id").leaves.transform("first") == 0]
    plain, started = (
        with_death(frame, "leaves ~ lag(y)", initial=initial) for initial in (None, bp.Heckman())
    )
    assert plain.n_obs == len(frame)
    assert plain.left_out == {}
    assert started.labels == plain.labels


def test_non_responses_and_first_deaths_that_lack_a_regressor_are_named():
    frame = panels.returns(60, 4)
    equations = [bp.Equation("w ~ x", seen_if="s"), RESPONSE]
    count = np.sum((frame.s == 0) & (frame.t == 1))
    with pytest.warns(bp.BayespanelWarning, match=f"{count} rows in which s hides an outcome"):
        bp.Model(equations, panel_of(frame.assign(z=frame.z.mask((frame.s == 0) & (frame.t == 1)))))
    with pytest.warns(bp.BayespanelWarning, match=f"{count} rows follow a wave that has no row"):
        bp.Model(equations, panel_of(frame.query("s == 1 or t != 1")))

    frame = panels.dropout(60, 3)
    at_once = (frame.leaves == 1) & (frame.t == 0)
    with pytest.warns(bp.BayespanelWarning) as warnings:
        with_death(frame.assign(z=frame.z.mask(at_once)), "leaves ~ z")
    assert f"{at_once.sum()} rows in which a unit is absorbed" in str(warnings[0].message)


def test_an_outcome_is_predicted_without_the_hazards_regressors():
    frame = panels.dropout(40, 3)
    model = with_death(frame, "leaves ~ z")
    whole, lacking = (
        bp.predict(model, data, params=parameters(model.labels)).iloc[:, 0]
        for data in (frame, frame.assign(z=frame.z.mask(frame.t == 1)))
    )
    pd.testing.assert_series_equal(lacking, whole)


def test_an_average_says_when_a_quantity_has_fewer_rows():
    frame = panels.returns(40, 4)
    equations = [bp.Equation("w ~ lag(w) + x", seen_if="s"), RESPONSE]
    model = bp.Model(equations, panel_of(frame), initial=bp.Heckman("1"))
    count = np.sum((frame.s.shift() == 1) & (frame.t > 0))
    assert f"E(w) in {count}." in str(bp.effects(model, params=parameters(model.labels)))

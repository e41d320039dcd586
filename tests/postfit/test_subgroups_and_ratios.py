import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayespanel as bp
from tests import every_model, oracles, posteriors
from tests.panels import panel_of, selection_model, selection_truth, simulate, simulate_selection

REACH = special.ndtri([0.025, 0.975])


@pytest.fixture(scope="module")
def frame():
    rows = simulate(150).sample(frac=1, random_state=1)
    return rows.assign(d=1 * (rows.z > 0), g=rows.id % 2, w=1.0 + rows.id % 5, late=rows.t > 3)


@pytest.fixture(scope="module")
def fit(frame):
    return bp.Model("y ~ x + d * g", panel_of(frame)).fit_ml(weights="w")


def risk(vector, rows):
    """The weighted average of the probit's closed form."""
    a, b, c, e, f, sigma = vector
    index = a + b * rows.x + c * rows.d + e * rows.g + f * rows.d * rows.g
    return np.average(special.ndtr(index / np.hypot(1, sigma)), weights=rows.w)


def delta_errors(function, fit):
    slopes = oracles.central_differences(function, fit.params.to_numpy())
    return np.sqrt(np.diag(slopes.T @ fit.cov @ slopes))


def test_groups_and_their_difference_follow_the_closed_form(fit, frame):
    def by_hand(vector):
        groups = (frame[frame.g == g] for g in (0, 1))
        one, other = (
            risk(vector, own.assign(d=1)) - risk(vector, own.assign(d=0)) for own in groups
        )
        return np.array([one, other, one - other])

    found = bp.effects(fit, "d", by="g", versus=1).table
    assert found.index.unique("group").tolist() == ["g = 0", "g = 1", "g = 0 versus g = 1"]
    np.testing.assert_allclose(found.estimate, by_hand(fit.params), rtol=1e-8)
    np.testing.assert_allclose(found.std_error, delta_errors(by_hand, fit), rtol=1e-4)


def log_ratios(vector, frame):
    found = []
    for after, before in ({"d": 1}, {"d": 0}), ({"x": frame.x + 1}, {}):
        groups = (frame[frame.g == g] for g in (0, 1))
        one, other = (
            np.log(risk(vector, own.assign(**after)) / risk(vector, own.assign(**before)))
            for own in groups
        )
        found += [one, other, other - one]
    return np.array(found)


def test_a_risk_ratio_is_of_the_averages_with_its_interval_on_the_log_scale(fit, frame):
    found = bp.effects(fit, ["d", "x"], scale="ratio", by="g", versus=0)
    logs = log_ratios(fit.params, frame)
    errors = delta_errors(lambda vector: log_ratios(vector, frame), fit)
    ends = np.exp(logs + np.outer(REACH, errors))
    assert found.table.index.unique("regressor").tolist() == ["d: 0 → 1", "x: +1"]
    np.testing.assert_allclose(
        found.table.T, [np.exp(logs), np.exp(logs) * errors, *ends], rtol=1e-4
    )
    assert found.plot().axes[0].lines[0].get_xdata()[0] == 1
    assert all("g = 1 versus g = 0" in text for text in (found.to_markdown(), found.to_csv()))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* has not converged")
def test_a_posterior_gives_the_ratios_own_distribution(fit, frame):
    posterior = posteriors.around(fit.model, fit.params, 0.1, draws=10)
    drawn = np.exp([log_ratios(vector, frame.assign(w=1)) for vector in posterior.draw_matrix])
    found = bp.effects(posterior, ["d", "x"], scale="ratio", by="g", versus=0).table
    ends = np.quantile(drawn, [0.025, 0.975], axis=0)
    np.testing.assert_allclose(found.T, [drawn.mean(axis=0), drawn.std(axis=0, ddof=1), *ends])


def test_a_rate_ratio_is_the_exponential_of_a_poisson_slope():
    model = bp.Model("n ~ x + offset(z / 5)", panel_of(every_model.frame()), "poisson")
    params = dict(zip(model.labels, [0.2, 0.4, 0.7], strict=True))
    for variables, rise in ("x", 1), ({"x": (0, 3)}, 3):
        found = bp.effects(model, variables, scale="ratio", params=params).table
        assert found.estimate.item() == pytest.approx(np.exp(0.4 * rise))


def test_a_ratio_that_does_not_exist_is_explained(frame):
    model = bp.Model("x ~ d + bs(z, df=3)", panel_of(frame), "gaussian")
    params = dict.fromkeys(model.labels, 0.1) | {"beta[Intercept]": -3}
    found = bp.effects(model, scale="ratio", params=params)
    assert found.table.estimate.isna().tolist() == [True]
    assert "two positive averages" in " ".join(found.notes)
    assert "not defined at z + 1" in " ".join(found.notes)


def test_each_group_has_the_average_of_its_own_rows(fit, frame):
    kind = pd.Series(np.array(["b", "a", None])[frame.id % 3], frame.index)
    rows = frame.assign(kind=pd.Categorical(kind, ["b", "a", "c"]))
    found = bp.margins(fit, {"d": 1}, by=["kind", "late"], versus=("a", True), data=rows)
    table = found.table.droplevel([0, 1])
    assert len(table) == 6 + 5
    parts = {
        "kind = b & late = False": (rows.kind == "b") & ~rows.late,
        "kind is missing & late = True": rows.kind.isna() & rows.late,
    }
    for name, chosen in parts.items():
        alone = bp.margins(fit, {"d": 1}, data=rows[chosen]).table.iloc[0]
        np.testing.assert_allclose(table.loc[name], alone, rtol=1e-7)
        assert f"{name} ({chosen.sum()})" in " ".join(found.notes)
    assert "no row to average over where kind = c & late = False" in " ".join(found.notes)
    # A difference of probabilities is no probability, so its interval is symmetric.
    np.testing.assert_allclose((table.lower + table.upper)[6:] / 2, table.estimate[6:])


def test_only_the_groups_that_need_a_dropped_column_have_no_estimate(frame):
    with pytest.warns(bp.BayespanelWarning):
        model = bp.Model("y ~ d * g", panel_of(frame.assign(d=frame.d * (1 - frame.g))))
    found = bp.effects(model, "d", by="g", versus=0, params=dict.fromkeys(model.labels, 0.5))
    assert found.table.estimate.isna().tolist() == [False, True, True]
    assert "cannot estimate" in found.notes[-1]


def test_an_absent_wave_is_in_its_units_group():
    rows = simulate_selection(60, first_wave=True).assign(g=lambda own: own.id % 2)
    rows = rows.assign(x=rows.groupby("id").x.transform("first"), z=rows.id / 60)
    found = []
    for own in rows, rows[rows.s == 1]:
        model = selection_model(own)
        found.append(bp.margins(model, by="g", params=selection_truth(model)).table.estimate)
    pd.testing.assert_series_equal(*found)
    with pytest.raises(bp.BayespanelError, match="cannot be the outcome"):
        bp.margins(model, by="s", params=selection_truth(model))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "x"}, "looks continuous"),
        ({"by": "y"}, "cannot be the outcome"),
        ({"by": "gg"}, "gg"),
        ({"by": []}, "column's name"),
        ({"by": np.zeros(3)}, "column's name"),
        ({"versus": 0}, "Give by= too"),
        ({"by": "g", "versus": 2}, "g is never 2"),
        ({"by": ["g", "d"], "versus": 0}, "one value for each"),
        ({"by": ["t", "late"], "versus": (1, True)}, "no row to average over"),
        ({"scale": "ratios"}, "ratio"),
    ],
)
def test_bad_groups_and_scales_are_refused(fit, options, message):
    with pytest.raises(bp.BayespanelError, match=message):
        bp.effects(fit, "d", **options)

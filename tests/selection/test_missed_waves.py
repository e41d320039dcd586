import numpy as np
import pandas as pd
import pytest

import bayespanel as bp
from tests.panels import panel_of, selection_model, selection_truth, simulate_selection


@pytest.fixture(scope="module")
def frame():
    """With regressors of the kinds that can be filled in."""
    data, rng = simulate_selection(80, 4, first_wave=True), np.random.default_rng(2)
    return data.assign(
        group=np.array(["a", "b", "c"])[data.id % 3],
        age=rng.integers(20, 60, 80)[data.id] + 2 * data.t,
        price=np.array([0, 1.0, 1.7, 0.4, 2.2])[data.t],
    )


def at_a_point(model):
    point = dict(zip(model.labels, np.linspace(0.01, 0.03, len(model.labels)), strict=True))
    return model.loglik(point | {"sigma_eps": 1.0, "sigma_xi": 0.8, "rho_shocks": 0.4})


@pytest.mark.slow
def test_absent_rows_empty_rows_and_placeholders_are_the_same_data(frame):
    emptied = frame.copy()
    emptied[["x", "group", "age", "price"]] = emptied[["x", "group", "age", "price"]].where(
        frame.s == 1
    )
    versions = [
        frame,
        frame.assign(y=frame.y.fillna(-99), s=frame.s.map({1: "yes", 0: "no"})),
        emptied.drop(columns="s"),
        frame[frame.s == 1].drop(columns="s").sample(frac=1, random_state=1),
    ]
    models = [selection_model(each, selection="s ~ group + age + price") for each in versions]
    assert [at_a_point(model) for model in models[1:]] == pytest.approx([at_a_point(models[0])] * 3)
    for phrase in "group (constant within", "age (changes by 2", "price (the same for all":
        assert phrase in repr(models[-1])
    assert f"{np.sum(frame.s == 0)} of them absent" in repr(models[-1])


def test_a_regressor_that_is_unknown_in_a_missed_wave_is_named_with_the_remedy(frame):
    seen = frame[frame.s == 1]
    with pytest.raises(bp.BayespanelError, match=r"needs z in missed waves.*id=.*initial\(z\)"):
        selection_model(seen, selection="s ~ z")
    with pytest.raises(bp.BayespanelError, match=r"needs z, in mean\(z\), in missed"):
        selection_model(seen, selection="s ~ mean(z)")
    with pytest.raises(bp.BayespanelError, match="needs x in missed waves"):
        selection_model(seen, selection="s ~ age + y")
    first = frame.assign(first=frame.groupby("id").z.transform("first"))
    expected = at_a_point(selection_model(first, selection="s ~ first"))
    assert at_a_point(selection_model(seen, selection="s ~ initial(z)")) == pytest.approx(expected)


@pytest.mark.slow
def test_mundlak_and_chamberlain_terms_equal_columns_made_by_hand(frame):
    wide = frame.pivot(index="id", columns="t", values="z").add_prefix("z")
    made = frame.join(wide, on="id").assign(mean=frame.groupby("id").z.transform("mean"))
    for short, long in [("mean(z)", "mean"), ("history(z)", "z1 + z2 + z3 + z4")]:
        model = selection_model(frame, selection=f"s ~ z + {short}")
        assert at_a_point(model) == pytest.approx(
            at_a_point(selection_model(made, selection=f"s ~ z + {long}"))
        )
    assert "selection[z@4]" in model.labels


def test_rows_after_an_absorbing_dropout_play_no_part():
    data = simulate_selection(80, 5, first_wave=True, absorbing=True)
    models = [
        selection_model(each, selection="s ~ lag(z)", absorbing=True)
        for each in (data, data[data.s == 1])
    ]
    assert at_a_point(models[0]) == pytest.approx(at_a_point(models[1]))
    after = np.sum(data.groupby("id").s.shift() == 0)
    assert models[0].left_out == models[1].left_out == {"after dropout": after}
    with pytest.raises(bp.BayespanelError, match=r"respond after a missed wave, in \(id="):
        selection_model(simulate_selection(first_wave=True), absorbing=True)


def test_waves_in_which_a_unit_is_not_eligible_are_no_missed_waves():
    data = simulate_selection(60)
    outside = (data.id < 20) & (data.t > 2)
    marked = selection_model(data.assign(s=data.s.mask(outside)))
    assert sum(marked.left_out.values()) == 40
    absent = selection_model(data[~outside], absent="ineligible")
    assert marked.n_obs == absent.n_obs == 200
    assert at_a_point(marked) == pytest.approx(at_a_point(absent))


def test_units_may_enter_by_their_first_response():
    data = simulate_selection(60)
    model = selection_model(data, complete_first_wave=True)
    entered = data[data.groupby("id").s.cummax() == 1]
    assert model.left_out == {"before the unit's first response": len(data) - len(entered)}
    assert at_a_point(model) == pytest.approx(
        at_a_point(selection_model(entered, absent="ineligible"))
    )
    assert f"{entered.id.nunique()} in a first wave that is complete" in repr(model)


def test_a_transformed_outcome_is_evaluated_only_where_there_is_a_response(frame):
    data = frame.assign(wage=np.exp(frame.y).fillna(0))
    logged = bp.SelectionModel("np.log(wage) ~ x", "s ~ z + np.log(wage)", panel_of(data))
    assert "selection[np.log(wage)]" in logged.labels
    plain = selection_model(frame, selection="s ~ z + y")
    params = selection_truth(plain, **{"selection[y]": 0.3})
    renamed = dict(zip(logged.labels, params.values(), strict=True))
    assert logged.loglik(renamed) == pytest.approx(plain.loglik(params))


def test_no_excluded_regressor_warns_unless_the_correlation_is_held(frame):
    with pytest.warns(bp.BayespanelWarning, match="only normality identifies"):
        selection_model(frame, selection="s ~ I(2 * x + 1)")
    assert "rho_shocks" not in selection_model(frame, selection="s ~ x", rho_shocks=0.2).labels


def test_past_response_without_a_complete_first_wave_warns():
    with pytest.warns(bp.BayespanelWarning, match=r"lag\(s\) is taken as 0"):
        selection_model(simulate_selection(), selection="s ~ z + lag(s)")


@pytest.mark.parametrize(
    ("formula", "selection", "options", "message"),
    [
        ("y ~ xx", "s ~ z", {}, "Unknown column 'xx'"),
        ("y ~ x", "t ~ z", {}, "indicator 't' holds 2"),
        ("y ~ x", "I(s > 0) ~ z", {}, "must be a name"),
        ("y ~ x", "s ~ z + s", {}, r"only as lag\(s\)"),
        ("y ~ x", "s ~ z + I(y**2)", {}, "can have it as the term y"),
        ("y ~ x + initial(y)", "s ~ z", {}, "in its own formula only as a lag"),
        ("y ~ x", "s ~ z + lag(y)", {}, "absorbing=True"),
        ("y ~ x", "s ~ lag(duration(s))", {}, "cannot wrap"),
        ("group ~ x", "s ~ z", {}, "not numeric"),
        ("y ~ x + whole", "s ~ z", {}, "exactly"),
        ("y ~ x", "s ~ z", {"family": "logit"}, "family='probit'"),
        ("y ~ x", "s ~ z", {"errors": "ma1"}, "re, iid"),
        ("y ~ x", "s ~ z", {"rho_shocks": 1}, "between -1 and 1"),
        ("y ~ x", "s ~ z + y", {"rho_shocks": 0}, "takes the place"),
        ("y ~ x", "s ~ z", {"errors": "iid", "rho_effects": 0.3}, "unit effect in both"),
        ("t ~ x", "s ~ z", {"family": bp.Interval([1, 2])}, "3 classes, but 't' has 4"),
        ("y ~ x", "s ~ z", {"integration": bp.GaussHermite(5)}, "Quadrature"),
        ("x ~ z", "new ~ age", {}, "is answered"),
    ],
)
def test_a_bad_specification_is_refused_with_its_cause(frame, formula, selection, options, message):
    with pytest.raises(bp.BayespanelError, match=message):
        bp.SelectionModel(formula, selection, panel_of(frame), **options).fit_ml()


def test_a_misspelt_indicator_is_not_taken_for_a_new_name(frame):
    with pytest.raises(bp.BayespanelError, match="Did you mean 'working'"):
        selection_model(frame.rename(columns={"s": "working"}), selection="workng ~ z")


def test_effects_that_too_few_waves_cannot_identify_are_refused(frame):
    with pytest.raises(bp.BayespanelError, match=r'sigma_xi.*selection_errors="iid"'):
        selection_model(frame[frame.t < 3])
    with pytest.raises(bp.BayespanelError, match=r'sigma_alpha.*sigma_xi|errors="iid"'):
        selection_model(frame[frame.t == 2])


def test_limits_are_checked_and_values_beyond_them_are_reported(frame):
    for make in (
        bp.Tobit,
        lambda: bp.Tobit(2, 1),
        lambda: bp.Interval([1]),
        lambda: bp.Interval("ab"),
    ):
        with pytest.raises(bp.BayespanelError, match=r"Tobit needs a limit|Interval needs two"):
            make()
    with pytest.warns(
        bp.BayespanelWarning, match=f"{np.sum(frame.y < 0)} values of 'y' lie beyond"
    ):
        bp.SelectionModel("y ~ x", "s ~ z", panel_of(frame), "tobit")


def test_dates_as_time_and_text_as_units_change_nothing(frame):
    seen = frame[frame.s == 1]
    dated = seen.assign(
        t=pd.to_datetime((2000 + seen.t).astype(str)), id="unit " + seen.id.astype(str)
    )
    models = [selection_model(each, selection="s ~ age") for each in (seen, dated)]
    assert at_a_point(models[0]) == pytest.approx(at_a_point(models[1]))


def test_the_absence_of_units_that_never_respond_is_noticed():
    frame = simulate_selection(600, 3)
    with pytest.warns(bp.BayespanelWarning, match="more that never did"):
        selection_model(frame[frame.groupby("id").s.transform("any")])

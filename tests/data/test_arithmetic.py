"""Formulas compute on real numbers and declared categories, whatever the storage type."""

import re

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import bayespanel as bp
from bayespanel.formula.matrix import TermMatrix
from bayespanel.formula.variables import Variables
from tests.panels import panel_of, simulate

RNG = np.random.default_rng(3)
FRAME = simulate(60, 4).assign(
    age=RNG.integers(18, 66, 240),
    sales=RNG.integers(10**9, 9 * 10**9, 240),
    a=RNG.integers(0, 2, 240),
    b=RNG.integers(0, 2, 240),
    dose=RNG.choice([0.1, 0.2, 0.3], 240),
    region=RNG.choice([1, 2, 5], 240),
)
REAL = FRAME.astype(float)


def matrix(terms, panel):
    variables = Variables(panel)
    return TermMatrix(variables.terms(f"0 + {terms}"), variables, np.arange(panel.n_rows))


def column(term, frame=FRAME):
    return matrix(term, frame if isinstance(frame, bp.Panel) else panel_of(frame)).values[:, -1]


@pytest.mark.parametrize("storage", ["int64", "Int64", "uint64", "float64", "object", "category"])
@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(age^2)", REAL.age**2),
        ("I(age^2/100)", REAL.age**2 / 100),
        ("I(2*age^2 + age^-1)", 2 * REAL.age**2 + 1 / REAL.age),
        ("I((age - 40)^2)", (REAL.age - 40) ** 2),
        ("{-age^0.5}", -(REAL.age**0.5)),
        ("I(sales**2)", REAL.sales**2),
        ("np.square(sales)", REAL.sales**2),
        ("I(sales * sales * age)", REAL.sales**2 * REAL.age),
        ("I(sales + 0):I(sales - 1)", REAL.sales * (REAL.sales - 1)),
        ("I(age - sales)", REAL.age - REAL.sales),
        ("I(30 < age <= 50)", REAL.age.between(31, 50)),
    ],
)
def test_arithmetic_is_real(term, expected, storage):
    stored = FRAME.astype({"age": storage, "sales": storage})
    np.testing.assert_allclose(column(term, stored), expected, rtol=1e-14)


def test_a_product_of_whole_columns_does_not_wrap_around():
    found = column("sales:assets", FRAME.assign(assets=FRAME.sales + 1))
    np.testing.assert_allclose(found, REAL.sales * (REAL.sales + 1), rtol=1e-14)


@pytest.mark.parametrize("storage", ["bool", "boolean", "int8", "float32"])
@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(a + b)", REAL.a + REAL.b),
        ("I(a - b)", REAL.a - REAL.b),
        ("I(-a)", -REAL.a),
        ("I(~a)", 1 - REAL.a),
        ("I(a & b)", REAL.a * REAL.b),
        ("I(a | (x > 0))", np.maximum(REAL.a, REAL.x > 0)),
        ("exp(a)", np.exp(REAL.a)),
        ("I((a == 1) ^ (b == 1))", REAL.a != REAL.b),
        ("I((x > 0) + (z > 0))", 1.0 * (REAL.x > 0) + (REAL.z > 0)),
    ],
)
def test_dummies_are_numbers_and_conditions(term, expected, storage):
    stored = FRAME.astype({"a": storage, "b": storage})
    np.testing.assert_allclose(column(term, stored), expected, rtol=1e-14)


def test_labels_keep_the_written_form_and_whole_levels():
    names = matrix("I(age^2) + I((age+1)^2) + C(age // 30)", panel_of(FRAME)).names
    assert names[:3] == ["I(age ^ 2)", "I((age + 1) ^ 2)", "C(age // 30)[0]"]


@pytest.mark.parametrize("relation", ["==", ">", "<="])
def test_single_precision_compares_as_it_was_typed(relation):
    term = f"I(dose {relation} 0.2)"
    np.testing.assert_array_equal(column(term, FRAME.astype({"dose": "float32"})), column(term))


@pytest.fixture(scope="module")
def labelled(tmp_path_factory):
    path = tmp_path_factory.mktemp("stata") / "survey.dta"
    labels = {"region": {1: "north", 2: "south", 5: "west"}, "y": {1: "no", 2: "yes"}}
    pyreadstat.write_dta(FRAME.assign(y=FRAME.y + 1), path, variable_value_labels=labels)
    return bp.read_panel(path, "id", "t")


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(region == 2)", FRAME.region == 2),
        ("I(region == 'south')", FRAME.region == 2),
        ("I(5 != region)", FRAME.region != 5),
        ("I(region > 3)", FRAME.region > 3),
        ("I(region >= 'south')", FRAME.region >= 2),
        ("I(region.isin([1, 'west']))", FRAME.region != 2),
        ("I(region**2)", FRAME.region**2),
    ],
)
def test_a_labelled_column_has_its_labels_and_its_codes(labelled, term, expected):
    np.testing.assert_array_equal(column(term, labelled), expected)
    np.testing.assert_array_equal(column(term, labelled.data.assign(new=1)), expected)


@pytest.mark.slow
def test_codes_serve_new_data_and_survive_saving(labelled, tmp_path):
    fit = bp.ThresholdModel("y ~ region + I((region == 2) * x)", labelled).fit_ml()
    fit.save(tmp_path / "fit.nc")
    found = bp.predict(bp.load(tmp_path / "fit.nc"), FRAME.assign(y=FRAME.y + 1))
    pd.testing.assert_frame_equal(found, bp.predict(fit))


@pytest.mark.parametrize(("levels", "event"), [((1, 2), "2"), (("no", "yes"), "'yes'")])
def test_a_lagged_outcome_is_compared_in_the_users_coding(levels, event):
    panel = panel_of(FRAME.assign(y=np.array(levels)[FRAME.y]))
    compared, plain = (
        bp.ThresholdModel(f"y ~ {term}", panel, errors="iid").fit_ml()
        for term in (f"I(lag(y) == {event})", "lag(y)")
    )
    np.testing.assert_allclose(compared.params, plain.params)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I((word == 'South') | (x > 1))", "word is never 'South'.*'north', 'south'"),
        ("I(word != 2)", "word is never 2"),
        ("I(word > 'north')", "no order"),
        ("I(word * 2)", "no numbers"),
        ("I((region == 'south') | (x > 1))", "region holds numbers"),
        ("I(age > 30 & a == 1)", "parentheses"),
        ("I(a & age > 30)", "parentheses"),
        ("offset(x):z", "a term of its own"),
        ("I(2 * offset(x))", "a term of its own"),
        ("C(class)", "in backquotes, as `class`"),
    ],
)
def test_what_can_mean_nothing_is_refused(term, message):
    frame = FRAME.assign(word=np.where(FRAME.a, "north", "south"), **{"class": FRAME.region})
    with pytest.raises(bp.BayespanelError, match=message):
        column(term, frame)


@pytest.mark.parametrize(
    "terms", ["x + x**2", "x + x^2", "x + x:x", "x*x", "x + np.exp(z)**2", "x - z", "`a b`^2"]
)
def test_an_operator_that_does_nothing_is_named_with_a_remedy_that_works(terms):
    panel = panel_of(FRAME.assign(**{"a b": FRAME.x}))
    with pytest.warns(bp.BayespanelWarning, match="Outside I") as seen:
        bp.ThresholdModel(f"y ~ {terms}", panel)
    remedy = re.search(r"[Ww]rite (I\(.*\))\.$", str(seen[0].message))[1]
    assert len(bp.ThresholdModel(f"y ~ x + {remedy}", panel).labels) == 4


@pytest.mark.parametrize("terms", ["(x + z)**2", "x*z - x", "x + z - 1", "x*z + x:a"])
def test_operators_that_do_their_work_pass(terms):
    assert len(bp.ThresholdModel(f"y ~ {terms}", panel_of(FRAME)).labels) > 2


def test_keywords_and_intercept_may_name_columns():
    names = {"region": "class", "x": "yield", "z": "Intercept", "y": "in"}
    plain = bp.ThresholdModel("y ~ C(region) + lag(x) + z", panel_of(FRAME)).fit_map()
    formula = "`in` ~ C(`class`) + lag(`yield`) + Intercept"
    found = bp.ThresholdModel(formula, panel_of(FRAME.rename(columns=names))).fit_map()
    np.testing.assert_allclose(found.params, plain.params)
    assert {"beta[Intercept]", "beta[`Intercept`]", "beta[lag(`yield`)]"} < set(found.params.index)


@pytest.mark.parametrize(
    ("fit", "outcome"),
    [
        (lambda y, panel: bp.ThresholdModel(f"{y} ~ x", panel).fit_ml(), "h > 0.5"),
        (lambda y, panel: bp.gee(f"{y} ~ x", panel), "h > 0.5"),
        (lambda y, panel: bp.LinearModel(f"{y} ~ x", panel).fit_re(), "h - z"),
        (lambda y, panel: bp.SystemModel([f"{y} ~ x"], panel).fit_ml(), "h / 100"),
        (
            lambda y, panel: bp.SelectionModel(
                f"{y} ~ x", "a ~ b", panel, errors="iid", rho_shocks=0
            ).fit_ml(),
            "h^2",
        ),
    ],
)
@pytest.mark.slow
def test_the_left_hand_side_is_arithmetic(fit, outcome):
    frame = FRAME.eval("h = y + z + b * a + dose")
    panel = panel_of(frame.assign(made=frame.eval(outcome.replace("^", "**"))))
    np.testing.assert_allclose(fit(outcome, panel).params, fit("made", panel).params, rtol=1e-6)


@pytest.mark.parametrize(
    "levels",
    [["low", "mid", "high"], ["-2", "-1", "0"], ["2", "9", "10"], [*"abcdefghijklmn"][::-1]],
)
def test_the_hint_for_an_order_keeps_it_when_pasted(levels):
    codes = np.arange(len(FRAME)) % len(levels)
    df = FRAME.assign(y=pd.Categorical.from_codes(codes, levels))
    with pytest.raises(bp.BayespanelError) as error:
        bp.ThresholdModel("y ~ x", panel_of(df), "ordered_probit")
    exec(str(error.value).split("last): ")[1], {"df": df, "pd": pd})
    assert df.y.cat.ordered
    np.testing.assert_array_equal(df.y.cat.codes, codes)


def test_no_order_is_offered_where_the_alphabet_is_all_there_is():
    words = FRAME.assign(y=np.array(["low", "mid", "high"])[FRAME.index % 3])
    with pytest.raises(bp.BayespanelError, match=r"categories=\[\.\.\.\]"):
        bp.ThresholdModel("y ~ x", panel_of(words), "ordered_probit")


def slips_panel():
    frame = simulate(40).assign(g=lambda own: own.id % 3 + 1, b=lambda own: own.t % 2, np=1.0)
    return panel_of(frame.assign(day=pd.to_datetime(frame.id, unit="D")))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("I(g == 1 | 2)", r"g\.isin"),
        ("C(g, levels=[1, 2])", "does not list 3"),
        ("day", "holds dates"),
    ],
)
def test_slips_are_refused(terms, message):
    with pytest.raises(bp.BayespanelError, match=message):
        bp.ThresholdModel(f"y ~ {terms}", slips_panel())


@pytest.mark.parametrize(
    ("terms", "message"),
    [("2:x", "scales the column"), ("-x", r"Write I\(-x\)"), ("I(x.fillna(0))", "never sees")],
)
def test_or_warned_of(terms, message):
    with pytest.warns(bp.BayespanelWarning, match=message):
        bp.ThresholdModel(f"y ~ {terms}", slips_panel())


@pytest.mark.parametrize(("terms", "same"), [("I(b & g)", "b"), ("np.log(g)", "log(g)")])
def test_a_number_is_true_unless_zero_and_np_is_numpy(terms, same):
    one, other = (bp.ThresholdModel(f"y ~ {own}", slips_panel()) for own in (terms, same))
    values = [0.1, 0.5, 1.0]
    assert one.loglik(dict(zip(one.labels, values, strict=True))) == other.loglik(
        dict(zip(other.labels, values, strict=True))
    )

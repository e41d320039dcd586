import numpy as np
import pandas as pd
import pytest

import bayespanel as bp
from tests.panels import panel_of, simulate

FRAME = simulate(80, missing=0.15).assign(g=lambda f: np.array(list("abc"))[f.id % 3])


def fit(formula, frame=FRAME, family="probit"):
    return bp.ThresholdModel(formula, panel_of(frame), family, errors="iid").fit_ml()


def test_terms_equal_columns_made_by_hand():
    earlier = FRAME.assign(t=FRAME.t + 1)[["id", "t", "x", "y"]]
    merged = FRAME.merge(earlier, on=["id", "t"], suffixes=("", "_1"))
    by_hand = merged.assign(
        a=np.exp(merged.x_1),
        b=merged.x**2,
        c=merged.y_1 * merged.z,
        d=merged.g == "b",
        e=merged.g == "c",
    )
    direct = fit("y ~ lag(np.exp(x)) + I(x**2) + g + lag(y):z")
    assert direct.params.index[1:].tolist() == [
        f"beta[{name}]" for name in ("lag(np.exp(x))", "I(x ** 2)", "g[T.b]", "g[T.c]", "lag(y):z")
    ]
    assert direct.params.values == pytest.approx(
        fit("y ~ a + b + d + e + c", by_hand).params.values
    )


def test_awkward_column_names_work_in_backquotes():
    renamed = FRAME.rename(columns={"x": "hours worked", "y": "in union?"})
    found = fit("`in union?` ~ `hours worked` + lag(`in union?`)", renamed)
    assert found.loglik == pytest.approx(fit("y ~ x + lag(y)").loglik)


def test_small_integers_do_not_overflow():
    ages = FRAME.assign(age=(40 + 10 * FRAME.x).astype("int8"))
    wide = ages.assign(age=ages.age.astype(float))
    assert fit("y ~ I(age**2)", ages).loglik == pytest.approx(fit("y ~ I(age**2)", wide).loglik)


@pytest.mark.parametrize(
    ("levels", "event"), [((1, 2), "2"), (("no", "yes"), "'yes'"), ((False, True), "True")]
)
def test_any_coding_of_a_binary_outcome_gives_one_fit_and_names_the_event(levels, event):
    found = fit("y ~ x + lag(y)", FRAME.assign(y=np.array(levels)[FRAME.y]))
    assert found.params.values == pytest.approx(fit("y ~ x + lag(y)").params.values)
    assert f"the event is {event}" in found.summary()


def test_ordered_text_needs_a_declared_order():
    frame, words = simulate(80, cuts=(-0.5, 0.8)), ["low", "medium", "high"]
    text = frame.assign(y=np.array(words)[frame.y])
    with pytest.raises(bp.BayespanelError, match=r"pd\.Categorical\(df\['y'\].*ordered=True"):
        fit("y ~ x", text, "ordered_logit")
    declared = text.assign(y=pd.Categorical(text.y, words, ordered=True))
    found, coded = (fit("y ~ x + lag(y)", f, "ordered_logit") for f in (declared, frame))
    assert found.params.values == pytest.approx(coded.params.values)
    assert found.params.index[1:3].tolist() == ["beta[lag(y)[T.medium]]", "beta[lag(y)[T.high]]"]


def test_an_ordered_model_is_the_same_with_or_without_an_intercept():
    frame = simulate(80, cuts=(-0.5, 0.8)).assign(g=lambda f: f.id % 3)
    one, other = (fit(f"y ~ {terms}", frame, "ordered_probit") for terms in ("C(g)", "0 + C(g)"))
    pd.testing.assert_series_equal(one.params, other.params)


@pytest.mark.parametrize(("extra", "reason"), [("I(2 * x + 1)", "collinear"), ("one", "constant")])
def test_a_redundant_column_is_dropped_by_name(extra, reason):
    with pytest.warns(bp.BayespanelWarning, match=f"is {reason}"):
        found = fit(f"y ~ x + {extra}", FRAME.assign(one=1))
    pd.testing.assert_series_equal(found.params, fit("y ~ x").params)
    assert f"Dropped: beta[{extra}] ({reason}" in found.summary()


@pytest.mark.parametrize(
    ("formula", "frame", "message"),
    [
        ("y ~ marred", FRAME.assign(married=1), "Unknown column 'marred'. Did you mean 'married'"),
        ("y ~ lag(xx)", FRAME, "Unknown column 'xx'"),
        ("y ~ x", FRAME.assign(x=FRAME.x.mask(FRAME.index == 3, np.inf)), "'x' holds inf.*NaN"),
        ("y ~ np.log(x)", FRAME, r"np.log\(x\) is inf or NaN"),
        ("y ~ x", FRAME.assign(y=1), "'y' is always 1"),
        ("y ~ lag(x)", FRAME.assign(y=FRAME.t == 1), "always False in the rows"),
        ("g ~ x", FRAME, "text whose order is unknown"),
        ("t ~ x", FRAME, "ordered_probit"),
        ("y ~ y", FRAME, r"write lag\(y\)"),
        ("y ~ lag(x, 9)", FRAME, "No row is left"),
        ("y ~ x + (1 | id", FRAME, "formula"),
        ("y + x", FRAME, "A formula looks like"),
        ("y ~ 0", FRAME, "no parameters"),
    ],
)
def test_bad_input_is_refused_when_the_model_is_made(formula, frame, message):
    with pytest.raises(bp.BayespanelError, match=message):
        bp.ThresholdModel(formula, panel_of(frame), errors="iid")


@pytest.mark.parametrize(
    "term", ["I(x - x.mean())", "I(x / np.std(x))", "I(x.shift().fillna(0))", "I(x.rank())"]
)
def test_a_term_that_reads_other_rows_is_refused(term):
    with pytest.raises(bp.BayespanelError, match=r"other rows than its own.*center\(x\)"):
        fit(f"y ~ z + {term}")


def test_a_method_that_reads_its_own_row_is_accepted():
    by_method, by_function = fit("y ~ g + center(x.clip(0))"), fit("y ~ g + center(np.fmax(x, 0))")
    np.testing.assert_allclose(by_method.params, by_function.params)

"""Which fits `lr_test` takes for nested, with which degrees of freedom and boundaries."""

from functools import cache

import numpy as np
import pytest

import bayespanel as bp
from tests.panels import panel_of, selection_model, simulate, simulate_selection

pytestmark = pytest.mark.filterwarnings("ignore:.* is at the boundary")
RNG = np.random.default_rng(4)
FRAME = simulate(150, 4).assign(k=RNG.integers(0, 3, 600), w=RNG.standard_normal(600))
FRAME["v"] = FRAME.x + np.repeat(RNG.standard_normal(150), 4) + RNG.standard_normal(600)
FRAME["o"] = np.digitize(FRAME.v, [-0.7, 0.7])
PANEL = panel_of(FRAME)


@cache
def fit(formula, errors="re", family=None, **options):
    family = family or {"v": "gaussian", "y": "probit", "o": "ordered_probit"}[formula[0]]
    return bp.ThresholdModel(formula, PANEL, family, errors, **options).fit_ml()


def distribution(df, mixed):
    return f"a 50:50 mixture of chi2({df - 1}) and chi2({df})" if mixed else f"chi2({df})"


@pytest.mark.parametrize(
    ("larger", "smaller", "df", "mixed"),
    [
        (("y ~ x + C(k)",), ("y ~ center(x) + k",), 1, False),
        (("y ~ x + z",), ("y ~ I(x + z)",), 1, False),
        (("y ~ x + w",), ("y ~ x + offset(w)",), 1, False),
        (("y ~ x + z",), ("y ~ x", "iid"), 2, True),
        (("y ~ x + z", "re", "ordered_probit"), ("y ~ x",), 1, False),
        (("v ~ x", "factor(1)"), ("v ~ x",), 3, False),
        (("v ~ x + z", "state"), ("v ~ x",), 2, True),
        (("v ~ x", "state"), ("v ~ x", "ar1"), 1, True),
        (("v ~ x", "re+ar1"), ("v ~ x",), 1, False),
        (("v ~ x", "ar(2)"), ("v ~ x", "ar1"), 1, False),
        (("v ~ x", "unstructured"), ("v ~ x", "re+ar1"), 7, False),
        (("y ~ x", "unstructured"), ("y ~ x",), 5, False),
        (("y ~ x", "factor(1)", "logit"), ("y ~ x", "re", "logit"), 3, False),
    ],
)
def test_nested_fits(larger, smaller, df, mixed):
    test = fit(*larger).lr_test(fit(*smaller))
    assert (test.df, test.distribution, test.note) == (df, distribution(df, mixed), "")


@pytest.mark.parametrize(
    ("options", "smaller", "df"),
    [
        ({"varying": "x"}, "o ~ x", 3),
        ({"cuts_by_wave": True}, "o ~ x + C(t)", 3),
        ({"heteroskedastic": True}, "o ~ x", 3),
        ({"mundlak": "x"}, "o ~ x", 1),
    ],
)
def test_options_that_add_parameters_nest_the_model_without(options, smaller, df):
    assert fit("o ~ x", **options).lr_test(fit(smaller)).distribution == f"chi2({df})"


@pytest.mark.parametrize(
    ("larger", "smaller", "message"),
    [
        (("y ~ x + w",), ("y ~ z",), r"lacks beta\[z\]"),
        (("y ~ x + w",), ("y ~ x + offset(z)",), "another offset"),
        (("y ~ x + w",), ("y ~ 1", "re", "logit"), "family or link"),
        (("y ~ x + w",), ("y ~ 1", "iid", "gaussian"), "family or link"),
        (("v ~ x + w + z", "ar1"), ("v ~ 1",), "same covariance"),
        (("v ~ x + w + z",), ("v ~ 1", "ma1"), "same covariance"),
        (("v ~ x", "factor(1)"), ("v ~ 1", "ar1"), "same covariance"),
    ],
)
def test_fits_that_are_not_nested(larger, smaller, message):
    with pytest.raises(bp.BayespanelError, match=message):
        fit(*larger).lr_test(fit(*smaller))


def test_a_value_that_the_larger_fit_holds_must_hold_in_the_smaller():
    model = fit("y ~ x + z + w").model
    larger = model.fit_ml(fixed={"beta[x]": 0.7})
    assert larger.lr_test({"beta[z]": 0}).df == 1
    with pytest.raises(bp.BayespanelError, match="does not hold"):
        larger.lr_test(model.fit_ml(fixed={"beta[z]": 0, "beta[w]": 0}))
    with pytest.raises(bp.BayespanelError, match="fixed coefficients"):
        larger.lr_test(fit("y ~ 1"))


@pytest.mark.slow
def test_selection_models():
    frame = simulate_selection(150, 3)
    larger = selection_model(frame).fit_ml()
    for options, df in ({"rho_shocks": 0.2}, 1), ({"rho_shocks": 0, "rho_effects": 0}, 2):
        assert larger.lr_test(selection_model(frame, **options).fit_ml()).df == df
    with pytest.raises(bp.BayespanelError, match="lacks selection"):
        larger.lr_test(selection_model(frame, selection="s ~ I(z**2)").fit_ml())


def test_systems():
    def system(*equations, **options):
        return bp.SystemModel(equations, PANEL, errors="iid", **options).fit_ml()

    larger = system("v ~ x + z", "w ~ x")
    assert larger.lr_test(system("v ~ x", "w ~ x", correlated=False)).distribution == "chi2(2)"
    with pytest.raises(bp.BayespanelError, match=r"lacks beta\[w, z\]"):
        larger.lr_test(system("v ~ 1", "w ~ z"))


def test_autoregressions():
    def autoregression(**options):
        return bp.CensoredVAR("v", PANEL, **options).fit_ml()

    larger = autoregression(exogenous="x + k")
    assert larger.lr_test(autoregression(exogenous="x + k", time_effects=False)).df == 2
    with pytest.raises(bp.BayespanelError, match="lacks the exogenous regressor w"):
        larger.lr_test(autoregression(exogenous="w"))

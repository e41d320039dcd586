"""Agreement with lme4, ordinal, Stata and published tables."""

import pandas as pd
import pytest

import bayespanel as bp
from models.heiss2006.specification import hrs_models
from tests.checks import assert_within

STATIC = "union ~ married + educ + black + hisp"
UNION = "union ~ age + grade + not_smsa + south * year"


def assert_matches_r(fit, expected, rename=lambda name: name):
    def labelled(values):
        return {
            f"beta[{rename(n.replace('(Intercept)', 'Intercept'))}]": v for n, v in values.items()
        }

    estimates = labelled(expected["beta"]) | {"sigma_alpha": expected["sigma_alpha"]}
    estimates |= {f"cut[{k}]": cut for k, cut in enumerate(expected.get("cut", []), 1)}
    assert fit.converged
    assert set(estimates) == set(fit.params.index)
    assert fit.loglik == pytest.approx(expected["loglik"], abs=0.01)
    assert_within(fit.params, estimates, fit.std_errors, 0.02)
    errors = labelled(expected.get("se", {}))
    assert fit.std_errors[list(errors)].to_dict() == pytest.approx(errors, rel=0.002)


@pytest.mark.parametrize("link", ["probit", "logit"])
def test_wagepan_static(wagepan, r_results, link):
    fit = bp.ThresholdModel(STATIC, wagepan, link).fit_ml()
    assert_matches_r(fit, r_results[f"wagepan_re_{link}"])


def wooldridge(wagepan, **options):
    formula = "union ~ lag(union) + married + C(year)"
    return bp.ThresholdModel(formula, wagepan, initial=bp.Wooldridge(), **options)


def test_wagepan_wooldridge(wagepan, r_results):
    names = {"lag": "lag(union)", "u0": "initial(union)"}
    for year in range(1981, 1988):
        names |= {f"m{year}": f"married@{year}", f"factor(year){year}": f"C(year)[T.{year}]"}
    fit = wooldridge(wagepan).fit_ml()
    assert_matches_r(fit, r_results["wagepan_wooldridge"], lambda name: names.get(name, name))


def test_twelve_plain_nodes_reproduce_the_old_result_and_are_flagged(wagepan):
    with pytest.warns(bp.IntegrationWarning, match="Gauss-Hermite, 12 nodes"):
        fit = wooldridge(wagepan, integration=bp.GaussHermite(12)).fit_ml()
    assert fit.loglik == pytest.approx(-1287.4755, abs=1e-3)
    assert fit.params["beta[lag(union)]"] == pytest.approx(0.8747, abs=1e-4)
    assert "TOO COARSE" in fit.summary()


def test_union_pooled_and_random_effects(reference_data):
    panel = bp.Panel(reference_data("union.csv"), "idcode", "year")
    pooled = bp.ThresholdModel(UNION, panel, errors="iid")
    fit = pooled.fit_ml()
    assert fit.loglik == pytest.approx(-13544.385, abs=1e-3)
    assert fit.params["beta[grade]"] == pytest.approx(0.0267365, abs=1e-7)
    assert fit.std_errors["beta[grade]"] == pytest.approx(0.0036689, abs=1e-7)
    assert pooled.fit_ml(cov="robust").std_errors["beta[grade]"] == pytest.approx(
        0.0078124, abs=1e-7
    )

    fit = bp.ThresholdModel(UNION, panel).fit_ml()
    assert fit.loglik == pytest.approx(-10552.399, abs=0.01)
    assert_within(
        fit.params, {"beta[grade]": 0.048276, "sigma_alpha": 1.35666}, fit.std_errors, 0.02
    )


PLUM_LABELS = [
    *(f"beta[{name}]" for name in ("lag(union)", "age", "grade", "south", "Intercept")),
    *(f"initial[{name}]" for name in ("age", "grade", "south", "not_smsa", "Intercept")),
    *("sigma_alpha^2", "theta", "rho"),
]


def plum(reference_data, errors):
    panel = bp.Panel(reference_data("union_six_waves.csv"), "idcode", "wave")
    initial = bp.Heckman("age + grade + south + not_smsa")
    formula = "union ~ lag(union) + age + grade + south"
    fit = bp.ThresholdModel(formula, panel, "probit", errors, initial).fit_ml()
    return fit, pd.concat([fit.summary().table, fit.derived])


def by_label(text):
    return pd.Series(dict(zip(PLUM_LABELS, map(float, text.split()), strict=False)))


@pytest.mark.slow
def test_plums_table_3(reference_data):
    fit, table = plum(reference_data, "re+ar1")
    published = by_label("1.325 -.023 -.037 -.374 .076 .01 -.013 -.76 -.418 -.866 1.08 1.239 -.338")
    errors = by_label(".154 .008 .02 .099 .4 .024 .034 .168 .167 .853 .307 .216 .058")
    assert fit.converged
    assert fit.loglik == pytest.approx(-1854.67, abs=0.15)
    assert_within(table["estimate"], published, errors, 0.25)
    assert table["std_error"][PLUM_LABELS].values == pytest.approx(errors.values, rel=0.05)


def test_plums_model_without_serial_correlation(reference_data):
    fit, table = plum(reference_data, "re")
    expected = by_label(
        ".6335 -.02848 -.05383 -.4956 .5666 .00825 -.00634 -.7319 -.4152 -.9595 2.3346 .865"
    )
    assert fit.loglik == pytest.approx(-1860.193, abs=0.01)
    assert_within(table["estimate"], expected, table["std_error"], 0.02)


@pytest.mark.parametrize("family", ["ordered_probit", "ordered_logit"])
def test_koch(reference_data, r_results, family):
    panel = bp.Panel(reference_data("koch.csv"), "id", "day", spacing="waves")
    fit = bp.ThresholdModel("y ~ trt + day", panel, family).fit_ml()
    assert_matches_r(fit, r_results[f"koch_{family}"])


def test_schizophrenia(reference_data):
    panel = bp.Panel(reference_data("schizophrenia.csv"), "id", "Week")
    fit = bp.ThresholdModel(
        "imps79o ~ TxDrug + SqrtWeek + TxSWeek", panel, "ordered_logit"
    ).fit_ml()
    table = pd.concat([fit.summary().table, fit.derived])
    expected = {"beta[TxDrug]": -0.05843, "beta[SqrtWeek]": -0.76577, "beta[TxSWeek]": -1.20615}
    assert fit.loglik == pytest.approx(-1701.379, abs=0.01)
    assert_within(table["estimate"], expected | {"sigma_alpha^2": 3.7738}, table["std_error"], 0.05)


@pytest.mark.slow
def test_hrs_with_a_latent_state(reference_data):
    fit = hrs_models(reference_data("hrs_srhs.csv.gz"))["Latent state"].fit_ml()
    values = [0.155, 1.505, -1.340, -2.316, 1.087, -3.884, -0.457, 2.749, 5.897, 3.119, 0.9524]
    assert fit.converged
    assert fit.loglik == pytest.approx(-63589.247, abs=0.05)
    assert_within(
        fit.params, dict(zip(fit.params.index, values, strict=True)), fit.std_errors, 0.05
    )

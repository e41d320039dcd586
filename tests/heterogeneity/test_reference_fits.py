"""Fits to public data, against independent quadrature on fine grids."""

import pytest

import bayespanel as bp

pytestmark = pytest.mark.slow


def assert_matches(fit, loglik, label, estimate, std_error):
    assert fit.converged
    assert fit.loglik == pytest.approx(loglik, abs=0.01)
    assert fit.params[label] == pytest.approx(estimate, abs=0.02 * std_error)
    assert fit.std_errors[label] == pytest.approx(std_error, rel=0.02)


def test_the_schizophrenia_trial_has_a_random_slope(reference_data):
    panel = bp.Panel(reference_data("schizophrenia.csv"), "id", "Week")
    formula = "imps79o ~ TxDrug + SqrtWeek + TxSWeek + (1 + SqrtWeek | id)"
    fit = bp.Model(formula, panel, "ordered_logit").fit_ml()
    assert_matches(fit, -1662.7411, "beta[TxSWeek]", -1.69450, 0.25214)
    misses = fit.derived["estimate"] - [6.99954, 2.00961, -1.50945]
    assert (misses.abs() < 0.02 * fit.derived["std_error"]).all()


def test_the_smoking_trial_has_classes_in_schools(reference_data):
    panel = bp.Panel(reference_data("tvsfp.csv"), "class")
    formula = "thksord ~ thkspre + cc + tv + cctv + (1 | school) + (1 | class)"
    fit = bp.Model(formula, panel, "ordered_logit").fit_ml()
    assert_matches(fit, -2114.5881, "beta[cc]", 0.88444, 0.20991)
    scales = ["sigma_alpha", "sigma_by_school"]
    assert ((fit.params[scales] - [0.38499, 0.21183]).abs() < 0.02 * fit.std_errors[scales]).all()


def test_union_membership_has_two_mass_points(reference_data):
    panel = bp.Panel(reference_data("wagepan.csv"), "nr", "year")
    formula = "union ~ lag(union) + married + C(year)"
    fit = bp.Model(formula, panel, errors="mass(2)", initial=bp.Wooldridge()).fit_ml()
    assert_matches(fit, -1294.8724, "beta[lag(union)]", 1.01896, 0.08877)
    found = fit.derived.loc[["point[1]", "point[2]", "probability[1]"]]
    misses = found["estimate"] - [-2.04355, -0.40979, 0.73199]
    assert (misses.abs() < 0.02 * found["std_error"]).all()

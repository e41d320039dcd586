import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import bayespanel as bp
from models.arminger1992 import monte_carlo
from models.arminger1992.specification import mixed_system
from tests.checks import Z_LIMIT, assert_recovers, assert_within
from tests.panels import panel_of, simulate

TRUTH = {"beta[Intercept]": 0.3, "beta[x]": 0.7, "sigma_alpha": 1.0}
AS_LAVAAN = {"regressors": "all", "information": "opg"}


def lavaan(name, clip):
    wages = bp.examples.wagepan()
    model = mixed_system(wages.assign(lwage=wages.lwage.clip(*clip)))
    return model, json.loads((Path(__file__).parent / "lavaan" / f"{name}.json").read_text())


def test_the_unrestricted_stages_match_lavaan():
    model, expected = lavaan("wagepan_clipped", (0, 3.5))
    found, expected = model.reduced_form(**AS_LAVAAN), pd.DataFrame(expected["unrestricted"])
    assert set(found.params.index) == set(expected.index)
    assert_within(found.params, expected.estimates, expected.std_errors, 1e-3)
    np.testing.assert_allclose(found.std_errors[expected.index], expected.std_errors, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "clip", "within"),
    [("wagepan_clipped", (0, 3.5), 1e-3), ("wagepan", (None, None), 0.1)],
)
def test_a_restricted_fit_matches_lavaan(name, clip, within):
    """lavaan leaves rows with a tiny density, as raw wages have, out of its polyserials."""
    model, expected = lavaan(name, clip)
    with pytest.warns(bp.BayespanelWarning, match="Full weights"):
        fit = model.fit_three_stage(**AS_LAVAAN)
    found, expected, ratio = fit.params.to_dict(), expected["restricted"], 544 / 545
    for kind, scale, rho in (
        ("effect", "sigma_alpha", "rho_effects"),
        ("shock", "sigma_eps", "rho_shocks"),
    ):
        a, b, c = (
            found[f"{rho}[{pair}]"]
            for pair in ("lwage, union", "workload, union", "workload, lwage")
        )
        c = a * b + c * np.sqrt((1 - a * a) * (1 - b * b))
        correlations = np.array([[1, a, b], [a, 1, c], [b, c, 1]])
        sizes = [found.get(f"{scale}[{outcome}]", 1) for outcome in model.outcomes]
        for (one, other), value in np.ndenumerate(correlations * np.outer(sizes, sizes)):
            found[f"{kind}_covariance[{model.outcomes[one]}, {model.outcomes[other]}]"] = value
    errors = pd.Series(expected["std_errors"])
    assert_within(pd.Series(found), expected["estimates"], errors, within)
    shared = errors.index.intersection(fit.params.index)
    np.testing.assert_allclose(fit.std_errors[shared] / np.sqrt(ratio), errors[shared], rtol=within)
    assert fit.test.df == expected["df"]
    assert fit.test.statistic * ratio == pytest.approx(expected["chi_square"], abs=5 * within)


def test_a_pair_that_no_unit_has_is_missing_and_costs_a_degree_of_freedom():
    frame = simulate(2000, 3)
    halves = frame[frame.t != np.where(frame.id % 2, 1, 3)]
    whole, split = (bp.ThresholdModel("y ~ x", panel_of(rows)) for rows in (frame, halves))
    correlations = split.reduced_form().correlations
    assert correlations.isna().sum().sum() == 2
    assert np.isnan(correlations.loc["y@3", "y@1"])
    assert split.fit_three_stage().test.df == whole.fit_three_stage().test.df - 1
    assert_recovers(split.fit_three_stage(), TRUTH)
    assert (
        "correlation[3, 1]"
        not in bp.ThresholdModel("y ~ x", split.panel, errors="unstructured").labels
    )


@pytest.mark.parametrize("weights", ["full", "diagonal"])
def test_difference_tests_find_the_serial_correlation_and_nothing_else(weights):
    panel = panel_of(simulate(3000, rho=0.4))
    plain, serial, free = (
        bp.ThresholdModel("y ~ x", panel, errors=errors).fit_three_stage(weights=weights)
        for errors in ("re", "re+ar1", "unstructured")
    )
    assert_recovers(serial, TRUTH | {"rho": 0.4})
    assert plain.difference_test(serial).df == 1
    assert plain.difference_test(serial).pvalue < 1e-6 < serial.difference_test(free).pvalue
    with pytest.raises(bp.BayespanelError, match="same unrestricted"):
        bp.ThresholdModel("y ~ 1", panel).fit_three_stage().difference_test(serial)


def test_restrictions_that_the_user_writes_equal_the_models_own():
    model = bp.ThresholdModel("y ~ x", panel_of(simulate(1000, 3)))

    def restrictions(p):
        size, found = np.hypot(1, p["sigma"]), {}
        for t in 1, 2, 3:
            found |= {f"beta[y@{t}, Intercept]": p["a"] / size, f"beta[y@{t}, x]": p["b"] / size}
            found |= {f"covariance[y@{t}, y@{s}]": (p["sigma"] / size) ** 2 for s in range(1, t)}
        return found

    own, built_in = (
        model.reduced_form().fit(restrictions, {"a": 0, "b": 1, "sigma": 0.5}),
        model.fit_three_stage(),
    )
    np.testing.assert_allclose(own.params, built_in.params, atol=1e-4)
    np.testing.assert_allclose(own.std_errors, built_in.std_errors, rtol=1e-3)
    assert own.test.statistic == pytest.approx(built_in.test.statistic)
    with pytest.warns(bp.BayespanelWarning, match="a, b cannot be identified"):
        model.reduced_form().fit(lambda p: {"beta[y@1, x]": p["a"] * p["b"]}, {"a": 1, "b": 1})


def test_groups_share_what_is_not_freed():
    other = simulate(1500, 4, seed=2, sigma_alpha=2)
    frame = pd.concat([simulate(1500, 4).assign(g="a"), other.assign(g="b", id=other.id + 1500)])
    model = bp.ThresholdModel("y ~ x", panel_of(frame))
    common, freed = (
        model.fit_three_stage(groups="g", by_group=own) for own in ([], ["sigma_alpha"])
    )
    truth = {"beta[Intercept]": 0.3, "beta[x]": 0.7, "sigma_alpha | g=a": 1, "sigma_alpha | g=b": 2}
    assert_recovers(freed, truth)
    assert common.difference_test(freed).pvalue < 1e-6 < freed.test.pvalue


def test_r_squared_is_the_latent_variances_explained_share():
    model = bp.ThresholdModel("y ~ x", panel_of(simulate(5000, 3)))
    # Its slope in the standardised coefficient 0.5 is 0.64, whose standard error is 0.021.
    for result in model.reduced_form(), model.fit_three_stage():
        np.testing.assert_allclose(result.r_squared, 0.49 / 2.49, atol=Z_LIMIT * 0.64 * 0.021)


def test_a_boundary_and_a_fixed_value_have_no_standard_error(tmp_path):
    model = bp.ThresholdModel("y ~ x", panel_of(simulate(1500, 3, sigma_alpha=0, rho=-0.4)))
    with pytest.warns(bp.BayespanelWarning, match="sigma_alpha is at the boundary 0"):
        fit = model.fit_three_stage(fixed={"beta[x]": 0.7})
    assert fit.std_errors.isna().tolist() == [False, True, True]
    for result in fit, model.reduced_form():
        result.save(tmp_path / "fit.nc")
        assert bp.load(tmp_path / "fit.nc").summary() == result.summary()


def test_a_lagged_outcome_is_biased_and_warns():
    panel = panel_of(simulate(6000, lag=0.6))
    model = bp.ThresholdModel("y ~ lag(y) + x", panel, initial=bp.Heckman("x + z"))
    with pytest.warns(bp.BayespanelWarning, match="takes the lagged outcome as exogenous"):
        fit = model.fit_three_stage()
    assert fit.params["beta[lag(y)]"] - 0.6 > Z_LIMIT * fit.std_errors["beta[lag(y)]"]


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ({"family": "logit"}, {}, "normal errors"),
        ({}, {"regressors": "all"}, "every unit in every wave"),
        ({}, {"by_group": "beta"}, "needs groups="),
        ({}, {"groups": "id"}, "the limit is 50"),
        ({}, {"weights": "optimal"}, "Unknown weights"),
    ],
)
def test_bad_requests_are_refused(model, options, message):
    panel = panel_of(simulate(300, missing=0.1))
    with pytest.raises(bp.BayespanelError, match=message):
        bp.ThresholdModel("y ~ x", panel, **model).fit_three_stage(**options)


@pytest.mark.study
def test_the_polychoric_check_sees_a_correlation_that_fades():
    panel = panel_of(simulate(1200, 4, sigma_alpha=0, state=(2, 0.7)))
    fits = {
        errors: bp.ThresholdModel("y ~ x", panel, errors=errors).fit_ml()
        for errors in ("re", "state")
    }
    check = bp.ppc(fits, "polychoric", draws=40, random_seed=1)
    expected = fits["re"].model.reduced_form().correlations
    assert check.observed["4", "1"] == pytest.approx(expected.loc["y@4", "y@1"])
    gaps = {
        n: ((check.observed - d.mean()) / d.std()).abs().max() for n, d in check.replicated.items()
    }
    assert gaps["re"] > Z_LIMIT > gaps["state"]
    assert len(check.plot().axes) == 4


@pytest.mark.study
def test_the_chi_square_test_holds_its_size():
    shares = monte_carlo.sizes(1000)
    print(shares)
    assert (np.abs(shares - 0.05) < Z_LIMIT * np.sqrt(0.05 * 0.95 / 1000)).all(axis=None)


def test_gls_minimises_lisrels_function():
    frame, rng = simulate(400, 4), np.random.default_rng(1)
    frame["y"] = frame.z + rng.standard_normal(len(frame)) * (1 + frame.t / 10)
    model = bp.ThresholdModel("y ~ C(t)", panel_of(frame), "gaussian")
    inverse = np.linalg.inv(frame.pivot(index="id", columns="t", values="y").cov(ddof=0))

    def residuals(sigmas):
        root = np.linalg.cholesky(inverse)
        return (np.eye(4) - root.T @ (sigmas[0] ** 2 + sigmas[1] ** 2 * np.eye(4)) @ root).ravel()

    best = optimize.least_squares(residuals, [1, 1], xtol=1e-12, ftol=1e-12).x
    fit = model.fit_three_stage(weights="gls")
    assert_within(fit.params, {"sigma_alpha": best[0], "sigma_eps": best[1]}, fit.std_errors, 1e-3)


@pytest.mark.study
def test_gls_has_valid_errors_and_a_valid_test_for_ordered_outcomes_with_gaps():
    truth = pd.Series({"beta[x]": 0.7, "cut[1]": -0.5, "cut[2]": 0.8, "sigma_alpha": 1.0})
    scores, statistics = [], []
    for seed in range(count := 60):
        panel = panel_of(simulate(800, 3, cuts=(-0.5, 0.8), missing=0.15, seed=seed))
        fit = bp.ThresholdModel("y ~ x", panel, "ordered_probit").fit_three_stage(weights="gls")
        scores.append((fit.params - truth) / fit.std_errors)
        statistics.append(fit.test.statistic)
    assert (pd.DataFrame(scores).mean().abs() < Z_LIMIT / np.sqrt(count)).all()
    assert (np.log(pd.DataFrame(scores).std()).abs() < Z_LIMIT / np.sqrt(2 * count)).all()
    assert abs(np.mean(statistics) - fit.test.df) < Z_LIMIT * np.sqrt(2 * fit.test.df / count)


def test_own_restrictions_have_gls_and_r_squared_also_after_saving(tmp_path):
    frame = simulate(1200, 3).eval("g = id % 2")
    reduced = bp.ThresholdModel("y ~ x", panel_of(frame)).reduced_form(groups="g")
    reduced.save(tmp_path / "reduced.nc")
    slopes = [label for label in reduced.params.index if ", x]" in label]
    fits = [
        each.fit(lambda p: dict.fromkeys(slopes, p["x"]), {"x": 0.0}, weights="gls")
        for each in (reduced, bp.load(tmp_path / "reduced.nc"))
    ]
    pd.testing.assert_series_equal(*(fit.params for fit in fits))
    explained = fits[0].params["x"] ** 2 * frame.groupby(["g", "t"]).x.var(ddof=0)
    for fit in fits:
        np.testing.assert_allclose(fit.r_squared, explained / (1 + explained))
        assert fit.r_squared.index.equals(reduced.r_squared.index)

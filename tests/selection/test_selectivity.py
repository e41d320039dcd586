import itertools

import numpy as np
import pytest
from scipy import linalg

import bayespanel as bp
from bayespanel.classical.hausman import COMBINATIONS, CONTRASTS
from tests import oracles
from tests.panels import FAMILIES, panel_of, selection_model, simulate_selection

IGNORABLE = {"rho_effects": 0, "rho_shocks": 0}


def weights_on_outcomes(seen, columns, effect, shock):
    """The four estimators as matrices that multiply y, with dummies for FE, and y's covariance."""
    same = 1.0 * (seen.id.values[:, None] == seen.id.values)
    covariance, found = effect * same + shock * np.eye(len(seen)), {}
    for sample, rows in ("B", same.sum(axis=1) == seen.t.max()), ("U", same.any(axis=1)):
        x = seen[columns].values * rows[:, None]
        dummies = np.unique(same, axis=0).T * rows[:, None]
        found[f"FE({sample})"] = np.linalg.pinv(np.hstack([x, dummies]), 1e-10)[: len(columns)]
        x = np.column_stack([x, rows])
        weighted = np.linalg.solve(covariance, x).T
        found[f"RE({sample})"] = np.linalg.solve(weighted @ x, weighted)[:-1]
    return found, covariance


def test_every_classical_contrast_matches_the_estimators_written_as_matrices():
    frame = simulate_selection(120, 3)
    seen = frame[frame.s == 1]
    scales = bp.LinearModel("y ~ x + z", panel_of(seen)).fit_re().derived.estimate
    weights, covariance = weights_on_outcomes(
        seen, ["x", "z"], *scales[["sigma_alpha", "sigma_eps"]] ** 2
    )
    table = bp.selectivity_tests("y ~ x + z", panel_of(seen), cov="classical")
    for names in [*((name,) for name in CONTRASTS), *COMBINATIONS]:
        rows = np.vstack([weights[a] - weights[b] for a, b in map(CONTRASTS.get, names)])
        gaps = rows @ seen.y.values
        expected = gaps @ np.linalg.solve(rows @ covariance @ rows.T, gaps)
        assert table.loc[" & ".join(names)].tolist()[:2] == pytest.approx(
            [expected, 2 * len(names)]
        )


def test_the_combinations_are_all_the_distinct_hypotheses():
    def span(names):
        rows = [[(e == a) - (e == b) for e in estimators] for a, b in map(CONTRASTS.get, names)]
        basis = linalg.orth(np.transpose(rows))
        return tuple((basis @ basis.T).round(6).ravel() + 0.0)

    estimators = ["FE(B)", "FE(U)", "RE(B)", "RE(U)"]
    every = {span(names) for k in (2, 3) for names in itertools.combinations(CONTRASTS, k)}
    assert sorted(map(span, COMBINATIONS)) == sorted(every)


@pytest.mark.parametrize("cov", ["classical", "robust"])
def test_only_slopes_that_both_estimators_identify_are_contrasted(cov):
    frame = simulate_selection(300, 3).assign(born=lambda d: d.id % 7, age=lambda d: d.t - d.born)
    table = bp.selectivity_tests("y ~ x + age + C(t)", panel_of(frame), cov=cov)
    # Within units, age is a mix of the wave dummies. On complete units those dummies do not vary
    # between units, so there FE and RE differ only through x.
    assert table.df[["FE(B~U)", "RE(B~U)", "U(FE~RE)", "B(FE~RE)"]].tolist() == [3, 4, 3, 1]
    other = bp.selectivity_tests("y ~ I(1e6 * x) + C(t) + born", panel_of(frame), cov=cov)
    assert other.statistic.values == pytest.approx(table.statistic.values, rel=1e-5)


def test_a_variable_addition_test_is_the_wald_test_of_that_regressor():
    frame = simulate_selection(200, 4)
    frame["count"] = frame.groupby("id").s.transform("sum")
    frame["previous"] = frame.groupby("id").s.shift(fill_value=0)
    table = bp.selectivity_tests("y ~ x", panel_of(frame))
    for column, name in ("count", "add: responses"), ("previous", "add: previous response"):
        fit = bp.LinearModel(f"y ~ x + {column}", panel_of(frame)).fit_re(cov="robust")
        assert table.statistic[name] == pytest.approx(fit.wald_test(f"beta[{column}]").statistic)

    frame["y"] = (frame.y > 0).where(frame.s == 1)
    table = bp.selectivity_tests("y ~ x", panel_of(frame), family="probit")
    fit = bp.ThresholdModel("y ~ x + count", panel_of(frame)).fit_ml(cov="robust")
    expected = fit.wald_test("beta[count]").statistic
    assert table.statistic["add: responses"] == pytest.approx(expected, rel=1e-2)
    assert "gaussian" in table.not_made["FE(B~U)"]


@pytest.mark.parametrize("family", ["gaussian", "tobit", "ordered_probit"])
@pytest.mark.study
def test_the_classical_lm_test_is_equation_29_on_the_joint_likelihood(family):
    frame = simulate_selection(150, 4, family, rho_effects=0.2, rho_shocks=0.2)
    model = selection_model(frame, family)
    null = model.fit_ml(fixed=IGNORABLE).params.to_numpy()
    scores = oracles.central_differences(lambda v: model.likelihood(v, model.rule)[0], null, 1e-3)
    total = scores.sum(axis=1)
    table = bp.selectivity_tests(
        "y ~ x", model.panel, "s ~ x + z", family=FAMILIES[family], cov="classical"
    )
    assert table.statistic["LM"] == pytest.approx(
        total @ np.linalg.solve(scores @ scores.T, total), rel=2e-3
    )
    assert table.df["LM"] == 2


def test_duplicated_units_in_one_cluster_give_the_original_tests():
    frame = simulate_selection(400).assign(old=lambda d: d.id)
    twice = frame.loc[frame.index.repeat(2)].assign(id=lambda d: 2 * d.id + np.arange(len(d)) % 2)
    once = bp.selectivity_tests("y ~ x", panel_of(frame), "s ~ x + z")
    both = bp.selectivity_tests("y ~ x", panel_of(twice), "s ~ x + z", cluster="old")
    # The variance components differ a little, through their degrees of freedom.
    assert both.statistic.values == pytest.approx(once.statistic.values, rel=0.03, abs=0.01)


@pytest.mark.parametrize(
    ("design", "verdict", "words"),
    [
        (IGNORABLE, "no evidence", "No evidence"),
        ({"rho_effects": 0.9, "rho_shocks": 0}, "RE rejected", "fixed-effects estimate is not"),
        ({"rho_shocks": 0.95}, "RE and FE rejected", "So is the fixed-effects"),
    ],
)
def test_the_conclusion_follows_the_papers_sequence(design, verdict, words):
    table = bp.selectivity_tests("y ~ x", panel_of(simulate_selection(20_000, **design)))
    assert list(table.columns) == ["statistic", "df", "pvalue"]
    assert table.verdict == verdict
    assert words in table.conclusion
    assert table.conclusion.split()[-1] in repr(table)


def test_it_says_which_tests_cannot_be_made():
    frame = simulate_selection(200)
    none = bp.selectivity_tests("y ~ x", panel_of(frame[frame.t != frame.id % 4 + 1]))
    assert set(none.dropna().index) == {"U(FE~RE)", "add: responses", "add: previous response"}
    assert "Not made, as no unit is complete: FE(B~U)" in repr(none)

    whole = bp.selectivity_tests("whole ~ x", panel_of(frame), "seen ~ z")
    assert list(whole.dropna().index) == ["U(FE~RE)"]
    assert whole.not_made["LM"] == "no unit is incomplete"
    assert whole.verdict == "not testable"

    dropout = bp.selectivity_tests("y ~ x", panel_of(simulate_selection(absorbing=True)))
    assert dropout.not_made == {"add: previous response": "no unit returns after a missed wave"}


def test_users_text_stays_text_in_html():
    frame = simulate_selection(100).rename(columns={"x": "<b>"})
    assert "<b>" not in bp.selectivity_tests("y ~ `<b>`", panel_of(frame))._repr_html_()


def test_a_wave_that_only_supplies_a_lag_is_not_a_missed_one():
    frame = simulate_selection(200)
    table = bp.selectivity_tests("y ~ lag(x)", panel_of(frame))
    assert not table.not_made
    assert f"{frame.groupby('id').s.all().sum()} of " in repr(table)


@pytest.mark.parametrize(("correlated", "other"), [("effects", "shocks"), ("shocks", "effects")])
@pytest.mark.slow
def test_one_correlation_alone_is_tested_as_by_the_likelihood_ratio(correlated, other):
    frame = simulate_selection(400, **{f"rho_{correlated}": 0.25, f"rho_{other}": 0})
    tests = bp.selectivity_tests("y ~ x", panel_of(frame), "s ~ x + z", correlated=correlated)
    ratio = selection_model(frame, **{f"rho_{other}": 0}).fit_ml().lr_test()
    assert tests.df[["LM", "correction terms"]].tolist() == [1, 1]
    # Their roots have standard error 1, and differ by terms of order 1 / sqrt(units).
    assert np.sqrt(tests.statistic["LM"]) == pytest.approx(np.sqrt(ratio.statistic), abs=0.5)

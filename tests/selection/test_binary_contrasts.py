import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayespanel as bp
from bayespanel.classical.hausman import CONTRASTS
from bayespanel.data.rows import Rows
from bayespanel.families.registry import read_family
from bayespanel.formula.survey import Survey
from bayespanel.inference.weighting import read_weighting
from bayespanel.postfit.checks.simple_tests import SimpleTests
from bayespanel.presets.selection.outcome import SurveyOutcome
from tests.panels import panel_of

pytestmark = pytest.mark.filterwarnings("ignore:.* units drop out of the conditional logit")


def survey(rng, n_units=500, link="logit", *, endogenous=0.0, selective=0.0):
    """Four waves. Responses depend on x and persist, which is ignorable unless `selective`."""
    unit, wave = np.divmod(np.arange(4 * n_units), 4)
    level, z, effect, willing = rng.standard_normal((4, n_units))[:, unit]
    x = 0.7 * level + 0.7 * rng.standard_normal(unit.size)
    shock = rng.logistic(size=unit.size) if link == "logit" else rng.standard_normal(unit.size)
    y = 1.0 * (0.8 * x + 0.3 * z - 0.3 + 1.2 * effect + endogenous * level + shock > 0)
    urge = 1.2 + 0.4 * x + 0.6 * willing + selective * x * (2 * y - 1)
    responds = urge + rng.standard_normal(unit.size) > 0
    return pd.DataFrame({"id": unit, "t": wave, "x": x, "z": z, "y": y})[responds]


def estimate(frame, name):
    """The estimator itself, with each unit's influence on it, by differences of its log L."""
    if "B" in name:
        frame = frame[frame.groupby("id").t.transform("size") == 4]
    model = bp.Model("y ~ x", panel_of(frame), "logit", errors=name[:2].lower())
    fit = model.fit_ml()
    scores = {}
    for label in model.labels:
        step = 1e-4 * (fit.params.index == label)
        up, down = (model.loglik(fit.params + sign * step, by_unit=True) for sign in (1, -1))
        scores[label] = (up - down) / 2e-4
    return fit.params["beta[x]"], pd.DataFrame(scores) @ fit.cov["beta[x]"]


@pytest.mark.slow
def test_each_contrast_is_the_wald_test_of_the_two_estimates_in_a_large_panel():
    frame = survey(np.random.default_rng(1), 6000)
    fits = {name: estimate(frame, name) for name in ("FE(B)", "FE(U)", "RE(B)", "RE(U)")}
    for cov in "robust", "classical":
        table = bp.selectivity_tests("y ~ x", panel_of(frame), family="logit", cov=cov)
        for name, (one, other) in CONTRASTS.items():
            spread = np.linalg.norm(fits[one][1].sub(fits[other][1], fill_value=0))
            z = abs(fits[one][0] - fits[other][0]) / spread
            # One Newton step differs from the maximum by a few times 1 / sqrt(units).
            assert np.sqrt(table.statistic[name]) == pytest.approx(z, abs=5 / np.sqrt(6000))


def test_contrasts_cover_the_slopes_that_both_identify_however_they_are_coded():
    frame = survey(np.random.default_rng(2), 200).assign(age=lambda d: d.t + d.z)
    table = bp.selectivity_tests("y ~ x + z + C(t)", panel_of(frame), "s ~ z", family="logit")
    assert table.df[["FE(B~U)", "RE(B~U)", "U(FE~RE)"]].tolist() == [4, 5, 4]
    assert set(table.not_made) == {"LM", "correction terms"}
    other = bp.selectivity_tests("y ~ I(1e6 * x) + C(t) + age", panel_of(frame), family="logit")
    assert other.statistic.to_numpy() == pytest.approx(table.statistic[other.index], rel=1e-3)


def test_a_perfect_predictor_leaves_no_contrast():
    frame = survey(np.random.default_rng(3), 150)
    frame["sure"] = frame.y * (frame.id < 15)
    with pytest.warns(bp.BayespanelWarning, match="Perfect prediction"):
        table = bp.selectivity_tests("y ~ x + sure", panel_of(frame), family="logit")
    assert all("perfectly" in table.not_made[name] for name in CONTRASTS)


def test_a_family_without_a_shock_is_refused():
    with pytest.raises(bp.BayespanelError, match="logistic shock"):
        bp.selectivity_tests("y ~ x", panel_of(survey(np.random.default_rng(4))), family="cloglog")


def rejections(formula, replications, link="logit", **design):
    """The share of panels that reject at 5%, by contrast and covariance."""
    rng = np.random.default_rng(5)
    found = {"robust": [], "hessian": []}
    for _ in range(replications):
        panel = panel_of(survey(rng, link=link, **design))
        data = SurveyOutcome(Survey(formula, None, panel, "missed", None), read_family(link))
        rows = data.survey.completion.given_rows(Rows(data.survey.grid, data.usable))
        # Both covariances share one fit, and the added variables need none.
        tests = SimpleTests(data, True, None)
        for cov, own in found.items():
            tests.weighting = read_weighting(panel, rows, cov, None)
            made = {name: f for name, f in tests.hausman().items() if not isinstance(f, str)}
            own.append({name: stats.chi2.sf(*f) < 0.05 for name, f in made.items()})
    return pd.DataFrame({cov: pd.DataFrame(own).mean() for cov, own in found.items()})


def is_five_percent(shares, replications):
    return np.all(np.abs(shares - 0.05) < 3.5 * np.sqrt(0.05 * 0.95 / replications))


@pytest.mark.study
@pytest.mark.parametrize(
    ("formula", "link", "replications", "n_tests"),
    [("y ~ x + z + C(t)", "logit", 1000, 14), ("y ~ x + z", "probit", 400, 1)],
)
def test_the_contrasts_have_their_size(formula, link, replications, n_tests):
    shares = rejections(formula, replications, link)
    print(shares)
    assert len(shares) == n_tests
    assert is_five_percent(shares, replications)


@pytest.mark.study
def test_effects_that_correlate_with_x_reject_random_but_not_fixed_effects():
    shares = rejections("y ~ x + z", 200, endogenous=1.0)
    print(shares)
    assert is_five_percent(shares.loc["FE(B~U)"], 200)
    assert shares.loc["U(FE~RE)"].min() > 0.9


@pytest.mark.study
def test_selection_on_the_outcome_rejects_fixed_effects():
    shares = rejections("y ~ x + z", 10, n_units=4000, selective=1.0)
    print(shares)
    assert shares.loc["FE(B~U)"].min() > 0.5

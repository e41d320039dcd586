"""Unbalanced panels, odd scales, moves between groups, and comparisons that are none."""

import numpy as np
import pytest

import bayespanel as bp
from tests import posteriors
from tests.checks import Z_LIMIT
from tests.heterogeneity import cases
from tests.panels import panel_of


def data_of(family="probit"):
    return cases.with_outcome(cases.frame(48, 4), family, school=0.7)


@pytest.mark.parametrize("scale", [1e-4, 1.0, 1e3])
@pytest.mark.parametrize("rho", [None, 0.5])
def test_a_short_units_forecast_has_its_spread_on_any_scale(scale, rho):
    data = data_of("gaussian").query("id < 8 and t > id % 4").eval("y = y * @scale")
    model = bp.Model("y ~ 1", panel_of(data), "gaussian", "re+ar1" if rho else "re")
    params = {"beta[Intercept]": 0.0, "sigma_alpha": scale, "sigma_eps": 2 * scale}
    params |= {"rho": rho} if rho else {}
    draws = 1000
    later = data.query("t == 4").assign(t=5)
    found = bp.forecast(model, later, params=params, draws=draws, random_seed=1)

    waves = np.arange(5)
    covariance = scale**2 * (1 + 4 * (rho or 0.0) ** np.abs(waves[:, None] - waves))
    exact = [np.linalg.inv(covariance[unit % 4 :, unit % 4 :])[-1, -1] ** -0.5 for unit in range(8)]
    # The width of a 95% interval from n draws has the relative error 0.96 / sqrt(n).
    spreads = (found["upper"] - found["lower"]).to_numpy() / (2 * 1.96)
    assert spreads == pytest.approx(exact, rel=Z_LIMIT * 0.96 / np.sqrt(draws))


def test_a_forecast_refuses_a_move_to_another_group():
    data = data_of("gaussian")
    model = bp.Model("y ~ x + (1 | school)", panel_of(data), "gaussian")
    params = dict.fromkeys(model.labels, 0.5)
    later = data.query("t == 4 and id == 5").assign(t=5)
    for own in later, later.drop(columns="school"):
        assert len(bp.forecast(model, own, params=params, draws=5, random_seed=1)) == 1
    for school in 0, 999:
        with pytest.raises(bp.BayespanelError, match="units 5 have another 'school'"):
            bp.forecast(model, later.assign(school=school), params=params, draws=5)


@pytest.mark.filterwarnings("ignore:.*drop out of the conditional logit")
def test_fixed_effects_take_up_an_age_in_single_precision():
    data = (
        data_of("logit")
        .eval("age = 20.1 + 0.37 * id + t")
        .astype(dict.fromkeys(["age", "x"], "f4"))
    )
    with pytest.warns(bp.BayespanelWarning, match=r"C\(t\)\[T.4\] is collinear"):
        model = bp.Model("y ~ x + age + C(t)", panel_of(data), "logit", "fe")
    assert len(model.labels) == 4


def test_a_sandwich_from_few_clusters_is_warned_of():
    model = bp.Model("y ~ x", panel_of(data_of().eval("region = id % 3")))
    with pytest.warns(bp.BayespanelWarning, match="rest on 3 clusters"):
        assert "rest on 3 clusters" in str(model.fit_ml(cluster="region"))


@pytest.mark.slow
def test_groups_that_only_share_a_name_are_not_nested():
    data = data_of("gaussian")
    small = bp.Model("y ~ 1 + (1 | school)", panel_of(data), "gaussian").fit_ml()
    other = panel_of(data.eval("school = id // 3"))
    with pytest.raises(bp.BayespanelError, match="groups the units in another way"):
        bp.Model("y ~ x + (1 | school)", other, "gaussian").fit_ml().lr_test(small)
    with pytest.raises(bp.BayespanelError, match="Give lr_test a nested fit"):
        small.lr_test()


def test_a_crossed_posterior_is_exported_and_says_what_it_lacks():
    model = bp.Model(
        "y ~ x + (1 | id) + (1 | t)", panel_of(cases.with_outcome(cases.frame(6, 12), "probit"))
    )
    post = posteriors.around(model, dict.fromkeys(model.labels, 0.5), draws=10)
    groups = post.to_arviz(random_seed=1).children
    assert "posterior_predictive" in groups
    assert "log_likelihood" not in groups
    with pytest.raises(bp.BayespanelError, match=r"Compare models by bp.ppc"):
        post.loo()
    with pytest.raises(bp.BayespanelError, match=r"draws in idata.posterior"):
        bp.unit_effects(post)


def test_tables_name_the_base_category():
    panel = panel_of(data_of("ordered_probit"))
    first, last = (
        bp.Model("y ~ x", panel, bp.Multinomial(base), "iid").fit_ml() for base in (0, 2)
    )
    assert "The base category is 0." in bp.table(first).to_text()
    for shown in bp.table(a=first, b=last), bp.compare(a=first, b=last):
        assert "BASE CATEGORIES DIFFER (a: 0; b: 2)" in " ".join(str(shown).split())
    with pytest.raises(bp.BayespanelError, match=r"with the same bp.Multinomial"):
        first.lr_test(last)


def test_an_unused_category_is_to_be_removed():
    data = data_of("ordered_probit").astype({"y": "category"})
    data["y"] = data["y"].cat.add_categories(9)
    with pytest.raises(bp.BayespanelError, match=r"never 9.*remove_unused_categories"):
        bp.Model("y ~ x", panel_of(data), "multinomial_logit").fit_ml()

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import bayespanel as bp
from models.arellano_bover_labeaga1997 import monte_carlo, specification
from tests.checks import Z_LIMIT, assert_recovers, assert_within
from tests.panels import panel_of
from tests.panels import simulate as plain_panel

pytestmark = pytest.mark.filterwarnings("ignore:The smallest subsample")
TRUTH = {"ar1[y, y]": 0.5, "beta[y, w]": -0.4, "beta[y, z]": 0.6}


def simulated(n_units=300, n_waves=5, seed=1, error=0.0):
    """z is strictly exogenous, w responds to the last outcome, and both move with the effect."""
    rng = np.random.default_rng(seed)
    effect, y, waves = 0.5 * rng.standard_normal(n_units), np.zeros(n_units), []
    for wave in range(-5, n_waves):
        z, w, shock, noise = rng.standard_normal((4, n_units))
        z, w = z + effect, w + 0.3 * y + effect
        y = 0.7 + 0.2 * np.sin(wave) + 0.5 * y - 0.4 * w + 0.6 * z + effect + shock
        waves.append(
            pd.DataFrame({"id": range(n_units), "t": wave, "y": y + error * noise, "z": z, "w": w})
        )
    return pd.concat(waves[5:], ignore_index=True)


def with_regressors(frame, **options):
    return bp.CensoredVAR("y", panel_of(frame), exogenous="z", predetermined="w", **options)


@pytest.fixture(scope="module")
def paper():
    return specification.hours_and_wages(specification.simulated_data())


@pytest.mark.parametrize("transform", ["orthogonal", "differences"])
@pytest.mark.parametrize("weighting", ["optimal", "one_step"])
def test_with_three_uncensored_waves_it_is_anderson_hsiao(transform, weighting):
    frame = simulated(500, 3)
    y = frame.pivot(index="id", columns="t", values="y").to_numpy()
    y = y - y.mean(axis=0)
    slope = y[:, 0] @ (y[:, 2] - y[:, 1]) / (slopes := y[:, 0] @ (y[:, 1] - y[:, 0]))
    errors = y[:, 2] - y[:, 1] - slope * (y[:, 1] - y[:, 0])
    fit = bp.CensoredVAR(["y"], panel_of(frame)).fit_als(transform=transform, weighting=weighting)
    assert fit.params.item() == pytest.approx(slope, abs=1e-8)
    # Equal in the limit: the reduced forms' residuals stand in for the equation's.
    assert fit.std_errors.item() == pytest.approx(
        np.linalg.norm(y[:, 0] * errors / slopes), rel=0.02
    )


@pytest.mark.parametrize("backdate", [0, 1])
def test_without_censoring_the_one_step_estimate_is_arellano_and_bonds(backdate):
    frame = simulated()
    y, w, z = (
        frame.pivot(index="id", columns="t", values=c).pipe(lambda v: v - v.mean()).values
        for c in "ywz"
    )
    left, right, moments = [], [], []
    for wave in range(1 + backdate, 4):
        instruments = np.hstack([y[:, : wave - backdate], w[:, : wave + 1 - backdate], z])

        def forward(values, at=wave):
            return (values[:, 0] - values[:, 1:].mean(axis=1)) * np.sqrt((4 - at) / (5 - at))

        x = np.column_stack(
            [forward(y[:, wave - 1 : -1]), forward(w[:, wave:]), forward(z[:, wave:])]
        )
        left.append(instruments.T @ forward(y[:, wave:]))
        right.append(instruments.T @ x)
        moments.append(instruments.T @ instruments)
    weighted = np.linalg.solve(linalg.block_diag(*moments), np.vstack(right)).T
    expected = np.linalg.solve(weighted @ np.vstack(right), weighted @ np.concatenate(left))
    fit = with_regressors(frame).fit_als(weighting="one_step", backdate=backdate)
    assert fit.params.values == pytest.approx(expected, abs=1e-10)


def test_the_papers_design_has_58_and_42_restrictions(paper):
    full, backdated = paper.fit_als(), paper.fit_als(backdate=1)
    assert full.overidentification.df.tolist() == [58, 58]
    assert backdated.overidentification.df.tolist() == [42, 42]
    assert full.difference_test(backdated).df.tolist() == [16, 16]
    with pytest.raises(bp.BayespanelError, match="more restrictions"):
        backdated.difference_test(full)


@pytest.mark.parametrize(
    "options",
    [{}, {"first_stage": "scls"}, {"window": 4}, {"weighting": "one_step"}],
)
@pytest.mark.slow
def test_hours_in_thousands_and_hidden_wages_are_recovered(options):
    fit = specification.hours_and_wages(specification.simulated_data(20_000)).fit_als(**options)
    assert_recovers(fit, specification.TRUTH.to_dict())


def test_regressors_are_recovered_under_censoring_and_least_squares_is_not():
    frame = simulated(30_000)
    model = with_regressors(frame.assign(y=frame.y.clip(lower=0)), lower=0)
    assert_recovers(fit := model.fit_als(), TRUTH)
    assert fit.overidentification.pvalue.item() > 1e-3
    naive = model.fit_als("ols")
    assert abs(naive.params["beta[y, z]"] - 0.6) > 2 * Z_LIMIT * naive.std_errors["beta[y, z]"]


@pytest.mark.parametrize("stage", monte_carlo.STAGES)
def test_each_first_stage_recovers_the_slope_under_its_own_rule(stage):
    fit = monte_carlo.simulated_model(stage, 30_000, 1).fit_als(stage)
    assert_recovers(fit, {monte_carlo.LABEL: monte_carlo.SLOPE})


@pytest.mark.study
@pytest.mark.parametrize("stage", monte_carlo.STAGES)
def test_bias_coverage_and_size_over_500_panels(stage):
    found = monte_carlo.summary(monte_carlo.estimates(stage, monte_carlo.N_UNITS, range(500)))
    assert abs(found["bias"]) < 0.02
    assert 92 <= found["coverage %"] <= 98
    assert 2 <= found["rejections %"] <= 9


@pytest.mark.slow
def test_backdating_removes_the_bias_of_measurement_error_and_the_difference_test_sees_it():
    model = with_regressors(simulated(60_000, 6, error=0.8))
    plain, backdated = model.fit_als(), model.fit_als(backdate=1)
    assert_recovers(backdated, TRUTH)
    assert plain.params["ar1[y, y]"] < 0.5 - 2 * Z_LIMIT * plain.std_errors["ar1[y, y]"]
    assert plain.difference_test(backdated).pvalue.item() < 1e-4


def test_order_scale_and_the_limits_place_change_nothing():
    frame = simulated(1000).assign(y=lambda d: d.y.clip(lower=0))
    moved = frame.assign(y=1e4 * frame.y + 5e4, z=1e-3 * frame.z + 2000).sample(
        frac=1, random_state=1
    )
    one, other = (
        with_regressors(frame, lower=0).fit_als(),
        with_regressors(moved, lower=5e4).fit_als(),
    )
    assert (other.params / [1, 1e4, 1e7]).values == pytest.approx(one.params.values, rel=1e-5)
    assert other.overidentification.values == pytest.approx(one.overidentification.values, rel=1e-5)


def test_a_placeholder_for_a_hidden_wage_equals_a_missing_one(paper):
    data = paper.panel.data
    filled = specification.hours_and_wages(data.fillna({"lwage": 0}))
    shared = bp.CensoredVAR(paper.outcomes, paper.panel, 2, 0, predetermined=specification.CHILDREN)
    for model in filled, shared:
        assert "lwage (seen where hours is not censored)" in repr(model)
        assert model.fit_als().params.equals(paper.fit_als().params)


def test_the_subsamples_are_those_of_table_1(paper):
    works = paper.panel.data.pivot(index="id", columns="year", values="hours") > 0
    table = paper.subsamples()
    assert table.units.tolist() == works.cumprod(axis=1).sum().tolist()[:-1]
    assert (table.units - table.unseen).tolist() == works.cumprod(axis=1).sum().tolist()[1:]
    assert paper.subsamples(3).units[1984] == works[[1981, 1982, 1983]].all(axis=1).sum()


def test_the_levels_equations_are_pooled_least_squares_on_a_seen_past(paper):
    panel = paper.panel
    data = panel.data.assign(**{f"{n}{k}": panel.lag(n, k) for k in (1, 2) for n in paper.outcomes})
    data = data[(data.hours > 0).groupby(data.id).cumprod().groupby(data.id).shift() == 1]
    data = data[data.year >= 1980]
    columns = ["hours1", "lwage1", "hours2", "lwage2", *specification.CHILDREN, "education"]
    x = np.hstack([data[columns], pd.get_dummies(data.year)]).astype(float)
    fit = paper.fit_levels("ols", covariates="education")
    assert fit.n_obs == len(data)
    assert fit.params.values[:7] == pytest.approx(np.linalg.lstsq(x, data.hours)[0][:7])


def test_psid_runs_under_selection(reference_data):
    panel = bp.Panel(reference_data("psid_sw2013.csv"), "id", "year")
    fit = bp.CensoredVAR("lnw", panel, selection="s ~ children").fit_als(window=4)
    # Arellano and Bond's estimator gives 0.103 (0.038) on these data, and system GMM 0.180 (0.043).
    assert_within(fit.params, {"ar1[lnw, lnw]": 0.14}, np.hypot(fit.std_errors, 0.04), Z_LIMIT)


def test_roots_and_impulse_responses(paper):
    fit = paper.fit_als()
    first, second = (fit.params.filter(like=f"ar{k}").to_numpy().reshape(2, 2) for k in (1, 2))
    found = bp.dynamics(fit, random_seed=1)
    for root in found.roots.real + 1j * found.roots.imaginary:
        assert abs(np.linalg.det(root**2 * np.eye(2) - root * first - second)) < 1e-10
    assert found.responses.estimate["lwage", "hours", 2] == pytest.approx(
        (first @ first + second)[0, 1]
    )
    band, label = found.responses.loc["lwage", "hours", 1], "ar1[hours, lwage]"
    # A 2.5% quantile of 4,000 normal draws has a standard error of 0.043.
    slack = Z_LIMIT * 0.043 * fit.std_errors[label]
    assert band[["lower", "upper"]].values == pytest.approx(
        fit.conf_int().loc[label].values, abs=slack
    )
    assert found.plot().axes[1].get_title() == "hours after one unit of lwage"


def test_a_saved_fit_keeps_its_tests(paper, tmp_path):
    fit = paper.fit_als(backdate=1)
    fit.save(tmp_path / "fit.nc")
    loaded = bp.load(tmp_path / "fit.nc")
    assert str(loaded.summary()) == str(fit.summary())
    assert paper.fit_als().difference_test(loaded).equals(paper.fit_als().difference_test(fit))
    bp.CensoredVAR("y", panel_of(simulated()), exogenous="I(z.round(1))").fit_als().save(
        tmp_path / "code.nc"
    )
    with pytest.raises(bp.BayespanelError, match="trusted=True"):
        bp.load(tmp_path / "code.nc")


@pytest.mark.filterwarnings("default:The smallest subsample")
def test_many_restrictions_for_the_subsample_warn(paper):
    with pytest.warns(bp.BayespanelWarning, match="units for 64 restrictions"):
        paper.fit_als()


@pytest.mark.parametrize(
    ("model", "fit", "message"),
    [
        ({"lower": 2.0}, {}, r"subsample for \d is too thin.*window="),
        ({"lags": 4}, {}, "it takes 6"),
        ({"lower": 0}, {"first_stage": "truncated"}, "does not suit"),
        ({}, {"first_stage": "probit"}, "Unknown first_stage"),
        ({}, {"backdate": 3}, "too few for 1 coefficients"),
        ({}, {"window": 3, "transform": "orthogonal"}, 'needs "differences"'),
        ({"exogenous": "z + t"}, {}, "coefficient of t is not identified"),
        ({"exogenous": "I(id % 2)"}, {}, "is not identified"),
        ({"exogenous": "lag(y)"}, {}, "set by lags="),
        ({"lower": {"q": 0}}, {}, "Unknown outcome in lower="),
        ({"lower": 0, "truncated": True}, {}, "not truncated there"),
        ({"lower": 0, "selection": "s ~ z"}, {}, "not both"),
        ({"selection": "s ~ z"}, {}, "hides nothing"),
    ],
)
def test_what_cannot_be_done_is_refused_with_its_cause(model, fit, message):
    frame = simulated().assign(s=lambda d: 1 * (d.z > 0))
    if isinstance(model.get("lower"), int | float):
        frame["y"] = frame.y.clip(lower=model["lower"])
    with pytest.raises(bp.BayespanelError, match=message):
        bp.CensoredVAR("y", panel_of(frame), **model).fit_als(**fit)


def test_an_outcome_that_the_rule_hides_in_most_rows_only_is_reported(paper):
    data = paper.panel.data.copy()
    data.loc[data.index[data.hours == 0][:3], "lwage"] = 1.0, 1.5, 2.0
    with pytest.warns(bp.BayespanelWarning, match="lwage is missing in most rows"):
        specification.hours_and_wages(data)
    with pytest.raises(bp.BayespanelError, match="Only one outcome can truncate"):
        bp.CensoredVAR(paper.outcomes, paper.panel, lower=0, truncated=True)


def test_units_without_every_exogenous_value_are_counted():
    assert "2 units left out" in with_regressors(simulated().drop([0, 700])).fit_als().summary()


def test_a_second_outcome_is_recovered_from_rows_truncated_by_the_first():
    data = specification.simulated_data(20_000)

    def truncated(rows):
        settings = {"truncated": True, "predetermined": specification.CHILDREN}
        panel = bp.Panel(rows, "id", "year")
        return bp.CensoredVAR(specification.OUTCOMES, panel, 2, {"hours": 0}, **settings)

    fit = truncated(data.assign(hours=data.hours.where(data.hours > 0))).fit_als()
    assert_recovers(fit, specification.TRUTH.to_dict())
    with pytest.raises(bp.BayespanelError, match="Add the absent rows"):
        truncated(data[data.hours > 0])


def test_unrelated_fits_have_no_difference_test_and_a_lagged_regressor_is_refused():
    panel = panel_of(plain_panel(400).eval("h = y + x").assign(w=lambda rows: rows.x**2))
    one, other = (
        bp.CensoredVAR("h", panel, **regressors).fit_als(weighting="optimal")
        for regressors in ({"exogenous": "x"}, {"predetermined": "w"})
    )
    with pytest.raises(bp.BayespanelError, match="must share"):
        one.difference_test(other)
    with pytest.raises(bp.BayespanelError, match=r"lag\(x\) is unknown in the first wave"):
        bp.CensoredVAR("h", panel, predetermined="lag(x)")

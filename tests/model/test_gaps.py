"""gaps="integrate": an unseen lagged outcome is summed or integrated out."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayespanel as bp
from tests import oracles
from tests.checks import Z_LIMIT, assert_recovers
from tests.latent_integral import assert_agrees
from tests.panels import panel_of
from tests.released.models import parameters

TRUTH = {"beta[Intercept]": -0.4, "beta[lag(y)]": 0.9, "beta[x]": 0.7}
TRUTH |= {"initial[Intercept]": 0.1, "sigma_alpha": 0.8, "theta": 1.2}
START = bp.Heckman("1")
NODES, WEIGHTS = special.roots_hermitenorm(60)


def drawn(n_units, n_waves, missed=0.25, seed=1):
    """`y` is binary, `o` has three categories and `m` is gaussian; all miss the same waves."""
    rng = np.random.default_rng(seed)
    x, shock = rng.standard_normal((2, n_units, n_waves))
    alpha = 0.8 * rng.standard_normal(n_units)
    y, m = np.zeros((2, n_units, n_waves))
    m[:, 0] = 0.1 + 1.2 * alpha + shock[:, 0]
    y[:, 0] = m[:, 0] > 0
    for wave in range(1, n_waves):
        rest = -0.4 + 0.7 * x[:, wave] + alpha + shock[:, wave]
        y[:, wave] = 0.9 * y[:, wave - 1] + rest > 0
        m[:, wave] = 0.9 * m[:, wave - 1] + rest
    unit, wave = np.indices(x.shape)
    is_seen = (rng.random(x.shape) > missed) | (wave == 0)
    outcomes = {"y": y, "m": m, "o": np.digitize(m, [-0.8, 0.8])}
    columns = {name: np.where(is_seen, own, np.nan) for name, own in outcomes.items()}
    columns |= {"id": unit, "t": wave, "x": x, "group": unit % 2}
    return pd.DataFrame({name: own.ravel() for name, own in columns.items()})


def integrating(formula, frame, *arguments, initial=START, **options):
    return bp.Model(
        formula, panel_of(frame), *arguments, initial=initial, gaps="integrate", **options
    )


def histories(y, levels=(0, 1)):
    """Every way to fill in the unknown values."""
    unknown = np.flatnonzero(np.isnan(y))
    for values in itertools.product(levels, repeat=unknown.size):
        filled = np.array(y)
        filled[unknown] = values
        yield filled


def probability(y, x):
    """Of a whole binary history, at the truth."""
    index = np.append(0.1, -0.4 + 0.9 * y[:-1] + 0.7 * x[1:])
    loadings = np.append(1.2 * 0.8, np.full(y.size - 1, 0.8))
    given_effect = special.ndtr((2 * y - 1) * (index + np.outer(NODES, loadings))).prod(axis=1)
    return given_effect @ WEIGHTS / WEIGHTS.sum()


def total(y, x):
    return sum(probability(each, x) for each in histories(y))


def test_a_probit_sums_over_its_unseen_outcomes():
    frame = drawn(25, 6)
    model = integrating("y ~ lag(y) + x", frame, integration=bp.Quadrature(0.3))
    expected = [np.log(total(unit.y.values, unit.x.values)) for _, unit in frame.groupby("id")]
    np.testing.assert_allclose(model.loglik(TRUTH, by_unit=True), expected, atol=1e-7)
    assert model.n_obs == frame.y.count()
    assert "a sum over the unseen lags, and adaptive quadrature" in repr(model)


@pytest.mark.parametrize(
    ("formula", "family", "errors"),
    [
        ("o ~ lag(o) * x", "ordered_logit", "re"),
        ("y ~ lag(y) + lag(y, 2) + duration(y)", "cloglog", "re"),
        pytest.param("y ~ lag(y) + x", "logit", "state", marks=pytest.mark.slow),
        ("y ~ lag(y) + x", "probit", "re+ar1"),
    ],
)
def test_any_model_is_the_sum_of_its_complete_histories(formula, family, errors):
    name = formula[0]
    frame = drawn(30, 6, missed=0.0)
    frame.loc[[2, 3, 10], name] = np.nan
    rule = bp.GHK(4096) if "ar1" in errors else None
    model = integrating(formula, frame, family, errors, integration=rule)
    params = parameters(model.labels)

    copies = [
        unit.assign(**{name: history, "id": 100 * (1 + number) + label})
        for label, unit in frame[frame.id < 2].groupby("id")
        for number, history in enumerate(
            histories(unit[name].values, frame[name].dropna().unique())
        )
    ]
    complete = pd.concat([frame[frame.id >= 2], *copies])
    whole = bp.Model(formula, panel_of(complete), family, errors, START, integration=rule)
    each = whole.loglik(params, by_unit=True)
    expected = np.log(np.exp(each).groupby(each.index % 100).sum())
    # Both are within the rules' tolerance of 0.01 in total, which 30 units share.
    np.testing.assert_allclose(model.loglik(params, by_unit=True), expected, atol=2e-3)


def gaussian_moments(x, first=None):
    """Of a unit's outcomes at the truth; or of the later ones, given the first as exogenous."""
    size = x.size
    carry = np.linalg.inv(np.eye(size) - 0.9 * np.eye(size, k=-1))
    mean = np.append(0.1 if first is None else first, -0.4 + 0.7 * x[1:])
    is_random = np.append(first is None, np.ones(size - 1))
    loadings = 0.8 * np.append(1.2, np.ones(size - 1)) * is_random
    covariance = np.outer(loadings, loadings) + np.diag(is_random)
    return carry @ mean, carry @ covariance @ carry.T


GAUSSIAN = {label.replace("(y)", "(m)"): value for label, value in TRUTH.items()}
GAUSSIAN |= {"sigma_eps": 1.0, "sigma_initial": 1.0}


@pytest.mark.parametrize("initial", [START, "exogenous"])
def test_a_gaussian_lag_is_integrated_out(initial):
    frame = drawn(25, 6)
    model = integrating("m ~ lag(m) + x", frame, "gaussian", initial=initial)
    expected = {}
    for label, unit in frame.groupby("id"):
        m = unit.m.values
        mean, covariance = gaussian_moments(unit.x.values, None if initial is START else m[0])
        seen = ~np.isnan(m) & ((unit.t.values > 0) | (initial is START))
        normal = stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)])
        expected[label] = normal.logpdf(m[seen])
    found = model.loglik({label: GAUSSIAN[label] for label in model.labels}, by_unit=True)
    np.testing.assert_allclose(found, list(expected.values()), atol=1e-9)


CASES = {
    "probit": ("y ~ lag(y) + x", "probit", "re"),
    "ar1": ("y ~ lag(y) + x", "probit", "re+ar1"),
    "gaussian": ("m ~ lag(m) + x", "gaussian", "re"),
}


@pytest.mark.parametrize("case", CASES)
def test_the_gradient_is_that_of_differences(case):
    formula, *arguments = CASES[case]
    model = integrating(formula, drawn(20, 5), *arguments)
    point = model.space.vector(parameters(model.labels))
    rule = model.rule.ladder()[0]
    expected = oracles.central_differences(lambda at: model.likelihood(at, rule)[0].sum(), point)
    np.testing.assert_allclose(model.likelihood(point, rule)[1], expected, atol=2e-3)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_the_latent_graph_integrates_to_the_likelihood(case):
    formula, *arguments = CASES[case]
    model = integrating(formula, drawn(6, 5, missed=0.3, seed=3), *arguments)
    assert model.design.hidden_lags.n_needed > 2
    assert_agrees(model, parameters(model.labels))


def test_absent_rows_are_added_where_a_rule_gives_their_regressors():
    frame = drawn(40, 5)
    present = frame.dropna().sample(frac=1, random_state=1)
    formula = "y ~ lag(y) + group + t"
    with_rows, without = (integrating(formula, each) for each in (frame, present))
    params = parameters(without.labels)
    assert without.loglik(params) == pytest.approx(with_rows.loglik(params), abs=1e-9)
    assert "Filled in for missed waves: group (constant within units)" in repr(without)

    simulated = without.simulate(params, random_seed=1)
    pd.testing.assert_frame_equal(simulated.drop(columns="y"), present.drop(columns="y"))
    assert simulated.y.notna().all()
    # Expectations are given the lag, so a row after a gap has none.
    predicted = bp.predict(without, params=params).estimate
    has_lag = frame.y.shift().notna() | (frame.t == 0)
    assert predicted.notna().equals(has_lag[present.index])
    later = frame[(frame.t == 4) & frame.y.notna()].assign(t=5)
    forecasts = (
        bp.forecast(m, later, params=params, draws=5, random_seed=1) for m in (with_rows, without)
    )
    pd.testing.assert_frame_equal(*forecasts)


def test_transitions_average_over_the_rows_whose_lag_was_seen():
    panel = panel_of(drawn(40, 5))
    ours, dropping = (
        bp.transitions(bp.Model("y ~ lag(y) + x", panel, initial=START, gaps=gaps), params=TRUTH)
        for gaps in ("integrate", "drop")
    )
    pd.testing.assert_frame_equal(ours.table, dropping.table)


def test_a_simulation_draws_the_unseen_lags_and_keeps_them_unseen():
    frame = drawn(3000, 4, missed=0.4)
    simulated = integrating("y ~ lag(y) + x", frame).simulate(TRUTH, random_seed=1)
    assert simulated.y.isna().equals(frame.y.isna())
    after_gap = frame.y.notna() & frame.y.shift().isna() & (frame.t > 0)
    both = [own.y[after_gap] for own in (frame, simulated)]
    assert abs(both[0].mean() - both[1].mean()) < Z_LIMIT * np.hypot(*(own.sem() for own in both))


@pytest.mark.slow
def test_imputations_and_forecasts_are_given_all_that_was_seen():
    frame = drawn(12, 5, missed=0.35)
    frame.loc[frame.t == 4, "y"] = frame.y[frame.t == 4].fillna(1)
    model = integrating("y ~ lag(y) + x", frame)
    count = 600
    imputed = bp.unseen_outcomes(model, TRUTH, draws=count, random_seed=1).astype(float)
    later = frame[frame.t == 4].assign(t=5)
    forecast = bp.forecast(model, later, params=TRUTH, draws=count, random_seed=1).estimate

    def share(label, wave):
        unit = frame[frame.id == label]
        y = np.append(unit.y, np.nan)
        x = np.append(unit.x, unit.x.iloc[-1])
        return total(np.where(np.arange(6) == wave, 1.0, y), x) / total(y, x)

    expected = np.array(
        [share(*key) for key in [*imputed.index, *zip(later.id, later.t, strict=True)]]
    )
    found = np.append(imputed.mean(axis=1), forecast)
    assert len(imputed) == frame.y.isna().sum()
    assert np.all(np.abs(found - expected) < Z_LIMIT * np.sqrt(expected * (1 - expected) / count))


@pytest.mark.slow
def test_a_gaussian_imputation_and_forecast_are_the_conditional_normal():
    frame = drawn(8, 5, missed=0.35)
    frame.loc[frame.t == 4, "m"] = frame.m[frame.t == 4].fillna(0.5)
    model = integrating("m ~ lag(m) + x", frame, "gaussian")
    count = 300
    imputed = bp.unseen_outcomes(model, GAUSSIAN, draws=count, random_seed=1)
    later = frame[frame.t == 4].assign(t=5)
    forecast = bp.forecast(model, later, params=GAUSSIAN, draws=count, random_seed=1).estimate
    for (label, unit), last in zip(frame.groupby("id"), forecast, strict=True):
        mean, covariance = gaussian_moments(np.append(unit.x, unit.x.iloc[-1]))
        m = np.append(unit.m, np.nan)
        seen = ~np.isnan(m)
        gain = covariance[~seen][:, seen] @ np.linalg.inv(covariance[seen][:, seen])
        expected = mean[~seen] + gain @ (m - mean)[seen]
        variance = np.diag(covariance[~seen][:, ~seen] - gain @ covariance[seen][:, ~seen])
        found = np.append(imputed.mean(axis=1)[imputed.index.get_level_values(0) == label], last)
        assert np.all(np.abs(found - expected) < Z_LIMIT * np.sqrt(variance / count))


@pytest.mark.slow
def test_a_fit_recovers_the_truth_more_precisely_than_dropping_and_is_saved(tmp_path):
    frame = drawn(1500, 6, missed=0.3)
    fit = integrating("y ~ lag(y) + x", frame).fit_ml()
    assert_recovers(fit, TRUTH)
    dropping = bp.Model("y ~ lag(y) + x", panel_of(frame), initial=START).fit_ml()
    assert fit.std_errors["beta[x]"] < dropping.std_errors["beta[x]"]

    fit.save(tmp_path / "fit.nc")
    assert bp.load(tmp_path / "fit.nc").model.loglik(fit.params) == pytest.approx(
        fit.loglik, abs=0.01
    )
    assert bp.effects(fit).table.notna().all(axis=None)
    check = bp.ppc(fit, draws=50, random_seed=1)
    assert np.all(
        np.abs(check.observed - check.table["mean"]) < Z_LIMIT * check.replicated["ML"].std()
    )


@pytest.mark.parametrize(
    ("formula", "family", "options", "message"),
    [
        ("y ~ lag(y) + known", "probit", {}, r"lag\(y\) is not seen in .* those lack known"),
        ("y ~ x", "probit", {"initial": None}, "is for a formula with a lagged outcome"),
        ("o ~ lag(o)", "poisson", {}, 'Use errors="state"'),
        ("o ~ lag(o)", bp.Tobit(0), {}, r"Use lag\(latent\(o\)\)"),
        ("m ~ lag(m) * x", "gaussian", {}, r"only as a term of its own, and not in lag\(m\):x"),
        ("y ~ lag(y)", "probit", {"initial": bp.Heckman(gaps="restart")}, "not both"),
    ],
)
def test_what_cannot_be_integrated_is_refused(formula, family, options, message):
    frame = drawn(30, 5)
    frame["known"] = frame.x.where(frame.y.notna())
    with pytest.raises(bp.BayespanelError, match=message):
        integrating(formula, frame, family, **options)


def test_too_many_histories_are_refused_before_they_are_made():
    frame = drawn(20, 40, missed=0.7)
    with pytest.raises(bp.BayespanelError, match="each multiplies its work"):
        integrating("y ~ lag(y) + x", frame)

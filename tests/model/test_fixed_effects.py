import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import bayespanel as bp
from bayespanel.kernels.conditional import conditional_loglik, draw_given_counts
from tests.panels import panel_of

pytestmark = pytest.mark.filterwarnings("ignore:.* units drop out of the conditional logit")

TRUTH = {"beta[x]": 1.0, "beta[w]": -0.5}


def simulated(n_units=80, n_waves=5, seed=1):
    """Unbalanced, with skewed effects that follow x."""
    rng = np.random.default_rng(seed)
    unit, wave = np.divmod(np.arange(n_units * n_waves), n_waves)
    effect = (rng.exponential(1.5, n_units) - 1.5)[unit]
    x = 0.5 * effect + rng.standard_normal(unit.size)
    w = 1.0 * (rng.random(unit.size) < 0.4)
    y = 1 * (x - 0.5 * w + effect + rng.logistic(size=unit.size) > 0)
    frame = pd.DataFrame({"id": unit, "t": wave, "x": x, "w": w, "y": y, "born": unit % 7})
    return frame[rng.random(unit.size) < 0.85].reset_index(drop=True)


def conditional(formula, frame, family="logit", errors="fe", **options):
    return bp.Model(formula, panel_of(frame), family, errors, **options)


def enumerated(index, y):
    """log P(y | its sum), from every sequence with that sum."""
    sums = [index[list(own)].sum() for own in itertools.combinations(range(y.size), int(y.sum()))]
    return index @ y - special.logsumexp(sums)


def by_enumeration(frame, slopes):
    index = frame[["x", "w"]] @ slopes
    units = frame.groupby("id").y
    return pd.Series({unit: enumerated(index[y.index].values, y.values) for unit, y in units})


@pytest.fixture(scope="module")
def frame():
    return simulated()


@pytest.fixture(scope="module")
def fit(frame):
    return conditional("y ~ x + w", frame).fit_ml()


@pytest.mark.parametrize("scale", [0.0, 1.0, 30.0, 3000.0])
def test_the_kernel_matches_enumeration_and_differences(scale):
    rng = np.random.default_rng(1)
    for size, count in (1, 0), (2, 1), (3, 3), (7, 1), (8, 4), (9, 7):
        index = scale * rng.standard_normal(size) + 500
        y = rng.permutation(1.0 * (np.arange(size) < count))
        loglik, slope = conditional_loglik(index, y, np.array([0, size]))
        assert loglik[0] == pytest.approx(enumerated(index, y), rel=1e-11, abs=1e-10)
        steps = 1e-4 * np.eye(size)
        expected = [(enumerated(index + h, y) - enumerated(index - h, y)) / 2e-4 for h in steps]
        assert slope == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("size", "count"), [(150, 70), (3000, 4), (2000, 1500)])
@pytest.mark.parametrize("scale", [0.0, 2.0, 400.0])
def test_long_units_match_the_recursion_in_logarithms(size, count, scale):
    def in_logarithms(index):
        sums = np.append(0.0, np.full(count, -np.inf))
        for value in index:
            sums[1:] = np.logaddexp(sums[1:], sums[:-1] + value)
        return index @ y - sums[-1]

    rng = np.random.default_rng(2)
    index = scale * rng.standard_cauchy(size).clip(-20, 20)
    y = rng.permutation(1.0 * (np.arange(size) < count))
    loglik, slope = conditional_loglik(index, y, np.array([0, size]))
    assert loglik[0] == pytest.approx(in_logarithms(index), rel=1e-11)
    step = 1e-3 * rng.standard_normal(size)
    change = (in_logarithms(index + step) - in_logarithms(index - step)) / 2
    assert slope @ step == pytest.approx(change, abs=1e-6)


@pytest.mark.parametrize("count", [2, 3])
def test_draws_have_the_enumerated_distribution(count):
    rng = np.random.default_rng(3)
    index = np.array([100.0, 101.0, 99.5, 100.3, 98.9])
    n = 20_000
    y = 1.0 * (np.arange(5) < count)
    starts = 5 * np.arange(n + 1)
    drawn = draw_given_counts(np.tile(index, n), np.tile(y, n), starts, rng.random(5 * n))
    sequences, seen = np.unique(drawn.reshape(n, 5), axis=0, return_counts=True)
    assert np.all(sequences.sum(axis=1) == count)
    expected = [n * np.exp(enumerated(index, each)) for each in sequences]
    assert stats.chisquare(seen, expected).pvalue > 1e-3


def test_the_fit_and_its_sandwich_match_enumeration(frame, fit):
    slopes = fit.params.to_numpy()
    units = by_enumeration(frame, slopes)
    own = fit.model.loglik(fit.params, by_unit=True)
    assert own.reindex(units.index, fill_value=0).values == pytest.approx(units.values, abs=1e-10)
    steps = 1e-5 * np.eye(2)
    differences = [
        by_enumeration(frame, slopes + h) - by_enumeration(frame, slopes - h) for h in steps
    ]
    scores = np.column_stack(differences) / 2e-5 @ fit.cov.to_numpy()
    assert np.all(np.abs(scores.sum(axis=0)) < 1e-3 * fit.std_errors)
    expected = scores.T @ scores * fit.n_units / (fit.n_units - 1)
    assert fit.model.fit_ml(cov="robust").cov.to_numpy() == pytest.approx(expected, rel=1e-3)


def test_it_matches_clogit_on_wagepan(wagepan):
    fit = bp.Model("union ~ married + C(year)", wagepan, "logit", errors="fe").fit_ml()
    # R's survival::clogit, with the exact likelihood.
    assert fit.loglik == pytest.approx(-732.4449, abs=1e-4)
    assert fit.params["beta[married]"] == pytest.approx(0.29833, abs=1e-4)
    assert fit.std_errors["beta[married]"] == pytest.approx(0.17081, rel=1e-3)


def test_it_says_which_units_and_columns_drop_out(frame):
    changes = frame.groupby("id").y.transform("nunique") == 2
    # `idle` changes only in units whose outcome does not.
    data = frame.assign(age=frame.t + 30.1 - frame.born, idle=frame.x * ~changes)
    with pytest.warns(bp.BayespanelWarning) as caught:
        model = conditional("y ~ x + C(t) + age + born + idle", data)
    units, columns = (str(each.message) for each in caught)
    count = frame.id[~changes].nunique()
    assert units.startswith(f"{count} of {frame.id.nunique()} units")
    assert "age is collinear" in columns
    assert "born is constant within units; idle is constant within units" in columns
    assert model.left_out == {"the unit's outcome never changes": (~changes).sum()}
    assert model.labels == ["beta[x]", *(f"beta[C(t)[T.{t}]]" for t in range(1, 5))]
    summary = str(model.fit_ml().summary())
    assert f"{count} units whose outcome never changes" in summary
    assert "beta[born] (constant within units)" in summary


def test_a_unit_is_judged_on_the_rows_that_can_be_used(frame):
    data = frame.assign(x=frame.x.mask((frame.id < 20) & (frame.y == 1)))
    assert conditional("y ~ x", data).rows.units.min() >= 20


def test_levels_of_units_and_the_time_do_not_matter(frame, fit):
    moved = frame.assign(x=frame.x + 1e5 * frame.id).sample(frac=1, random_state=1)
    other = bp.Model("y ~ x + w", bp.Panel(moved, "id"), "logit", errors="fe")
    assert other.fit_ml().params.values == pytest.approx(fit.params.values, abs=1e-4)
    assert other.fit_map().params.values == pytest.approx(fit.model.fit_map().params, abs=1e-4)


def test_an_offset_is_a_fixed_slope_and_a_weight_is_copies(frame, fit):
    held = fit.model.fit_ml(fixed={"beta[w]": 3.0})
    assert conditional("y ~ x + offset(3 * w)", frame).fit_ml().loglik == pytest.approx(held.loglik)
    data = frame.assign(copies=1 + frame.id % 2)
    weighted = conditional("y ~ x + w", data).fit_ml(weights="copies", weight_type="frequency")
    twice = pd.concat([frame, frame[frame.id % 2 == 1].assign(id=lambda d: d.id + 1000)])
    expected = conditional("y ~ x + w", twice).fit_ml()
    assert weighted.loglik == pytest.approx(expected.loglik)
    assert weighted.std_errors.values == pytest.approx(expected.std_errors.values, rel=1e-3)


def test_a_predictor_that_is_perfect_only_within_units_is_found(frame):
    is_sure = (frame.id < 25) & (frame.t == 2) & (frame.y == 1)
    data = frame.assign(sure=is_sure + frame.born)
    with pytest.warns(bp.BayespanelWarning, match=r"Perfect prediction by beta\[sure\]"):
        found = conditional("y ~ x + w + sure", data).fit_ml()
    assert found.status == {"beta[sure]": "perfect predictor"}
    limit = conditional("y ~ x + w", frame[~is_sure]).fit_ml()
    assert found.loglik == pytest.approx(limit.loglik, abs=1e-6)
    assert found.std_errors.values[:2] == pytest.approx(limit.std_errors.values, rel=1e-3)

    model = conditional("y ~ x + given", frame.assign(given=frame.y - frame.x + frame.born))
    with pytest.raises(bp.BayespanelError, match="predicts the outcome perfectly"):
        model.fit_ml()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayespanel.BayespanelWarning")
def test_separation_is_found_just_where_a_linear_program_finds_it():
    verdicts = []
    for seed in range(40):
        data = simulated(7, 4, seed)
        try:
            model = conditional("y ~ x + w", data)
        except bp.BayespanelError:
            continue
        pairs = data[data.y == 1].merge(data[data.y == 0], on="id")
        names = [label[5:-1] for label in model.labels]
        gaps = np.column_stack([pairs[f"{name}_x"] - pairs[f"{name}_y"] for name in names])
        best = optimize.linprog(-gaps.sum(axis=0), -gaps, np.zeros(len(gaps)), bounds=(-1, 1))
        try:
            is_found = bool(model.starting_values("ML", {}).infinite)
        except bp.BayespanelError:
            is_found = True
        assert is_found == (best.fun < -1e-9)
        verdicts.append(is_found)
    assert 5 < sum(verdicts) < len(verdicts) - 5


def test_nesting_is_judged_within_units(frame, fit):
    data = frame.assign(age=frame.t - frame.born)
    full = conditional("y ~ x + C(t)", data).fit_ml()
    trend = conditional("y ~ x + age", data).fit_ml()
    test = full.lr_test(trend)
    assert (test.statistic, test.df) == pytest.approx((2 * (full.loglik - trend.loglik), 3))
    with pytest.raises(bp.BayespanelError, match=r"lacks beta\[w\]"):
        full.lr_test(fit)


def test_its_likelihood_is_not_compared_with_others_even_on_the_same_rows(frame, fit):
    same = frame[frame.id.isin(fit.model.rows.units)]
    pooled = conditional("y ~ x", same, errors="iid").fit_ml()
    for attempt in fit.lr_test, lambda other: other.lr_test(fit), lambda other: bp.rank(fit, other):
        with pytest.raises(bp.BayespanelError, match="conditional on each unit's number"):
            attempt(pooled)
    shown = repr(bp.compare(fe=fit, pooled=pooled))
    assert "cannot be compared" in shown
    assert f"{fit.loglik:.3f}" not in shown
    table = bp.table({"fe": fit, "pooled": pooled})
    assert table.table.loc["log L", "fe"].isna().all()
    assert f"{fit.loglik:.2f}" in table.to_text().partition("Conditional log L")[2]


def test_simulation_keeps_each_units_count(frame, fit):
    drawn = fit.model.simulate(fit.params, random_seed=1)
    assert drawn.groupby("id").y.sum().equals(frame.groupby("id").y.sum())
    assert not drawn.y.equals(frame.y)
    # At the maximum, the sufficient statistic's expectation is the observed one.
    check = bp.ppc(fit, lambda data: data.x @ data.y, draws=100, random_seed=1)
    replicated = check.table["mean"].item()
    error = np.sqrt(np.linalg.inv(fit.cov)[0, 0] / 100)
    assert replicated == pytest.approx(frame.x @ frame.y, abs=4 * error)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + lag(y)", {}, "Wooldridge"),
        ("y ~ x + duration(y)", {}, "Wooldridge"),
        ("y ~ x + lag(latent(y))", {}, "Wooldridge"),
        ("y ~ x + before", {}, "before equals the lagged outcome"),
        ("y ~ x", {"family": "probit"}, 'family="logit"'),
        ("x ~ w", {"family": "gaussian"}, "fit_fe"),
        ("y ~ x", {"family": "poisson"}, "mundlak"),
        (["y ~ x", "w ~ x"], {"family": "probit"}, "one formula"),
        ("y ~ x", {"errors": "fe+state"}, '"fe" alone'),
        ("y ~ x", {"errors": "fe+mass(2)"}, '"fe" alone'),
        ("y ~ x + (0 + x | id)", {}, "takes no"),
        ("y ~ x + (1 | born)", {}, "takes no"),
        ("y ~ x", {"initial": bp.Heckman()}, "no initial="),
        ("y ~ x", {"absorbing": 1}, "last row"),
        ("y ~ x", {"mundlak": True}, "take up the unit means"),
        ("y ~ x", {"heteroskedastic": True}, "one scale"),
        ("y ~ x", {"integration": bp.Quadrature()}, "Leave it out"),
        ("y ~ born", {}, "born is constant within units"),
        ("y ~ 1", {}, "there are none"),
        ("I(born > 3) ~ x", {}, "learns from changes"),
    ],
)
def test_what_it_cannot_take_is_refused(frame, formula, options, message):
    before = frame.groupby("id").y.shift().where(frame.t.diff() == 1)
    with pytest.raises(bp.BayespanelError, match=message):
        conditional(formula, frame.assign(before=before), **options)


def test_what_needs_the_effects_is_refused(frame, fit):
    later = frame.query("t == 4").assign(t=5).drop(columns="y")
    with pytest.raises(bp.BayespanelError, match="mundlak="):
        bp.unit_effects(fit)
    tools = bp.effects, bp.predict, bp.transitions, lambda fit: bp.forecast(fit, later)
    for tool in tools:
        with pytest.raises(bp.BayespanelError, match=r"odds ratios.*mundlak="):
            tool(fit)


@pytest.mark.slow
def test_saving_and_the_report(frame, fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    assert bp.load(tmp_path / "fit.nc").model.loglik(fit.params) == pytest.approx(fit.loglik)
    fit.save(tmp_path / "bare.nc", data=False)
    assert "Conditional log L" in bp.table(bp.load(tmp_path / "bare.nc")).to_text()
    path = bp.report(fit, tmp_path / "fit.html", checks="frequencies", draws=5, random_seed=1)
    assert "odds ratios" in path.read_text(encoding="utf-8")


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_the_marginal_graph_has_the_conditional_likelihood_and_no_latent_one_exists(fit):
    import pymc as pm

    with pytest.raises(bp.BayespanelError, match='form="marginal"'):
        fit.model.to_pymc()
    graph = fit.model.to_pymc("marginal")
    at_estimate = pm.do(graph, {"beta": fit.params.to_numpy()})
    logp = at_estimate.compile_logp(at_estimate.observed_RVs)({})
    assert logp == pytest.approx(fit.loglik)
    trace = pm.sample_prior_predictive(5, model=graph, random_seed=1)
    counts = trace.prior_predictive["outcome"].sum("wave")
    assert (counts == trace.observed_data["outcome"].sum("wave")).all()


@pytest.mark.study
def test_nuts_matches_the_posterior_on_a_grid_and_gives_loo(frame):
    model = conditional("y ~ x", frame, priors={"beta": bp.Prior("Normal", sigma=1)})
    post = model.sample(random_seed=1, cores=1, progressbar=False)
    grid = np.linspace(-0.5, 3, 141)
    units = np.array([by_enumeration(frame, [slope, 0]) for slope in grid])
    density = units.sum(axis=1) - grid**2 / 2
    mean = special.softmax(density) @ grid
    assert post.params.item() == pytest.approx(mean, abs=4 * post.diagnostics["mcse_mean"].item())
    left_out = special.logsumexp(density) - special.logsumexp(density[:, None] - units, axis=0)
    assert post.loo().elpd == pytest.approx(left_out.sum(), abs=0.2)
    with pytest.raises(bp.BayespanelError, match="cannot be drawn"):
        post.draw_effects()
    assert model.adopt(post.to_arviz()).params.equals(post.params)


@pytest.mark.study
@pytest.mark.parametrize(("n_units", "n_waves"), [(5000, 2), (3000, 6), (200, 150)])
def test_it_recovers_the_slopes(n_units, n_waves):
    fit = conditional("y ~ x + w", simulated(n_units, n_waves)).fit_ml()
    assert np.all(np.abs(fit.params - pd.Series(TRUTH)) < 3.5 * fit.std_errors)


@pytest.mark.study
def test_it_is_calibrated():
    priors = {"beta": bp.Prior("Normal", sigma=1)}
    model = conditional("y ~ x + w", simulated(15, 4), priors=priors)
    check = bp.calibrate(model, 100, random_seed=1, progressbar=False)
    print(check)
    assert check.ranks["log L"].notna().all()
    assert check.pvalue > 0.01

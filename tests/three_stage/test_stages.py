"""The three stages on arrays, against plain likelihoods, finite differences and simulation."""

from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
import pytest
from scipy import integrate, stats

from bayespanel.classical.distance import difference, minimum_distance
from bayespanel.classical.margins import Margin
from bayespanel.classical.polychoric import unrestricted
from bayespanel.classical.rectangle import Rectangles
from bayespanel.exceptions import BayespanelError
from tests.checks import Z_LIMIT
from tests.oracles import central_differences, log_interval

# Each rule's limits or cuts, and its true parameters for a latent mean of 0.2 + 0.6 x.
RULES = {
    "binary": ([0.0], [0.2, 0.6]),
    "ordered": ([-0.5, 0.7], [0.6, -0.7, 0.5]),
    "gaussian": ([], [0.2, 0.6, 2.25]),
    "censored": ([-0.6, 1.3], [0.2, 0.6, 2.25]),
    "classified": ([-1.0, 0.3, 1.5], [0.2, 0.6, 2.25]),
}
PAIRS = list(combinations_with_replacement(RULES, 2))


def sigma(rule):
    return 1.0 if rule in ("binary", "ordered") else 1.5


def observe(rule, x, error, units=None):
    units = np.arange(x.size) if units is None else units
    latent, limits = (0.2 + 0.6 * x + sigma(rule) * error)[units], np.array(RULES[rule][0])
    codes, free = np.searchsorted(limits, latent), int(rule == "ordered")
    exact = (codes == 1) if rule == "censored" else np.full(units.size, rule == "gaussian")
    return Margin(
        name=rule,
        units=units,
        matrix=np.column_stack([np.ones(x.size), x])[units, free:],
        names=["Intercept", "x"][free:],
        exact=exact,
        score=np.where(exact, latent, np.nan),
        codes=codes,
        limits=None if free else limits,
        n_levels=limits.size + 1,
        scaled=sigma(rule) != 1,
    )


def draw(size, waves=2, rho=0.5, seed=0):
    rng = np.random.default_rng(seed)
    correlation = rho + (1 - rho) * np.eye(waves)
    return rng.normal(size=size), np.linalg.cholesky(correlation) @ rng.normal(size=(waves, size))


def plain_margin(margin, parameters):
    """Standardised bounds, the standard deviation, and each row's log-likelihood."""
    width = margin.matrix.shape[1]
    mean, sd = margin.matrix @ parameters[:width], np.sqrt(parameters[-1]) if margin.scaled else 1
    edges = np.r_[-np.inf, parameters[width:] if margin.limits is None else margin.limits, np.inf]
    low, high = ((edges[margin.codes + k] - mean) / sd for k in (0, 1))
    z = np.where(margin.exact, (margin.score - mean) / sd, 0)
    density = -(z**2) / 2 - np.log(sd * np.sqrt(2 * np.pi))
    return low, high, z, sd, np.where(margin.exact, density, log_interval(low, high, "probit"))


NODES, WEIGHTS = np.polynomial.legendre.leggauss(40)


def plain_pair(margins, slices, point):
    """Each row's log-likelihood, as one outcome's times the other's given it."""
    one, other = (plain_margin(m, point[s]) for m, s in zip(margins, slices, strict=True))
    rho = point[-1] / one[3] / other[3]
    rest = np.sqrt(1 - rho**2)

    def given(x, side):
        return log_interval((side[0] - rho * x) / rest, (side[1] - rho * x) / rest, "probit")

    low, high = np.maximum(one[0], -8), np.minimum(one[1], 8)
    x = low + (high - low) * (NODES[:, None] + 1) / 2
    mass = WEIGHTS @ np.exp(given(x, other) - x**2 / 2) * (high - low) / np.sqrt(8 * np.pi)
    density = -(((other[2] - rho * one[2]) / rest) ** 2) / 2 - np.log(rest * other[3])
    return np.select(
        [margins[0].exact & margins[1].exact, margins[0].exact, margins[1].exact],
        [one[4] + density, one[4] + given(one[2], other), other[4] + given(other[2], one)],
        np.log(mass),
    )


def plain_rectangle(first, second, rho):
    def height(x):
        edges = ((edge - rho * x) / np.sqrt(1 - rho**2) for edge in second)
        return log_interval(*edges, "probit") - x**2 / 2 - np.log(2 * np.pi) / 2

    grid = np.linspace(*np.clip(first, -60, 60), 4001)
    for _ in range(3):
        heights = height(grid)
        near = np.flatnonzero(heights > heights.max() - 35)
        grid = np.linspace(grid[max(near[0] - 1, 0)], grid[min(near[-1] + 1, 4000)], 4001)
    return heights.max() + np.log(integrate.simpson(np.exp(height(grid) - heights.max()), x=grid))


@pytest.mark.parametrize("rho", [-0.999, -0.9, -0.3, 0.0, 0.1, 0.6, 0.97, 0.9999])
def test_rectangles_have_a_small_relative_error_also_in_the_tails(rho):
    rng = np.random.default_rng(1)
    lower = rng.normal(size=(2, 40)) * np.repeat([1, 2, 4, 10], 10)
    bounds = np.stack([lower, lower + rng.exponential(size=lower.shape)], axis=1)
    kind = rng.integers(3, size=lower.shape)
    bounds[:, 0][kind == 0], bounds[:, 1][kind == 1] = -np.inf, np.inf
    expected = [plain_rectangle(*bounds[..., k], rho) for k in range(40)]
    assert Rectangles(*bounds).log_probability(rho) == pytest.approx(expected, rel=1e-9, abs=1e-7)


@pytest.mark.parametrize("rules", PAIRS, ids="-".join)
def test_estimates_and_influence_solve_the_plain_equations(rules):
    x, errors = draw(100)
    margins = [observe(rule, x, error) for rule, error in zip(rules, errors, strict=True)]
    stages = unrestricted(margins, x.size)
    point, slices = stages.estimates, stages.slices

    def own(k, at):
        return plain_margin(margins[k], at)[4]

    def equations(at):
        first = [central_differences(lambda p, k=k: own(k, p), at[slices[k]]) for k in (0, 1)]
        last = central_differences(
            lambda c: plain_pair(margins, slices, np.r_[at[:-1], c]), at[-1:]
        )
        return np.vstack([*first, last])

    scores = equations(point)
    assert stages.logliks == pytest.approx([own(k, point[slices[k]]).sum() for k in (0, 1)])
    assert np.abs(scores.sum(axis=1) / np.linalg.norm(scores, axis=1)).max() < 1e-6
    hessian = -central_differences(lambda at: equations(at).sum(axis=1), point, 1e-3).T
    outer = np.zeros_like(hessian)
    for part in slices:
        outer[part, part] = scores[part] @ scores[part].T
    outer[-1] = central_differences(lambda at: plain_pair(margins, slices, at), point) @ scores[-1]
    for information, bread in ("hessian", hessian), ("opg", outer):
        found = unrestricted(margins, x.size, information).influence
        gaps = (found - np.linalg.solve(bread, scores).T) / np.linalg.norm(found, axis=0)
        assert np.abs(gaps).max() < 1e-4


@pytest.mark.parametrize("rho", [-0.1, 0.9])
def test_every_pair_of_rules_is_recovered_from_incomplete_data(rho):
    rules, rng = 2 * list(RULES), np.random.default_rng(2)
    x, errors = draw(3000, len(rules), rho)
    margins = [
        observe(rule, x, error, np.flatnonzero(rng.random(x.size) < 0.8))
        for rule, error in zip(rules, errors, strict=True)
    ]
    stages = unrestricted(margins, x.size)
    truth = [value for rule in rules for value in RULES[rule][1]]
    truth += [rho * sigma(rules[i]) * sigma(rules[j]) for i in range(10) for j in range(i)]
    assert np.all(
        abs(stages.estimates - truth) < Z_LIMIT * np.linalg.norm(stages.influence, axis=0)
    )


@pytest.mark.parametrize("rule", ["gaussian", "censored", "classified"])
@pytest.mark.parametrize("factor", [1e-7, 1e7])
def test_units_of_measurement_do_not_matter(rule, factor):
    x, errors = draw(300)
    margin, other = observe(rule, x, errors[0]), observe("ordered", x, errors[1])
    rescaled = replace(
        margin,
        matrix=margin.matrix * [1, 1 / factor],
        score=margin.score * factor,
        limits=margin.limits * factor,
    )
    plain, scaled = (unrestricted([each, other], 300) for each in (margin, rescaled))
    units = factor ** np.array([1, 2, 2, 0, 0, 0, 1])
    assert scaled.estimates / units == pytest.approx(plain.estimates)
    assert scaled.influence / units == pytest.approx(plain.influence, abs=1e-7)


def test_margins_without_regressors():
    x, errors = draw(400)
    bare = [
        replace(observe(rule, 0 * x - 1 / 3, error), matrix=np.empty((400, 0)), names=[])
        for rule, error in zip(["binary", "gaussian"], errors, strict=True)
    ]
    stages = unrestricted(bare, 400)
    assert stages.estimates[0] == pytest.approx(np.mean(bare[1].score ** 2))
    assert abs(stages.estimates[1] - 0.75) < Z_LIMIT * np.linalg.norm(stages.influence[:, 1])


def test_pairs_that_few_units_share_are_absent():
    x, errors = draw(400, 4)
    spans = (0, 200), (200, 400), (195, 400), (0, 400)
    margins = [observe("binary", x, e, np.arange(*s)) for e, s in zip(errors, spans, strict=True)]
    stages, quick = unrestricted(margins, 400), unrestricted(margins, 400, with_influence=False)
    assert stages.pairs == [(2, 1), (3, 0), (3, 1), (3, 2)]
    assert stages.pair_counts.tolist() == [200, 200, 200, 205]
    assert ["has 5" in note for note in stages.notes] == [True]
    assert stages.influence.shape == (400, 12)
    assert not stages.influence[200:, stages.slices[0]].any()
    assert quick.influence is None
    assert np.array_equal(quick.estimates, stages.estimates)


@pytest.mark.parametrize("rule", RULES)
def test_a_repeated_outcome_has_no_covariance(rule):
    x, errors = draw(200)
    stages = unrestricted([observe(rule, x, errors[0])] * 2, 200)
    assert not stages.pairs
    assert "runs to 1" in stages.notes[0]


@pytest.mark.parametrize(("sign", "end"), [(1, "to 1"), (-1, "to -1")])
def test_a_table_with_an_empty_cell_has_no_covariance(sign, end):
    x, errors = draw(200)
    margins = [observe("binary", x, 0 * x), observe("binary", x, 0 * x)]
    margins = [
        replace(margin, matrix=margin.matrix[:, :1], codes=1 * (values > 0.5))
        for margin, values in zip(margins, [errors[0] + 0.7, sign * errors[0]], strict=True)
    ]
    assert end in unrestricted(margins, 200).notes[0]


@pytest.mark.parametrize("rule", ["binary", "ordered", "censored", "classified"])
def test_a_perfect_predictor_is_named(rule):
    x, errors = draw(200)
    margin = observe(rule, x, errors[0])
    matrix = np.column_stack([margin.matrix, (margin.codes == 0) & (np.arange(200) < 50)])
    with pytest.raises(BayespanelError, match=f"{rule} are predicted perfectly by rare,"):
        unrestricted([replace(margin, matrix=matrix, names=[*margin.names, "rare"])], 200)


def test_margins_that_cannot_be_estimated_are_refused():
    x, errors = draw(200)
    ordered, classified = observe("ordered", x, errors[0]), observe("classified", x, errors[0])
    for margin, message in [
        (observe("binary", x, errors[0] + 20), "binary does not vary"),
        (replace(ordered, codes=2 * (ordered.codes > 0)), "level 1 .* of ordered"),
        (observe("gaussian", x, 0 * x), "gaussian has no maximum"),
        (observe("censored", x, 0 * x), "censored has no maximum"),
        (observe("classified", x, 0 * x), "classified has no maximum"),
        (replace(classified, codes=3 * (classified.codes > 1)), "classified has no maximum"),
        (replace(classified, codes=1 + (classified.codes > 1)), "classified has no maximum"),
        (replace(classified, codes=1 * (x > errors[0]), limits=np.ones(1)), "has no maximum"),
    ]:
        with pytest.raises(BayespanelError, match=message):
            unrestricted([margin], 200)


@pytest.fixture
def linear():
    rng = np.random.default_rng(3)
    influence = rng.normal(size=(60, 8)) @ rng.normal(size=(8, 8)) / 200
    design = rng.normal(size=(8, 3))
    return design @ [1, 2, 0.5] + rng.normal(size=60) @ influence, influence, design


@pytest.mark.parametrize("weights", ["full", "diagonal"])
@pytest.mark.parametrize("units", [np.ones(3), np.array([1e-9, 1, 1e9])])
def test_a_linear_model_gives_weighted_least_squares(linear, weights, units):
    target, influence, design = linear
    covariance = influence.T @ influence
    weight = np.linalg.inv(covariance if weights == "full" else np.diag(np.diag(covariance)))

    def solver(matrix):
        return np.linalg.solve(matrix.T @ weight @ matrix, matrix.T @ weight)

    def matched(value, form, df):
        product = form @ covariance
        return df + (value - np.trace(product)) * np.sqrt(df / np.trace(product @ product))

    wide = minimum_distance(target, influence, lambda t: design @ (t / units), np.zeros(3), weights)
    narrow = minimum_distance(target, influence, lambda t: design[:, 0] * t, np.ones(1), weights)
    forms = [weight - weight @ part @ solver(part) for part in (design, design[:, :1])]
    spread, solution = wide.spread / units[:, None], solver(design)
    assert wide.converged
    assert wide.point / units == pytest.approx(solution @ target)
    assert spread @ spread.T == pytest.approx(solution @ covariance @ solution.T, rel=1e-5)
    assert (wide.statistic, wide.df) == pytest.approx((matched(wide.distance, forms[0], 5), 5))
    extra = forms[1] - forms[0]
    assert difference(narrow, wide) == pytest.approx(
        (matched(target @ extra @ target, extra, 2), 2)
    )
    with pytest.raises(BayespanelError, match="fewer identified"):
        difference(wide, narrow)


@pytest.mark.parametrize("start", [[1e-8, -9, 0], [300, 9, 50]])
def test_curved_and_partly_impossible_models_are_fitted(linear, start):
    target, influence, design = linear
    straight = minimum_distance(target, influence, lambda t: design @ t, np.zeros(3))
    curved = minimum_distance(
        target, influence, lambda t: design @ [np.log(t[0]), np.exp(t[1]), np.sqrt(t[2])], start
    )
    assert curved.converged
    assert curved.distance == pytest.approx(straight.distance)


def test_unidentified_parameters_are_marked(linear):
    target, influence, design = linear
    straight = minimum_distance(target, influence, lambda t: design @ t, np.zeros(3))
    fit = minimum_distance(
        target, influence, lambda t: design @ [t[0], t[1] * np.exp(t[2]), t[4]], np.ones(5)
    )
    assert (fit.converged, fit.df, fit.unidentified.tolist()) == (True, 5, [1, 2, 3])
    assert np.isnan(fit.spread[1:4]).all()
    expected = np.linalg.norm(straight.spread[[0, 2]], axis=1)
    assert np.linalg.norm(fit.spread[[0, 4]], axis=1) == pytest.approx(expected)


@pytest.mark.parametrize("positive", [np.exp, np.square])
def test_a_minimum_at_a_bound_is_reached(linear, positive):
    target, influence, design = linear
    held = minimum_distance(target, influence, lambda t: design[:, :2] @ t, np.zeros(2))
    fit = minimum_distance(
        target, influence, lambda t: design @ [t[0], t[1], -positive(t[2])], np.ones(3)
    )
    assert fit.converged
    assert fit.distance == pytest.approx(held.distance, abs=1e-4)


def test_too_few_units_need_diagonal_weights(linear):
    target, influence, design = linear
    arguments = target, influence[:6], lambda t: design @ t, np.zeros(3)
    with pytest.raises(BayespanelError, match='weights="diagonal"'):
        minimum_distance(*arguments)
    assert minimum_distance(*arguments, "diagonal").converged


def rejection_rates(rule, n_units, waves, repeats):
    """At 5%: of equal waves, of equal against free covariances, and of the true covariance."""
    n_pairs, own = waves * (waves - 1) // 2, RULES[rule][1]
    truth = np.array([*own, 0.5 * sigma(rule) ** 2])

    def implied(theta):
        return np.r_[np.tile(theta[: len(own)], waves), theta[len(own) :] * np.ones(n_pairs)]

    records = {}
    for seed in range(repeats):
        x, errors = draw(n_units, waves, seed=seed)
        margins = [observe(rule, x, error) for error in errors]
        for information in "hessian", "opg":
            stages = unrestricted(margins, n_units, information)
            for weights in "full", "diagonal":
                narrow, wide = (
                    minimum_distance(stages.estimates, stages.influence, implied, start, weights)
                    for start in (truth, np.r_[own, np.full(n_pairs, truth[-1])])
                )
                z = (narrow.point - truth)[-1] / np.linalg.norm(narrow.spread[-1])
                tests = (narrow.statistic, narrow.df), difference(narrow, wide), (z**2, 1)
                rejected = [stats.chi2.sf(*test) < 0.05 for test in tests]
                records.setdefault((information, weights), []).append(rejected)
    return {key: np.mean(values, axis=0) for key, values in records.items()}


@pytest.mark.study
@pytest.mark.parametrize("rule", ["binary", "censored"])
def test_the_tests_have_their_size(rule):
    for key, rates in rejection_rates(rule, 2000, 4, 1000).items():
        print(rule, *key, rates)
        assert np.all(np.abs(rates - 0.05) < Z_LIMIT * np.sqrt(0.05 * 0.95 / 1000))

import numpy as np
import pytest
from scipy import optimize, stats

from bayespanel.classical import limited
from tests import oracles
from tests.checks import Z_LIMIT


@pytest.fixture(scope="module")
def mroz(reference_data):
    data = reference_data("mroz.csv").assign(one=1.0, square=lambda d: d.exper**2)
    return data, data[
        ["one", "educ", "exper", "square", "nwifeinc", "age", "kids5", "kids618"]
    ].values


def test_the_tobit_matches_stata(mroz):
    data, x = mroz
    fit = limited.normal_ml(x, data.hours.to_numpy(float), truncated=False)
    assert fit.loglik == pytest.approx(-3819.0946, abs=1e-4)
    assert [fit.coefficients[1], fit.sigma] == pytest.approx([80.64561, 1122.022], rel=1e-6)


def test_the_heckman_two_step_matches_stata(mroz):
    data, x = mroz
    works = data.lfp.to_numpy() == 1
    wage = np.log(data.wage.where(works).to_numpy())
    fit = limited.least_squares(x[:, :4], wage, works, limited.mills_control(x, works))
    assert fit.coefficients[[1, -1]] == pytest.approx([0.1090655, 0.0322619], abs=2e-7)


def sample(size, seed=1):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(size), rng.standard_normal((size, 2))])
    shock, other = rng.standard_normal((2, size))
    return x, x @ [0.5, 1.0, 0.8] + shock, x[:, 1] + 0.9 * shock + 0.4 * other


def test_truncated_regression_is_the_maximum_of_its_likelihood():
    x, y, _ = sample(500)
    x, y = x[y > 0], y[y > 0]

    def loglik(point):
        mean = x @ point[:-1]
        return stats.truncnorm(-mean / point[-1], np.inf, mean, point[-1]).logpdf(y).sum()

    fit = limited.normal_ml(x, y, truncated=True)
    point = np.append(fit.coefficients, fit.sigma)
    assert fit.loglik == pytest.approx(loglik(point))
    assert oracles.central_differences(loglik, point) == pytest.approx(0, abs=1e-4)


def test_powells_estimate_minimises_his_criterion_and_allows_heteroskedasticity():
    x, _, _ = sample(20_000)
    noise = np.random.default_rng(2).laplace(size=len(x)) * np.exp(-0.5 * x[:, 1])
    y = np.maximum(x @ [0.5, 1.0, 0.8] + noise, 0)

    def criterion(point):
        fitted = x @ point
        extra = np.where(y > 2 * fitted, (y / 2) ** 2 - np.maximum(fitted, 0) ** 2, 0)
        return np.mean((y - np.maximum(y / 2, fitted)) ** 2 + extra)

    fit, tobit = limited.symmetrically_censored(x, y), limited.normal_ml(x, y, False)
    assert fit.coefficients == pytest.approx(
        optimize.minimize(criterion, [0.5, 1, 0.8]).x, abs=1e-3
    )
    distances = [
        abs(f.coefficients - [0.5, 1, 0.8]) / np.linalg.norm(f.influence, axis=0)
        for f in (fit, tobit)
    ]
    assert distances[0].max() < Z_LIMIT < distances[1].max()


def estimate(kind, x, y, second):
    seen = y > 0
    if kind in ("tobit", "truncated"):
        rows = seen | (kind == "tobit")
        return limited.normal_ml(x[rows], np.maximum(y, 0)[rows], kind == "truncated")
    if kind == "scls":
        return limited.symmetrically_censored(x, np.maximum(y, 0))
    if kind == "heckman":
        return limited.least_squares(x[:, :2], second, seen, limited.mills_control(x, seen))
    first = limited.normal_ml(x, np.maximum(y, 0), False)
    return limited.least_squares(
        x, second, seen, limited.residual_control(x, np.maximum(y, 0), first)
    )


@pytest.mark.parametrize("kind", ["tobit", "truncated", "scls", "heckman", "residual"])
@pytest.mark.slow
def test_the_influences_give_the_spread_over_samples(kind):
    fits = [estimate(kind, *sample(1000, seed)) for seed in range(300)]
    spread = np.std([fit.coefficients for fit in fits], axis=0)
    claimed = np.sqrt(np.mean([np.sum(fit.influence**2, axis=0) for fit in fits], axis=0))
    assert claimed == pytest.approx(spread, rel=Z_LIMIT / np.sqrt(2 * 300))

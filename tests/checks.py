"""Assertions whose tolerances come from standard errors."""

import numpy as np
import pandas as pd

# Two-sided, about 6e-5 for each comparison.
Z_LIMIT = 4.0


def assert_within(estimates, expected, std_errors, multiple):
    expected = pd.Series(expected)
    distances = (estimates[expected.index] - expected).abs() / std_errors[expected.index]
    assert (distances < multiple).all(), distances.to_dict()


def assert_recovers(result, truth):
    assert set(truth) == set(result.params.index)
    assert_within(result.params, truth, result.std_errors, Z_LIMIT)


def assert_same_posterior(one, other, where=None):
    """Means and variances agree within their Monte Carlo errors, given a condition if any."""
    import arviz as az

    def moment(posterior, power):
        draws, chains = posterior.draws, posterior.idata.posterior.sizes["chain"]
        weights = np.ones(len(draws)) if where is None else where(draws).to_numpy(float)
        values = (draws - one.params) ** power
        mean = weights @ values / weights.sum()
        influence = (values - mean).mul(weights / weights.mean(), axis=0)
        return mean, influence.apply(lambda v: float(az.mcse(v.to_numpy().reshape(chains, -1))))

    for power in 1, 2:
        (first, first_error), (second, second_error) = moment(one, power), moment(other, power)
        assert_within(first, second, np.hypot(first_error, second_error), Z_LIMIT)


def assert_shows_the_check(check, path):
    """The figure can be written, and has the observed values and each result's means."""
    figure = check.plot()
    figure.savefig(path)
    *means, observed = figure.axes[0].lines
    count = len(observed.get_ydata())
    assert count > 1
    np.testing.assert_allclose(observed.get_ydata(), check.observed.iloc[:count])
    for line, draws in zip(means, check.replicated.values(), strict=True):
        np.testing.assert_allclose(line.get_ydata(), draws.mean().iloc[:count])

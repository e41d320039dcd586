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


def assert_same_posterior(one, other):
    """Means and standard deviations agree within their Monte Carlo errors."""
    import arviz as az

    errors = np.hypot(one.diagnostics["mcse_mean"], other.diagnostics["mcse_mean"])
    assert_within(one.params, other.params, errors, Z_LIMIT)

    def error_of_sd(posterior):
        draws = posterior.draws.to_numpy().reshape(
            posterior.idata.posterior.sizes["chain"], -1, len(one.params)
        )
        return pd.Series(
            [float(az.mcse(d, method="sd")) for d in np.moveaxis(draws, 2, 0)], one.params.index
        )

    errors = np.hypot(error_of_sd(one), error_of_sd(other))
    assert_within(one.std_errors, other.std_errors, errors, Z_LIMIT)

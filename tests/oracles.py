"""Slow, plain likelihoods that share no code with the package."""

import numpy as np
from scipy import special, stats


def log_interval(lower, upper, link):
    """log P(lower < shock < upper), taken in whichever tail is accurate."""
    log_cdf = special.log_ndtr if link == "probit" else special.log_expit
    flip = lower > -upper
    near, far = log_cdf(np.where(flip, -lower, upper)), log_cdf(np.where(flip, -upper, lower))
    return near + np.log1p(-np.exp(far - near))


def effect_loglik(lower, upper, loading, link, reach=12, nodes=4001):
    """One unit's log-likelihood, summing over a dense grid for its effect."""
    z = np.linspace(-reach, reach, nodes)
    shift = np.outer(z, loading)
    heights = log_interval(lower - shift, upper - shift, link).sum(axis=1) + stats.norm.logpdf(z)
    return special.logsumexp(heights) + np.log(z[1] - z[0])


def normal_loglik(lower, upper, covariance):
    """One unit's log-likelihood by Genz's algorithm."""
    distribution = stats.multivariate_normal(cov=covariance, seed=1, abseps=1e-7, releps=1e-6)
    return np.log(distribution.cdf(upper, lower_limit=lower))


def central_differences(function, point, step=1e-5):
    """One row of derivatives for each coordinate."""
    steps = step * np.eye(len(point))
    return np.array([(function(point + h) - function(point - h)) / (2 * step) for h in steps])

"""Independent draws from the prior that NUTS uses."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import stats

from bayespanel._types import Floats
from bayespanel.exceptions import BayespanelError
from bayespanel.parameters.prior import Prior
from bayespanel.parameters.priors import Priors

_BATCH = 2000
_MOST_EMPTY_BATCHES = 200

# From PyMC's parameters. The half families get their bounds from the support.
_FAMILIES: dict[str, Callable[..., Any]] = {
    "StudentT": lambda nu, mu, sigma: stats.t(nu, mu, sigma),
    "Cauchy": lambda alpha, beta: stats.cauchy(alpha, beta),
    "Laplace": lambda mu, b: stats.laplace(mu, b),
    "Logistic": lambda mu, s: stats.logistic(mu, s),
    "HalfNormal": lambda sigma: stats.norm(0, sigma),
    "HalfStudentT": lambda nu, sigma: stats.t(nu, 0, sigma),
    "HalfCauchy": lambda beta: stats.cauchy(0, beta),
    "Exponential": lambda lam: stats.expon(0, 1 / lam),
    "Gamma": lambda alpha, beta: stats.gamma(alpha, 0, 1 / beta),
    "InverseGamma": lambda alpha, beta: stats.invgamma(alpha, 0, beta),
    "LogNormal": lambda mu, sigma: stats.lognorm(sigma, 0, np.exp(mu)),
    "Beta": lambda alpha, beta: stats.beta(alpha, beta),
    "LKJ": lambda eta: stats.beta(eta, eta, -1, 2),
    "Uniform": lambda lower, upper: stats.uniform(lower, upper - lower),
}


def prior_draws(priors: Priors, rng: np.random.Generator) -> Iterator[Floats]:
    """Parameter vectors, without end."""
    space = priors.space
    runs = _exchangeable_cuts(priors)
    ranges = list(zip(priors.by_entry, priors.low, priors.high, strict=True))
    uncentre = np.linalg.inv(np.eye(len(space)) + priors.centring)
    empty = 0
    while empty < _MOST_EMPTY_BATCHES:
        centred = np.column_stack([_truncated(*each, rng) for each in ranges])
        for run in runs:
            centred[:, run] = np.sort(centred[:, run])
        vectors = centred @ priors.mixing.T @ uncentre.T
        # Sorting cuts whose priors differ would give another distribution; rejection does not.
        ordered = (np.diff(vectors, prepend=0.0)[:, space.follows] > 0).all(axis=1)
        empty = 0 if ordered.any() else empty + 1
        yield from vectors[ordered]
    raise BayespanelError(
        "The cuts' priors almost never put them in increasing order. Give all cuts one prior, or "
        "priors whose centres increase."
    )


def _truncated(prior: Prior, low: float, high: float, rng: np.random.Generator) -> Floats:
    parameters = dict(prior.parameters)
    shares = rng.random(_BATCH)
    if prior.family in ("Normal", "TruncatedNormal"):
        # SciPy's own truncation holds however far out the range lies.
        mu = parameters["mu"]
        sigma = parameters["sigma"]
        values = stats.truncnorm.ppf(shares, (low - mu) / sigma, (high - mu) / sigma, mu, sigma)
    else:
        law = _FAMILIES[prior.family](**parameters)
        tail, inverse = (law.sf, law.isf) if law.cdf(low) > 0.5 else (law.cdf, law.ppf)
        values = inverse(tail(low) + shares * (tail(high) - tail(low)))
    return np.clip(values, np.nextafter(low, high), np.nextafter(high, low))


def _exchangeable_cuts(priors: Priors) -> list[Any]:
    """The positions of each run of increasing entries with one prior and one centring."""
    each = list(priors.values())
    centring = priors.centring
    begins = [
        at
        for at, follows in enumerate(priors.space.follows)
        if not (follows and each[at] == each[at - 1] and (centring[at] == centring[at - 1]).all())
    ]
    return [run for run in np.split(np.arange(len(each)), begins[1:]) if run.size > 1]

"""Panels with slopes, groups and mass points, and their likelihoods, without the package."""

import itertools

import numpy as np
import pandas as pd
from scipy import special, stats

CUTS = np.array([-0.4, 0.7])
SHAPE = 3.0


def frame(n_units, n_waves, seed=1, per_school=4):
    """Regressors alone."""
    rng = np.random.default_rng(seed)
    unit, wave = np.indices((n_units, n_waves)).reshape(2, -1)
    columns = {name: rng.standard_normal(unit.size) for name in "xwz"}
    return pd.DataFrame({"id": unit, "t": wave + 1, "school": unit // per_school, **columns})


def with_outcome(data, family, seed=1, *, slope=0.6, correlation=0.4, school=0.0, points=None):
    """index = 0.3 + alpha + (0.5 + b) x + the school's effect. alpha may take `points` instead."""
    rng = np.random.default_rng([seed, 1])
    first, second = rng.standard_normal((2, data["id"].max() + 1))
    alpha = 0.9 * first
    if points:
        alpha = rng.choice(list(points), first.size, p=list(points.values()))
    b = slope * (correlation * first + np.sqrt(1 - correlation**2) * second)
    schools = school * rng.standard_normal(data["school"].max() + 1)
    index = 0.3 + alpha[data["id"]] + (0.5 + b[data["id"]]) * data["x"] + schools[data["school"]]
    return data.assign(y=draw(family, index.to_numpy(), rng))


def draw(family, index, rng):
    shock = rng.logistic if "logit" in family else rng.normal
    latent = index + shock(size=index.size)
    if family == "poisson":
        return rng.poisson(np.exp(index))
    if family == "negative_binomial":
        return rng.poisson(np.exp(index) * rng.gamma(SHAPE, 1 / SHAPE, index.size))
    if family == "cloglog":
        return 1 * (rng.random(index.size) > np.exp(-np.exp(index)))
    if family.startswith("ordered"):
        return np.searchsorted(CUTS, latent)
    return {"gaussian": latent, "tobit": np.maximum(latent, 0)}.get(family, 1 * (latent > 0))


def family_params(family):
    """Those beside the slope on x and the errors. The shock's scale is 1.2."""
    if family.startswith("ordered"):
        return {"cut[1]": CUTS[0] - 0.3, "cut[2]": CUTS[1] - 0.3}
    own = {"negative_binomial": {"shape": SHAPE}}.get(family, {})
    scale = {"sigma_eps": 1.2} if family in ("gaussian", "tobit") else {}
    return {"beta[Intercept]": 0.3} | own | scale


def logp(family, y, index):
    """The rows are the last axis of the index, which includes the intercept 0.3."""
    law = stats.logistic if "logit" in family else stats.norm
    if family == "poisson":
        return stats.poisson.logpmf(y, np.exp(index))
    if family == "negative_binomial":
        return stats.nbinom.logpmf(y, SHAPE, SHAPE / (SHAPE + np.exp(index)))
    if family == "cloglog":
        return np.where(y, np.log(-np.expm1(-np.exp(index))), -np.exp(index))
    if family.startswith("ordered"):
        edges = np.array([-np.inf, *CUTS, np.inf])
        with np.errstate(divide="ignore"):
            return np.log(law.cdf(edges[y + 1] - index) - law.cdf(edges[y] - index))
    if family in ("gaussian", "tobit"):
        is_censored = (y == 0) & (family == "tobit")
        return np.where(is_censored, law.logcdf(-index / 1.2), law.logpdf(y, index, 1.2))
    return law.logcdf((2 * y - 1) * index)


def grid(dimensions, count):
    """Even nodes for standard normals, by node and dimension, and their log weights."""
    nodes = np.array(list(itertools.product(np.linspace(-6.5, 6.5, count), repeat=dimensions)))
    return nodes, special.log_softmax(-np.sum(nodes**2, axis=1) / 2)


def unit_logliks(data, family, index, loadings, count):
    """With `loadings @ z` added to each row's index. Any leading axes of the index are kept."""
    nodes, log_weights = grid(loadings.shape[1], count)
    by_row = logp(family, data["y"].to_numpy(), index[..., None, :] + nodes @ loadings.T)
    starts = np.flatnonzero(np.diff(data["id"], prepend=-1))
    by_unit = np.add.reduceat(by_row, starts, axis=-1)
    return special.logsumexp(by_unit + log_weights[:, None], axis=-2)

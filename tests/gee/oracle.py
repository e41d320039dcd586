"""Estimating equations in plain NumPy, one unit at a time, and data whose moments are known."""

from itertools import combinations

import numpy as np
import pandas as pd
from scipy import optimize, special

LINKS = {"logit": special.expit, "probit": special.ndtr}


def units_of(frame):
    return [
        (np.c_[np.ones(len(own)), own.x], own.y.to_numpy(float), own.t.to_numpy())
        for _, own in frame.sort_values("t").groupby("id")
    ]


def jacobian(function, point):
    steps = 1e-6 * np.eye(len(point))
    return np.column_stack([(function(point + h) - function(point - h)) / 2e-6 for h in steps])


def correlation(working, alpha, one, other):
    """`alpha` is a mapping from label to value."""
    if one == other:
        return 1.0
    if working == "unstructured":
        return alpha[f"corr[{min(one, other)}, {max(one, other)}]"]
    return alpha["corr"] ** (abs(one - other) if working == "ar1" else 1)


def covariance(working, alpha, mean, times):
    sd = np.sqrt(mean * (1 - mean))
    matrix = [[correlation(working, alpha, s, t) for s in times] for t in times]
    return np.outer(sd, sd) * matrix


def moment_estimates(units, link, working, beta):
    residuals = []
    for x, y, _ in units:
        mean = LINKS[link](x @ beta)
        residuals.append((y - mean) / np.sqrt(mean * (1 - mean)))
    scale = np.mean(np.concatenate(residuals) ** 2)
    s, t, product = np.transpose(
        [
            (times[j], times[k], r[j] * r[k] / scale)
            for r, (_, _, times) in zip(residuals, units, strict=True)
            for j, k in combinations(range(len(r)), 2)
        ]
    )
    if working == "exchangeable":
        return {"corr": product.mean()}
    if working == "ar1":
        found = optimize.least_squares(
            lambda a: a ** (t - s) - product, 0.5, ftol=1e-15, xtol=1e-15, gtol=1e-15
        )
        return {"corr": found.x[0]}
    return {
        f"corr[{a:g}, {b:g}]": product[(s == a) & (t == b)].mean()
        for a, b in set(zip(s, t, strict=True))
    }


def sandwich(terms):
    """Fisher scoring's step and the covariance, from each unit's score and information."""
    scores, slopes = map(np.array, zip(*terms, strict=True))
    bread = np.linalg.inv(slopes.sum(axis=0))
    return bread @ scores.sum(axis=0), bread @ scores.T @ scores @ bread.T


def first_order(units, link, working, beta, alpha):
    def term(x, y, times):
        mean, slopes = LINKS[link](x @ beta), jacobian(lambda b: LINKS[link](x @ b), beta)
        weighted = slopes.T
        if working != "identity":
            weighted = slopes.T @ np.linalg.inv(covariance(working, alpha, mean, times))
        return weighted @ (y - mean), weighted @ slopes

    return sandwich([term(*unit) for unit in units])


def second_order(units, link, working, params, feedback):
    def term(x, y, times):
        size, (j, k) = len(y), np.triu_indices(len(y), 1)

        def parts(point):
            mean = LINKS[link](x @ point[:2])
            return mean, covariance(working, dict(zip(labels, point, strict=True)), mean, times)

        def expected(point):
            mean, sigma = parts(point)
            return np.r_[mean, sigma[j, k]]

        (mean, sigma), slopes = parts(point), jacobian(expected, point)
        variance = np.zeros((size + j.size,) * 2)
        variance[:size, :size] = sigma
        variance[size:, size:] = sigma[j][:, j] * sigma[k][:, k] + sigma[j][:, k] * sigma[k][:, j]
        used = slopes.copy()
        used[size:, :2] *= feedback
        weighted = used.T @ np.linalg.inv(variance)
        gaps = np.r_[y, (y - mean)[j] * (y - mean)[k]] - expected(point)
        return weighted @ gaps, weighted @ slopes

    labels, point = list(params.index), params.to_numpy()
    return sandwich([term(*unit) for unit in units])


def correlated_binary(n_units, working, corr, seed, n_waves=5):
    """P(y) = expit(-0.4 + 0.6 x), with exactly this correlation: rows copy an earlier draw."""
    rng, shape = np.random.default_rng(seed), (n_units, n_waves)
    x = rng.standard_normal((n_units, 1))
    y, copied = rng.random(shape) < special.expit(-0.4 + 0.6 * x), rng.random(shape)
    if working == "exchangeable":
        shared = rng.random(x.shape) < special.expit(-0.4 + 0.6 * x)
        y = np.where(copied < corr**0.5, shared, y)
    else:
        for wave in range(1, n_waves):
            y[:, wave] = np.where(copied[:, wave] < corr, y[:, wave - 1], y[:, wave])
    unit, wave = np.indices(shape)
    columns = {"id": unit, "t": wave + 1, "y": y.astype(int), "x": x + 0 * wave}
    frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return frame[rng.random(len(frame)) > 0.25]

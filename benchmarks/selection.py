"""The joint selection model beside a NumPy likelihood."""

import time
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy import optimize, special
from threadpoolctl import threadpool_limits

import bayespanel as bp
from benchmarks.harness import data_path, median_seconds
from benchmarks.table import Row, duration

X = ["educ", "age", "agesq"]
Z = ["educ", "age", "agesq", "children"]
# Both sides must be this close in log L at the estimate: the package's own tolerance.
TOLERANCE = bp.Quadrature.tolerance


class NumpyLikelihood:
    """The paper's appendix B on a product Gauss-Hermite rule, vectorised over rows and nodes.

    A missed wave depends on the first dimension alone, so only responses use the whole grid.
    """

    def __init__(self, data: pd.DataFrame, nodes: tuple[int, int]) -> None:
        self.n_units = data["id"].nunique()
        n_waves = data["year"].nunique()
        data = data.sort_values(["id", "year"])
        # Standardised regressors, without which numerical gradients are too poor to converge.
        self.x, self.z = (
            np.column_stack([np.ones(len(data)), (data[c] - data[c].mean()) / data[c].std()])
            for c in (X, Z)
        )
        self.seen = (data["s"] == 1).to_numpy().reshape(self.n_units, n_waves)
        self.y = data["lnw"].fillna(0).to_numpy()
        self.unit = np.indices(self.seen.shape)[0]
        (self.first, first), (self.second, second) = map(special.roots_hermitenorm, nodes)
        self.weights = np.outer(first, second) / (2 * np.pi)

    def __call__(self, point: np.ndarray) -> float:
        beta, gamma, rest = np.split(point, [self.x.shape[1], self.x.shape[1] + self.z.shape[1]])
        (alpha, xi, eps) = np.exp(rest[:3])
        (between, rho) = np.tanh(rest[3:])
        seen = self.seen
        count = self.seen.sum(axis=1)
        error = (self.y - self.x @ beta).reshape(seen.shape) * seen
        index = (self.z @ gamma).reshape(seen.shape)
        total = error.sum(axis=1)
        variance = eps**2 + count * alpha**2
        density = -((error**2).sum(axis=1) - alpha**2 * total**2 / variance) / (2 * eps**2)
        density -= (count * np.log(2 * np.pi * eps**2) + np.log(variance / eps**2)) / 2

        covariance = between * alpha * xi
        xi_sd = np.sqrt(xi**2 - count * covariance**2 / variance)
        along = covariance * eps**2 / variance / xi_sd
        across = np.sqrt(alpha**2 * eps**2 / variance - along**2)
        xis = (covariance * total / variance)[:, None] + xi_sd[:, None] * self.first
        alphas = (alpha**2 * total / variance)[:, None] + along[:, None] * self.first
        alphas = alphas[:, :, None] + (across[:, None] * self.second)[:, None]
        shift = xis[:, :, None] - rho / eps * alphas
        scale = 1 / np.sqrt(1 - rho**2)
        product = np.ones(shift.shape)
        for wave, own in enumerate(seen.T):
            known = (index + rho / eps * error)[own, wave, None, None]
            product[own] *= special.ndtr((known + shift[own]) * scale)
            product[~own] *= special.ndtr(-index[~own, wave, None] - xis[~own])[:, :, None]
        return float(density.sum() + np.log(np.tensordot(product, self.weights)).sum())

    def point(self, model: bp.SelectionModel, params: pd.Series) -> np.ndarray:
        """Our estimate in these coordinates."""
        data = model.panel.data.sort_values(["id", "year"])
        parts = []
        for name, columns, matrix in ("beta", X, self.x), ("selection", Z, self.z):
            index = data[columns] @ params[[f"{name}[{c}]" for c in columns]].to_numpy()
            parts.append(np.linalg.lstsq(matrix, index + params[f"{name}[Intercept]"])[0])
        return np.concatenate([*parts, np.log(params.iloc[-5:-2]), np.arctanh(params.iloc[-2:])])

    def fit(self) -> float:
        """By BFGS from least squares and the response rate. It finds no standard errors."""
        seen = self.seen.ravel()
        beta, squares = np.linalg.lstsq(self.x[seen], self.y[seen])[:2]
        scale = np.log(squares[0] / seen.sum() / 2) / 2
        gamma = [np.sqrt(2) * special.ndtri(seen.mean()), *np.zeros(len(Z))]
        start = np.array([*beta, *gamma, scale, 0, scale, 0, 0])
        with np.errstate(all="ignore"):
            found = optimize.minimize(lambda at: -self(at) / self.n_units, start, tol=1e-4)
        return -found.fun * self.n_units


def run() -> Iterator[Row]:
    data = pd.read_csv(data_path("psid_sw2013.csv"))

    def make() -> bp.SelectionModel:
        formulas = "lnw ~ " + " + ".join(X), "s ~ " + " + ".join(Z)
        return bp.SelectionModel(*formulas, bp.Panel(data, "id", "year"))

    model = make()
    fit = model.fit_ml()
    sizes = sorted(((n, k) for n in range(10, 200, 5) for k in (1, 2, 3, 4, 6)), key=np.prod)
    for nodes in sizes:
        # A rule counts once finer ones confirm it, since its error oscillates.
        peers = [NumpyLikelihood(data, (nodes[0] + more, nodes[1])) for more in (0, 5, 10)]
        point = peers[0].point(model, fit.params)
        if all(abs(peer(point) - fit.loglik) < TOLERANCE for peer in peers):
            break
    with threadpool_limits(1):
        began = time.perf_counter()
        loglik = peers[0].fit()
        theirs = time.perf_counter() - began
        if abs(loglik - fit.loglik) > 2 * TOLERANCE:
            raise SystemExit(
                f"The maxima differ ({loglik}, {fit.loglik}), so the times say nothing."
            )
        ours = median_seconds(partial(model.fit_ml, cores=1))
    peer = f"NumPy on {nodes[0]} x {nodes[1]} nodes, without standard errors, {duration(theirs)}"
    yield Row("Repeated ML: selection model, PSID, one thread", duration(ours), peer, theirs / ours)

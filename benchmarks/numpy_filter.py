"""Heiss's model at the paper's size, beside a NumPy filter."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pandas as pd
from scipy import special
from threadpoolctl import threadpool_limits

import bayespanel as bp
from benchmarks.harness import median_seconds
from benchmarks.table import Row, duration
from models.heiss2006 import specification


class NumpyFilter:
    """The value alone, on an even grid with normalised rows, vectorised over units and nodes.

    The plain one calls SciPy's logistic function at every node. The tuned one factorises its
    exponential, so that there is none per node.
    """

    def __init__(self, data: pd.DataFrame, nodes: int, reach: float) -> None:
        self.names = specification.FORMULA.split(" ~ ")[1].split(" + ")
        # Longest units first, so that those still present in a wave are a leading block.
        rows = data.assign(size=-data.groupby("id")["wave"].transform("size")).sort_values(
            ["size", "id"]
        )
        self.waves = [
            (wave[self.names].to_numpy(float), wave["srhs"].cat.codes.to_numpy())
            for _, wave in rows.groupby("wave")
        ]
        self.z = np.linspace(-reach, reach, nodes)

    def __call__(self, params: Mapping[str, float], tuned: bool = True) -> float:
        z = self.z
        rho = params["rho"]
        slopes = np.array([params[f"beta[{name}]"] for name in self.names])
        edges = np.array([-np.inf, *(params[f"cut[{k}]"] for k in range(1, 5)), np.inf])
        move = np.exp(-0.5 * (z - rho * z[:, None]) ** 2 / (1 - rho**2))
        move /= move.sum(axis=1, keepdims=True)
        state = params["sigma_state"] * z
        growth = np.exp(state)
        prior = np.exp(-z * z / 2)
        belief = prior[None] / prior.sum()
        loglik = 0.0
        for x, y in self.waves:
            lower, upper = ((edges[y + k] - x @ slopes)[:, None] for k in (0, 1))
            if tuned:
                measure = 1 / (1 + np.exp(-upper) * growth) - 1 / (1 + np.exp(-lower) * growth)
            else:
                measure = special.expit(upper - state) - special.expit(lower - state)
            joint = belief[: len(y)] * measure
            probability = joint.sum(axis=1, keepdims=True)
            loglik += np.log(probability).sum()
            belief = (joint / probability) @ move
        return loglik


def run() -> Iterator[Row]:
    data, truth = specification.simulated_data()
    model = specification.state_model(data)
    rule = bp.Quadrature(1.3)
    exact = model.loglik(truth)
    vector = np.array([truth[label] for label in model.labels])
    error = abs(model.likelihood(vector, rule)[0].sum() - exact)
    peers = (NumpyFilter(data, n, reach) for n in range(16, 100, 2) for reach in (4.5, 5, 5.5, 6))
    peer = next(each for each in peers if abs(each(truth) - exact) <= error)
    with threadpool_limits(1):
        ours = median_seconds(lambda: model.likelihood(vector, rule), 21)
        for kind in "plain", "tuned":
            theirs = median_seconds(partial(peer, truth, kind == "tuned"), 21)
            yield Row(
                f"Heiss's model, {len(data):,} rows, one thread: value and gradient",
                duration(ours),
                f"The value alone by {kind} NumPy, at equal error, {duration(theirs)}",
                theirs / ours,
            )

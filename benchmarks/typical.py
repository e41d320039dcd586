"""A random-effects probit with continuous regressors, beside the fastest peers."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import bayespanel as bp
from benchmarks.harness import median_seconds, require, script
from benchmarks.simulated import REGRESSORS, typical_panel
from benchmarks.table import Row, duration, rounded

_TERMS = " + ".join(REGRESSORS)
_ML_UNITS = 5000
_NUTS_UNITS = 1000
_DRAWS = 2500


def model(data: pd.DataFrame) -> Any:
    return bp.ThresholdModel(f"y ~ {_TERMS}", bp.Panel(data, "id", "t"))


def _maximum_likelihood() -> Row:
    import glmm

    data = typical_panel(_ML_UNITS)
    fit = model(data).fit_ml()
    grouped = data.astype({"id": str})

    def peer(nodes: int) -> Any:
        return glmm.fit(grouped, f"y ~ {_TERMS} + (1 | id)", "binomial", link="probit", nagq=nodes)

    # The peer gets the fewest nodes that are as accurate as our check demands.
    tolerance = fit.integration.tolerance
    nodes = next((n for n in range(1, 27, 2) if abs(peer(n).loglik - fit.loglik) < tolerance), 0)
    require(nodes > 0, "glmm has another log L.")
    gaps = (peer(nodes).beta - fit.params.iloc[:-1]) / fit.std_errors.iloc[:-1]
    require(np.abs(gaps).max() < 0.05, f"glmm's slopes are {gaps} standard errors off.")
    ours = median_seconds(lambda: model(data).fit_ml())
    theirs = median_seconds(lambda: peer(nodes))
    work = f"ML from the data frame: probit, {_ML_UNITS:,} units in 8 waves"
    return Row(work, duration(ours), f"glmm {duration(theirs)} ({nodes} nodes)", theirs / ours)


def _nuts() -> Row:
    script("typical", "ours", _NUTS_UNITS, 10)
    ours, theirs = (script("typical", tool, _NUTS_UNITS, _DRAWS) for tool in ("ours", "numpyro"))
    gaps = np.subtract(theirs["means"], ours["means"]) / ours["sds"]
    limit = 4 * np.sqrt(1 / theirs["ess"] + 1 / ours["ess"])
    require(np.abs(gaps).max() < limit, f"NumPyro's means differ by {gaps} sd.")
    rate, peer = (each["ess"] / each["seconds"] for each in (ours, theirs))
    work = f"Smallest ESS per second: probit, {_NUTS_UNITS:,} units in 8 waves"
    return Row(work, rounded(rate), f"NumPyro, latent {rounded(peer)}", rate / peer)


def run() -> Iterator[Row]:
    yield _maximum_likelihood()
    yield _nuts()

"""A probit with a random slope, beside glmm on 7 by 7 nodes. Both have one thread."""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np

import bayespanel as bp
from benchmarks.harness import median_seconds, require
from benchmarks.simulated import REGRESSORS, typical_panel
from benchmarks.table import Row, duration

_FORMULA = f"y ~ {' + '.join(REGRESSORS)} + (1 + x1 | id)"
_UNITS = 5000
_NODES = 7


def run() -> Iterator[Row]:
    os.environ["RAYON_NUM_THREADS"] = "1"
    import glmm

    data = typical_panel(_UNITS, slope=0.5)
    grouped = data.astype({"id": str})

    def ours(rule: bp.Quadrature | None) -> bp.Fit:
        return bp.Model(_FORMULA, bp.Panel(data, "id", "t"), integration=rule).fit_ml(cores=1)

    def peer() -> Any:
        return glmm.fit(grouped, _FORMULA, "binomial", link="probit", nagq=_NODES)

    exact = ours(bp.Quadrature(0.4))
    theirs = peer()
    allowed = abs(theirs.loglik - exact.loglik)
    slopes = slice(0, 1 + len(REGRESSORS))
    gaps = (theirs.beta - exact.params.iloc[slopes]) / exact.std_errors.iloc[slopes]
    require(np.abs(gaps).max() < 0.05, f"glmm's slopes are {gaps} standard errors off.")
    their_time = median_seconds(peer, repeats=3)

    fit = ours(None)
    error = max(abs(fit.loglik - exact.loglik), fit.integration.error)
    require(error <= allowed, f"Our error in log L is {error}, and glmm's {allowed}.")
    our_time = median_seconds(lambda: ours(None))
    yield Row(
        f"ML from the data frame: probit with a random slope, {_UNITS:,} units in 8 waves",
        f"{duration(our_time)} (error {error:.2g})",
        f"glmm {duration(their_time)} ({_NODES} by {_NODES} nodes, error {allowed:.2g})",
        their_time / our_time,
    )

"""A probit with a random slope, beside glmm on 7 by 7 nodes. Both have one thread."""

import os
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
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

    exact = ours(bp.Quadrature(0.6))
    theirs, their_time = _timed(peer)
    allowed = abs(theirs.loglik - exact.loglik)
    slopes = slice(0, 1 + len(REGRESSORS))
    gaps = (theirs.beta - exact.params.iloc[slopes]) / exact.std_errors.iloc[slopes]
    require(np.abs(gaps).max() < 0.05, f"glmm's slopes are {gaps} standard errors off.")

    def error_of(fit: bp.Fit) -> float:
        return max(abs(fit.loglik - exact.loglik), fit.integration.error)

    # A rule as coarse as glmm's fails our own check.
    with warnings.catch_warnings(action="ignore", category=bp.IntegrationWarning):
        rules = (bp.Quadrature(10.4 / count) for count in range(_NODES, 20))
        matched = next(rule for rule in rules if error_of(ours(rule)) <= allowed)
        settings = {"at no more error": matched, "by default": None}
        fits = {name: ours(rule) for name, rule in settings.items()}
        times = {name: median_seconds(partial(ours, rule), 3) for name, rule in settings.items()}
    # The machine's speed drifts, so the peer is timed before and after.
    their_time = (their_time + _timed(peer)[1]) / 2
    for name, fit in fits.items():
        require(error_of(fit) <= allowed, f"Our error is {error_of(fit)}, and glmm's {allowed}.")
        nodes = fit.integration.rule.partition(", ")[2]
        yield Row(
            f"ML from the data frame: probit with a random slope, {_UNITS:,} by 8, {name}",
            f"{duration(times[name])} ({nodes}, error {error_of(fit):.2g})",
            f"glmm {duration(their_time)} ({_NODES} by {_NODES} nodes, error {allowed:.2g})",
            their_time / times[name],
        )


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return work(), time.perf_counter() - began

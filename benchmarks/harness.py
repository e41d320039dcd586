"""What the benchmarks share."""

import os
import platform
import resource
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any


def median_seconds(work: Callable[[], Any], repeats: int = 5) -> float:
    """The median time of some calls, after one that is not timed."""
    work()
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def smallest_ess(idata: Any, names: list[str]) -> float:
    """The smallest bulk effective sample size among these variables."""
    import arviz as az

    ess = az.ess(idata, var_names=names)
    return min(float(ess[name].min()) for name in names)


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e9 if sys.platform == "darwin" else peak * 1024 / 1e9


def report(work: str, ours: str, peer: str, ratio: float, target: float | None = None) -> None:
    verdict = (
        ""
        if target is None
        else f" (target {target:.3g}: {'met' if ratio >= target else 'MISSED'})"
    )
    print(f"{work}: {ours}; {peer}; ratio {ratio:.3g}{verdict}", flush=True)


def describe_machine() -> None:
    name, details = platform.processor(), Path("/proc/cpuinfo")
    if details.exists():
        lines = (line for line in details.read_text().splitlines() if line.startswith("model name"))
        name = next(lines, f":{name}").split(":")[1].strip()
    print(f"{name}, {os.cpu_count()} logical processors, Python {platform.python_version()}")

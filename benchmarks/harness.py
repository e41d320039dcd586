"""What the benchmarks share."""

import os
import platform
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import arviz as az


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
    ess = az.ess(idata, var_names=names)
    return min(float(ess[name].min()) for name in names)


def report(work: str, ours: str, peer: str, ratio: float, target: float | None = None) -> None:
    verdict = (
        "" if target is None else f" (target {target:g}: {'met' if ratio >= target else 'MISSED'})"
    )
    print(f"{work}: {ours}; {peer}; ratio {ratio:.1f}{verdict}", flush=True)


def describe_machine() -> None:
    name, details = platform.processor(), Path("/proc/cpuinfo")
    if details.exists():
        lines = (line for line in details.read_text().splitlines() if line.startswith("model name"))
        name = next(lines, f":{name}").split(":")[1].strip()
    print(f"{name}, {os.cpu_count()} logical processors, Python {platform.python_version()}")

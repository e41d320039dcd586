"""Time and memory as the panel grows. The peer is strict proportion to the smaller panel."""

from collections.abc import Iterator
from functools import partial

from benchmarks.harness import median_seconds, require, script
from benchmarks.kernels import kernel_call
from benchmarks.table import Row, duration, rounded

# Caches favour the smaller panel, so this much of proportion counts as linear.
_LINEAR = 0.67


def run() -> Iterator[Row]:
    found = {count: script("large", count) for count in (10_000, 100_000, 1_000_000)}
    require(all(own["miss"] < 4 for own in found.values()), "a fit missed the true values.")
    times = [own["seconds"] for own in found.values()]
    sizes = [own["peak"] - own["before"] for own in found.values()]
    units = "10,000, 100,000 and 1,000,000 units in 10 waves"
    yield Row(
        f"From the data frame to the summary: {units}",
        ", ".join(map(duration, times)),
        f"In proportion {duration(100 * times[0])}",
        100 * times[0] / times[2],
        _LINEAR,
    )
    yield Row(
        "Memory added by those, the data included",
        ", ".join(f"{rounded(size)} GB" for size in sizes),
        f"In proportion {rounded(10 * sizes[1])} GB",
        10 * sizes[1] / sizes[2],
        _LINEAR,
    )
    peak = found[1_000_000]["peak"]
    yield Row("The largest one's whole process", f"{rounded(peak)} GB", "6 GB", 6 / peak, 1)
    for name, errors in ("Quadrature", "re"), ("Filter", "state"):
        calls = (kernel_call(errors, None, 1000, waves) for waves in (10, 30, 100))
        times = [median_seconds(partial(op.run, inputs), 31) for op, inputs in calls]
        yield Row(
            f"{name}: 1,000 units in 10, 30 and 100 waves",
            ", ".join(map(duration, times)),
            f"In proportion {duration(10 * times[0])}",
            10 * times[0] / times[2],
            _LINEAR,
        )

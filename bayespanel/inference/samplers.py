"""Running nutpie or PyMC's NUTS on a graph whose free variables are all about standard normal."""

import math
import os
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.replace import graph_replace
from threadpoolctl import threadpool_limits

from bayespanel._types import Floats, Tensor
from bayespanel.exceptions import BayespanelError, require_count, unknown_name
from bayespanel.ops.compiling import interpreted, native

# The name of the graph's first free variable, which stands for all the parameters.
WHITENED = "whitened"
# PyMC's names, which ArviZ looks for.
_STATISTICS = {"logp": "lp", "depth": "tree_depth", "mean_tree_accept": "acceptance_rate"}


@dataclass(frozen=True)
class Settings:
    draws: int
    tune: int
    chains: int
    cores: int | None
    sampler: str
    target_accept: float
    progressbar: bool
    options: dict[str, Any]

    def __post_init__(self) -> None:
        require_count("draws", self.draws, least=4)
        require_count("tune", self.tune)
        require_count("chains", self.chains)
        require_count("cores", 1 if self.cores is None else self.cores)
        if self.sampler not in ("nutpie", "pymc"):
            raise unknown_name("nuts_sampler", self.sampler, ["nutpie", "pymc"])
        if not 0 < self.target_accept < 1:
            raise BayespanelError(f"target_accept must be in (0, 1), not {self.target_accept!r}.")


@dataclass(frozen=True, eq=False)
class Run:
    """Draws by name, as (chain, draw, ...), and the seconds spent tuning and drawing."""

    draws: dict[str, Floats]
    statistics: xr.Dataset
    seconds: float


def run(graph: pm.Model, keep: list[str], settings: Settings, rng: np.random.Generator) -> Run:
    """Draw the whitened parameters and the named deterministics."""
    available = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    shared = {
        "draws": settings.draws,
        "tune": settings.tune,
        "chains": settings.chains,
        "cores": settings.cores or min(settings.chains, available),
        "target_accept": settings.target_accept,
    }
    sampler = _nutpie if settings.sampler == "nutpie" else _pymc
    trace, seconds = sampler(graph, keep, settings, shared | settings.options, rng)
    draws = {name: trace["posterior"][name].to_numpy() for name in [WHITENED, *keep]}
    return Run(draws, trace["sample_stats"].to_dataset(), seconds)


def _pymc(
    graph: pm.Model,
    keep: list[str],
    settings: Settings,
    options: dict[str, Any],
    rng: np.random.Generator,
) -> tuple[xr.DataTree, float]:
    trace = pm.sample(
        model=graph,
        nuts_sampler="pymc",
        var_names=[WHITENED, *keep],
        random_seed=rng,
        progressbar=settings.progressbar,
        quiet=not settings.progressbar,
        compute_convergence_checks=False,
        **options,
    )
    return trace, float(trace["posterior"].attrs["sampling_time"])


def _nutpie(
    graph: pm.Model,
    keep: list[str],
    settings: Settings,
    options: dict[str, Any],
    rng: np.random.Generator,
) -> tuple[xr.DataTree, float]:
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    shapes = [variable.type.shape for variable in graph.free_RVs]
    ends = np.cumsum([math.prod(shape) for shape in shapes]).tolist()
    point = pt.dvector("point")
    pieces = {
        value: pt.specify_shape(point[end - math.prod(shape) : end], shape)
        for value, shape, end in zip(graph.value_vars, shapes, ends, strict=True)
    }

    def at_point(tensors: list[Tensor]) -> list[Tensor]:
        return graph_replace(tensors, pieces, strict=False)

    density = rewrite_pregrad(at_point([graph.logp()])[0])
    density_and_gradient = native(point, [density, pt.grad(density, point)])
    # The first call compiles, which is no part of the sampling time.
    density_and_gradient(np.zeros(ends[-1]))
    extras = at_point(graph.replace_rvs_by_values([graph[name] for name in keep])) if keep else []
    expand = _expander(ends[0], keep, interpreted([point], extras) if keep else None)
    outputs = expand(np.zeros(ends[-1]))

    def logp(vector: Floats) -> tuple[float, Floats]:
        value, gradient = density_and_gradient(vector)
        return float(value), gradient

    compiled = from_pyfunc(
        ends[-1],
        lambda: logp,
        lambda *seeds: expand,
        [np.dtype("float64")] * len(outputs),
        [value.shape for value in outputs.values()],
        list(outputs),
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-1.5, 1.5, ends[-1]),
    )
    with threadpool_limits(1, user_api="blas"):
        began = time.perf_counter()
        trace = nutpie.sample(
            compiled,
            seed=int(rng.integers(2**62)),
            progress_bar=settings.progressbar,
            save_warmup=False,
            **options,
        )
        seconds = time.perf_counter() - began
    trace["sample_stats"] = trace["sample_stats"].to_dataset().rename(_STATISTICS)
    return trace, seconds


def _expander(
    n_parameters: int, names: list[str], extras: Callable[..., list[Any]] | None
) -> Callable[[Floats], dict[str, Floats]]:
    def expand(vector: Floats) -> dict[str, Floats]:
        values = {WHITENED: vector[:n_parameters].copy()}
        if extras is not None:
            values.update(zip(names, extras(vector), strict=True))
        return values

    return expand

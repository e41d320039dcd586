"""Running nutpie or PyMC's NUTS on a graph whose free variables are all about standard normal."""

import math
import os
import sys
import time
import warnings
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
from bayespanel.inference import interruption
from bayespanel.ops.compiling import interpreted, native

# The name of the graph's first free variable, which stands for all the parameters.
WHITENED = "whitened"
# ArviZ takes a run that was interrupted early for a transposed array.
_FEW_DRAWS = "Found chain dimension to be longer"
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
        require_count("draws", self.draws, least=interruption.FEWEST_DRAWS)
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
    # What was kept, if the sampler was stopped early.
    interrupted: str | None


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
    trace, seconds, lengths = sampler(graph, keep, settings, shared | settings.options, rng)
    draws = {name: trace["posterior"][name].to_numpy() for name in [WHITENED, *keep]}
    statistics, note = trace["sample_stats"].to_dataset(), None
    chains, length = draws[WHITENED].shape[:2]
    if sum(lengths) < settings.chains * settings.draws:
        note = interruption.describe(lengths, settings.draws, chains, length)
        statistics = statistics.assign_coords(chain=np.arange(chains))
    return Run(draws, statistics, seconds, note)


def _pymc(
    graph: pm.Model,
    keep: list[str],
    settings: Settings,
    options: dict[str, Any],
    rng: np.random.Generator,
) -> tuple[xr.DataTree, float, list[int]]:
    in_process = min(options["cores"], settings.chains) == 1
    watch = interruption.Watch(options.pop("callback", None), in_process)
    try:
        with watch.listening(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", _FEW_DRAWS)
            trace = pm.sample(
                model=graph,
                nuts_sampler="pymc",
                var_names=[WHITENED, *keep],
                random_seed=rng,
                progressbar=settings.progressbar,
                quiet=not settings.progressbar,
                compute_convergence_checks=False,
                callback=watch,
                **options,
            )
    except ValueError:
        # This is how PyMC says that no chain got past tuning.
        if watch.interrupted and not watch.lengths.total():
            raise KeyboardInterrupt from None
        raise
    # PyMC has cut the chains to one length.
    if trace["posterior"].sizes["draw"] < interruption.FEWEST_DRAWS:
        raise KeyboardInterrupt
    lengths = [watch.lengths[chain] for chain in range(settings.chains)]
    return trace, float(trace["posterior"].attrs["sampling_time"]), lengths


def _nutpie(
    graph: pm.Model,
    keep: list[str],
    settings: Settings,
    options: dict[str, Any],
    rng: np.random.Generator,
) -> tuple[xr.DataTree, float, list[int]]:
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
    with threadpool_limits(1, user_api="blas"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", _FEW_DRAWS)
        began = time.perf_counter()
        trace = nutpie.sample(
            compiled,
            seed=int(rng.integers(2**62)),
            progress_bar=settings.progressbar,
            save_warmup=False,
            **options,
        )
        seconds = time.perf_counter() - began
    # After Ctrl-C nutpie returns what it has, with the shorter chains padded by NaN.
    if WHITENED not in trace.children.get("posterior", ()):
        raise KeyboardInterrupt
    lengths = np.isfinite(trace["posterior"][WHITENED].to_numpy()[..., 0]).sum(axis=1).tolist()
    chains, length = interruption.largest_block(lengths)
    groups = {
        "posterior": trace["posterior"].to_dataset(),
        "sample_stats": trace["sample_stats"].to_dataset().rename(_STATISTICS),
    }
    kept = {name: group.isel(chain=chains, draw=slice(length)) for name, group in groups.items()}
    return xr.DataTree.from_dict(kept), seconds, lengths + [0] * (settings.chains - len(lengths))


def _expander(
    n_parameters: int, names: list[str], extras: Callable[..., list[Any]] | None
) -> Callable[[Floats], dict[str, Floats]]:
    def expand(vector: Floats) -> dict[str, Floats]:
        values = {WHITENED: vector[:n_parameters].copy()}
        if extras is not None:
            values.update(zip(names, extras(vector), strict=True))
        return values

    return expand

"""Running nutpie or PyMC's NUTS on a graph whose free variables are all about standard normal."""

import math
import time
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numba
import numpy as np
import pytensor.tensor as pt
import xarray as xr

from bayespanel._types import Floats, Tensor
from bayespanel.exceptions import BayespanelError, require_count, unknown_name
from bayespanel.inference import interruption
from bayespanel.ops.base import as_data
from bayespanel.ops.compiling import interpreted
from bayespanel.ops.native import NativeDensity
from bayespanel.ops.parallel import available_cores, working_on
from bayespanel.ops.resizing import for_any_size
from bayespanel.process_settings import filtering_warnings

if TYPE_CHECKING:
    import pymc as pm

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
    target_accept: float | None
    progressbar: bool
    options: dict[str, Any]

    def __post_init__(self) -> None:
        require_count("draws", self.draws, least=interruption.FEWEST_DRAWS)
        require_count("tune", self.tune)
        require_count("chains", self.chains)
        require_count("cores", 1 if self.cores is None else self.cores)
        if self.sampler not in ("nutpie", "pymc"):
            raise unknown_name("nuts_sampler", self.sampler, ["nutpie", "pymc"])
        if self.target_accept is not None and not 0 < self.target_accept < 1:
            raise BayespanelError(f"target_accept must be in (0, 1), not {self.target_accept!r}.")


@dataclass(frozen=True, eq=False)
class Run:
    """Draws by name, as (chain, draw, ...), and the seconds spent tuning and drawing."""

    draws: dict[str, Floats]
    statistics: xr.Dataset
    seconds: float
    # What was kept, if the sampler was stopped early.
    interrupted: str | None


@dataclass(frozen=True, eq=False)
class Target:
    """A log density of one vector that the whitened parameters lead, and what else to keep."""

    point: Tensor
    density: Tensor
    size: int
    n_parameters: int
    kept: dict[str, Tensor]

    @classmethod
    def of(cls, graph: "pm.Model", keep: list[str]) -> "Target":
        sizes = [math.prod(variable.type.shape) for variable in graph.free_RVs]
        ends, point = np.cumsum([0, *sizes]).tolist(), pt.dvector("point")
        pieces = {
            value: point[as_data(first) : as_data(last)]
            for value, (first, last) in zip(graph.value_vars, pairwise(ends), strict=True)
        }
        tensors = [graph.logp(), *graph.replace_rvs_by_values([graph[name] for name in keep])]
        density, *kept = for_any_size(tensors, pieces)
        return cls(point, density, ends[-1], sizes[0], dict(zip(keep, kept, strict=True)))


def run(
    graph: "pm.Model | Target", keep: list[str], settings: Settings, rng: np.random.Generator
) -> Run:
    """Draw the whitened parameters and the named deterministics. Only nutpie takes a `Target`."""
    options = {
        "draws": settings.draws,
        "tune": settings.tune,
        "chains": settings.chains,
        "cores": settings.cores or min(settings.chains, available_cores()),
        "target_accept": settings.target_accept,
    } | settings.options
    # The chains are the parallel work.
    with working_on(cores=1):
        if settings.sampler == "pymc":
            draws, statistics, seconds, lengths = _pymc(graph, keep, settings, options, rng)
        else:
            target = graph if isinstance(graph, Target) else Target.of(graph, keep)
            draws, statistics, seconds, lengths = _nutpie(target, settings, options, rng)
    (chains, length), note = draws[WHITENED].shape[:2], None
    if sum(lengths) < settings.chains * settings.draws:
        note = interruption.describe(lengths, settings.draws, chains, length)
        statistics = statistics.assign_coords(chain=np.arange(chains))
    return Run(draws, statistics, seconds, note)


# The draws, the statistics, the seconds, and the number of draws that each chain made.
type _Trace = tuple[dict[str, Floats], xr.Dataset, float, list[int]]


def _pymc(
    graph: "pm.Model",
    keep: list[str],
    settings: Settings,
    options: dict[str, Any],
    rng: np.random.Generator,
) -> _Trace:
    import pymc as pm

    in_process = min(options["cores"], settings.chains) == 1
    watch = interruption.Watch(options.pop("callback", None), in_process)
    try:
        with watch.listening(), filtering_warnings(_FEW_DRAWS):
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
    draws = {name: trace["posterior"][name].to_numpy() for name in [WHITENED, *keep]}
    seconds = float(trace["posterior"].attrs["sampling_time"])
    return draws, trace["sample_stats"].to_dataset(), seconds, lengths


def _nutpie(
    target: Target, settings: Settings, options: dict[str, Any], rng: np.random.Generator
) -> _Trace:
    import nutpie

    compiled, seed = _for_nutpie(target), int(rng.integers(2**62))
    with filtering_warnings(_FEW_DRAWS):
        began = time.perf_counter()
        trace = nutpie.sample(
            compiled, seed=seed, progress_bar=settings.progressbar, save_warmup=False, **options
        )
        seconds = time.perf_counter() - began
    # After Ctrl-C nutpie returns what it has, with the shorter chains padded by NaN.
    if WHITENED not in trace.children.get("posterior", ()):
        raise KeyboardInterrupt
    points = trace["posterior"][WHITENED].to_numpy()
    lengths = np.isfinite(points[..., 0]).sum(axis=1).tolist()
    chains, length = interruption.largest_block(lengths)
    draws = {WHITENED: points[chains, :length, : target.n_parameters]}
    for name, tensor in target.kept.items():
        evaluate = interpreted([target.point], [tensor])
        draws[name] = np.empty((len(chains), length, *evaluate(points[chains[0], 0])[0].shape))
        for at, draw in np.ndindex(len(chains), length):
            (draws[name][at, draw],) = evaluate(points[chains[at], draw])
    statistics = trace["sample_stats"].to_dataset().rename(_STATISTICS)
    lengths += [0] * (settings.chains - len(lengths))
    return draws, statistics.isel(chain=chains, draw=slice(length)), seconds, lengths


def _for_nutpie(target: Target) -> Any:
    from nutpie.compile_pymc import CompiledPyMCModel

    density = NativeDensity(target.point, target.density)
    stored = target.size if target.kept else target.n_parameters
    return CompiledPyMCModel(
        compiled_logp_func=density.function,
        compiled_expand_func=_copier(),
        initial_point_func=lambda seed: np.random.default_rng(seed).uniform(-1.5, 1.5, target.size),
        user_data=density.table,
        n_expanded=stored,
        shape_info=([WHITENED], [slice(stored)], [(stored,)]),
        _n_dim=target.size,
        _shapes={WHITENED: (stored,)},
        _coords={},
        dims={},
        shared_data={},
        shared_var_keys={},
        # Keeps the data alive while the chains run.
        logp_func=density,
        expand_func=None,
    )


@cache
def _copier() -> Any:
    def copy_leading(size: int, count: int, point: Any, stored: Any, _: Any) -> int:
        for at in range(count):
            stored[at] = point[at]
        return 0

    signature = "int64(uint64, uint64, CPointer(double), CPointer(double), voidptr)"
    return numba.cfunc(signature, cache=True)(copy_leading)

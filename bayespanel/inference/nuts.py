"""Sampling a model's posterior."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from bayespanel._version import __version__
from bayespanel.exceptions import ConvergenceWarning, warn
from bayespanel.inference import graphs, samplers
from bayespanel.inference.accuracy import check_over_draws
from bayespanel.inference.mode import Whitening, mode_whitening, pooled_whitening, unvisited_peaks
from bayespanel.inference.posterior import Posterior
from bayespanel.inference.protocol import Estimable
from bayespanel.inference.samplers import WHITENED, Settings

__all__ = ["Settings", "sample"]


def sample(
    model: Estimable, form: str, settings: Settings, keep_latent: bool, rng: np.random.Generator
) -> Posterior:
    graphs.require_form(form, model._rule)
    whitening = mode_whitening(model) if form == "marginal" else pooled_whitening(model)
    graph = whitened_graph(model, form, whitening)
    keep = [variable.name for variable in graph.deterministics] if keep_latent else []
    run = samplers.run(graph, keep, settings, rng)

    space, vectors = model._space, whitening.natural(run.draws[WHITENED])
    dims = {block.name: (block.dimension,) for block in space.blocks if block.entries}
    dims |= {name: graph.named_vars_to_dims[name] for name in keep}
    arrays = space.split(vectors) | {name: run.draws[name] for name in keep}
    posterior = xr.Dataset(
        {name: (("chain", "draw", *dims.get(name, ())), array) for name, array in arrays.items()},
        {name: list(graph.coords[name]) for used in dims.values() for name in used}
        | {name: run.statistics[name] for name in ("chain", "draw")},
        {
            "sampling_time": run.seconds,
            "tuning_steps": settings.tune,
            "form": form,
            "inference_library": settings.sampler,
            "bayespanel_version": __version__,
        },
    )
    flat, check = vectors.reshape(-1, len(space)), None
    interrupted = [run.interrupted] if run.interrupted else []
    try:
        if form == "marginal":
            check = check_over_draws(model, flat, whitening.rule)
        if missed := unvisited_peaks(model, flat):
            posterior.attrs["unvisited_peaks"] = " ".join(missed)
    except KeyboardInterrupt:
        interrupted.append("The checks for integration error and missed peaks were interrupted.")
    if interrupted:
        posterior.attrs["interrupted"] = " ".join(interrupted)
    idata = xr.DataTree.from_dict({"posterior": posterior, "sample_stats": run.statistics})
    result = Posterior(model, idata, check)
    if check:
        check.warn_if_inaccurate()
    for problem in result.notes:
        warn(problem, ConvergenceWarning)
    return result


def whitened_graph(model: Estimable, form: str, whitening: Whitening) -> pm.Model:
    """The posterior of `graphs.build`, with the parameters as a function of one free vector.

    The data, the priors' settings and the whitening are inputs, so the compiled code is reused.
    """
    with graphs.empty_graph(model) as graph:
        whitened = pm.Flat(WHITENED, shape=len(model._space))
        vector, log_jacobian = whitening.transform(whitened, pt)
        pm.Potential("prior", model.priors._logp(vector) + log_jacobian)
        graphs.add_likelihood(model, model._space.split(vector), form, whitening.rule)
    return graph

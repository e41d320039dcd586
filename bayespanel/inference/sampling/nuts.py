"""Sampling a model's posterior."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from bayespanel._types import Tensor
from bayespanel._version import __version__
from bayespanel.data.size import require_room
from bayespanel.exceptions import BayespanelError, BayespanelWarning, ConvergenceWarning, warn
from bayespanel.inference import graphs
from bayespanel.inference.accuracy import check_over_draws
from bayespanel.inference.prior_influence import prior_influence
from bayespanel.inference.protocol import Estimable
from bayespanel.inference.results.posterior import Posterior
from bayespanel.inference.sampling import importance, samplers
from bayespanel.inference.sampling.mode import (
    Whitening,
    mode_whitening,
    pooled_whitening,
    unvisited_peaks,
)
from bayespanel.inference.sampling.sampler_options import WHITENED
from bayespanel.inference.sampling.samplers import Settings, Target
from bayespanel.parameters.space import Values

if TYPE_CHECKING:
    import pymc as pm

__all__ = ["Settings", "sample"]

# Fewer give no covariance to judge the priors' influence by.
_DRAWS_PER_PARAMETER = 10


def sample(
    model: Estimable, form: str, settings: Settings, keep_latent: bool, rng: np.random.Generator
) -> Posterior:
    graphs.require_form(form, model.rule)
    if form == "latent":
        if settings.method == "importance":
            raise BayespanelError('method="importance" needs form="marginal". Leave form out.')
        model.require_latent_nuts()
    whitening = mode_whitening(model) if form == "marginal" else pooled_whitening(model)
    run = None
    facts: dict[str, Any] = {}
    if settings.method == "importance":
        try:
            run, weights = _by_importance(model, whitening, settings, rng)
        except importance.PoorApproximation as reason:
            facts["handed_over"] = f"NUTS took over from importance sampling, because {reason}."
            warn(facts["handed_over"])
        else:
            whitening = replace(whitening, ridge=None)
            facts = {"method": "importance", "inference_library": "bayespanel", **weights._asdict()}
    if settings.target_accept is None:
        # Longer steps are safe there, and give more for each gradient.
        settings = replace(settings, target_accept=0.7 if whitening.gentle else 0.8)
    space = model.space
    keep: list[str] = []
    coords = model.space.coords
    dims = {block.name: (block.dimension,) for block in space.blocks if block.entries}
    if run is None and form == "marginal" and settings.sampler == "nutpie":
        run = samplers.run(marginal_target(model, whitening), keep, settings, rng)
    elif run is None:
        whitened = whitened_graph(model, form, whitening)
        keep = _latent_names(whitened) if keep_latent else []
        dims |= {name: whitened.named_vars_to_dims[name] for name in keep}
        coords = whitened.coords
        count = sum(len(coords[dims[name][0]]) for name in keep) * settings.chains * settings.draws
        require_room(2 * count, "The latent variables' draws", "Pass keep_latent=False.")
        run = samplers.run(whitened, keep, settings, rng)

    vectors = whitening.natural(run.draws[WHITENED])
    arrays = space.split(vectors) | {name: run.draws[name] for name in keep}
    posterior = xr.Dataset(
        {name: (("chain", "draw", *dims.get(name, ())), array) for name, array in arrays.items()},
        {name: list(coords[name]) for used in dims.values() for name in used}
        | {name: run.statistics[name] for name in ("chain", "draw")},
        {
            "sampling_time": run.seconds,
            "tuning_steps": settings.tune,
            "target_accept": settings.target_accept,
            "form": form,
            "inference_library": settings.sampler,
            "bayespanel_version": __version__,
            **facts,
        },
    )
    flat = vectors.reshape(-1, len(space))
    check = None
    interrupted = [run.interrupted] if run.interrupted else []
    try:
        if form == "marginal":
            check = check_over_draws(model, flat, whitening.rule)
        if missed := unvisited_peaks(model, flat):
            posterior.attrs["unvisited_peaks"] = " ".join(missed)
    except KeyboardInterrupt:
        interrupted.append("The checks for integration error and missed peaks were interrupted.")
    if len(flat) >= _DRAWS_PER_PARAMETER * len(space):
        root = np.linalg.qr(flat - flat.mean(axis=0), mode="r").T / np.sqrt(len(flat))
        if moved := prior_influence(model, flat.mean(axis=0), root, {}):
            posterior.attrs["prior_influence"] = " ".join(moved)
    if interrupted:
        posterior.attrs["interrupted"] = " ".join(interrupted)
    groups = {"posterior": posterior, "sample_stats": run.statistics}
    if run.warmup is not None:
        early = space.split(whitening.natural(run.warmup.draws))
        groups["warmup_sample_stats"] = run.warmup.statistics
        groups["warmup_posterior"] = xr.Dataset(
            {name: (("chain", "draw", *dims.get(name, ())), own) for name, own in early.items()},
            {dim: list(own) for dim, own in space.coords.items()}
            | dict(run.warmup.statistics.coords),
        )
    result = Posterior(model, xr.DataTree.from_dict(groups), check)
    if settings.wants_log_likelihood:
        from bayespanel.inference.results.loo import unit_logliks

        try:
            unit_logliks(result, None, fewest=1)
        except BayespanelError as error:
            warn(f"The draws are returned without their log_likelihood. {error}")
    if check:
        check.warn_if_inaccurate()
    for problem in result.notes:
        of_priors = problem == posterior.attrs.get("prior_influence")
        warn(problem, BayespanelWarning if of_priors else ConvergenceWarning)
    return result


def _by_importance(
    model: Estimable, whitening: Whitening, settings: Settings, rng: np.random.Generator
) -> importance.Corrected:
    """Its draws are in the whitening's plain coordinates, which follow no ridge."""
    if whitening.n_peaks != 1:
        reason = "has a second peak" if whitening.n_peaks else "has no clear peak"
        raise importance.PoorApproximation(f"the posterior {reason}")
    target = marginal_target(model, replace(whitening, ridge=None))
    return importance.run(target, whitening.basis, settings, not model.is_users_graph, rng)


def _latent_names(graph: "pm.Model") -> list[str]:
    """The effects and the states, and the free variables that PyMC would make them from."""
    variables = [*graph.deterministics, *graph.free_RVs]
    names = [own.name for own in variables if own.name in graph.named_vars_to_dims]
    return [name for name in names if name.rstrip("_") != graphs.INDEX]


def marginal_target(model: Estimable, whitening: Whitening) -> Target:
    """The density of the marginal `whitened_graph`, which is quicker to build without PyMC."""
    point = pt.dvector(WHITENED)
    size = len(model.space)
    values, log_prior = _parameters(model, whitening, point)
    loglik = model.unit_loglik(values, whitening.rule).sum()
    return Target(point, log_prior + loglik, size, size, {})


def whitened_graph(model: Estimable, form: str, whitening: Whitening) -> "pm.Model":
    """The posterior of `to_pymc`, with the parameters as a function of one free vector.

    The data, the priors' settings and the whitening are inputs, so the compiled code is reused.
    """
    import pymc as pm

    with graphs.empty_graph(model) as graph:
        whitened = pm.Flat(WHITENED, shape=len(model.space))
        values, log_prior = _parameters(model, whitening, whitened)
        pm.Potential("prior", log_prior)
        graphs.add_likelihood(model, values, form, whitening.rule)
    return graph


def _parameters(model: Estimable, whitening: Whitening, whitened: Tensor) -> tuple[Values, Tensor]:
    vector, log_jacobian = whitening.transform(whitened, pt)
    return model.space.split(vector), model.priors.log_density(vector) + log_jacobian

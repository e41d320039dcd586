"""Posteriors for tests of what is done with them."""

import warnings

import numpy as np
import xarray as xr

import bayespanel as bp
from bayespanel.inference.results.posterior import Posterior


def sampled(model, draws=500, **options):
    """By NUTS, whether or not the chains converge."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bp.ConvergenceWarning)
        return model.sample(draws, **{"progressbar": False, "random_seed": 1} | options)


def from_chains(model, chains):
    return Posterior(model, as_trace(model, chains), None)


def as_trace(model, chains):
    space, sample = model.space, ("chain", "draw")
    arrays = space.split(chains)
    posterior = xr.Dataset(
        {b.name: (sample + (b.dimension,) * bool(b.entries), arrays[b.name]) for b in space.blocks},
        space.coords | dict(zip(sample, map(np.arange, chains.shape), strict=False)),
        {"sampling_time": 1.0, "form": "latent", "inference_library": "nutpie"},
    )
    statistics = xr.Dataset({"diverging": (sample, np.zeros(chains.shape[:2], dtype=bool))})
    return xr.DataTree.from_dict({"posterior": posterior, "sample_stats": statistics})


def around(model, centre, spread=0.01, draws=60):
    """Made-up draws, which need no compiling."""
    noise = np.random.default_rng(1).standard_normal((2, draws, len(model.labels)))
    return from_chains(model, np.array([centre[label] for label in model.labels]) + spread * noise)


def approximated(model, draws=500):
    """From the normal approximation at the mode."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bp.BayespanelWarning)
        mode = model.fit_map()
    rng = np.random.default_rng(1)
    return from_chains(model, rng.multivariate_normal(mode.params, mode.cov, (4, draws)))

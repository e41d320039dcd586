"""NUTS on the typical panel by one tool: TOOL UNITS DRAWS."""

import json
import sys
import time
import warnings

import numpy as np
import pandas as pd

from benchmarks.harness import CORES
from benchmarks.simulated import REGRESSORS, typical_panel
from benchmarks.typical import model

TUNE = 400

# The intercept, the slopes and the effect's scale, by chain and draw; and the seconds taken.
type Sampled = tuple[np.ndarray, float]


def ours(data: pd.DataFrame, draws: int) -> Sampled:
    """The second run is timed: building, the search for the mode, tuning and the checks."""
    for _ in range(2):
        began = time.perf_counter()
        found = model(data).sample(draws, chains=CORES, random_seed=1, progressbar=False)
    return found.draws.to_numpy().reshape(CORES, draws, -1), time.perf_counter() - began


def latent_numpyro(data: pd.DataFrame, draws: int) -> Sampled:
    """Non-centred effects. The second run is timed, when all is compiled."""
    import numpyro

    numpyro.set_host_device_count(CORES)
    numpyro.enable_x64()
    import jax
    from numpyro import distributions, infer

    n_units = data["id"].nunique()
    means = data[REGRESSORS].mean().to_numpy()
    x = (data[REGRESSORS].to_numpy() - means).reshape(n_units, -1, len(REGRESSORS))
    signs = 2.0 * data["y"].to_numpy().reshape(n_units, -1) - 1
    covariance = 2.5**2 * np.linalg.inv(data[REGRESSORS].cov(ddof=0))

    def probit() -> None:
        level = numpyro.sample("level", distributions.Normal(0, 5))
        slopes = numpyro.sample("slopes", distributions.MultivariateNormal(0 * means, covariance))
        sigma = numpyro.sample("sigma", distributions.HalfNormal(2.5))
        effects = sigma * numpyro.sample("standard", distributions.Normal().expand([n_units, 1]))
        index = level + x @ slopes + effects
        numpyro.factor("loglik", jax.scipy.special.log_ndtr(signs * index).sum())

    settings = {"num_warmup": TUNE, "num_samples": draws, "num_chains": CORES}
    sampler = infer.MCMC(infer.NUTS(probit), progress_bar=False, **settings)
    for _ in range(2):
        began = time.perf_counter()
        sampler.run(jax.random.key(1))
        found = {k: np.asarray(v) for k, v in sampler.get_samples(group_by_chain=True).items()}
    intercept = found["level"] - found["slopes"] @ means
    return np.dstack([intercept, found["slopes"], found["sigma"]]), time.perf_counter() - began


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    tool = {"ours": ours, "numpyro": latent_numpyro}[sys.argv[1]]
    drawn, seconds = tool(typical_panel(int(sys.argv[2])), int(sys.argv[3]))
    import arviz as az

    facts = {
        "seconds": seconds,
        "ess": min(float(az.ess(own)) for own in np.moveaxis(drawn, -1, 0)),
        "means": drawn.mean(axis=(0, 1)).tolist(),
        "sds": drawn.std(axis=(0, 1)).tolist(),
    }
    print(json.dumps(facts))

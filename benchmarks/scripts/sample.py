"""NUTS on one case by one tool: TOOL CASE DRAWS PRIORS."""

import json
import sys
import warnings
from typing import Any

import numpy as np

from benchmarks.cases import CASES, Case
from benchmarks.harness import CORES

SETTINGS = {"chains": CORES, "cores": CORES, "progressbar": False, "random_seed": 1}
# nutpie's own default.
TUNE = 400

# The posterior; its slopes and then the effect's scale, by chain and draw; and the tuning steps.
type Sampled = tuple[Any, np.ndarray, int]


def ours(case: Case, draws: int, scales: dict[str, float]) -> Sampled:
    found = case.model().sample(draws, **SETTINGS).idata.posterior
    slopes = found["beta"].sel(beta_dim=case.regressors.split(" + "))
    return (
        found.to_dataset(),
        np.dstack([slopes, found["sigma_alpha"]]),
        found.attrs["tuning_steps"],
    )


def bambi(case: Case, draws: int, scales: dict[str, float]) -> Sampled:
    import bambi as bmb
    import pandas as pd
    from pymc.distributions.transforms import ordered

    names = case.regressors.split(" + ")
    data = case.data()
    effect = f"1|{case.unit}"
    priors = {name: bmb.Prior("Normal", mu=0, sigma=scales[name]) for name in names}
    priors[effect] = bmb.Prior("Normal", mu=0, sigma=bmb.Prior("HalfNormal", sigma=scales["sigma"]))
    options = {"family": "bernoulli", "link": "probit"}
    if case.family == "probit":
        priors["Intercept"] = bmb.Prior("Normal", mu=0, sigma=scales["level"])
    else:
        data[case.outcome] = pd.Categorical(data[case.outcome], ordered=True)
        options = {"family": "cumulative"}
        priors["threshold"] = bmb.Prior(
            "Normal", mu=np.array([-0.1, 0, 0.1]), sigma=scales["level"], transform=ordered
        )
    formula = f"{case.outcome} ~ {case.regressors} + (1 | {case.unit})"
    model = bmb.Model(formula, data, priors=priors, **options)
    found = model.fit(draws, TUNE, inference_method="nutpie", **SETTINGS).posterior.to_dataset()
    shared = np.dstack([found[name] for name in [*names, f"{effect}_sigma"]])
    return found.drop_vars(effect), shared, TUNE


def by_hand(case: Case, draws: int, scales: dict[str, float]) -> Sampled:
    """Non-centred effects, centred regressors, and each distinct row of a unit once."""
    import nutpie  # noqa: F401
    import pymc as pm
    import pytensor.tensor as pt

    names = case.regressors.split(" + ")
    data = case.data()
    rows = data.groupby([case.unit, case.outcome, *names]).size().reset_index(name="copies")
    x = (rows[names] - data[names].mean()).to_numpy()
    unit = rows[case.unit].factorize()[0]
    y = rows[case.outcome].factorize(sort=True)[0]
    with pm.Model():
        slopes = pm.Normal("slopes", 0, [scales[name] for name in names])
        sigma = pm.HalfNormal("sigma", scales["sigma"])
        index = x @ slopes + sigma * pm.Normal("standard", shape=int(unit.max()) + 1)[unit]
        if case.family == "probit":
            index += pm.Normal("intercept", 0, scales["level"])
            each = pm.logcdf(pm.Normal.dist(), (2 * y - 1) * index)
        else:
            ordered = {"transform": pm.distributions.transforms.ordered, "initval": [-1, 0, 1]}
            cuts = pm.Normal("cuts", 0, scales["level"], shape=3, **ordered)
            edges = pt.concatenate([[-1e3], cuts, [1e3]])
            each = pt.log(pt.sigmoid(edges[y + 1] - index) - pt.sigmoid(edges[y] - index))
        pm.Potential("loglik", each @ rows["copies"].to_numpy(float))
        trace = pm.sample(
            draws, tune=TUNE, nuts_sampler="nutpie", compute_convergence_checks=False, **SETTINGS
        )
    found = trace.posterior.to_dataset()
    return found.drop_vars("standard"), np.dstack([found["slopes"], found["sigma"]]), TUNE


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    tool = {"ours": ours, "bambi": bambi, "by_hand": by_hand}[sys.argv[1]]
    posterior, shared, tune = tool(CASES[sys.argv[2]], int(sys.argv[3]), json.loads(sys.argv[4]))
    import arviz as az

    facts = {
        "seconds": posterior.attrs["sampling_time"],
        "ess": min(float(own.min()) for own in az.ess(posterior).data_vars.values()),
        "means": shared.mean(axis=(0, 1)).tolist(),
        "sds": shared.std(axis=(0, 1)).tolist(),
        "tune": tune,
    }
    print(json.dumps(facts))

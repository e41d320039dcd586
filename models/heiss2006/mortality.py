"""Heiss's proposed extension: health and death are two measurements of one latent state.

    srhs*_it = slope * decades_it + sigma_state * z_it + logistic shock
    P(dies before wave t + 1) = logistic(hazard[0] + hazard[1] * decades_it + hazard[2] * z_it)

The frail die first, so a model of health alone understates its decline with age.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import special

import bayespanel as bp

TRUTH = {
    "slope": -1.0,
    "cut": np.array([-2.5, 0.0, 2.5]),
    "sigma_state": 2.9,
    "rho": 0.94,
    "hazard": np.array([-2.8, 1.0, -1.3]),
}


def simulated_data(n_units: int = 2000, n_waves: int = 8, seed: int = 2006) -> pd.DataFrame:
    """One cohort, in biennial waves; `dies` marks a person's last row before death."""
    rng = np.random.default_rng(seed)
    z = rng.standard_normal(n_units)
    alive = np.ones(n_units, dtype=bool)
    waves = []
    for wave in range(n_waves):
        decades = wave / 5
        utility = TRUTH["slope"] * decades + TRUTH["sigma_state"] * z + rng.logistic(size=n_units)
        base, ageing, frailty = TRUTH["hazard"]
        dies = rng.random(n_units) < special.expit(base + ageing * decades + frailty * z)
        rows = {"id": range(n_units), "wave": wave, "decades": decades, "dies": dies}
        waves.append(pd.DataFrame(rows | {"srhs": np.searchsorted(TRUTH["cut"], utility)})[alive])
        alive &= ~dies
        z = TRUTH["rho"] * z + np.sqrt(1 - TRUTH["rho"] ** 2) * rng.standard_normal(n_units)
    return pd.concat(waves, ignore_index=True)


def joint_model(data: pd.DataFrame) -> pm.Model:
    srhs = data["srhs"].to_numpy()
    decades = data["decades"].to_numpy()
    n_cuts = int(srhs.max())
    sign = np.where(data["dies"], 1.0, -1.0)
    with pm.Model() as model:
        slope = pm.Normal("slope", 0, 5)
        ordered = pm.distributions.transforms.ordered
        cut = pm.Normal(
            "cut", 0, 9, shape=n_cuts, transform=ordered, initval=np.linspace(-2, 2, n_cuts)
        )
        sigma = pm.HalfNormal("sigma_state", 4.5, initval=2)
        rho = pm.Uniform("rho", -1, 1, initval=0.8)
        hazard = pm.Normal("hazard", 0, 3, shape=3)

        def health(z: pt.TensorVariable) -> pt.TensorVariable:
            # F(upper) - F(lower) = F(upper) F(-lower) (1 - exp(lower - upper)), exactly.
            edges = pt.concatenate([[-1e3], cut, [1e3]])
            lower = edges[srhs]
            upper = edges[srhs + 1]
            utility = slope * decades + sigma * z
            tails = pt.softplus(utility - upper) + pt.softplus(lower - utility)
            return pt.log1mexp(lower - upper) - tails

        def death(z: pt.TensorVariable) -> pt.TensorVariable:
            return -pt.softplus(-sign * (hazard[0] + hazard[1] * decades + hazard[2] * z))

        pm.Potential("loglik", bp.ops.filter_loglik([health, death], rho, data["id"], data["wave"]))
    return model


def health_alone(data: pd.DataFrame) -> bp.ThresholdModel:
    return bp.ThresholdModel(
        "srhs ~ decades", bp.Panel(data, "id", "wave"), "ordered_logit", "state"
    )

"""Heiss's ordered logit with a latent AR(1) state (eq. 6 to 11), in PyMC.

    y*_it = x_it' beta + a_it + e_it,    y_it = k if alpha_(k-1) < y*_it <= alpha_k
    a_it  = rho a_i,t-1 + u_it,          a_it ~ N(0, sigma^2),    e_it logistic

The priors suit regressors that are centred, and whose spread is about 1 or less.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from bayespanel.papers.arrays import coordinates, positions, regressors_by_row, wave_positions

import bayespanel as bp
from bayespanel.distributions import OrderedNormal


def latent_model(panel: bp.Panel, outcome: str, regressors: Sequence[str]) -> pm.Model:
    """The states are sampled, also in the waves that a unit misses."""
    y, levels = positions(panel, outcome)
    unit, units = positions(panel, panel.unit)
    wave, waves = wave_positions(panel)
    x = regressors_by_row(panel, regressors, "regressor", intercept=False)
    coords = coordinates(x) | {"unit": units, "wave": waves, "cut": range(1, len(levels))}

    with pm.Model(coords=coords) as model:
        x = pm.Data("x", x, dims=("row", "regressor"))

        beta = pm.Normal("beta", 0, 2.5, dims="regressor")
        alpha = OrderedNormal("alpha", 0, 5, dims="cut")
        sigma = pm.HalfNormal("sigma", 4)
        rho = pm.Uniform("rho", -1, 1)

        u_standard = pm.Normal("u_standard", dims=("unit", "wave"))
        path = [sigma * u_standard[:, 0]]
        for t in range(1, len(waves)):
            path.append(rho * path[-1] + sigma * pt.sqrt(1 - rho**2) * u_standard[:, t])
        a = pm.Deterministic("a", pt.stack(path, axis=1), dims=("unit", "wave"))

        index = x @ beta + a[unit, wave]
        pm.OrderedLogistic("y", index, alpha, compute_p=False, observed=y, dims="row")
    return model


def marginal_model(panel: bp.Panel, outcome: str, regressors: Sequence[str]) -> pm.Model:
    """The same model, with the states integrated out by a filter (eq. 15 to 19)."""
    y, levels = positions(panel, outcome)
    unit, units = positions(panel, panel.unit)
    wave, _ = wave_positions(panel)
    x = regressors_by_row(panel, regressors, "regressor", intercept=False)
    coords = coordinates(x) | {"unit": units, "cut": range(1, len(levels))}

    with pm.Model(coords=coords) as model:
        x = pm.Data("x", x, dims=("row", "regressor"))

        beta = pm.Normal("beta", 0, 2.5, dims="regressor")
        alpha = OrderedNormal("alpha", 0, 5, dims="cut")
        sigma = pm.HalfNormal("sigma", 4)
        rho = pm.Uniform("rho", -1, 1)

        edges = pt.concatenate([[-np.inf], alpha, [np.inf]])
        lower = edges[y] - x @ beta
        upper = edges[y + 1] - x @ beta
        loglik = bp.ops.state_loglik(lower, upper, sigma, rho, unit, wave, link="logit")
        pm.Potential("loglik", loglik, dims="unit")
    return model


def formula_model(panel: bp.Panel, outcome: str, regressors: Sequence[str]) -> bp.ThresholdModel:
    """The same model and priors as a formula."""
    return bp.ThresholdModel(
        f"{outcome} ~ " + " + ".join(regressors),
        panel,
        family="ordered_logit",
        errors="state",
        priors={
            "beta": bp.Prior("Normal", sigma=2.5),
            "cut": bp.Prior("Normal", sigma=5),
            "sigma_state": bp.Prior("HalfNormal", sigma=4),
            "rho": bp.Prior("Uniform", lower=-1, upper=1),
        },
    )


def names(panel: bp.Panel, outcome: str) -> dict[str, str]:
    """What the graphs call the formula's parameters, for `adopt`."""
    return {"cut": "alpha", "sigma_state": "sigma"}

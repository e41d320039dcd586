"""Arminger's probit with state dependence and habit persistence (eq. 1, 2, 5 and 30), in PyMC.

    y*_i0 = z_i0' pi + theta alpha_i + sigma_0 eps_i0
    y*_it = x_it' beta + gamma y_i,t-1 + delta y*_i,t-1 + alpha_i + eps_it,    t > 0
    y_it  = 1 if y*_it > 0,    alpha_i ~ N(0, sigma_alpha^2),    eps_it ~ N(0, 1)

The first line stands for the paper's P(y_i0 | alpha). The priors suit regressors that are centred,
and whose spread is about 1 or less.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from bayespanel.papers.arrays import coordinates, regressors_by_wave, until_exit

import bayespanel as bp
from bayespanel.distributions import DynamicProbit


def latent_model(
    panel: bp.Panel, outcome: str, regressors: Sequence[str], initial: Sequence[str]
) -> pm.Model:
    """The unit effects and the latent outcomes are sampled."""
    y = until_exit(panel, outcome)
    x = regressors_by_wave(panel, regressors, "regressor")
    z = regressors_by_wave(panel, initial, "initial_regressor")

    with pm.Model(coords=coordinates(y, x, z)) as model:
        x = pm.Data("x", x, dims=("unit", "wave", "regressor"))
        z = pm.Data("z", z[:, 0], dims=("unit", "initial_regressor"))

        gamma = pm.Normal("gamma", 0, 1.5)
        delta = pm.Uniform("delta", -1, 1)
        beta = pm.Normal("beta", 0, 1.5, dims="regressor")
        pi = pm.Normal("pi", 0, 1.5, dims="initial_regressor")
        theta = pm.Normal("theta", 1, 0.5)
        sigma_alpha = pm.HalfNormal("sigma_alpha", 1.5)
        sigma_0 = pm.LogNormal("sigma_0", 0, 0.3)

        alpha_standard = pm.Normal("alpha_standard", dims="unit")
        alpha = pm.Deterministic("alpha", sigma_alpha * alpha_standard, dims="unit")
        first = z @ pi + theta * alpha
        later = x[:, 1:] @ beta + alpha[:, None]
        index = pt.concatenate([first[:, None], later], axis=1)

        # Where each y* lies on its side of zero.
        position = pm.Normal("position", dims=("unit", "wave"))
        sigma = pt.ones(y.sizes["wave"])[0].set(sigma_0)
        dynamics = {"gamma": gamma, "delta": delta, "sigma": sigma}
        DynamicProbit("y", index, position, **dynamics, observed=y, dims=("unit", "wave"))
    return model


def marginal_model(
    panel: bp.Panel, outcome: str, regressors: Sequence[str], initial: Sequence[str]
) -> pm.Model:
    """The same model in its reduced form, a multivariate probit, integrated by GHK."""
    y = until_exit(panel, outcome)
    x = regressors_by_wave(panel, regressors, "regressor")
    z = regressors_by_wave(panel, initial, "initial_regressor")
    unit, wave = np.nonzero(y.notnull().to_numpy())
    waves = np.arange(y.sizes["wave"])
    since = waves[:, None] - waves

    with pm.Model(coords=coordinates(y, x, z)) as model:
        x = pm.Data("x", x, dims=("unit", "wave", "regressor"))
        z = pm.Data("z", z[:, 0], dims=("unit", "initial_regressor"))
        y = y.fillna(0).to_numpy()

        gamma = pm.Normal("gamma", 0, 1.5)
        delta = pm.Uniform("delta", -1, 1)
        beta = pm.Normal("beta", 0, 1.5, dims="regressor")
        pi = pm.Normal("pi", 0, 1.5, dims="initial_regressor")
        theta = pm.Normal("theta", 1, 0.5)
        sigma_alpha = pm.HalfNormal("sigma_alpha", 1.5)
        sigma_0 = pm.LogNormal("sigma_0", 0, 0.3)

        first = z @ pi
        later = x[:, 1:] @ beta + gamma * y[:, :-1]
        loading = sigma_alpha * pt.where(waves == 0, theta, 1.0)
        errors = pt.outer(loading, loading) + pt.diag(pt.where(waves == 0, sigma_0**2, 1.0))

        # Habit carries the share delta^k of a wave's index and error k waves on.
        carried = pt.where(since > 0, delta ** since.clip(1), 1.0 * (since == 0))
        mean = pt.concatenate([first[:, None], later], axis=1) @ carried.T
        sigma = carried @ errors @ carried.T

        lower = (np.where(y == 1, 0, -np.inf) - mean)[unit, wave]
        upper = (np.where(y == 1, np.inf, 0) - mean)[unit, wave]
        pm.Potential("loglik", bp.ops.ghk_loglik(lower, upper, sigma, unit, wave), dims="unit")
    return model


def formula_model(
    panel: bp.Panel, outcome: str, regressors: Sequence[str], initial: Sequence[str]
) -> bp.ThresholdModel:
    """The same model and priors as a formula."""
    slope = bp.Prior("Normal", sigma=1.5)
    habit = f"lag(latent({outcome}))"
    return bp.ThresholdModel(
        f"{outcome} ~ " + " + ".join([f"lag({outcome})", habit, *regressors]),
        panel,
        initial=bp.Heckman(" + ".join(["1", *initial])),
        priors={
            "beta": slope,
            f"beta[{habit}]": bp.Prior("Uniform", lower=-1, upper=1),
            "initial": slope,
            "theta": bp.Prior("Normal", mu=1, sigma=0.5),
            "sigma_alpha": bp.Prior("HalfNormal", sigma=1.5),
            "sigma_initial": bp.Prior("LogNormal", mu=0, sigma=0.3),
        },
    )


def names(panel: bp.Panel, outcome: str) -> dict[str, str]:
    """What the graphs call the formula's parameters, for `adopt`."""
    return {
        f"beta[lag({outcome})]": "gamma",
        f"beta[lag(latent({outcome}))]": "delta",
        "initial": "pi",
        "sigma_initial": "sigma_0",
    }

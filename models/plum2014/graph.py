"""Plum's dynamic random-effects probit with AR(1) shocks (sections 2 and 3.2), in PyMC.

    y*_i1 = z_i1' pi + theta alpha_i + u_i1
    y*_it = gamma y_i,t-1 + x_it' beta + alpha_i + u_it,    t > 1
    y_it  = 1 if y*_it > 0,    alpha_i ~ N(0, sigma_alpha^2),    corr(u_it, u_is) = rho^|t - s|

The priors suit regressors that are centred, and whose spread is about 1 or less.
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
    """The unit effects and the shocks are sampled."""
    y = until_exit(panel, outcome)
    x = regressors_by_wave(panel, regressors, "regressor")
    z = regressors_by_wave(panel, initial, "initial_regressor")

    with pm.Model(coords=coordinates(y, x, z)) as model:
        x = pm.Data("x", x, dims=("unit", "wave", "regressor"))
        z = pm.Data("z", z[:, 0], dims=("unit", "initial_regressor"))

        gamma = pm.Normal("gamma", 0, 1.5)
        beta = pm.Normal("beta", 0, 1.5, dims="regressor")
        pi = pm.Normal("pi", 0, 1.5, dims="initial_regressor")
        theta = pm.Normal("theta", 1, 0.5)
        sigma_alpha = pm.HalfNormal("sigma_alpha", 1.5)
        rho = pm.Uniform("rho", -1, 1)

        alpha_standard = pm.Normal("alpha_standard", dims="unit")
        alpha = pm.Deterministic("alpha", sigma_alpha * alpha_standard, dims="unit")
        first = z @ pi + theta * alpha
        later = x[:, 1:] @ beta + alpha[:, None]
        index = pt.concatenate([first[:, None], later], axis=1)

        # Where each y* lies on its side of zero.
        position = pm.Normal("position", dims=("unit", "wave"))
        DynamicProbit("y", index, position, gamma=gamma, rho=rho, observed=y, dims=("unit", "wave"))
    return model


def marginal_model(
    panel: bp.Panel, outcome: str, regressors: Sequence[str], initial: Sequence[str]
) -> pm.Model:
    """The same model as a multivariate probit with the covariance Omega, integrated by GHK."""
    y = until_exit(panel, outcome)
    x = regressors_by_wave(panel, regressors, "regressor")
    z = regressors_by_wave(panel, initial, "initial_regressor")
    unit, wave = np.nonzero(y.notnull().to_numpy())
    waves = np.arange(y.sizes["wave"])
    apart = np.abs(waves[:, None] - waves)

    with pm.Model(coords=coordinates(y, x, z)) as model:
        x = pm.Data("x", x, dims=("unit", "wave", "regressor"))
        z = pm.Data("z", z[:, 0], dims=("unit", "initial_regressor"))
        y = y.fillna(0).to_numpy()

        gamma = pm.Normal("gamma", 0, 1.5)
        beta = pm.Normal("beta", 0, 1.5, dims="regressor")
        pi = pm.Normal("pi", 0, 1.5, dims="initial_regressor")
        theta = pm.Normal("theta", 1, 0.5)
        sigma_alpha = pm.HalfNormal("sigma_alpha", 1.5)
        rho = pm.Uniform("rho", -1, 1)

        first = z @ pi
        later = gamma * y[:, :-1] + x[:, 1:] @ beta
        index = pt.concatenate([first[:, None], later], axis=1)
        loading = sigma_alpha * pt.where(waves == 0, theta, 1.0)
        omega = pt.outer(loading, loading) + pt.where(apart == 0, 1.0, rho ** apart.clip(1))

        lower = (np.where(y == 1, 0, -np.inf) - index)[unit, wave]
        upper = (np.where(y == 1, np.inf, 0) - index)[unit, wave]
        pm.Potential("loglik", bp.ops.ghk_loglik(lower, upper, omega, unit, wave), dims="unit")
    return model


def formula_model(
    panel: bp.Panel, outcome: str, regressors: Sequence[str], initial: Sequence[str]
) -> bp.ThresholdModel:
    """The same model and priors as a formula."""
    slope = bp.Prior("Normal", sigma=1.5)
    return bp.ThresholdModel(
        f"{outcome} ~ " + " + ".join([f"lag({outcome})", *regressors]),
        panel,
        errors="re+ar1",
        initial=bp.Heckman(" + ".join(["1", *initial])),
        priors={
            "beta": slope,
            "initial": slope,
            "theta": bp.Prior("Normal", mu=1, sigma=0.5),
            "sigma_alpha": bp.Prior("HalfNormal", sigma=1.5),
            "rho": bp.Prior("Uniform", lower=-1, upper=1),
        },
    )


def names(panel: bp.Panel, outcome: str) -> dict[str, str]:
    """What the graphs call the formula's parameters, for `adopt`."""
    return {f"beta[lag({outcome})]": "gamma", "initial": "pi"}

"""Arellano, Bover and Labeaga's censored autoregression (eq. 1, 12 and 14), in PyMC.

    y*_i1 = delta_1 + sigma_1 (rho eta_i / sigma_eta + sqrt(1 - rho^2) v_i1)
    y*_it = delta_t + alpha y*_i,t-1 + eta_i + sigma v_it,    t > 1
    y_it  = max(y*_it, 0),    eta_i ~ N(0, sigma_eta^2),    v_it ~ N(0, 1)

The paper leaves the first wave and the effect's distribution open. A likelihood needs both: here
they are jointly normal, with the correlation rho. The priors suit an outcome with a spread near 1.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from bayespanel.papers.arrays import by_wave, coordinates

import bayespanel as bp
from bayespanel.distributions import CensoredAR1


def latent_model(panel: bp.Panel, outcome: str) -> pm.Model:
    """The unit effects are sampled, and so is y* where it is censored or missing."""
    y = by_wave(panel, outcome)

    with pm.Model(coords=coordinates(y)) as model:
        is_first = pm.Data("is_first", np.arange(y.sizes["wave"]) == 0, dims="wave")

        alpha = pm.Uniform("alpha", -1, 1)
        delta = pm.Normal("delta", 0, 2.5, dims="wave")
        sigma_eta = pm.HalfNormal("sigma_eta", 1.5)
        sigma_1 = pm.HalfNormal("sigma_1", 1.5)
        sigma = pm.HalfNormal("sigma", 1.5)
        rho = pm.Uniform("rho", -1, 1)

        eta_standard = pm.Normal("eta_standard", dims="unit")
        eta = pm.Deterministic("eta", sigma_eta * eta_standard, dims="unit")
        index = delta + pt.where(is_first, sigma_1 * rho * eta_standard[:, None], eta[:, None])
        sd = pt.where(is_first, sigma_1 * pt.sqrt(1 - rho**2), sigma)

        # Where each hidden y* lies.
        position = pm.Normal("position", dims=("unit", "wave"))
        CensoredAR1("y", index, position, alpha=alpha, sigma=sd, observed=y, dims=("unit", "wave"))
    return model


def marginal_model(panel: bp.Panel, outcome: str) -> pm.Model:
    """The same model in its reduced form: the density of what is seen, times GHK for the rest."""
    y = by_wave(panel, outcome)
    unit, wave = np.nonzero(y.notnull().to_numpy())
    seen = y.to_numpy()[unit, wave]
    waves = np.arange(y.sizes["wave"])
    since = waves[:, None] - waves

    with pm.Model(coords=coordinates(y)) as model:
        is_first = pm.Data("is_first", waves == 0, dims="wave")

        alpha = pm.Uniform("alpha", -1, 1)
        delta = pm.Normal("delta", 0, 2.5, dims="wave")
        sigma_eta = pm.HalfNormal("sigma_eta", 1.5)
        sigma_1 = pm.HalfNormal("sigma_1", 1.5)
        sigma = pm.HalfNormal("sigma", 1.5)
        rho = pm.Uniform("rho", -1, 1)

        loading = pt.where(is_first, sigma_1 * rho, sigma_eta)
        sd = pt.where(is_first, sigma_1 * pt.sqrt(1 - rho**2), sigma)
        errors = pt.outer(loading, loading) + pt.diag(sd**2)

        # The lag carries the share alpha^k of a wave's intercept and error k waves on.
        carried = pt.where(since > 0, alpha ** since.clip(1), 1.0 * (since == 0))
        mean = (carried @ delta)[wave]
        covariance = carried @ errors @ carried.T

        lower = np.where(seen > 0, seen, -np.inf) - mean
        loglik = bp.ops.ghk_loglik(lower, seen - mean, covariance, unit, wave, exact=seen > 0)
        pm.Potential("loglik", loglik, dims="unit")
    return model


def formula_model(panel: bp.Panel, outcome: str) -> bp.CensoredVAR:
    """The same model and priors as one of the library's."""
    level = bp.Prior("Normal", sigma=2.5)
    scale = bp.Prior("HalfNormal", sigma=1.5)
    correlation = bp.Prior("Uniform", lower=-1, upper=1)
    return bp.CensoredVAR(
        outcome,
        panel,
        lower=0,
        priors={
            "ar1": correlation,
            "delta": level,
            "initial_intercept": level,
            "sigma_alpha": scale,
            "sigma_initial": scale,
            "sigma_eps": scale,
            "rho_initial": correlation,
        },
    )


def names(panel: bp.Panel, outcome: str) -> dict[str, str]:
    """What the graphs call the library's parameters, for `adopt`."""
    first, *later = by_wave(panel, outcome)["wave"].to_numpy()
    return {
        "ar1": "alpha",
        f"initial_intercept[{outcome}@{first}]": f"delta[{first}]",
        **{f"delta[{outcome}@{wave}]": f"delta[{wave}]" for wave in later},
        "sigma_alpha": "sigma_eta",
        "sigma_initial": "sigma_1",
        "sigma_eps": "sigma",
        "rho_initial": "rho",
    }

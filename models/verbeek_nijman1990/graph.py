"""Verbeek and Nijman's panel model with selective response (eq. 1 to 5), in PyMC.

    y_it  = x_it' beta  + alpha_i + eps_it,    seen if r_it = 1
    r*_it = z_it' gamma + xi_i    + eta_it,    r_it = 1 if r*_it > 0

The effects alpha and xi correlate, and so do the shocks eps and eta. Here eta has variance 1. The
priors suit an outcome and regressors that are centred, and whose spread is about 1.
"""

from collections.abc import Sequence

import pymc as pm
import pytensor.tensor as pt
from bayespanel.papers.arrays import coordinates, positions, regressors_by_row

import bayespanel as bp
from bayespanel.distributions import Probit, SelectedNormal


def latent_model(
    panel: bp.Panel, outcome: str, regressors: Sequence[str], selection: Sequence[str]
) -> pm.Model:
    """Both unit effects are sampled. A row whose outcome is missing is one without a response."""
    y = panel.data[outcome]
    unit, units = positions(panel, panel.unit)
    x = regressors_by_row(panel, regressors, "regressor")
    z = regressors_by_row(panel, selection, "selection_regressor")

    with pm.Model(coords=coordinates(x, z) | {"unit": units}) as model:
        x = pm.Data("x", x, dims=("row", "regressor"))
        z = pm.Data("z", z, dims=("row", "selection_regressor"))

        beta = pm.Normal("beta", 0, 1.5, dims="regressor")
        gamma = pm.Normal("gamma", 0, 1.5, dims="selection_regressor")
        sigma_alpha = pm.HalfNormal("sigma_alpha", 1.5)
        sigma_xi = pm.HalfNormal("sigma_xi", 1.5)
        sigma_eps = pm.HalfNormal("sigma_eps", 1.5)
        rho_effects = pm.Uniform("rho_effects", -1, 1)
        rho_shocks = pm.Uniform("rho_shocks", -1, 1)

        shared = pm.Normal("alpha_standard", dims="unit")
        own = pm.Normal("xi_standard", dims="unit")
        alpha = pm.Deterministic("alpha", sigma_alpha * shared, dims="unit")
        mixed = rho_effects * shared + pt.sqrt(1 - rho_effects**2) * own
        xi = pm.Deterministic("xi", sigma_xi * mixed, dims="unit")

        mean = x @ beta + alpha[unit]
        index = z @ gamma + xi[unit]
        r = Probit("r", index, observed=1 * y.notna(), dims="row")
        SelectedNormal(
            "y", mean, sigma_eps, index=index, rho=rho_shocks, response=r, observed=y, dims="row"
        )
    return model


def marginal_model(
    panel: bp.Panel, outcome: str, regressors: Sequence[str], selection: Sequence[str]
) -> pm.Model:
    """The same model, with both effects integrated out (eq. 24 and appendix B)."""
    y = panel.data[outcome]
    unit, units = positions(panel, panel.unit)
    x = regressors_by_row(panel, regressors, "regressor")
    z = regressors_by_row(panel, selection, "selection_regressor")

    with pm.Model(coords=coordinates(x, z) | {"unit": units}) as model:
        x = pm.Data("x", x, dims=("row", "regressor"))
        z = pm.Data("z", z, dims=("row", "selection_regressor"))

        beta = pm.Normal("beta", 0, 1.5, dims="regressor")
        gamma = pm.Normal("gamma", 0, 1.5, dims="selection_regressor")
        errors = {
            "sigma_alpha": pm.HalfNormal("sigma_alpha", 1.5),
            "sigma_xi": pm.HalfNormal("sigma_xi", 1.5),
            "sigma_eps": pm.HalfNormal("sigma_eps", 1.5),
            "rho_effects": pm.Uniform("rho_effects", -1, 1),
            "rho_shocks": pm.Uniform("rho_shocks", -1, 1),
        }

        error = y.fillna(0).to_numpy(float) - x @ beta
        r = 1 * y.notna()
        loglik = bp.ops.selection_loglik(error, error, z @ gamma, r, unit, exact=True, **errors)
        pm.Potential("loglik", loglik, dims="unit")
    return model


def formula_model(
    panel: bp.Panel, outcome: str, regressors: Sequence[str], selection: Sequence[str]
) -> bp.SelectionModel:
    """The same model and priors as formulas. It adds the response to the panel, as `r`."""
    data = panel.data.assign(r=1 * panel.data[outcome].notna())
    slope = bp.Prior("Normal", sigma=1.5)
    scale = bp.Prior("HalfNormal", sigma=1.5)
    correlation = bp.Prior("Uniform", lower=-1, upper=1)
    return bp.SelectionModel(
        f"{outcome} ~ " + " + ".join(["1", *regressors]),
        "r ~ " + " + ".join(["1", *selection]),
        panel.like(data),
        absent="ineligible",
        complete_first_wave=False,
        priors={
            "beta": slope,
            "selection": slope,
            "sigma_alpha": scale,
            "sigma_xi": scale,
            "sigma_eps": scale,
            "rho_effects": correlation,
            "rho_shocks": correlation,
        },
    )


def names(panel: bp.Panel, outcome: str) -> dict[str, str]:
    """What the graphs call the formulas' parameters, for `adopt`."""
    return {"selection": "gamma"}

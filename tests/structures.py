"""Data with habits, factors and several outcomes, simulated without the package."""

import numpy as np
import pandas as pd

import bayespanel as bp
from tests.panels import panel_of


def long(**columns):
    unit, wave = np.indices(np.shape(columns["x"]))
    columns = {"id": unit, "t": wave + 1} | columns
    return pd.DataFrame({name: np.ravel(values) for name, values in columns.items()})


def habit(n_units, family="probit", seed=1):
    """The process runs for 40 waves before the five that are seen."""
    rng = np.random.default_rng(seed)
    x, alpha = 2 * rng.standard_normal((n_units, 45)), 0.6 * rng.standard_normal(n_units)
    latent = np.zeros((n_units, 45))
    for t in range(1, 45):
        latent[:, t] = (
            0.1 + 0.5 * latent[:, t - 1] + 0.7 * x[:, t] + alpha + rng.standard_normal(n_units)
        )
    y = {"probit": 1 * (latent > 0), "tobit": latent.clip(0)}[family]
    model = bp.ThresholdModel(
        "y ~ lag(latent(y)) + x",
        panel_of(long(x=x[:, 40:], y=y[:, 40:])),
        family,
        initial=bp.BhargavaSargan("x"),
    )
    truth = {
        "beta[Intercept]": 0.1,
        "beta[x]": 0.7,
        "beta[lag(latent(y))]": 0.5,
        "sigma_alpha": 0.6,
    }
    truth |= {"initial[Intercept]": 0.2, "initial[x]": 0.7, "sigma_u": 0.7 / np.sqrt(0.75)}
    return model, truth | ({"sigma_eps": 1.0} if family == "tobit" else {})


def one_factor(n_units, seed=1):
    rng, loadings = np.random.default_rng(seed), np.array([1.0, 0.6, 1.3, -0.5])
    x = rng.standard_normal((n_units, 4))
    latent = (
        0.7 * x + 0.9 * rng.standard_normal((n_units, 1)) * loadings + rng.standard_normal(x.shape)
    )
    panel = panel_of(long(x=x, y=np.searchsorted([-0.5, 0.8], latent)))
    truth = {"beta[x]": 0.7, "cut[1]": -0.5, "cut[2]": 0.8, "sigma_factor": 0.9}
    truth |= {f"loading[{t + 1}]": loadings[t] for t in (1, 2, 3)}
    return bp.ThresholdModel("y ~ x", panel, "ordered_probit", "factor(1)"), truth


SYSTEM = {
    **{"beta[a, Intercept]": 0.2, "beta[a, x]": 0.7, "beta[a, latent(b)]": 0.3},
    **{"beta[b, Intercept]": 1.0, "beta[b, z]": 0.9, "beta[b, latent(a)]": -0.5},
    **{"sigma_alpha[a]": 0.8, "sigma_alpha[b]": 0.6, "sigma_eps[b]": 1.3},
    **{"rho_effects[b, a]": 0.4, "rho_shocks[b, a]": -0.3},
}


def simultaneous(n_units, seed=1, missing=0.1):
    """A binary a and a censored b, each of which moves the other."""
    rng, shape = np.random.default_rng(seed), (n_units, 3)
    x, z = rng.standard_normal((2, *shape))
    effects = rng.multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], (n_units, 1)) * [0.8, 0.6]
    shocks = rng.multivariate_normal([0, 0], [[1, -0.3], [-0.3, 1]], shape) * [1, 1.3]
    one, other = (effects + shocks).transpose(2, 0, 1) + np.array([0.2 + 0.7 * x, 1 + 0.9 * z])
    a = (one + 0.3 * other) / (1 + 0.3 * 0.5)
    frame = long(x=x, z=z, a=1.0 * (a > 0), b=(other - 0.5 * a).clip(0))
    frame[["a", "b"]] = frame[["a", "b"]].mask(rng.random((len(frame), 2)) < missing)
    equations = ["a ~ x + latent(b)", "b ~ z + latent(a)"]
    return bp.SystemModel(equations, panel_of(frame), {"a": "probit", "b": bp.Tobit(0)}), SYSTEM


def measurement(n_units, seed=1):
    """One factor with a unit effect, behind a metric and two ordered indicators."""
    rng, shape = np.random.default_rng(seed), (n_units, 2)
    x = rng.standard_normal(shape)
    factor = 0.6 * x + 0.7 * rng.standard_normal((n_units, 1)) + 0.8 * rng.standard_normal(shape)
    noise = rng.standard_normal((3, *shape))
    frame = long(
        x=x,
        m=5 + factor + 0.9 * noise[0],
        p=np.searchsorted([-0.5, 0.7], 0.8 * factor + noise[1]),
        q=np.searchsorted([-1.0, 0.2], -1.1 * factor + noise[2]),
    )
    family = {"m": "gaussian", "p": "ordered_probit", "q": "ordered_probit"}
    model = bp.SystemModel(["f ~ x"], panel_of(frame), family, factors={"f": ["m", "p", "q"]})
    return model, {
        **{"beta[f, x]": 0.6, "beta[m, Intercept]": 5.0},
        **{"beta[p, latent(f)]": 0.8, "beta[q, latent(f)]": -1.1},
        **{"cut[p, 1]": -0.5, "cut[p, 2]": 0.7, "cut[q, 1]": -1.0, "cut[q, 2]": 0.2},
        **{"sigma_alpha[f]": 0.7, "sigma_eps[f]": 0.8, "sigma_eps[m]": 0.9},
    }

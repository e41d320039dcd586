"""Three panels in which ignoring the selection misleads, drawn without the library."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import bayespanel as bp
from tests.panels import panel_of


def _frame(columns, lasts=None):
    """From arrays by unit and wave, without the rows that follow a unit's end."""
    unit, wave = np.indices(columns["x"].shape)
    frame = pd.DataFrame(
        {name: own.ravel() for name, own in ({"id": unit, "t": wave} | columns).items()}
    )
    return frame if lasts is None else frame[lasts.ravel()].reset_index(drop=True)


def _at_risk(event):
    return np.cumsum(event, axis=1) - event == 0


def _correlated(rng, rho, shape):
    first, other = rng.standard_normal((2, *shape))
    return first, rho * first + np.sqrt(1 - rho**2) * other


def death(n_units, n_waves, seed=1):
    rng = np.random.default_rng(seed)
    x, state = rng.standard_normal((2, n_units, n_waves))
    for wave in range(1, n_waves):
        state[:, wave] = 0.8 * state[:, wave - 1] + 0.6 * state[:, wave]
    state *= 1.8
    dies = rng.random(x.shape) < special.expit(-2.0 + 0.4 * x - 0.7 * state)
    health = np.digitize(-0.7 * x + state + rng.logistic(size=x.shape), [-1.0, 1.2])
    columns = {"x": x, "health": np.where(dies, np.nan, health), "dies": 1 * dies}
    return _frame(columns, _at_risk(dies))


def dropout(n_units, n_waves, seed=1):
    rng = np.random.default_rng(seed)
    x, z = rng.standard_normal((2, n_units, n_waves))
    alpha, xi = _correlated(rng, -0.6, (n_units, 1))
    shock, other = _correlated(rng, -0.5, x.shape)
    leaves = -1.2 + 0.9 * z + 0.7 * xi + other > 0
    y = 1.0 * (0.1 + 1.1 * 0.9 * alpha + shock > 0)
    for wave in range(1, n_waves):
        index = -0.3 + 0.7 * y[:, wave - 1] + 0.6 * x[:, wave] + 0.9 * alpha[:, 0]
        y[:, wave] = index + shock[:, wave] > 0
    columns = {"x": x, "z": z, "y": np.where(leaves, np.nan, y), "leaves": 1 * leaves}
    return _frame(columns, _at_risk(leaves))


def returns(n_units, n_waves, seed=1):
    rng = np.random.default_rng(seed)
    x, z = rng.standard_normal((2, n_units, n_waves))
    alpha, xi = _correlated(rng, 0.5, (n_units, 1))
    shock, other = _correlated(rng, 0.6, x.shape)
    s = 0.5 + 0.9 * z + 0.8 * xi + other > 0
    w = 0.4 + 1.5 * 0.5 * alpha + 1.1 * shock
    for wave in range(1, n_waves):
        index = 0.2 + 0.5 * w[:, wave - 1] + 0.6 * x[:, wave] + 0.5 * alpha[:, 0]
        w[:, wave] = index + 0.8 * shock[:, wave]
    return _frame({"x": x, "z": z, "w": np.where(s, w, np.nan), "s": 1 * s})


class Case(NamedTuple):
    name: str
    draw: Callable
    equations: list
    options: dict
    truth: dict

    def model(self, n_units, n_waves, seed=1):
        return bp.Model(self.equations, panel_of(self.draw(n_units, n_waves, seed)), **self.options)

    def template(self, n_units, n_waves, seed):
        """Any outcomes, in units that all reach the last wave."""
        rng = np.random.default_rng(seed)
        x, z = rng.standard_normal((2, n_units, n_waves))
        ends = (rng.random(x.shape) < 0.3) & (np.arange(n_waves) == n_waves - 1)
        answers = rng.random(x.shape) < 0.7
        columns = {"x": x, "z": z, "dies": 1 * ends, "leaves": 1 * ends, "s": 1 * answers}
        columns["health"] = np.where(ends, np.nan, rng.integers(0, 3, x.shape))
        columns["y"] = np.where(ends, np.nan, rng.integers(0, 2, x.shape))
        columns["w"] = np.where(answers, rng.standard_normal(x.shape), np.nan)
        return _frame(columns)


DEATH = Case(
    "death",
    death,
    [
        bp.Equation("health ~ x", "ordered_logit", seen_if="not dies"),
        bp.Equation("dies ~ x", "logit", ends_unit=True),
    ],
    {"errors": "state", "shared": True},
    {"beta[health, x]": -0.7, "cut[health, 1]": -1.0, "cut[health, 2]": 1.2}
    | {"beta[dies, Intercept]": -2.0, "beta[dies, x]": 0.4}
    | {"sigma_state": 1.8, "rho": 0.8, "loading[dies]": -0.7},
)
DROPOUT = Case(
    "dropout",
    dropout,
    [
        bp.Equation("y ~ lag(y) + x", "probit", seen_if="not leaves"),
        bp.Equation("leaves ~ z", "probit", ends_unit=True),
    ],
    {"initial": bp.Heckman("1")},
    {"beta[y, Intercept]": -0.3, "beta[y, lag(y)]": 0.7, "beta[y, x]": 0.6}
    | {"beta[leaves, Intercept]": -1.2, "beta[leaves, z]": 0.9, "initial[y, Intercept]": 0.1}
    | {"sigma_alpha[y]": 0.9, "sigma_alpha[leaves]": 0.7, "theta[y, y]": 1.1, "theta[y, leaves]": 0}
    | {"rho_effects[leaves, y]": -0.6, "rho_shocks[leaves, y]": -0.5}
    | {"rho_initial[leaves, y]": -0.5},
)
RETURNS = Case(
    "returns",
    returns,
    [
        bp.Equation("w ~ lag(latent(w)) + x", "gaussian", seen_if="s"),
        bp.Equation("s ~ z", "probit"),
    ],
    {"initial": bp.Heckman("1")},
    {"beta[w, Intercept]": 0.2, "beta[w, lag(latent(w))]": 0.5, "beta[w, x]": 0.6}
    | {"beta[s, Intercept]": 0.5, "beta[s, z]": 0.9, "initial[w, Intercept]": 0.4}
    | {"sigma_alpha[w]": 0.5, "sigma_alpha[s]": 0.8, "theta[w, w]": 1.5, "theta[w, s]": 0}
    | {"sigma_eps[w]": 0.8, "sigma_initial[w]": 1.1}
    | {"rho_effects[s, w]": 0.5, "rho_shocks[s, w]": 0.6, "rho_initial[s, w]": 0.6},
)

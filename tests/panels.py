"""Test data, simulated without the package."""

import numpy as np
import pandas as pd

import bayespanel as bp


def ar1_paths(rng, shape, rho):
    paths = rng.standard_normal(shape)
    for wave in range(1, shape[1]):
        paths[:, wave] = rho * paths[:, wave - 1] + np.sqrt(1 - rho**2) * paths[:, wave]
    return paths


def simulate(
    n_units=200,
    n_waves=5,
    *,
    seed=1,
    link="probit",
    lag=0.0,
    sigma_alpha=1.0,
    theta=1.0,
    rho=0.0,
    state=(0.0, 0.0),
    cuts=(-0.3,),
    missing=0.0,
):
    """utility = 0.7 x + lag * y_(t-1) + errors. With a lag, wave 1 has 0.4 x + 0.8 z instead.

    `state` is the standard deviation and correlation of a latent AR(1) state.
    """
    rng, shape = np.random.default_rng(seed), (n_units, n_waves)
    x, z = rng.standard_normal(shape), rng.standard_normal((n_units, 1))
    persistent = sigma_alpha * rng.standard_normal((n_units, 1))
    persistent = persistent + state[0] * ar1_paths(rng, shape, state[1])
    shocks = rng.logistic(size=shape) if link == "logit" else ar1_paths(rng, shape, rho)
    y = np.zeros(shape, dtype=int)
    for wave in range(n_waves):
        utility = 0.7 * x[:, wave] + lag * y[:, wave - 1] + persistent[:, wave]
        if lag and wave == 0:
            utility = 0.4 * x[:, 0] + 0.8 * z[:, 0] + theta * persistent[:, 0]
        y[:, wave] = np.searchsorted(cuts, utility + shocks[:, wave])
    unit, wave = np.indices(shape)
    columns = {"id": unit, "t": wave + 1, "y": y, "x": x, "z": z + 0 * x}
    frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return frame[rng.random(len(frame)) >= missing].reset_index(drop=True)


def absorbed(frame, level):
    """With the level repeated after a unit first has it."""
    return frame.assign(y=frame.y.mask((frame.y == level).groupby(frame.id).cummax(), level))


def panel_of(frame, **options):
    return bp.Panel(frame, unit="id", time="t", **options)


def with_unit(outcomes, waves=None, *, cuts=(-0.3,), **columns):
    """A panel with consecutive waves, plus the unit -1 with these outcomes."""
    waves = range(1, len(outcomes) + 1) if waves is None else waves
    special = pd.DataFrame({"id": -1, "t": waves, "y": outcomes, "x": 0.0, "z": 0.0} | columns)
    return panel_of(pd.concat([simulate(20, cuts=cuts), special]))


SELECTION_TRUTH = {
    "beta[Intercept]": 0.3,
    "beta[x]": 0.7,
    "selection[Intercept]": 0.5,
    "selection[x]": 0.5,
    "selection[z]": 0.8,
    "sigma_alpha": 0.9,
    "sigma_xi": 0.8,
    "sigma_eps": 1.0,
    "rho_effects": 0.4,
    "rho_shocks": -0.5,
}
FAMILIES = {
    "gaussian": "gaussian",
    "probit": "probit",
    "ordered_probit": "ordered_probit",
    "tobit": bp.Tobit(-0.5, 1.5),
    "interval": bp.Interval([-0.5, 0.5, 1.5]),
}


def simulate_selection(
    n_units=300,
    n_waves=4,
    family="gaussian",
    *,
    seed=1,
    first_wave=False,
    absorbing=False,
    past=(0.0, 0.0),
    on_outcome=(0.0, 0.0),
    **changes,
):
    """Every row, with `y` missing where `s` is 0 and the outcome before selection in `whole`.

    The response depends by `past` on the last response and on duration, and by `on_outcome` on the
    latent outcome and on the last outcome.
    """
    p, rng, shape = SELECTION_TRUTH | changes, np.random.default_rng(seed), (n_units, n_waves)

    def correlated(rho, size):
        return rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], size).transpose(2, 0, 1)

    x, z = rng.standard_normal((2, *shape))
    (alpha, xi), (eps, eta) = (
        correlated(p["rho_effects"], (n_units, 1)),
        correlated(p["rho_shocks"], shape),
    )
    latent = 0.3 + 0.7 * x + p["sigma_alpha"] * alpha + p["sigma_eps"] * eps
    limits = {"probit": [0], "ordered_probit": [-0.5, 1], "interval": [-0.5, 0.5, 1.5]}
    y = np.clip(latent, -0.5, 1.5) if family == "tobit" else latent
    y = np.searchsorted(limits[family], latent).astype(float) if family in limits else y
    utility = 0.5 + 0.5 * x + 0.8 * z + p["sigma_xi"] * xi + eta + on_outcome[0] * latent
    s, run = np.zeros(shape, dtype=int), np.zeros(n_units)
    for wave in range(n_waves):
        shift = past[0] * (run > 0) + past[1] * run + on_outcome[1] * y[:, wave - 1] * (wave > 0)
        s[:, wave] = (utility[:, wave] + shift > 0) | (first_wave and wave == 0)
        s[:, wave] &= (run > 0) | (wave == 0) | (not absorbing)
        run = s[:, wave] * (run + 1)
    unit, wave = np.indices(shape)
    columns = {"id": unit, "t": wave + 1, "y": np.where(s, y, np.nan), "s": s, "x": x, "z": z}
    return pd.DataFrame({name: v.ravel() for name, v in (columns | {"whole": y}).items()})


def selection_model(frame, family="gaussian", selection="s ~ x + z", **options):
    return bp.SelectionModel("y ~ x", selection, panel_of(frame), FAMILIES[family], **options)


def selection_truth(model, **changes):
    truth = SELECTION_TRUTH | {"cut[1]": -0.8, "cut[2]": 0.7} | changes
    return {label: truth[label] for label in model.labels}

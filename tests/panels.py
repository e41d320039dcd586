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

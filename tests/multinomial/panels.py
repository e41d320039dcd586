"""Panels of unordered states, and their likelihood, without the package's help."""

import itertools

import numpy as np
import pandas as pd
from scipy import special

import bayespanel as bp

STATES = ["home", "school", "work"]
DYNAMIC = "y ~ lag(y) + x"
TERMS = ["Intercept", "lag(y)[T.home]", "lag(y)[T.work]", "x"]
TERMS += ["initial(y)[T.home]", "initial(y)[T.work]"]
# With the base "school", and Wooldridge's start.
TRUTH = {
    f"beta[{state}, {term}]": value
    for state, values in {
        "home": [-0.6, 1.2, 0.4, 0.5, 0.6, 0.0],
        "work": [-0.3, 0.5, 1.5, -0.7, -0.2, 0.7],
    }.items()
    for term, value in zip(TERMS, values, strict=True)
} | {"sigma_alpha[home]": 1.3, "sigma_alpha[work]": 0.9, "rho_effects[work, home]": 0.4}
COVARIANCE = np.array([[1.3**2, 0.4 * 1.3 * 0.9], [0.4 * 1.3 * 0.9, 0.9**2]])


def panel_of(frame):
    return bp.Panel(frame, "id", "t")


def dynamic_model(frame, **options):
    family = bp.Multinomial("school")
    return bp.Model(DYNAMIC, panel_of(frame), family, initial=bp.Wooldridge(""), **options)


def noise(n_units, n_waves, states, seed=0):
    rng = np.random.default_rng(seed)
    unit, wave = np.indices((n_units, n_waves)).reshape(2, -1)
    columns = {"x": rng.normal(size=unit.size), "y": rng.choice(states, unit.size)}
    return pd.DataFrame({"id": unit, "t": wave} | columns)


def true_index(x, last, first):
    """Of home and work, as the last axis."""
    return np.stack(
        [
            TRUTH[f"beta[{state}, Intercept]"]
            + TRUTH[f"beta[{state}, x]"] * x
            + sum(
                TRUTH[f"beta[{state}, lag(y)[T.{past}]]"] * (last == past)
                + TRUTH[f"beta[{state}, initial(y)[T.{past}]]"] * (first == past)
                for past in ("home", "work")
            )
            for state in ("home", "work")
        ],
        axis=-1,
    )


def probabilities(index):
    """Of the `STATES`."""
    return special.softmax(np.insert(index, 1, 0.0, axis=-1), axis=-1)


def dynamic_data(n_units, n_waves, seed=0):
    """Each unit takes the state of the highest utility."""
    rng = np.random.default_rng(seed)
    frame = noise(n_units, n_waves, STATES, seed + 1)
    x = frame["x"].to_numpy().reshape(n_units, n_waves)
    y = frame["y"].to_numpy(object, copy=True).reshape(n_units, n_waves)
    effects = rng.multivariate_normal([0, 0], COVARIANCE, n_units)
    for wave in range(1, n_waves):
        index = true_index(x[:, wave], y[:, wave - 1], y[:, 0]) + effects
        utility = np.insert(index, 1, 0.0, axis=1) + rng.gumbel(size=(n_units, 3))
        y[:, wave] = np.array(STATES)[utility.argmax(axis=1)]
    return frame.assign(y=y.ravel())


def grid(covariance, count=61):
    """Effects on a fine regular grid, and their probabilities."""
    z = np.array(list(itertools.product(np.linspace(-7, 7, count), repeat=len(covariance))))
    return z @ np.linalg.cholesky(covariance).T, special.softmax(-np.sum(z**2, axis=1) / 2)


def joint_with_effects(unit):
    """For one unit of the dynamic model: the grid, and each node's probability with its data."""
    effects, masses = grid(COVARIANCE)
    y = unit["y"].to_numpy(object)
    for x, last, state in zip(unit["x"].to_numpy()[1:], y, y[1:], strict=False):
        masses = masses * probabilities(true_index(x, last, y[0]) + effects)[:, STATES.index(state)]
    return effects, masses

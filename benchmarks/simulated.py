"""Panels of any size, in which no two rows are alike."""

import numpy as np
import pandas as pd

# The intercept, the slopes of x, z and w, and the effect's standard deviation.
TRUTH = np.array([0.2, 0.7, -0.4, 0.3, 1.0])


def binary_panel(n_units: int, n_waves: int) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    (unit, wave) = np.divmod(np.arange(n_units * n_waves), n_waves)
    data = pd.DataFrame(rng.standard_normal((unit.size, 3)), columns=["x", "z", "w"])
    latent = TRUTH[0] + data.to_numpy() @ TRUTH[1:4] + rng.standard_normal(unit.size)
    return data.assign(
        id=unit, t=wave, y=latent + TRUTH[4] * rng.standard_normal(n_units)[unit] > 0
    )


REGRESSORS = [f"x{number}" for number in range(1, 7)]


def typical_panel(
    n_units: int, n_waves: int = 8, slope: float = 0.0, rho: float = 0.0
) -> pd.DataFrame:
    """A probit with six continuous regressors and a unit effect of standard deviation 1.

    `slope` is the standard deviation of the units' slopes on x1, and `rho` the shocks' correlation
    from one wave to the next.
    """
    rng = np.random.default_rng(1)
    (unit, wave) = np.divmod(np.arange(n_units * n_waves), n_waves)
    data = pd.DataFrame(rng.standard_normal((unit.size, len(REGRESSORS))), columns=REGRESSORS)
    latent = 0.2 + data.to_numpy() @ np.linspace(-0.5, 0.5, len(REGRESSORS))
    latent += rng.standard_normal(n_units)[unit]
    shocks = rng.standard_normal((n_units, n_waves))
    for later in range(1, n_waves):
        shocks[:, later] = rho * shocks[:, later - 1] + np.sqrt(1 - rho**2) * shocks[:, later]
    latent += shocks.ravel()
    latent += slope * rng.standard_normal(n_units)[unit] * data["x1"].to_numpy()
    return data.assign(id=unit, t=wave, y=1 * (latent > 0))

"""Panels of any size, in which no two rows are alike."""

import numpy as np
import pandas as pd

# The intercept, the slopes of x, z and w, and the effect's standard deviation.
TRUTH = np.array([0.2, 0.7, -0.4, 0.3, 1.0])


def binary_panel(n_units: int, n_waves: int) -> pd.DataFrame:
    rng, (unit, wave) = np.random.default_rng(1), np.divmod(np.arange(n_units * n_waves), n_waves)
    data = pd.DataFrame(rng.standard_normal((unit.size, 3)), columns=["x", "z", "w"])
    latent = TRUTH[0] + data.to_numpy() @ TRUTH[1:4] + rng.standard_normal(unit.size)
    return data.assign(
        id=unit, t=wave, y=latent + TRUTH[4] * rng.standard_normal(n_units)[unit] > 0
    )

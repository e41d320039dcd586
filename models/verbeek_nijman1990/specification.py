"""The paper's simulation design (section 3)."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

import bayespanel as bp

N_WAVES = 3


@dataclass(frozen=True)
class Design:
    """The defaults are the reference design. Both errors have a total variance of 1, as has x."""

    r2_outcome: float = 0.1
    r2_response: float = 0.9
    # The effects' shares of the two errors' variances.
    share_alpha: float = 0.1
    share_xi: float = 0.1
    rho_x: float = 0.7
    gamma_0: float = 0.0
    rho_effects: float = 0.5
    rho_shocks: float = 0.9
    # Whether the unit's mean of x moves the response, in place of x itself.
    by_mean: bool = False

    @property
    def slope(self) -> float:
        return math.sqrt(self.r2_outcome / (1 - self.r2_outcome))

    @property
    def selection(self) -> str:
        return "r ~ mean(x)" if self.by_mean else "r ~ x"

    def simulate(self, n_units: int, seed: int | np.random.Generator) -> pd.DataFrame:
        """Every wave, with y missing where r is 0."""
        rng = np.random.default_rng(seed)
        lags = np.abs(np.subtract.outer(range(N_WAVES), range(N_WAVES)))
        x = rng.multivariate_normal(np.zeros(N_WAVES), self.rho_x**lags, n_units)
        alpha, xi = _correlated(self.rho_effects, (n_units, 1), rng)
        eps, eta = _correlated(self.rho_shocks, x.shape, rng)
        driver = (
            x.mean(axis=1, keepdims=True) / np.mean(self.rho_x**lags) ** 0.5 if self.by_mean else x
        )
        utility = self.gamma_0 + math.sqrt(self.r2_response / (1 - self.r2_response)) * driver
        r = utility + self.share_xi**0.5 * xi + (1 - self.share_xi) ** 0.5 * eta > 0
        y = self.slope * x + self.share_alpha**0.5 * alpha + (1 - self.share_alpha) ** 0.5 * eps
        unit, wave = np.indices(x.shape)
        columns = {"id": unit, "t": wave + 1, "x": x, "r": 1 * r, "y": np.where(r, y, np.nan)}
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()})

    def panel(self, n_units: int, seed: int | np.random.Generator) -> bp.Panel:
        return bp.Panel(self.simulate(n_units, seed), "id", "t")


def _correlated(rho: float, shape: tuple[int, ...], rng: np.random.Generator) -> tuple:
    first, second = rng.standard_normal((2, *shape))
    return first, rho * first + math.sqrt(1 - rho**2) * second

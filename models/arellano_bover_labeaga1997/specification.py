"""Simulated hours and wages of the size of the paper's second sample, and its model for them."""

import numpy as np
import pandas as pd

import bayespanel as bp

OUTCOMES = ["hours", "lwage"]
CHILDREN = ["under_6", "aged_6_to_9"]
# By equation: the first lags, the second lags, and the children. Near the paper's tables 2 and 3.
_SLOPES = np.array([[0.4, 150, -0.05, 0, -220, -20], [0.0003, 0.15, 0.0001, 0.05, 0, 0]])
_TERMS = [(f"ar{lag}", name) for lag in (1, 2) for name in OUTCOMES] + [
    ("beta", c) for c in CHILDREN
]
TRUTH = pd.Series(
    _SLOPES.ravel(),
    [f"{block}[{outcome}, {name}]" for outcome in OUTCOMES for block, name in _TERMS],
)


def simulated_data(n_units: int = 804, n_waves: int = 7, seed: int = 1997) -> pd.DataFrame:
    """Hours are censored at zero, and wages are then missing. About 60% of the rows have work."""
    rng = np.random.default_rng(seed)
    education = rng.integers(9, 18, n_units)
    age = rng.integers(30, 56, n_units)
    effects = rng.multivariate_normal([0, 1.1], [[650**2, -60], [-60, 0.26**2]], n_units)
    effects += np.outer(education - 13, [15, 0.04])
    children = 1.0 * (rng.random((n_units, 2)) < 0.2)
    past = np.zeros((n_units, 4))
    waves = []
    for wave in range(-20, n_waves):
        children = 1.0 * (rng.random((n_units, 2)) < 0.08 + 0.55 * children)
        shocks = rng.multivariate_normal([0, 0], [[420**2, 20], [20, 0.3**2]], n_units)
        latent = (
            np.hstack([past, children]) @ _SLOPES.T
            + effects
            + shocks
            + np.array([35 + 5 * wave, 0])
        )
        past = np.hstack([latent, past[:, :2]])
        works = latent[:, 0] > 0
        rows = {
            "id": range(n_units),
            "year": 1978 + wave,
            "education": education,
            "age": age + wave,
        }
        rows |= {
            "hours": np.where(works, latent[:, 0], 0),
            "lwage": np.where(works, latent[:, 1], np.nan),
        }
        waves.append(pd.DataFrame(rows | dict(zip(CHILDREN, children.T, strict=True))))
    return pd.concat(waves[-n_waves:], ignore_index=True)


def hours_and_wages(data: pd.DataFrame, lags: int = 2, children: bool = True) -> bp.CensoredVAR:
    panel = bp.Panel(data, "id", "year")
    return bp.CensoredVAR(OUTCOMES, panel, lags, {"hours": 0}, predetermined=CHILDREN * children)

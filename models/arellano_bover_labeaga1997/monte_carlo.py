"""Each first stage under its own assumptions, beside least squares that ignores the rule."""

import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd

import bayespanel as bp

SLOPE = 0.5
N_UNITS = 2000
N_WAVES = 5
LABEL = "ar1[y, y]"
STAGES = ("ols", "tobit", "scls", "heckman", "truncated")


def simulated_model(stage: str, n_units: int, seed: int) -> bp.CensoredVAR:
    """An AR(1) with unit and time effects, of whose rows the stage's rule hides about a quarter.

    For "ols" nothing is hidden. For "heckman" selection depends on the current shock and on z.
    """
    rng = np.random.default_rng(seed)
    shape = (n_units, N_WAVES)
    effect = 0.5 * rng.standard_normal(n_units)
    shocks = rng.standard_normal(shape)
    y = shocks.copy()
    y[:, 0] = 1.0 + effect / (1 - SLOPE) + shocks[:, 0] / np.sqrt(1 - SLOPE**2)
    for wave in range(1, N_WAVES):
        y[:, wave] += 0.5 + 0.1 * (-1) ** wave + SLOPE * y[:, wave - 1] + effect
    unit, wave = np.indices(shape)
    data = pd.DataFrame({"id": unit.ravel(), "t": wave.ravel() + 1, "y": y.ravel()})

    options: dict = {"lower": 0}
    if stage == "heckman":
        data["z"], own = rng.standard_normal((2, len(data)))
        data["s"] = 1 * (0.95 + data["z"] + 0.6 * shocks.ravel() + 0.8 * own > 0)
        data["y"] = data["y"].where(data["s"] == 1)
        options = {"selection": "s ~ z"}
    elif stage == "truncated":
        data = data[data["y"] > 0]
        options = {"lower": 0, "truncated": True}
    elif stage == "ols":
        options = {}
    else:
        data["y"] = data["y"].clip(lower=0)
    return bp.CensoredVAR(["y"], bp.Panel(data, "id", "t"), **options)


def estimates(stage: str, n_units: int, seeds: Iterable[int]) -> pd.DataFrame:
    """A row for each panel. `ignored` takes the values that are seen as if nothing were hidden."""
    rows = []
    for seed in seeds:
        model = simulated_model(stage, n_units, seed)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The smallest subsample")
            fit = model.fit_als(stage)
            ignored = bp.CensoredVAR(["y"], model.panel).fit_als().params[LABEL]
        pvalue = fit.overidentification["pvalue"].iloc[0]
        rows.append((fit.params[LABEL], fit.std_errors[LABEL], pvalue, ignored))
    return pd.DataFrame(rows, columns=["estimate", "std_error", "pvalue", "ignored"])


def summary(found: pd.DataFrame) -> pd.Series:
    covered = (found["estimate"] - SLOPE).abs() < 1.96 * found["std_error"]
    return pd.Series(
        {
            "bias": found["estimate"].mean() - SLOPE,
            "coverage %": 100 * covered.mean(),
            "rejections %": 100 * (found["pvalue"] < 0.05).mean(),
            "bias if ignored": found["ignored"].mean() - SLOPE,
        }
    )

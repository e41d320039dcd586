"""The uncertainty of quantities that are themselves simulated."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespanel._types import Bools, Floats
from bayespanel.latents.errors import CannotSimulate
from bayespanel.postfit.effects.uncertainty import Uncertainty

# From a parameter vector and a seed to one simulation, or the mean of a batch, of the quantities.
type Simulation = Callable[[Floats, int], Floats]

# An estimate is made once, so it can have this many times the simulations of other vectors.
_FOR_THE_ESTIMATE = 10
# In standard errors. Simulated outcomes move in jumps, which a short step would magnify. So the
# shorter ones are only for correlations that are each in range, and together impossible.
_STEPS = (1.0, 0.3, 0.05)
# No more than this share of a variance is taken for noise, which is itself only estimated.
_MOST_NOISE = 0.5
# This share widens an interval by about a tenth.
_NOISE_IN_QUANTILES = 0.2


@dataclass(frozen=True, eq=False)
class SimulatedTable:
    """`count` simulations are behind each estimate. The `noisy` rows' intervals may be too wide."""

    table: pd.DataFrame
    count: int
    noisy: Bools


def usual_count(known: Uncertainty, n_units: int) -> int:
    """Simulations of each unit that leave about 5% of noise in a sizeable effect's standard error.

    That noise falls with the fourth root of the units. A posterior's draws average it further.
    """
    count = max(math.ceil(2000 / math.sqrt(n_units)), 24)
    return count // 6 if known.is_posterior else count


def simulated_table(
    known: Uncertainty, simulate: Simulation, count: int, rng: np.random.Generator
) -> SimulatedTable:
    """With `count` simulations at each parameter vector, and with the estimates' `mcse`.

    Noise makes a quantity seem to vary with the parameters more than it does. The contrast between
    two halves of the simulations has the same noise and no signal, so its variance is taken out.
    """
    common_seeds = rng.integers(2**62, size=count)

    def mean_and_noise(vector: Floats) -> Floats:
        # New numbers average out over a posterior's draws. Finite differences need the same ones.
        seeds = rng.integers(2**62, size=count) if known.is_posterior else common_seeds
        runs = np.array([simulate(vector, seed) for seed in seeds])
        half = count // 2
        contrast = runs[:half].mean(axis=0) - runs[half:].mean(axis=0)
        return np.append(runs.mean(axis=0), contrast * np.sqrt(half * (count - half)) / count)

    both = _spread(known, mean_and_noise)
    raw = both.iloc[: len(both) // 2]
    noise = both["std_error"].to_numpy()[len(raw) :]
    if known.is_posterior:
        total = count * len(known.vectors)
        estimate = raw["estimate"].to_numpy()
        mcse = noise / np.sqrt(len(known.vectors))
    else:
        total = count * _FOR_THE_ESTIMATE
        runs = np.array([simulate(known.vectors[0], s) for s in rng.integers(2**62, size=total)])
        estimate = runs.mean(axis=0)
        mcse = runs.std(axis=0, ddof=1) / np.sqrt(total)

    error = raw["std_error"].to_numpy()
    noise_share = np.divide(noise, error, out=np.zeros(error.size), where=error > 0) ** 2
    shrinkage = np.sqrt(1 - np.minimum(noise_share, _MOST_NOISE))
    table = pd.DataFrame({"estimate": estimate, "std_error": error * shrinkage})
    # Quantiles keep their noise. Most draws of a tiny effect are 0, which shrinking would exclude.
    narrowing = 1.0 if known.is_posterior else shrinkage
    for end in "lower", "upper":
        table[end] = estimate + (raw[end] - raw["estimate"]) * narrowing
    noisy = noise_share > (_NOISE_IN_QUANTILES if known.is_posterior else _MOST_NOISE)
    return SimulatedTable(table.assign(mcse=mcse), total, noisy)


def _spread(known: Uncertainty, function: Callable[[Floats], Floats]) -> pd.DataFrame:
    for step in () if known.is_posterior else _STEPS[:-1]:
        with suppress(CannotSimulate):
            return known.of(function, step=known.steps_in_range(step))
    return known.of(function, step=known.steps_in_range(_STEPS[-1]))

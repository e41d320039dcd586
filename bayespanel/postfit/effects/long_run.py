"""Where a lagged outcome leads if each row's regressors stay as they are."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from bayespanel._types import Floats, Seed
from bayespanel.data.panel import Panel
from bayespanel.data.rows import Rows
from bayespanel.latents.categories import CategoryEffects
from bayespanel.model.chain import Chain
from bayespanel.parameters.space import Values

_MOST_CELLS = 2_000_000
# Nodes are then 0.004 standard deviations apart, so even a step is averaged to within 0.001.
_SHARPEST = 100
_UNITS = 4000
_LENGTHS = (120, 240, 480, 960, 1920)
# The long-run shares from the lowest and from the highest start may differ by this much.
_SETTLED = 0.005


@dataclass(frozen=True, eq=False)
class LongRun:
    """For each category: its share, and the share of all units that leaves it in a wave."""

    shares: Floats
    leaving: Floats


class ExactLongRun:
    """Given its effect, a unit follows a Markov chain, whose stationary shares are averaged."""

    # In standard errors, for the delta method.
    step = 1e-3

    def __init__(self, chain: Chain, weights: Floats) -> None:
        columns = chain.columns()
        distinct, kind = np.unique(np.hstack(list(columns)), axis=0, return_inverse=True)
        self._chain = chain
        self._columns = np.array(np.hsplit(distinct, len(columns)))
        self._weights = np.bincount(kind, weights) / weights.sum()
        self.notes: list[str] = []

    def __call__(self, vector: Floats) -> LongRun:
        values = self._chain.space.split(vector)
        index = self._chain.index(self._columns, values)
        effects, masses = self._nodes(values, index)
        size = len(index)
        shares = np.zeros(size)
        leaving = np.zeros(size)
        n_parts = 1 + index.size * size * masses.size // _MOST_CELLS
        for rows in np.array_split(np.arange(index.shape[1]), n_parts):
            # From each category to each other one; zero for staying.
            given = index[:, rows, None] + effects
            moves = self._chain.probabilities(given, values).swapaxes(0, 1)
            moves[np.diag_indices(size)] = 0.0
            away = moves.sum(axis=1)
            own = _stationary(moves)
            shares += own @ masses @ self._weights[rows]
            leaving += (own * away) @ masses @ self._weights[rows]
        return LongRun(shares, leaving)

    def _nodes(self, values: Values, index: Floats) -> tuple[Floats, Floats]:
        """The unit effects to average over, and their probabilities."""
        if isinstance(errors := self._chain.errors, CategoryEffects):
            # An effect acts on entry and on exit, so the shares turn twice as sharply as either.
            return errors.nodes(values, sharpness=2.0)
        sigma = abs(values.get("sigma_alpha", 0.0))
        shock = values.get("sigma_eps", 1.0)
        # The stronger the lag, the more sharply the shares turn with the effect.
        sharpness = np.ceil((1 + sigma / shock) * max(1.0, np.ptp(index, axis=0).max() / shock / 3))
        z = np.linspace(-6, 6, 1 + 32 * int(min(sharpness, _SHARPEST))) if sigma else np.zeros(1)
        return sigma * z, special.softmax(-z * z / 2)


def _stationary(moves: Floats) -> Floats:
    """By Grassmann, Taksar and Heyman's elimination, which subtracts nothing. It spends `moves`."""
    size = len(moves)
    downward = np.ones(moves.shape[1:])
    for last in range(size - 1, 0, -1):
        downward[last] = moves[last, :last].sum(axis=0) + np.finfo(float).tiny
        moves[:last, :last] += moves[:last, last, None] * (moves[last, :last] / downward[last])
    shares = np.zeros_like(downward)
    shares[0] = 1.0
    for last in range(1, size):
        shares[last] = np.sum(shares[:last] * moves[:last, last], axis=0)
        shares[:last] *= downward[last]
        shares /= shares.sum(axis=0)
    return shares


class SimulatedLongRun:
    """Each unit runs from the lowest and from the highest category, on the same errors.

    The first third of the waves is discarded, and `settle` finds how many it takes.
    """

    step = 0.5

    def __init__(self, chain: Chain, weights: Floats, seed: Seed) -> None:
        rng = np.random.default_rng(seed)
        spaced = (np.arange(_UNITS) + rng.random()) / _UNITS
        chosen = np.searchsorted(np.cumsum(weights / weights.sum())[:-1], spaced)
        self._chain = chain
        self._chosen = chosen
        self._columns = chain.columns()[:, chosen]
        self._state = int(rng.integers(2**62))
        self.notes: list[str] = []

    def settle(self, vector: Floats) -> str:
        """Lengthen the run until its start is forgotten. If it is not, the reason to give."""
        for waves in _LENGTHS:
            unit, wave = np.indices((_UNITS, waves)).reshape(2, -1)
            panel = Panel(pd.DataFrame({"unit": unit, "wave": wave}), "unit", "wave")
            rows = Rows(panel, np.ones(unit.size, dtype=bool))
            self._errors = self._chain.errors_in(rows, self._chosen[unit])
            low, high = (self._tallied(own).shares for own in self._paths(vector))
            if np.abs(low - high).max() <= _SETTLED:
                self.notes = [
                    f"The long run is simulated, for {_UNITS:,} units over {waves} waves."
                ]
                return ""
        return f"after {_LENGTHS[-1]:,} simulated waves the shares still depend on the start"

    def __call__(self, vector: Floats) -> LongRun:
        return self._tallied(np.hstack(list(self._paths(vector))))

    def _paths(self, vector: Floats) -> np.ndarray:
        """The categories by start, wave and unit."""
        # The same random numbers for all parameters, so that differences between them are real.
        rng = np.random.default_rng(self._state)
        values = self._chain.space.split(vector)
        index = self._chain.index(self._columns, values)
        errors = self._errors.simulate(values, rng).reshape(_UNITS, -1).T
        codes = np.zeros((2, len(errors) + 1, _UNITS), dtype=np.int8)
        codes[1, 0] = len(index) - 1
        everyone = np.arange(_UNITS)
        for wave, own in enumerate(errors):
            for start in codes:
                latent = index[start[wave], everyone] + own
                draws = np.random.default_rng([self._state, wave])
                start[wave + 1] = self._chain.drawn(latent, values, draws)
        return codes[:, len(errors) // 3 :]

    def _tallied(self, codes: np.ndarray) -> LongRun:
        before = codes[:-1].ravel()
        after = codes[1:].ravel()
        size = len(self._columns)
        shares = np.bincount(before, minlength=size) / before.size
        return LongRun(shares, np.bincount(before[before != after], minlength=size) / before.size)

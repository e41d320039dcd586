"""A standardised latent state given the data, from the five values of each row."""

from collections.abc import Sequence

import numpy as np

from bayespanel._types import Floats, Ints
from bayespanel.exceptions import BayespanelError
from bayespanel.kernels import state
from bayespanel.ops.ghk import packed_pairs

_STEP = 0.9


def moments(row_data: Sequence[Floats], starts: Ints, logistic: bool) -> Floats:
    """The mean and mean square given the unit's rows so far, and then given all of them."""
    # Filtering is smoothing in a unit that ends at that row.
    later, earlier = packed_pairs(starts)
    ends = np.cumsum(np.bincount(later))
    so_far = _run([v[earlier] for v in row_data], np.append(0, ends), logistic, state.MOMENTS, 0)
    return np.vstack([so_far[:2, ends - 1], _run(row_data, starts, logistic, state.MOMENTS, 0)[:2]])


def draw(
    row_data: Sequence[Floats], starts: Ints, logistic: bool, rng: np.random.Generator
) -> Floats:
    """For each row, one joint draw of its state and of its unit's effect."""
    return _run(row_data, starts, logistic, state.DRAW, int(rng.integers(2**62)))[:2]


def _run(row_data: Sequence[Floats], starts: Ints, logistic: bool, task: int, seed: int) -> Floats:
    rows = tuple(np.array(values, dtype=float) for values in row_data)
    loglik, results = state.state_loglik(
        rows, starts, logistic, _STEP, np.empty((2, 0)), task, seed
    )
    if np.isnan(loglik).any():
        raise BayespanelError(
            "At these parameters some unit's state lies over 36 standard deviations out, beyond "
            "the filter's reach. Check the parameters and the regressors' scale."
        )
    return results

"""Random numbers that stay in step between simulations at different means."""

from typing import Any

import numpy as np
from scipy import special

# Above this mean, the corrected normal quantile is a count's to well within its own spread.
_LARGE_MEAN = 1e6


class CommonNumbers(np.random.Generator):
    """Draws counts and gamma variables as quantiles, each from one uniform number.

    NumPy's own methods use up more numbers at some means than at others. After one changed mean,
    all later draws of two simulations would be unrelated.
    """

    def __init__(self, seed: int) -> None:
        super().__init__(np.random.PCG64(seed))

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        shares = self._uniform(size, lam)
        means = np.broadcast_to(lam, shares.shape).ravel()
        shape = shares.shape
        shares = shares.ravel()
        # Cornish and Fisher's expansion is a step or two from the quantile.
        z = special.ndtri(shares)
        counts = np.maximum(np.round(means + np.sqrt(means) * z + (z * z - 1) / 6), 0.0)
        low = high = np.flatnonzero(means < _LARGE_MEAN)
        while low.size:
            low = low[special.pdtr(counts[low], means[low]) < shares[low]]
            counts[low] += 1
        while high.size:
            high = high[counts[high] > 0]
            high = high[special.pdtr(counts[high] - 1, means[high]) >= shares[high]]
            counts[high] -= 1
        return counts.reshape(shape)

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        return scale * special.gammaincinv(shape, self._uniform(size, shape, scale))

    def _uniform(self, size: Any, *parameters: Any) -> np.ndarray:
        """Never 0, whose normal quantile is infinite."""
        shape = np.broadcast(*parameters).shape if size is None else size
        return np.asarray(self.uniform(np.finfo(float).tiny, 1.0, shape))

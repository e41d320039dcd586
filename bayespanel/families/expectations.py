"""What is expected of an outcome whose latent variable has a given mean."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayespanel._types import Floats

# A logistic variable is a normal one whose standard deviation is twice a Kolmogorov variable.
_WIDTHS = 2 * np.exp(np.arange(-1.3, 1.4, 0.2))
_SHARES = special.kolmogorov(_WIDTHS / 2 * (1 - 1e-5)) - special.kolmogorov(
    _WIDTHS / 2 * (1 + 1e-5)
)
_SHARES /= _SHARES.sum()


@dataclass(frozen=True, eq=False)
class Spread:
    """An error: a normal part with this variance, plus any logistic shock with this scale."""

    variance: Floats | float
    logistic: Floats | float | None = None

    def below(self, bound: Floats) -> Floats:
        if self.logistic is None:
            return np.asarray(special.ndtr(bound / np.sqrt(self.variance)))
        if not np.any(self.variance):
            return np.asarray(special.expit(bound / self.logistic))
        sizes = (np.sqrt(self.variance + (width * self.logistic) ** 2) for width in _WIDTHS)
        return np.asarray(
            sum(w * special.ndtr(bound / s) for w, s in zip(_SHARES, sizes, strict=True))
        )


def event(name: str, level: object) -> str:
    return f"P({name} = {level})"


def between(edges: Floats, cdf: Callable[[Floats], Floats]) -> Floats:
    """The probability between each edge and the next, under a symmetric distribution."""
    # Each difference is taken in the tail where it keeps its digits.
    tails = np.array([cdf(-np.abs(edge)) for edge in edges])
    straddles = (edges[:-1] < 0) & (edges[1:] > 0)
    return np.where(straddles, 1 - tails[:-1] - tails[1:], np.abs(np.diff(tails, axis=0)))


def censored_expectations(
    name: str, mean: Floats, variance: Floats | float, limits: tuple[Floats | float, ...]
) -> dict[str, Floats]:
    """For a normal outcome with a lower and an upper limit, which may be infinite."""
    if all(np.ndim(limit) == 0 and np.isinf(limit) for limit in limits):
        return {f"E({name})": mean}
    size = np.sqrt(variance)
    expected = mean
    inside = np.ones_like(mean)
    for limit, side in zip(limits, (1, -1), strict=True):
        if (binds := ~np.isinf(limit)).any():
            z = np.where(binds, side * (limit - mean) / size, 0.0)
            beyond = binds * special.ndtr(z)
            density = binds * np.exp(-z * z / 2)
            expected = expected + side * size * (z * beyond + density / np.sqrt(2 * np.pi))
            inside = inside - beyond
    return {f"E({name})": expected, f"P({name} is uncensored)": inside}

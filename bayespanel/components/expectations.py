"""What is expected of an outcome whose latent variable has a given mean."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayespanel._types import Floats
from bayespanel.components.observation import Observation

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


def expectations(
    rule: Observation, mean: Floats, spread: Spread, cuts: Floats
) -> dict[str, Floats]:
    """By name. Those of probabilities begin with "P(". Cuts may differ by row."""
    if rule.categories:
        names = [event(rule.name, level) for level in rule.categories.levels]
        if rule.binary:
            return {names[1]: spread.below(mean)}
        # Each difference is taken in the tail where it keeps its digits.
        edges = np.array([edge - mean for edge in (-np.inf, *cuts.T, np.inf)])
        tails = np.array([spread.below(-np.abs(edge)) for edge in edges])
        inside = np.where(
            edges[:-1] * edges[1:] < 0, 1 - tails[:-1] - tails[1:], np.abs(np.diff(tails, axis=0))
        )
        found = dict(zip(names, inside, strict=True))
        return found | ({f"E(latent({rule.name}))": mean} if rule.scaled else {})
    return censored_expectations(rule.name, mean, spread.variance, rule.range())


def censored_expectations(
    name: str, mean: Floats, variance: Floats | float, limits: tuple[Floats | float, ...]
) -> dict[str, Floats]:
    """For a normal outcome with a lower and an upper limit, which may be infinite."""
    if all(np.ndim(limit) == 0 and np.isinf(limit) for limit in limits):
        return {f"E({name})": mean}
    size, expected, inside = np.sqrt(variance), mean, np.ones_like(mean)
    for limit, side in zip(limits, (1, -1), strict=True):
        if (binds := ~np.isinf(limit)).any():
            z = np.where(binds, side * (limit - mean) / size, 0.0)
            beyond, density = binds * special.ndtr(z), binds * np.exp(-z * z / 2)
            expected = expected + side * size * (z * beyond + density / np.sqrt(2 * np.pi))
            inside = inside - beyond
    return {f"E({name})": expected, f"P({name} is uncensored)": inside}


def indicators(rule: Observation, scores: Floats) -> dict[str, Floats]:
    """What, in drawn scores, has those expectations."""
    if rule.categories:
        levels = list(enumerate(rule.categories.levels))[rule.binary :]
        return {event(rule.name, level): 1.0 * (scores == code) for code, level in levels}
    inside = rule.classify(scores)[0]
    found = {f"E({rule.name})": scores, f"P({rule.name} is uncensored)": inside.astype(float)}
    return dict(list(found.items())[: 2 if rule.n_limits else 1])

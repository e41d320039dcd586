"""Differences and ratios of expectations, averaged within groups of rows."""

import numpy as np
from scipy import sparse

from bayespanel._types import Bools, Floats
from bayespanel.model.prediction import Changes, Surface
from bayespanel.postfit.effects.groups import Groups


class Averager:
    """Weighted means by quantity and group. `counted` is by quantity and row."""

    def __init__(self, counted: Bools, weights: Floats, groups: Groups) -> None:
        rows = np.flatnonzero(groups.codes >= 0)
        shape = (len(groups.names), weights.size)
        self._weights = sparse.csr_array((weights[rows], (groups.codes[rows], rows)), shape)
        self._counted = counted
        totals = self._summed(np.ones(counted.shape))
        self._totals = np.where(totals > 0, totals, np.nan)

    def __call__(self, values: Floats) -> Floats:
        return self._summed(values) / self._totals

    def _summed(self, values: Floats) -> Floats:
        return np.asarray(self._weights @ np.where(self._counted, values, 0.0).T).T


class Contrast:
    """A weighted sum of expectations, each under its own changes."""

    def __init__(self, surface: Surface, *terms: tuple[Floats | float, Changes]) -> None:
        self._terms = [(weight, surface.expected(changes)) for weight, changes in terms]
        refused = np.any([surface.inestimable(changes) for _, changes in terms], axis=0)
        # The rows that would need the coefficient of a dropped column.
        self.inestimable: Bools = refused & surface.main

    def __call__(self, vector: Floats) -> Floats:
        """By quantity and row."""
        with np.errstate(invalid="ignore"):
            return np.asarray(np.sum(self._parts(vector), axis=0))

    def averaged(self, vector: Floats, average: Averager) -> Floats:
        """By quantity and group."""
        return average(self(vector))

    def between(self, groups: Floats, base: Floats) -> Floats:
        """How some groups' averages compare with another's."""
        return groups - base

    def _parts(self, vector: Floats) -> list[Floats]:
        return [weight * np.array(list(each(vector).values())) for weight, each in self._terms]


class Ratio(Contrast):
    """The average after a change over that before it. It is NaN unless both are positive."""

    def __init__(self, surface: Surface, after: Changes, before: Changes) -> None:
        super().__init__(surface, (1, after), (1, before))

    def averaged(self, vector: Floats, average: Averager) -> Floats:
        means = np.array([average(part) for part in self._parts(vector)])
        after, before = np.where(means > 0, means, np.nan)
        return np.asarray(after / before)

    def between(self, groups: Floats, base: Floats) -> Floats:
        return groups / base

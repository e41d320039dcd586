"""The pooled multinomial logit, by Newton's method."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from bayespanel._types import Bools, Floats, Ints
from bayespanel.classical.separation import Separation, find_separation

_MOST_STEPS = 60
# The squared length of a step, in standard errors, at which the search ends.
_SETTLED = 1e-9
# A probability below this may be on its way to zero.
_SUSPECT = 1e-6
# Of a prior on each row's index, which keeps the curvature invertible under separation.
_LEAST_PRECISION = 1e-10


class MultinomialFit(NamedTuple):
    """The free coefficients, whose covariance is `basis @ basis.T`."""

    coefficients: Floats
    basis: Floats
    # By row and category, with the base last.
    probabilities: Floats


@dataclass(frozen=True, eq=False)
class PooledMultinomial:
    """Each category but the base has a coefficient on each column of the matrix.

    Attributes
    ----------
    chosen
        Each row's category. The base is the last.
    is_free
        By category and column, which coefficients are estimated.
    offset
        By row and category, what the others add to the index.
    """

    matrix: Floats
    chosen: Ints
    is_free: Bools
    offset: Floats

    def fit(self, precision: float = 0.0) -> MultinomialFit:
        """A penalty of precision / 2 times an index's mean square keeps the estimates finite."""
        n_rows = len(self.matrix)
        # The search is in coefficients on orthonormal columns, whatever the regressors' scales.
        factors = [np.linalg.qr(self.matrix[:, free]) for free in self.is_free]
        columns = np.hstack([each.Q for each in factors])
        owner = np.nonzero(self.is_free)[0]
        is_own = owner[:, None] == np.arange(len(self.is_free))
        ridge = max(precision, _LEAST_PRECISION) / n_rows

        def evaluate(point: Floats) -> tuple[float, Floats]:
            index = self.offset + columns @ (point[:, None] * is_own)
            logp = special.log_softmax(np.column_stack([index, np.zeros(n_rows)]), axis=1)
            height = logp[np.arange(n_rows), self.chosen].sum() - ridge * (point @ point) / 2
            return height, np.exp(logp)

        point = np.zeros(owner.size)
        height, p = evaluate(point)
        for _ in range(_MOST_STEPS):
            weighted = columns * p[:, owner]
            slope = np.sum(columns * (self.chosen[:, None] == owner) - weighted, axis=0)
            slope -= ridge * point
            curvature = (columns.T @ weighted) * (owner[:, None] == owner) - weighted.T @ weighted
            strengths, directions = np.linalg.eigh(curvature)
            spread = directions / np.sqrt(np.abs(strengths) + ridge)
            step = spread @ (spread.T @ slope)
            if step @ slope < _SETTLED:
                break
            while (trial := evaluate(point + step))[0] < height and step @ slope > _SETTLED:
                step /= 2
            point += step
            height, p = trial

        inverse = np.zeros((owner.size, owner.size))
        for own, factor in zip(is_own.T, factors, strict=True):
            inverse[np.ix_(own, own)] = np.linalg.inv(factor.R)
        return MultinomialFit(inverse @ point, inverse @ spread, p)

    def separation(self, fit: MultinomialFit) -> Separation | None:
        """Any direction that makes some categories impossible in rows that do not have them."""
        row, rival = np.nonzero(self.chosen[:, None] != np.arange(len(self.is_free) + 1))
        suspects = fit.probabilities[row, rival] < _SUSPECT
        if not suspects.any() or not self.is_free.any():
            return None
        owner, column = np.nonzero(self.is_free)
        signs = 1.0 * (self.chosen[row, None] == owner) - (rival[:, None] == owner)
        return find_separation(signs * self.matrix[np.ix_(row, column)], suspects)

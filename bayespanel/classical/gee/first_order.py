"""Liang and Zeger's equations for the mean, solved by statsmodels (Arminger 1992, eq. 46-55).

statsmodels' own structures do not serve. It loops over units in Python, which is slow for
thousands of them; its AR(1) solves as if a unit's rows were adjacent, whatever their times; and a
matrix that is not positive definite is replaced by a nearby one. So it gets the panel as one group,
with a block-diagonal structure. Its sandwich then has one cluster, so ours is made here, by unit.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy import stats
from statsmodels.genmod import cov_struct, families
from statsmodels.genmod.generalized_estimating_equations import GEE
from statsmodels.tools.sm_exceptions import IterationLimitWarning

from bayespanel._types import Floats, Ints
from bayespanel.classical.gee.moments import Moments, Solution
from bayespanel.classical.gee.working import Working
from bayespanel.process_settings import filtering_warnings


class _Diverged(Exception):
    """The search has left the range of floating-point numbers."""


class _BlockDiagonal(cov_struct.CovStruct):
    """The working covariance of all rows, at the coefficients that it was last given."""

    # Whether it stays as it is while the coefficients change.
    held = False

    def __init__(
        self,
        matrix: Floats,
        offset: Floats,
        outcome: Floats,
        logistic: bool,
        working: Working | None,
        scaled: bool,
    ) -> None:
        super().__init__()
        self._offset = offset
        self._matrix = matrix
        self._outcome = outcome
        self._logistic = logistic
        self._working = working
        self._scaled = scaled
        self.dep_params = np.empty(0)

    def update(self, params: Floats) -> None:
        moments = Moments(self._matrix @ params + self._offset, self._outcome, self._logistic)
        if not np.isfinite([*params, moments.pearson @ moments.pearson]).all():
            raise _Diverged
        self.beta = params.copy()
        self.moments = moments
        if self.held:
            return
        self._sd = moments.sd
        if self._working:
            self.dep_params = self._working.estimate(moments.pearson)
            self._inverses = self._working.inverses(self.dep_params)

    def weigh(self, columns: Floats) -> Floats:
        """The inverse working covariance times these columns."""
        sd = self._sd[:, None] if self._scaled else 1.0
        columns = columns / sd
        return (self._working.solve(self._inverses, columns) if self._working else columns) / sd

    def covariance_matrix_solve(
        self, expval: Floats, index: int, stdev: Floats, rhs: Sequence[Floats]
    ) -> list[Floats]:
        # `stdev` is passed over: it comes from probabilities that were clipped.
        return [self.weigh(each.reshape(len(each), -1)).reshape(each.shape) for each in rhs]


def solve_first_order(
    matrix: Floats,
    outcome: Floats,
    starts: Ints,
    start: Floats,
    *,
    offset: Floats,
    logistic: bool,
    working: Working | None,
    scaled: bool,
    max_iterations: int,
    iterate: bool = True,
) -> Solution:
    """No `working` means independence; if not `scaled` by the variance either, identity weights.

    Unless it should `iterate`, the working covariance is that at the start.
    """
    structure = _BlockDiagonal(matrix, offset, outcome, logistic, working, scaled)
    # Unlike its Logit, a link made from the distribution does not overflow in the tails.
    family = families.Binomial(families.links.CDFLink(stats.logistic if logistic else stats.norm))
    groups = np.zeros(outcome.size, int)
    model = GEE(outcome, matrix, groups, family=family, cov_struct=structure, offset=offset)
    structure.update(start)
    structure.held = not iterate
    # Failure is judged from the solution, and reported by the caller.
    with filtering_warnings(category=IterationLimitWarning), np.errstate(all="ignore"):
        with suppress(_Diverged, np.linalg.LinAlgError):
            structure.update(model.fit(max_iterations, ctol=1e-10, start_params=start).params)
        slopes = structure.moments.slope[:, None] * matrix
        weighted = structure.weigh(slopes)
        scores = np.add.reduceat(weighted * structure.moments.residual[:, None], starts[:-1])
        return Solution(structure.beta, structure.dep_params, scores, slopes.T @ weighted)

"""The marginal mean and variance of a binary outcome, and the solution of estimating equations."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayespanel._types import Floats

# Keeps 1 / sd finite in rows that are predicted with certainty; they contribute nothing anyway.
_LEAST_LOG = -600.0


class Moments:
    """Each row's `residual`, its standard deviation `sd`, and the `slope` of its mean."""

    def __init__(self, index: Floats, outcome: Floats, logistic: bool) -> None:
        log_cdf = special.log_expit if logistic else special.log_ndtr
        yes = log_cdf(index)
        no = log_cdf(-index)
        log_slope = yes + no if logistic else -(index**2 + np.log(2 * np.pi)) / 2
        self.residual = np.where(outcome > 0, np.exp(no), -np.exp(yes))
        self.sd = np.exp(np.maximum(yes + no, _LEAST_LOG) / 2)
        self.slope = np.exp(log_slope)
        self.pearson = self.residual / self.sd
        # The slope of log(sd) in the index.
        self.sd_slope = (np.exp(no) - np.exp(yes)) * np.exp(log_slope - yes - no) / 2


@dataclass(frozen=True, eq=False)
class Solution:
    """Estimates, with each unit's terms of the equations and the expected slope of their sum."""

    beta: Floats
    alpha: Floats
    scores: Floats
    information: Floats

    @property
    def influence(self) -> Floats:
        """A^-1 times each unit's score, a column per unit. Its square is the sandwich."""
        # A search that ran away leaves numbers whose squares overflow, and no standard errors.
        regular = np.all(np.abs(self.information) < 1e50) and np.all(np.abs(self.scores) < 1e50)
        if not regular or np.any(np.diag(self.information) < 1e-50):
            return np.full(self.scores.T.shape, np.nan)
        scale = np.sqrt(np.diag(self.information))[:, None]
        balanced = self.information / scale / scale.T
        if np.linalg.svdvals(balanced)[-1] < 1e-13:
            return np.full(self.scores.T.shape, np.nan)
        return np.linalg.solve(balanced, self.scores.T / scale) / scale

    @property
    def step(self) -> Floats:
        """Fisher scoring's next step."""
        return self.influence.sum(axis=1)

    @property
    def converged(self) -> bool:
        """With orthonormal regressors, a standard error is of order one."""
        return bool(np.linalg.norm(self.step) < 1e-6)

"""Fixed and random effects estimators of the linear model, on all units or some."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from bayespanel._types import Bools, Floats, Ints
from bayespanel.exceptions import BayespanelError

# A direction with less than this share of its variation in the data used is not identified.
_UNSEEN = 1e-11


@dataclass(frozen=True)
class Components:
    """The variances of the unit effect and of the shock."""

    effect: float
    shock: float


@dataclass(frozen=True, eq=False)
class LinearFit:
    """In the panel's coordinates. The covariance is `root @ root.T`, and zero along `unseen`."""

    coefficients: Floats
    precision: Floats
    root: Floats
    unseen: Floats
    # Each unit's weight on its deviations from its means, and on those means.
    within: Floats
    between: Floats


class LinearPanel:
    """y on an intercept and columns of full rank, with rows grouped by unit.

    The work is in orthonormal coordinates, whose first is the intercept; `axes` leads back.
    """

    def __init__(self, columns: Floats, outcome: Floats, starts: Ints) -> None:
        self._starts = starts[:-1]
        self.sizes = np.diff(starts)
        count = len(outcome)
        centre = columns.mean(axis=0)
        orthonormal, triangle = np.linalg.qr(columns - centre)
        slopes = np.linalg.inv(triangle)
        self.axes = linalg.block_diag(count**-0.5, slopes)
        self.axes[0, 1:] = -centre @ slopes
        data = np.column_stack([np.full(count, count**-0.5), orthonormal, outcome])
        means = np.add.reduceat(data, self._starts) / self.sizes[:, None]
        data -= np.repeat(means, self.sizes, axis=0)
        self._x = data[:, :-1]
        self._y = data[:, -1]
        self._x_means = means[:, :-1]
        self._y_means = means[:, -1]

    def fit(self, components: Components, fixed: bool, among: Bools | None = None) -> LinearFit:
        """By the within estimator if the effects are `fixed`, and otherwise by GLS."""
        used = np.ones(self.sizes.size) if among is None else among.astype(float)
        shares = self.sizes / (1 + self.sizes * components.effect / components.shock)
        return self._weighted(used, used * shares * (not fixed), components.shock)

    def _weighted(self, within: Floats, between: Floats, variance: float) -> LinearFit:
        weighted = self._x * np.repeat(within, self.sizes)[:, None]
        means = self._x_means.T * between
        precision = weighted.T @ self._x + means @ self._x_means
        strengths, directions = np.linalg.eigh(precision)
        seen = strengths > _UNSEEN * max(min(1.0, strengths.max()), 1e-9)
        root = directions[:, seen] / np.sqrt(strengths[seen])
        coefficients = root @ (root.T @ (self._y @ weighted + means @ self._y_means))
        scaled = precision / variance, root * np.sqrt(variance)
        weights = within / variance, between / variance
        return LinearFit(coefficients, *scaled, directions[:, ~seen], *weights)

    def scores(self, fit: LinearFit, coefficients: Floats) -> Floats:
        """Each unit's term in the fit's normal equations, at these coefficients."""
        deviations, means = self._residuals(coefficients)
        within = np.add.reduceat(self._x * deviations[:, None], self._starts) * fit.within[:, None]
        return within + self._x_means * (fit.between * means)[:, None]

    def squares(self, fit: LinearFit) -> float:
        """The fit's weighted sum of squared residuals."""
        deviations, means = self._residuals(fit.coefficients)
        return float(
            fit.within @ np.add.reduceat(deviations**2, self._starts) + fit.between @ means**2
        )

    def _residuals(self, coefficients: Floats) -> tuple[Floats, Floats]:
        return self._y - self._x @ coefficients, self._y_means - self._x_means @ coefficients

    @cached_property
    def shock_variance(self) -> float:
        within = self._weighted(np.ones(self.sizes.size), np.zeros(self.sizes.size), 1.0)
        freedom = self._y.size - self.sizes.size - within.root.shape[1]
        if freedom < 1 or self.squares(within) <= 1e-20 * (self._y @ self._y):
            raise BayespanelError(
                "Nothing is left to vary within units once the regressors are fitted. Linear panel "
                "estimators need units with two waves or more, and an outcome that changes."
            )
        return self.squares(within) / freedom

    @cached_property
    def effect_variance(self) -> float:
        """Swamy and Arora's, as Baltagi and Chang (1994) extend it. It may be negative."""
        between = self._weighted(np.zeros(self.sizes.size), self.sizes.astype(float), 1.0)
        freedom = self.sizes.size - between.root.shape[1]
        if freedom < 1:
            raise BayespanelError("Random effects need more units than regressors: remove some.")
        leverage = np.sum((self.sizes[:, None] * self._x_means @ between.root) ** 2)
        excess = self.squares(between) - freedom * self.shock_variance
        return float(excess / (self._y.size - leverage))

    @property
    def components(self) -> Components:
        return Components(max(self.effect_variance, 0.0), self.shock_variance)

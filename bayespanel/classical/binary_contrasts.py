"""Verbeek and Nijman's contrasts for a binary outcome. FE is then the conditional logit.

Each estimator is one Newton step from the best estimate that is consistent under the null. That is
the estimator itself to first order, and it exists even where the balanced panel alone has no
maximum. All informations are then at one point, so that no contrast has a negative variance.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayespanel._types import Bools, Floats, Ints
from bayespanel.classical.conditional_logit import ConditionalRegression, within_units
from bayespanel.classical.hausman import Estimators
from bayespanel.kernels.conditional import conditional_loglik
from bayespanel.kernels.quadrature import effect_loglik
from bayespanel.ops.rules import Quadrature

# The coordinates are the intercept, sigma_alpha, and then the slopes of standardised columns.
_SIGMA = 1
_FIRST_SLOPE = 2
_STEP = 1e-4
# A direction with less information than this for each unit is not identified.
_UNSEEN = 1e-9


class Derivatives(NamedTuple):
    """Of one log-likelihood: each unit's scores, and minus the Hessian on "B" and on "U"."""

    scores: Floats
    curvature: dict[str, Floats]


@dataclass(frozen=True, eq=False)
class OneStep:
    """An `Estimator`, as a distance from the null's estimate; and each unit's part of that."""

    coefficients: Floats
    precision: Floats
    root: Floats
    unseen: Floats
    influence: Floats


class BinaryPanel:
    """Outcomes of 0 and 1 on an intercept and columns of full rank, with rows grouped by unit."""

    def __init__(
        self, columns: Floats, outcome: Floats, offset: Floats, starts: Ints, complete: Bools
    ) -> None:
        count = len(outcome)
        slopes = np.linalg.qr(columns - columns.mean(axis=0))[0] * np.sqrt(count)
        # The column of sigma_alpha is zero.
        self._columns = np.column_stack([np.ones(count), np.zeros(count), slopes])
        self._outcome = outcome
        self._offset = offset
        self._starts = starts
        self._samples = {"B": complete, "U": np.ones_like(complete)}

    def at_random_effects(self, index: Floats, sigma: float, *, logistic: bool) -> "OneSteps":
        """Given RE(U)'s index, with any offset, and its sigma_alpha. A probit has no FE."""
        whole = self._derivatives(
            lambda move: self._marginal_scores(
                index + self._columns @ move, sigma + move[_SIGMA], logistic
            )
        )
        fits = {}
        rest = whole.scores
        within = dict.fromkeys(self._samples, np.zeros((rest.shape[1], rest.shape[1])))
        if logistic:
            conditional = self._conditional(index)
            fits = self._estimators("FE", conditional, conditional.curvature)
            rest = rest - conditional.scores
            within = conditional.curvature
        # RE's likelihood is the conditional one times that of the count, and their scores are
        # uncorrelated. So its information is the sum of theirs.
        information = {
            sample: within[sample] + rest[among].T @ rest[among]
            for sample, among in self._samples.items()
        }
        return OneSteps(fits | self._estimators("RE", whole, information))

    def at_fixed_effects(self) -> "OneSteps | None":
        """FE(B) and FE(U) from the latter's estimate; None if that is infinite."""
        sizes = np.diff(self._starts)
        counts = np.add.reduceat(self._outcome, self._starts[:-1])
        changes = (counts > 0) & (counts < sizes)
        index = self._offset
        if changes.any():
            rows = np.repeat(changes, sizes)
            starts = np.append(0, np.cumsum(sizes[changes]))
            within = within_units(self._columns[rows], starts)
            strengths, directions = np.linalg.eigh(within.T @ within)
            columns = self._columns @ directions[:, strengths > _UNSEEN * sizes.size]
            regression = ConditionalRegression(
                columns[rows], self._outcome[rows], starts, self._offset[rows]
            )
            fit = regression.fit({})
            if fit.infinite.any():
                return None
            index = index + columns @ fit.coefficients
        conditional = self._conditional(index)
        return OneSteps(self._estimators("FE", conditional, conditional.curvature))

    def _conditional(self, index: Floats) -> Derivatives:
        def scores(move: Floats) -> Floats:
            moved = index + self._columns @ move
            return self._by_unit(conditional_loglik(moved, self._outcome, self._starts)[1])

        return self._derivatives(scores)

    def _marginal_scores(self, index: Floats, sigma: float, logistic: bool) -> Floats:
        is_event = self._outcome == 1
        _, by_lower, by_upper, by_loading = effect_loglik(
            np.where(is_event, -index, -np.inf),
            np.where(is_event, np.inf, -index),
            np.full(index.size, sigma),
            np.ones(index.size, np.int64),
            np.empty(0, np.int64),
            self._starts,
            logistic,
            Quadrature().definite_step / 2,
            np.empty((2, 0)),
        )
        scores = self._by_unit(-(by_lower + by_upper))
        scores[:, _SIGMA] = np.add.reduceat(by_loading, self._starts[:-1])
        return scores

    def _by_unit(self, residuals: Floats) -> Floats:
        return np.asarray(np.add.reduceat(self._columns * residuals[:, None], self._starts[:-1]))

    def _derivatives(self, scores: Callable[[Floats], Floats]) -> Derivatives:
        """`scores` takes a move from the null's estimate."""
        size = self._columns.shape[1]
        hessians = {sample: np.empty((size, size)) for sample in self._samples}
        for at, move in enumerate(_STEP * np.eye(size)):
            change = (scores(-move) - scores(move)) / (2 * _STEP)
            for sample, among in self._samples.items():
                hessians[sample][at] = change[among].sum(axis=0)
        curvature = {sample: (own + own.T) / 2 for sample, own in hessians.items()}
        return Derivatives(scores(np.zeros(size)), curvature)

    def _estimators(
        self, kind: str, derivatives: Derivatives, information: dict[str, Floats]
    ) -> dict[str, OneStep]:
        fits = {}
        for sample, among in self._samples.items():
            strengths, directions = np.linalg.eigh(information[sample])
            seen = strengths > _UNSEEN * among.size
            root = directions[:, seen] / np.sqrt(strengths[seen])
            scores = (derivatives.scores * among[:, None]) @ root
            # The sandwich takes the Hessian, which needs no more of the model than its scores do.
            bread = np.linalg.pinv(root.T @ derivatives.curvature[sample] @ root, hermitian=True)
            fits[f"{kind}({sample})"] = OneStep(
                coefficients=root @ scores.sum(axis=0),
                precision=information[sample],
                root=root,
                unseen=directions[:, ~seen],
                influence=scores @ bread @ root.T,
            )
        return fits


class OneSteps(Estimators[OneStep]):
    n_nuisance = _FIRST_SLOPE

    def influence(self, name: str, contrasts: Sequence[str]) -> Floats:
        return self.fits[name].influence

"""Each equation fitted alone: for the two-step estimator, and for the selectivity tests."""

import math
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pytensor

from bayespanel._types import Floats, Ints, Tensor
from bayespanel.data.panel import Panel
from bayespanel.data.rows import Rows
from bayespanel.exceptions import without_warnings
from bayespanel.formula.collinearity import redundant_columns
from bayespanel.formula.terms import INTERCEPT
from bayespanel.inference.accuracy import IntegrationCheck
from bayespanel.inference.likelihood import Likelihood
from bayespanel.inference.maximum.optimise import differences
from bayespanel.inference.maximum.point_estimate import find_maximum
from bayespanel.inference.protocol import Optimisable, Start
from bayespanel.inference.results.fit import FitRecord
from bayespanel.inference.weighting import Weighting
from bayespanel.kernels.quadrature import effect_loglik
from bayespanel.model.start.guess import Guess, assembled
from bayespanel.ops.base import as_data
from bayespanel.ops.quadrature import RandomEffectOp
from bayespanel.ops.rules import Quadrature, Rule
from bayespanel.ops.selection import JointErrors, JointRows
from bayespanel.parameters.prior import Prior
from bayespanel.parameters.priors import Priors
from bayespanel.parameters.space import Block, ParameterSpace, Values
from bayespanel.presets.selection.equations import OutcomeEquation, ResponseEquation


@dataclass(frozen=True, eq=False)
class PartFit:
    """A maximum. Along the columns of `basis` the Hessian is minus the identity."""

    params: pd.Series
    record: FitRecord
    integration: IntegrationCheck
    vector: Floats
    basis: Floats
    # The derivatives along the basis, for every unit of the grid; zero if it has no row here.
    scores: Floats


class Part(Optimisable):
    """One equation on some entries of a survey's grid."""

    def __init__(self, grid: Panel, entries: Ints, blocks: list[Block], rule: Rule) -> None:
        chosen = np.zeros(grid.n_rows, dtype=bool)
        chosen[entries] = True
        self.panel = grid
        self.rows = Rows(grid, chosen, np.zeros_like(chosen))
        self.rule = rule
        self.space = ParameterSpace(blocks)
        self.priors = Priors(self.space, None)

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood(self)

    def fit(self, fixed: Mapping[str, float] | None = None) -> PartFit:
        weighting = Weighting("hessian", np.ones(len(self.rows.units)), None, None)
        peak = find_maximum(self, "ML", weighting, fixed)
        basis = np.nan_to_num(peak.spread)
        return PartFit(
            params=pd.Series(peak.vector, self.space.labels),
            record=peak.record,
            integration=peak.integration,
            vector=peak.vector,
            basis=basis,
            scores=self.differences(peak.vector, basis)[1],
        )

    def gradient(self, vector: Floats) -> Floats:
        return self._objective(vector)[1]

    def differences(self, vector: Floats, basis: Floats) -> tuple[Floats, Floats]:
        """Minus the Hessian along the basis, and the scores of all the grid's units."""
        curvature, own = differences(self._objective, vector, basis, len(self.rows.units))
        scores = np.zeros((self.panel.n_units, basis.shape[1]))
        scores[self.rows.unit_codes] = own
        return curvature, scores

    def _objective(self, vector: Floats) -> tuple[float, Floats, Floats]:
        units, gradient = self.likelihood(vector, self.rule.ladder()[0])
        return float(units.sum()), gradient, units

    def _by_label(self, fixed: Mapping[int, float]) -> dict[str, float]:
        return {self.space.labels[at]: value for at, value in fixed.items()}


class ResponsePart(Part):
    def __init__(self, grid: Panel, equation: ResponseEquation, rule: Rule) -> None:
        blocks = equation.index.blocks(1.0) + equation.effect_blocks()
        super().__init__(grid, equation.entries, blocks, rule)
        self._equation = equation
        edges = np.array([-np.inf, 0.0, np.inf])
        self._edges = edges[equation.codes], edges[equation.codes + 1]

    def unit_loglik(self, values: Values, rule: Rule) -> Tensor:
        index = self._equation.index.times(self._equation.index.columns, values)
        lower, upper = (as_data(edge) - index for edge in self._edges)
        loading = values.get("sigma_xi", 0.0) * as_data(np.ones(len(self.rows)))
        return RandomEffectOp().with_rule(lower, upper, loading, self.rows.starts, rule)

    def starting_values(self, method: str, fixed: Mapping[int, float]) -> Start:
        held = self._by_label(fixed)
        return assembled(self.space, self._equation.guesses(held, method), held)

    def corrections(self, vector: Floats) -> Floats:
        """A1 and A2 in every entry of the grid.

        A2 is E(eta_it | responses), which is also the slope of the unit's log-likelihood in that
        wave's index. A1 is E(xi_i | responses) / sigma_xi^2, and equals the sum of the unit's A2.
        """
        values = self.space.split(vector)
        regressors = self._equation.index
        size = len(self.rows)
        index = regressors.columns @ regressors.slopes(values)
        lower, upper = (edge - index for edge in self._edges)
        rows = np.full(size, float(values.get("sigma_xi", 0.0))), np.ones(size, np.int64)
        settings = (
            np.empty(0, np.int64),
            self.rows.starts,
            False,
            Quadrature().definite_step / 2,
            np.empty((2, 0)),
        )
        _, by_lower, by_upper, _ = effect_loglik(lower, upper, *rows, *settings)
        second = np.zeros(self.panel.n_rows)
        unit = self.panel.unit_code
        second[self.rows.index] = -(by_lower + by_upper)
        return np.column_stack([np.bincount(unit, second)[unit], second])


class OutcomePart(Part):
    """With added regressors, whose coefficients are named after them."""

    def __init__(
        self, grid: Panel, equation: OutcomeEquation, added: Mapping[str, Floats], rule: Rule
    ) -> None:
        extra = [Block(name, (Prior("Normal", sigma=1),)) for name in added]
        blocks = [*equation.coefficient_blocks, *extra]
        blocks += equation.effect_blocks() + equation.shock_blocks()
        super().__init__(grid, equation.entries, blocks, rule)
        self._equation = equation
        self.added = {name: pytensor.shared(np.array(values)) for name, values in added.items()}

    def unit_loglik(self, values: Values, rule: Rule) -> Tensor:
        exact = self._equation.exact
        lower, upper = self._equation.bounds(values)
        shift = sum(values[name] * column for name, column in self.added.items())
        if self._equation.rule.family.logistic:
            loading = values.get("sigma_alpha", 0.0) * as_data(np.ones(len(self.rows)))
            bounds = lower - shift, upper - shift
            return RandomEffectOp("logit").with_rule(*bounds, loading, self.rows.starts, rule)
        rows = JointRows(self.rows.starts, np.full(exact.size, -1), exact, ~exact)
        errors = JointErrors(
            values.get("sigma_alpha", 0.0), 0, 0, values.get("sigma_eps", 1.0), 0.0
        )
        return rows.loglik(lower - shift, upper - shift, 0.0, errors, rule)

    def starting_values(self, method: str, fixed: Mapping[int, float]) -> Start:
        held = self._by_label(fixed)
        guesses = [Guess.single(name, 0.0, self.rough_error(name)) for name in self.added]
        return assembled(self.space, self._equation.guesses(held, method) + guesses, held)

    def rough_error(self, name: str) -> float:
        column = self.added[name].get_value()
        return self._equation.scale.size / float(column.std()) / math.sqrt(len(self.rows.units))


def adds_information(equation: OutcomeEquation, columns: Floats) -> bool:
    """Whether no one of the columns is collinear with the regressors and those before it."""
    index = equation.index
    names = [INTERCEPT] + [""] * (len(index.names) + columns.shape[1])
    redundant = redundant_columns(
        np.column_stack([np.ones(len(columns)), index.matrix, columns]), names
    )
    return max(redundant, default=0) <= len(index.names)


def without_boundary_warnings() -> AbstractContextManager[None]:
    """A variance of zero in an auxiliary fit does a test no harm."""
    return without_warnings(r"sigma_\w+ is at the boundary")

"""Measuring a rule's integration error against a much finer rule, and choosing one."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayespanel._types import Floats
from bayespanel.exceptions import IntegrationWarning, warn
from bayespanel.inference.protocol import Estimable
from bayespanel.ops.rules import Rule

# A log density that is off by this standard deviation moves no mean by more than as many
# posterior standard deviations. A rule is chosen to do twice as well.
_POSTERIOR_TOLERANCE = 0.1
_CHECKED_DRAWS = 16


@dataclass(frozen=True)
class IntegrationCheck:
    """A rule's error, measured against a much finer `reference` rule.

    Attributes
    ----------
    error
        At a point: the larger of the error in the total log-likelihood and the root sum of squares
        of the units' errors, which cannot cancel. For a posterior: the standard deviation of the
        total's error over draws, since a constant error changes no posterior.
    shift
        At an estimate: how far the reference would move it, in standard errors.
    """

    rule: str
    reference: str
    error: float
    tolerance: float
    over_draws: bool = False
    shift: float | None = None

    @property
    def accurate(self) -> bool:
        return self.error <= self.tolerance

    def __str__(self) -> str:
        if self.rule == self.reference:
            return self.rule
        size = "varies over draws by" if self.over_draws else "is"
        shift = "" if self.shift is None else f", worth {self.shift:.2g} standard errors"
        verdict = "" if self.accurate else f" (TOO COARSE: the tolerance is {self.tolerance:.2g})"
        return f"{self.rule}; the error in log L {size} {self.error:.2g}{shift}{verdict}"

    def warn_if_inaccurate(self) -> None:
        if not self.accurate:
            warn(
                f"Integration by {self}, measured against {self.reference}. "
                "Pass a finer rule as integration=.",
                IntegrationWarning,
            )


@dataclass(frozen=True, eq=False)
class Comparison:
    """A rule and its reference at one point."""

    check: IntegrationCheck
    units: Floats
    reference_units: Floats
    gradient_error: Floats


def compare_at(
    model: Estimable, vector: Floats, rule: Rule, weights: Floats | None = None
) -> Comparison:
    """Weights must have a mean of one."""
    reference = rule.reference()
    units, gradient = model._likelihood(vector, rule, weights)
    finer, finer_gradient = units, gradient
    if reference != rule:
        finer, finer_gradient = model._likelihood(vector, reference, weights)
    errors = (units - finer) * (1 if weights is None else weights)
    tolerance = rule.tolerance * math.sqrt(max(1, len(model._rows) / 5000))
    error = float(np.maximum(abs(errors.sum()), np.linalg.norm(errors)))
    check = IntegrationCheck(str(rule), str(reference), error, tolerance)
    return Comparison(check, units, finer, gradient - finer_gradient)


def first_adequate(
    model: Estimable,
    vector: Floats,
    rules: list[Rule],
    weights: Floats | None = None,
    adequate: Callable[[Comparison], bool] = lambda comparison: comparison.check.accurate,
) -> tuple[Rule, Comparison]:
    """The first of the rules that is accurate at this point, or else the last."""
    for rule in rules:
        comparison = compare_at(model, vector, rule, weights)
        if adequate(comparison):
            break
    return rule, comparison


def evaluate_accurately(model: Estimable, vector: Floats) -> tuple[Floats, IntegrationCheck]:
    """Each unit's log-likelihood by the user's definite rule, or else by the best at hand."""
    ladder = model._rule.ladder()
    _, comparison = first_adequate(model, vector, ladder)
    return comparison.units if len(ladder) == 1 else comparison.reference_units, comparison.check


def adequate_for_sampling(comparison: Comparison, basis: Floats) -> bool:
    """Whether the error's slope is small across the posterior that the basis describes."""
    return bool(np.linalg.norm(comparison.gradient_error @ basis) <= _POSTERIOR_TOLERANCE / 2)


def check_over_draws(model: Estimable, draws: Floats, rule: Rule) -> IntegrationCheck:
    chosen = draws[np.unique(np.linspace(0, len(draws) - 1, _CHECKED_DRAWS).astype(int))]
    comparisons = (compare_at(model, vector, rule) for vector in chosen)
    errors = [np.sum(each.units - each.reference_units) for each in comparisons]
    spread = float(np.std(errors, ddof=min(1, len(errors) - 1)))
    return IntegrationCheck(str(rule), str(rule.reference()), spread, _POSTERIOR_TOLERANCE, True)

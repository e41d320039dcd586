"""Each equation as a regression of its own: for the two-step, the tests, and starting values."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Self

import numpy as np

from bayespanel._types import Ints, Tensor
from bayespanel.classical.pooled import PooledModel
from bayespanel.exceptions import listing
from bayespanel.families.binary import PROBIT
from bayespanel.formula.matrix import TermMatrix
from bayespanel.latents.terms import scale_block, shock_scale_block
from bayespanel.model.start.existence import refuse_or_keep_unseen_levels
from bayespanel.model.start.guess import Guess
from bayespanel.model.start.regressions import linear_guess, pooled_guess
from bayespanel.ops.base import as_data
from bayespanel.parameters.index import LinearIndex
from bayespanel.parameters.prior_scales import LatentScale
from bayespanel.parameters.space import Block, Values
from bayespanel.presets.selection.outcome import SurveyOutcome

OUTCOME_TITLE = "outcome equation"
RESPONSE_TITLE = "response equation"


class OutcomeEquation:
    """y* = x' beta + alpha + eps, in the survey's `entries` that `index` has rows for."""

    def __init__(
        self, outcome: SurveyOutcome, entries: Ints, index: LinearIndex, has_effect: bool
    ) -> None:
        self.entries = entries
        self.index = index
        self.has_effect = has_effect
        self.rule = outcome.rule.at(entries)
        self.score = outcome.score[entries]
        self.unit = np.unique(outcome.survey.attendance.unit[entries], return_inverse=True)[1]
        self.exact, self.codes = self.rule.classify(self.score)

    @classmethod
    def alone(cls, outcome: SurveyOutcome, has_effect: bool) -> Self:
        """Without a response equation, in all entries that are usable."""
        outcome.require_information(outcome.usable, has_effect)
        entries = np.flatnonzero(outcome.usable)
        terms = TermMatrix(outcome.terms, outcome.variables, entries)
        n_cuts = (outcome.rule.n_levels - 1) * outcome.rule.family.ordered
        index = LinearIndex(
            "beta", OUTCOME_TITLE, terms.names, terms.values, n_cuts, is_offset=terms.is_offset
        )
        return cls(outcome, entries, index, has_effect)

    @cached_property
    def scale(self) -> LatentScale:
        if not self.rule.family.scaled:
            return LatentScale(0.0, 1.0)
        return self.rule.latent_scale(self.score, self.index.offset)

    @cached_property
    def coefficient_blocks(self) -> list[Block]:
        return self.index.blocks(self.scale.size, self.scale.centre)

    def effect_blocks(self) -> list[Block]:
        return [scale_block("sigma_alpha", self.scale.size)] if self.has_effect else []

    def shock_blocks(self) -> list[Block]:
        return [shock_scale_block("sigma_eps", self.scale.size)] if self.rule.family.scaled else []

    def bounds(self, values: Values) -> tuple[Tensor, Tensor]:
        """The interval that alpha + eps lies in, in each of its rows."""
        ends = self.rule.bounds(self.score, self.rule.cuts(values)).with_infinities()
        index = self.index.times(self.index.columns, values)
        lower, upper = ((end if self.rule.family.ordered else as_data(end)) - index for end in ends)
        return lower, upper

    def guesses(self, fixed: Mapping[str, float], method: str) -> list[Guess]:
        labels = [label for block in self.coefficient_blocks for label in block.labels]
        noise = 1 / math.sqrt(self.unit[-1] + 20)
        if self.rule.family.scaled:
            return self._linear_guesses(labels, noise)
        self._report_unseen_levels(method)
        alpha = fixed.get("sigma_alpha", 1.0) * self.has_effect
        stretch = math.hypot(1, alpha)
        rule = self.rule
        pooled = PooledModel(
            self.index.matrix,
            self.codes,
            rule.n_levels,
            rule.family,
            offset=self.index.offset / stretch,
        )
        found = pooled_guess(pooled, self.index.title, labels, fixed, stretch, method != "ML")
        if not self.has_effect:
            return [found]
        return [found, Guess.single("sigma_alpha", alpha, 3 * noise)]

    def _linear_guesses(self, labels: list[str], noise: float) -> list[Guess]:
        rough = self.rule.stand_in(self.score) - self.index.offset
        slopes, alpha, eps = linear_guess(
            self.rule.name,
            labels,
            matrix=self.index.matrix,
            response=rough,
            unit=self.unit,
            has_effect=self.has_effect,
        )
        effect = Guess.single("sigma_alpha", alpha, math.hypot(alpha, eps) * noise)
        shock = Guess.single("sigma_eps", eps, eps * noise)
        return [slopes, shock, effect] if self.has_effect else [slopes, shock]

    def _report_unseen_levels(self, method: str) -> None:
        assert self.rule.categories
        levels = self.rule.categories.levels
        unseen = [repr(level) for code, level in enumerate(levels) if code not in self.codes]
        problem = f"Level {listing(unseen)} of {self.rule.name!r} never occurs in the rows used."
        if unseen:
            refuse_or_keep_unseen_levels(problem, method)


class ResponseEquation:
    """r* = z' gamma + xi + eta, in the survey's `entries` that `index` has rows for."""

    def __init__(
        self, outcome: SurveyOutcome, entries: Ints, index: LinearIndex, has_effect: bool
    ) -> None:
        attendance = outcome.survey.attendance
        self.entries = entries
        self.index = index
        self.has_effect = has_effect
        self.codes: Ints = attendance.responded[entries].astype(np.int64)
        self._n_units = np.unique(attendance.unit[entries]).size

    def effect_blocks(self) -> list[Block]:
        return [scale_block("sigma_xi", 1.0)] if self.has_effect else []

    def guesses(self, fixed: Mapping[str, float], method: str) -> list[Guess]:
        xi = fixed.get("sigma_xi", 1.0) * self.has_effect
        stretch = math.hypot(1, xi)
        labels = [f"{self.index.name}[{name}]" for name in self.index.names]
        offset = self.index.offset / stretch
        pooled = PooledModel(self.index.matrix, self.codes, 2, PROBIT, offset=offset)
        found = pooled_guess(pooled, self.index.title, labels, fixed, stretch, method != "ML")
        spread = 3 / math.sqrt(self._n_units + 19)
        return [found] + ([Guess.single("sigma_xi", xi, spread)] if self.has_effect else [])

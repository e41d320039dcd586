"""The outcome equation, on the waves in which its outcome and regressors are seen."""

import math
from collections.abc import Mapping

import numpy as np

from bayespanel._types import Bools, Tensor
from bayespanel.classical.pooled import PooledModel
from bayespanel.exceptions import BayespanelError, listing
from bayespanel.families.threshold import ThresholdFamily
from bayespanel.formula.survey import Survey
from bayespanel.latents.terms import scale_block, shock_scale_block
from bayespanel.model.start.existence import refuse_or_keep_unseen_levels
from bayespanel.model.start.guess import Guess
from bayespanel.model.start.regressions import linear_guess, pooled_guess
from bayespanel.ops.base import as_data
from bayespanel.parameters.space import Block, Values
from bayespanel.presets.selection.regressors import Regressors


class SurveyOutcome:
    """A survey's outcome under its observation rule, with the variables that follow from it."""

    def __init__(self, survey: Survey, family: ThresholdFamily) -> None:
        self.survey = survey
        given = family.encode(survey.outcome_text, survey.panel, survey.responding_rows)
        self.score = survey.on_grid(given.score)
        self.rule = given.on(survey.grid, self.score)
        self.levels = self.rule.categories.levels if self.rule.categories else ()
        self.variables = survey.variables(self.score, self.levels)
        self.terms = survey.terms("outcome", force_intercept=self.rule.family.ordered)
        self.usable: Bools = ~np.isnan(self.score) & self.variables.all_known(self.terms)


class OutcomeEquation:
    """y* = x' beta + alpha + eps in the `seen` entries."""

    def __init__(self, outcome: SurveyOutcome, seen: Bools, has_effect: bool) -> None:
        self.entries = np.flatnonzero(seen)
        self.has_effect = has_effect
        self.rule = outcome.rule.at(self.entries)
        self.score = outcome.score[self.entries]
        self.unit = np.unique(outcome.survey.attendance.unit[seen], return_inverse=True)[1]
        self.exact, self.codes = self.rule.classify(self.score)
        self._require_information()
        self.index = Regressors(
            "beta",
            "outcome equation",
            outcome.terms,
            outcome.survey,
            outcome.variables,
            self.entries,
            (self.rule.n_levels - 1) * self.rule.family.ordered,
        )
        self.centre = 0.0
        self.scale = 1.0
        if self.rule.family.scaled:
            found = self.rule.latent_scale(self.score, self.index.offset)
            self.centre = found.centre
            self.scale = found.size

    def coefficient_blocks(self) -> list[Block]:
        return self.index.blocks(self.scale, self.centre)

    def effect_blocks(self) -> list[Block]:
        return [scale_block("sigma_alpha", self.scale)] if self.has_effect else []

    def shock_blocks(self) -> list[Block]:
        return [shock_scale_block("sigma_eps", self.scale)] if self.rule.family.scaled else []

    def bounds(self, values: Values) -> tuple[Tensor, Tensor]:
        """The interval that alpha + eps lies in, in each of its rows."""
        ends = self.rule.bounds(self.score, self.rule.cuts(values)).with_infinities()
        index = self.index.times(self.index.columns, values)
        lower, upper = ((end if self.rule.family.ordered else as_data(end)) - index for end in ends)
        return lower, upper

    def guesses(self, fixed: Mapping[str, float], method: str) -> list[Guess]:
        labels = [label for block in self.coefficient_blocks() for label in block.labels]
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

    def _require_information(self) -> None:
        name = self.rule.name
        if np.unique(self.score).size < 2:
            raise BayespanelError(
                f"The outcome {name!r} does not vary in the {self.score.size:,} rows that have a "
                "response and all regressors. Check its coding and the missing values."
            )
        self.rule.require_information(self.score)
        if self.has_effect and np.bincount(self.unit).max() < 2:
            raise BayespanelError(
                f"sigma_alpha cannot be identified: no unit has {name!r} in two waves. Add waves, "
                'or use errors="iid".'
            )

    def _report_unseen_levels(self, method: str) -> None:
        assert self.rule.categories
        levels = self.rule.categories.levels
        unseen = [repr(level) for code, level in enumerate(levels) if code not in self.codes]
        problem = f"Level {listing(unseen)} of {self.rule.name!r} never occurs in the rows used."
        if unseen:
            refuse_or_keep_unseen_levels(problem, method)

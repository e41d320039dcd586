"""The outcome equation, on the waves in which its outcome and regressors are seen."""

import math
from collections.abc import Mapping

import numpy as np

from bayespanel._types import Bools, Tensor
from bayespanel.classical.pooled import PooledModel
from bayespanel.components.error_terms import scale_block, shock_scale_block
from bayespanel.components.families import FamilySetting
from bayespanel.components.observation import Observation
from bayespanel.components.parameters import Block, Values
from bayespanel.data.survey import Survey
from bayespanel.exceptions import BayespanelError, listing
from bayespanel.models.selection.regressors import Regressors
from bayespanel.models.starting import (
    Guess,
    linear_guess,
    pooled_guess,
    refuse_or_keep_unseen_levels,
)
from bayespanel.ops.base import as_data


class SurveyOutcome:
    """A survey's outcome under its observation rule, with the variables that follow from it."""

    def __init__(self, survey: Survey, family: FamilySetting) -> None:
        self.survey = survey
        given = Observation(family, survey.outcome_text, survey.panel, survey.responding_rows)
        self.score = survey.on_grid(given.score)
        self.rule = given.on(survey.grid, self.score)
        self.levels = self.rule.categories.levels if self.rule.categories else ()
        self.variables = survey.variables(self.score, self.levels)
        self.terms = survey.terms("outcome", force_intercept=self.rule.ordered)
        self.usable: Bools = ~np.isnan(self.score) & self.variables.all_known(self.terms)


class OutcomeEquation:
    """y* = x' beta + alpha + eps in the `seen` entries."""

    def __init__(self, outcome: SurveyOutcome, seen: Bools, has_effect: bool) -> None:
        self.entries, self.has_effect = np.flatnonzero(seen), has_effect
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
            (self.rule.n_levels - 1) * self.rule.ordered,
        )
        self.centre, self.scale = 0.0, 1.0
        if self.rule.scaled:
            found = self.rule.latent_scale(self.score, self.index.offset)
            self.centre, self.scale = found.centre, found.size

    def coefficient_blocks(self) -> list[Block]:
        return self.index.blocks(self.scale, self.centre)

    def effect_blocks(self) -> list[Block]:
        return [scale_block("sigma_alpha", self.scale)] * self.has_effect

    def shock_blocks(self) -> list[Block]:
        return [shock_scale_block("sigma_eps", self.scale)] * self.rule.scaled

    def bounds(self, values: Values) -> tuple[Tensor, Tensor]:
        """The interval that alpha + eps lies in, in each of its rows."""
        ends, openings = self.rule.edges(self.score, self.rule.cuts(values))
        index = self.index.times(self.index.columns, values)
        lower, upper = (
            (end + as_data(opening) if self.rule.ordered else as_data(end + opening)) - index
            for end, opening in zip(ends, openings, strict=True)
        )
        return lower, upper

    def guesses(self, fixed: Mapping[str, float], method: str) -> list[Guess]:
        labels = [label for block in self.coefficient_blocks() for label in block.labels]
        noise = 1 / math.sqrt(self.unit[-1] + 20)
        if self.rule.scaled:
            return self._linear_guesses(labels, noise)
        self._report_unseen_levels(method)
        alpha = fixed.get("sigma_alpha", 1.0) * self.has_effect
        stretch, rule = math.hypot(1, alpha), self.rule
        pooled = PooledModel(
            self.index.matrix,
            self.codes,
            rule.n_levels,
            rule.kind,
            offset=self.index.offset / stretch,
        )
        found = pooled_guess(pooled, self.index.title, labels, fixed, stretch, method != "ML")
        return [found] + [Guess.single("sigma_alpha", alpha, 3 * noise)] * self.has_effect

    def _linear_guesses(self, labels: list[str], noise: float) -> list[Guess]:
        rough = self.rule.stand_in(self.score) - self.index.offset
        given = self.index.matrix, rough, self.unit, self.has_effect
        found, alpha, eps = linear_guess(self.rule.name, labels, *given)
        effect = Guess.single("sigma_alpha", alpha, math.hypot(alpha, eps) * noise)
        return [found, Guess.single("sigma_eps", eps, eps * noise), *[effect] * self.has_effect]

    def _require_information(self) -> None:
        name = self.rule.name
        if np.unique(self.score).size < 2:
            raise BayespanelError(
                f"The outcome {name!r} does not vary in the {self.score.size:,} rows that have a "
                "response and all regressors. Check its coding and the missing values."
            )
        if self.rule.scaled and not self.rule.categories and not self.exact.any():
            raise BayespanelError(f"Every value of {name!r} is censored. Check the limits.")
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

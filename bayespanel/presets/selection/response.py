"""The response equation, and the waves that it explains."""

import math
from collections.abc import Mapping

import numpy as np

from bayespanel._types import Bools, Ints
from bayespanel.classical.pooled import PooledModel
from bayespanel.data.rows import RowChoice
from bayespanel.exceptions import BayespanelError, warn
from bayespanel.families.registry import read_family
from bayespanel.formula.terms import Source, Terms
from bayespanel.latents.terms import scale_block
from bayespanel.model.start.guess import Guess
from bayespanel.model.start.regressions import pooled_guess
from bayespanel.parameters.space import Block
from bayespanel.presets.selection.outcome import SurveyOutcome
from bayespanel.presets.selection.regressors import Regressors


class ResponseEquation:
    """r* = z' gamma + xi + eta. Entries that it cannot explain leave `choice`."""

    def __init__(
        self, outcome: SurveyOutcome, choice: RowChoice, absorbing: bool, has_effect: bool
    ) -> None:
        survey = outcome.survey
        attendance = outcome.survey.attendance
        self._outcome = outcome
        self._attendance = attendance
        self.has_effect = has_effect
        terms = survey.terms("response")
        self.absorbing = absorbing
        self._check_past(terms)
        self.at_risk: Bools = ~attendance.after_first(~attendance.responded & absorbing)
        if np.any(returns := attendance.responded & ~self.at_risk):
            raise BayespanelError(
                f"Units respond after a missed wave, in {attendance.name(np.flatnonzero(returns))}"
                f". Leave absorbing=True out, and use lag({survey.indicator}) for the persistence."
            )
        choice.drop(~self.at_risk, "after dropout")
        by_chance = ~(attendance.first & attendance.by_design)
        for each in [terms, *[outcome.terms] * survey.outcome_in_response]:
            self._drop_unknown(each, choice, by_chance)

        self.entries = np.flatnonzero(choice.kept & by_chance)
        self.codes: Ints = attendance.responded[self.entries].astype(np.int64)
        self.unit = np.unique(attendance.unit[self.entries], return_inverse=True)[1]
        self._require_information()
        shared = survey, outcome.variables, self.entries
        self.index = Regressors("selection", "response equation", terms, *shared)

    def effect_blocks(self) -> list[Block]:
        return [scale_block("sigma_xi", 1.0)] if self.has_effect else []

    def guesses(self, fixed: Mapping[str, float], method: str) -> list[Guess]:
        xi = fixed.get("sigma_xi", 1.0) * self.has_effect
        stretch = math.hypot(1, xi)
        labels = self.index.blocks(1)[0].labels
        pooled = PooledModel(
            self.index.matrix,
            self.codes,
            2,
            read_family("probit"),
            offset=self.index.offset / stretch,
        )
        found = pooled_guess(pooled, self.index.title, labels, fixed, stretch, method != "ML")
        spread = 3 / math.sqrt(self.unit[-1] + 20)
        return [found] + ([Guess.single("sigma_xi", xi, spread)] if self.has_effect else [])

    def _check_past(self, terms: Terms) -> None:
        survey = self._outcome.survey
        by_design = self._attendance.by_design
        for derived in (survey.derived.get(source.column) for source in terms.sources.values()):
            if derived and derived.role == "outcome":
                if not by_design or (derived.function == "lag" and not self.absorbing):
                    raise BayespanelError(
                        f"{derived.label} is unknown after a missed wave. It needs a complete "
                        "first wave, and lag() needs absorbing=True too."
                    )
            elif derived and derived.role == "response" and not by_design:
                warn(
                    f"{derived.label} is taken as 0 before a unit's first wave. If units could "
                    "respond earlier, that biases its coefficient: give the first wave a dummy and "
                    "slopes of its own, or pass complete_first_wave=True."
                )

    def _drop_unknown(self, terms: Terms, choice: RowChoice, among: Bools) -> None:
        """Leaving out only missed waves would hide non-response, so those are an error."""
        outcome = self._outcome
        attendance = self._attendance
        sources = [
            (source, outcome.survey.derived.get(source.column)) for source in terms.sources.values()
        ]
        for source, derived in sources:
            lagged = derived and derived.role == "outcome"
            depth = derived.number if derived and lagged else source.depth
            choice.drop(among & (attendance.rank < depth), "lag unknown at the start of a unit")
        missed = among & choice.kept & ~attendance.responded
        for source, derived in sources:
            unknown = ~outcome.variables.known(source)
            if np.any(unknown & missed):
                self._refuse(derived.label if derived else str(source), source, unknown & missed)
            # A mean over the waves with a response would give the response away.
            if derived and derived.function == "mean":
                plain = Source(derived.column, 0)
                gaps = ~attendance.responded & ~outcome.variables.known(plain)
                if gaps.any():
                    self._refuse(f"{derived.column}, in {derived.label},", plain, gaps)
            choice.drop(among & unknown, "missing regressor of the response equation")

    def _refuse(self, name: str, source: Source, where: Bools) -> None:
        survey = self._outcome.survey
        column = source.column
        remedies = "Fill it in from another source"
        if column not in survey.derived:
            remedies += f", use its first value as initial({column})"
            if self.absorbing and not source.depth:
                remedies += f" or its last as lag({column})"
        raise BayespanelError(
            f"The response equation needs {name} in missed waves, but it is unknown in "
            f"{where.sum():,}, such as {self._attendance.name(np.flatnonzero(where))}. {remedies}, "
            "or leave it out. If those units were not eligible then, make the response indicator "
            'missing there, or pass absent="ineligible" for waves without a row.'
        )

    def _require_information(self) -> None:
        if np.unique(self.codes).size < 2:
            state = "missed" if self.codes.size and not self.codes[0] else "answered"
            raise BayespanelError(
                f"Every wave that the response equation explains is {state}, so there is no "
                "selection to model. Check the response indicator, absent= and "
                "complete_first_wave=."
            )
        if self.has_effect and np.bincount(self.unit).max() < 2:
            raise BayespanelError(
                "sigma_xi cannot be identified: no unit has two waves in which it might not "
                'respond. Use selection_errors="iid", or for a single wave errors="iid".'
            )

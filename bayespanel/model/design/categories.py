"""The design of a multinomial logit, in which one outcome has several latent variables."""

import copy
from typing import Any, Self

from bayespanel.data.panel import Panel
from bayespanel.exceptions import BayespanelError
from bayespanel.families.multinomial import Choices
from bayespanel.model.design.design import Design
from bayespanel.model.design.equations import coefficient_blocks
from bayespanel.model.design.variable import Variable


class CategoryDesign(Design):
    """The rows and columns of a design with one index, for each category but the base.

    Each of those categories is a variable with coefficients of its own. The first bears the
    outcome's name and its observation, which is drawn from all their latent values together.
    """

    def __init__(self, single: Design) -> None:
        _require_plain_formula(single)
        self._spread(single)
        self.blocks = coefficient_blocks(self.variables, is_system=True)

    def on(self, panel: Panel, **rows: Any) -> Self:
        other = copy.copy(self)
        other._spread(self._single.on(panel, **rows))
        other.blocks = self.blocks
        return other

    @property
    def choices(self) -> Choices:
        observation = self.outcomes[0].observation
        assert isinstance(observation, Choices)
        return observation

    @property
    def index_names(self) -> list[str]:
        return [str(level) for level in self.choices.others]

    @property
    def declared(self) -> list[Variable]:
        return self.outcomes

    def latent_columns(self, outcome: Variable) -> slice:
        return slice(None)

    def _spread(self, single: Design) -> None:
        vars(self).update(vars(single))
        self._single = single
        (outcome,) = single.variables
        self.variables = []
        for number, category in enumerate(self.index_names):
            variable = copy.copy(outcome)
            if number:
                variable.name = f"{outcome.name} = {category}"
                variable.observation = None
            main = variable.main = copy.copy(outcome.main)
            main.prefix = f"{category}, "
            main.block_starts = number * len(main.names), 0
            main.shares_block = True
            self.variables.append(variable)
        self.outcomes = self.variables[:1]
        self._lay_out_cells(single.rows)


def _require_plain_formula(single: Design) -> None:
    (outcome,) = single.variables
    heterogeneity = single.heterogeneity
    if heterogeneity.slopes:
        raise BayespanelError(
            "In a multinomial logit each category would need its own random slope, which is not "
            'offered. Use errors="re" with interactions, or a "logit" of one category against the '
            "rest."
        )
    if heterogeneity.groups:
        group = heterogeneity.groups[0]
        raise BayespanelError(
            f"In a multinomial logit each category would need its own effect of {group.column}, "
            f"which is not offered. Use C({group.column}), or fit_ml(cluster={group.column!r})."
        )
    if outcome.main.n_offsets:
        raise BayespanelError(
            "In a multinomial logit an offset does not say which category it favours. Make it a "
            "regressor, and hold its coefficients with fixed=."
        )

"""A design's random terms: the columns that have random slopes, and the groups."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayespanel._types import Floats
from bayespanel.data.groups import Grouping
from bayespanel.data.panel import Panel
from bayespanel.data.rows import Rows
from bayespanel.exceptions import BayespanelError, listing, warn
from bayespanel.formula.collinearity import redundant_columns
from bayespanel.formula.random_terms import RandomTerm
from bayespanel.formula.terms import INTERCEPT
from bayespanel.latents.slopes import Slope
from bayespanel.model.design.unit_columns import varies_within
from bayespanel.model.design.variable import Variable

# A column whose mean is so many of its standard deviations from zero makes the intercept remote.
_FAR_FROM_ZERO = 8.0
_FEW_GROUPS = 6


class Group(NamedTuple):
    """An effect for each value of a column, in the equation of the variable `owner`."""

    column: str
    owner: int


class Heterogeneity:
    """What the formulas' ( | ) terms add to a unit's intercept."""

    def __init__(self, variables: Sequence[Variable], panel: Panel, rows: Rows) -> None:
        self.slopes: list[Slope] = []
        self.groups: list[Group] = []
        # For each slope, its position among the columns of its equation's terms.
        self._columns: list[int] = []
        outcomes = [each.name for each in variables if each.observation]
        for owner, variable in enumerate(variables):
            _require_one_intercept(variable.declaration.random)
            for term in variable.declaration.random:
                if term.by == panel.unit:
                    self._add_slopes(term, owner, variable, outcomes)
                else:
                    self._add_group(term, owner, panel)
            self._check_slopes(owner, variable, panel, rows)

    def __bool__(self) -> bool:
        return bool(self.slopes or self.groups)

    def covariates(
        self, variables: Sequence[Variable], n_rows: int, terms: dict[int, Floats] | None = None
    ) -> Floats:
        """By cell and slope. `terms` may replace some variables' main terms."""
        table = np.zeros((n_rows, len(variables), len(self.slopes)))
        for number, (slope, column) in enumerate(zip(self.slopes, self._columns, strict=True)):
            main = variables[slope.owner].main
            values = (terms or {}).get(slope.owner, main.terms.values)
            table[main.positions, slope.owner, number] = values[:, column]
        return table.reshape(n_rows * len(variables), -1)

    def groupings(self, panel: Panel, rows: Rows) -> dict[str, Grouping]:
        return {each.column: Grouping.read(panel, rows, each.column) for each in self.groups}

    def _add_slopes(
        self, term: RandomTerm, owner: int, variable: Variable, outcomes: list[str]
    ) -> None:
        matrix = variable.main.terms
        terms_of_columns = [_factors(text) for text in matrix.term_of_columns()]
        is_lagged = np.any([matrix.reading(name) for name in outcomes], axis=0)
        bundle = 0 if term.intercept else 1 + len(self.slopes)
        for text in term.slopes:
            columns = [at for at, own in enumerate(terms_of_columns) if own == _factors(text)]
            if not columns or matrix.is_offset[columns].any():
                raise BayespanelError(
                    f"{text} has a random slope in {term.text}, but is no regressor. Add it to the "
                    "formula, as it is written there, so that its slope has a mean. A latent "
                    "regressor or an offset can have no random slope."
                )
            if is_lagged[columns].any():
                raise BayespanelError(
                    f"{text} is computed from an outcome, and cannot have a random slope. Take it "
                    f"out of {term.text}. To let it differ between units, interact it with a "
                    "regressor."
                )
            has_levels = any("[T." in matrix.names[column] for column in columns)
            if has_levels and not term.intercept:
                raise BayespanelError(
                    f"The dummies of {text} leave out its first level, so {term.text} would give "
                    "that level no effect. Keep the intercept in it, or make the dummies yourself."
                )
            for column in columns:
                values = matrix.values[:, column]
                size = float(np.sqrt(np.mean(values**2)))
                own_bundle = bundle if term.correlated else 1 + len(self.slopes)
                self.slopes.append(
                    Slope(matrix.names[column], owner, values.std(), size, own_bundle)
                )
                self._columns.append(column)

    def _add_group(self, term: RandomTerm, owner: int, panel: Panel) -> None:
        panel.sorted_column(term.by)
        if term.slopes:
            raise BayespanelError(
                f"Slopes can vary between the panel's units, {panel.unit!r}, and {term.text} is "
                f"for another column. Write (1 | {term.by}), or make {term.by!r} the Panel's unit."
            )
        if term.by in [group.column for group in self.groups]:
            raise BayespanelError(
                f"{term.text} can be in one formula only. With shared=True, the other outcomes "
                "load on the first one's."
            )
        self.groups.append(Group(term.by, owner))

    def _check_slopes(self, owner: int, variable: Variable, panel: Panel, rows: Rows) -> None:
        own = [at for at, slope in enumerate(self.slopes) if slope.owner == owner]
        if not own:
            return
        names = [self.slopes[at].name for at in own]
        values = variable.main.terms.values[:, [self._columns[at] for at in own]]
        varies = varies_within(values, rows.unit[variable.main.positions])
        if not varies.all():
            raise BayespanelError(
                f"{listing(np.array(names)[~varies])} never changes within a {panel.unit!r}, so a "
                "unit has no slope of its own on it. Keep it as a plain regressor."
            )
        with_ones = np.column_stack([np.ones(len(values)), values])
        if redundant := redundant_columns(with_ones, [INTERCEPT, *names]):
            raise BayespanelError(
                f"The random slope on {listing(names[at - 1] for at in redundant)} repeats others, "
                "or is a combination of them. Take it out."
            )
        for at, column in zip(own, values.T, strict=True):
            if abs(column.mean()) > _FAR_FROM_ZERO * column.std():
                _refuse_or_warn_of_remote_zero(self.slopes[at], column.mean())


def _refuse_or_warn_of_remote_zero(slope: Slope, mean: float) -> None:
    place = (
        f"{slope.name} is around {mean:.4g}, and a unit's intercept is its level where that is 0"
    )
    remedy = f"Write center({slope.name}) in both places"
    if slope.bundle == 0:
        raise BayespanelError(
            f"{place}. So the intercept and the slope correlate almost perfectly, a search can end "
            f"at a wrong maximum, and the default priors do not suit. {remedy}, or subtract a "
            "round number. That gives the same model."
        )
    warn(f"{place}, far from the data. So the slope will stand in for an intercept. {remedy}.")


def check_grouping(grouping: Grouping, rows: Rows, has_unit_effect: bool) -> None:
    count = len(grouping.labels)
    name = grouping.column
    if count < 2:
        raise BayespanelError(f"The model's rows have one {name}. Leave (1 | {name}) out.")
    if count == len(rows.units) and grouping.split_units(rows).empty and has_unit_effect:
        raise BayespanelError(
            f"Each {name} has just one unit, so its effect cannot be told from the unit's. Leave "
            "one of them out."
        )
    if count < _FEW_GROUPS:
        warn(
            f"There are only {count} values of {name}, which say little about their variance. "
            f"Consider C({name}) in place of (1 | {name})."
        )


def _require_one_intercept(terms: Sequence[RandomTerm]) -> None:
    columns = [term.by for term in terms if term.intercept]
    if twice := {column for column in columns if columns.count(column) > 1}:
        name = twice.pop()
        raise BayespanelError(
            f"Two terms give {name} an intercept, since (x | {name}) means (1 + x | {name}). Write "
            f"one term, or (0 + x | {name}) for a slope that is independent of the others."
        )


def _factors(term: str) -> frozenset[str]:
    """So that a:b is b:a."""
    return frozenset(term.replace("`", "").replace(" ", "").split(":"))

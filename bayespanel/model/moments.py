"""The reduced form that a model implies: a regression for each wave, and their covariances.

A unit's latent outcomes, one for each row and variable (a cell), follow y* = B y* + X beta + e.
So with C = inverse(I - B), the reduced form is y* = C X beta + C e, with covariance C Var(e) C'.
"""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayespanel._types import Bools, Floats, Ints
from bayespanel.data.repeats import kinds, unit_kinds
from bayespanel.exceptions import BayespanelError, listing
from bayespanel.formula.collinearity import redundant_columns
from bayespanel.formula.terms import INTERCEPT
from bayespanel.latents.errors import CellErrors
from bayespanel.model.design.design import Design
from bayespanel.model.design.equation_index import EquationIndex
from bayespanel.model.design.unit_columns import varies_within
from bayespanel.model.design.variable import Variable
from bayespanel.ops.ghk import packed_pairs
from bayespanel.parameters.algebra import by_layout
from bayespanel.parameters.space import Values

# The numbers of two regressions, the later first.
Pair = tuple[int, int]


class Ancestor(NamedTuple):
    """A cell whose index reaches a regression's outcome: that outcome's own, or one linked."""

    # In the regression's first unit.
    cell: int
    equation: EquationIndex


class _Column(NamedTuple):
    name: str
    values: Floats


@dataclass(frozen=True, eq=False)
class Regression:
    """The cells of one outcome and wave that have the same reduced form."""

    name: str
    variable: Variable
    cells: Ints
    rows: Ints
    units: Ints
    # The regressors, of which the first is the intercept.
    names: list[str]
    matrix: Floats
    ancestors: list[Ancestor]
    # The linear map from the ancestors' coefficients, end to end, to those of `matrix`.
    projection: Floats


class ImpliedRegression(NamedTuple):
    """A regression's parameters. An outcome without a scale is given the error variance 1."""

    # The intercept comes first.
    coefficients: Floats
    # Empty unless the outcome is ordered.
    cuts: Floats
    variance: float


class ImpliedMoments(NamedTuple):
    """Each regression's parameters, and the covariances of their errors on the same scales."""

    regressions: list[ImpliedRegression]
    covariances: dict[Pair, float]


class Moments:
    """The regressions of a model's reduced form, and their parameters as a function of its own.

    Parameters
    ----------
    among
        The units to use; by default all.
    all_waves
        Whether each regression has every wave's regressors, or only those that reach its outcome.

    Attributes
    ----------
    regressions
        In order of wave, and then of variable.
    pairs
        The pairs of different regressions that have a unit in common.
    """

    def __init__(
        self,
        design: Design,
        errors: CellErrors,
        among: Bools | None = None,
        all_waves: bool = False,
    ) -> None:
        self._design = design
        self._errors = errors
        self._all_waves = all_waves
        self._equations = [each for variable in design.variables for each in variable.equations]
        self._time_varying = self._time_varying_names()
        self._shared_regressors = self._regressors_of_every_wave() if all_waves else {}

        is_used = design.cells.seen
        if among is not None:
            is_used = is_used & among[design.cells.unit]
        cells = np.flatnonzero(is_used)
        groups = self._grouped(cells)
        names = _numbered([self._outcome_name(group[0]) for group in groups])
        self.regressions = [
            self._regression(name, group) for name, group in zip(names, groups, strict=True)
        ]
        self._covariance_positions = self._locate_covariances(cells)
        self.pairs = sorted(pair for pair in self._covariance_positions if pair[0] != pair[1])

    def implied(self, values: Values) -> ImpliedMoments:
        """The reduced form's parameters at these values of the model's."""
        links = self._design.links
        covariances = self._error_covariances(values)
        carry = None
        if links:
            carry = links.carry(values)
            covariances = carry @ covariances @ carry.mT
        covariances = covariances.ravel()

        regressions = []
        scales = []
        for number, regression in enumerate(self.regressions):
            variance = covariances[self._covariance_positions[number, number]]
            scale = 1.0 if regression.variable.family.scaled else np.sqrt(variance)
            scales.append(scale)
            regressions.append(
                ImpliedRegression(
                    coefficients=self._coefficients(regression, values, carry) / scale,
                    cuts=self._cuts(regression, values) / scale,
                    variance=variance / scale**2,
                )
            )
        between = {}
        for later, earlier in self.pairs:
            covariance = covariances[self._covariance_positions[later, earlier]]
            between[later, earlier] = covariance / (scales[later] * scales[earlier])
        return ImpliedMoments(regressions, between)

    def is_possible(self, values: Values) -> bool:
        """Whether every unit's errors have a positive definite covariance."""
        covariances = self._error_covariances(values)
        return bool(np.isfinite(covariances).all() and np.all(np.linalg.eigvalsh(covariances) > 0))

    def standardised(self, values: Values) -> Floats:
        """All that the data can reveal, as one vector that is free of the units of measurement."""
        implied = self.implied(values)
        sizes = [regression.variable.size for regression in self.regressions]
        parts = []
        for margin, root, size in zip(implied.regressions, self._roots, sizes, strict=True):
            coefficients = margin.coefficients
            if margin.cuts.size:
                # Only the intercept's distance from the cuts can be seen.
                coefficients[0] -= margin.cuts[0]
            parts += [root @ coefficients / size, np.diff(margin.cuts), [margin.variance / size**2]]
        covariances = [
            covariance / (sizes[later] * sizes[earlier])
            for (later, earlier), covariance in implied.covariances.items()
        ]
        return np.concatenate([*parts, covariances])

    @cached_property
    def _roots(self) -> list[Floats]:
        """For each regression, R with R'R = X'X / n, so that R b is on the outcome's scale."""
        return [
            np.linalg.qr(regression.matrix, mode="r") / np.sqrt(regression.cells.size)
            for regression in self.regressions
        ]

    def _error_covariances(self, values: Values) -> Floats:
        """Var(e), for each layout of a unit's cells."""
        layouts = self._design.cells.layouts
        return by_layout(layouts, self._errors.covariance(values, layouts.pairs))

    def _coefficients(self, regression: Regression, values: Values, carry: Floats | None) -> Floats:
        """Each ancestor's beta times its element of C, collected on the regression's columns."""
        layouts = self._design.cells.layouts
        layout = layouts.of_unit[regression.units[0]]
        position = layouts.position[regression.cells[0]]
        parts = []
        for ancestor in regression.ancestors:
            slopes = ancestor.equation.slopes(values)
            if carry is not None:
                slopes = slopes * carry[layout, position, layouts.position[ancestor.cell]]
            parts.append(slopes)
        return regression.projection @ np.concatenate(parts)

    def _cuts(self, regression: Regression, values: Values) -> Floats:
        variable = regression.variable
        if not variable.family.ordered:
            return np.empty(0)
        equation = variable.equation_for(self._design.cells.initial[regression.cells[0]])
        return variable.cuts(values, equation, regression.rows[:1]).ravel()

    def _grouped(self, cells: Ints) -> list[Ints]:
        """The cells of each regression, in order of wave and variable, with initial ones first."""
        places = self._design.cells.places[cells]
        kind = self._cell_kinds()[cells]
        order = np.lexsort((kind, ~places.initial, places.variable, places.wave))
        group_starts = np.flatnonzero(np.diff(kind[order])) + 1
        return np.split(cells[order], group_starts)

    def _cell_kinds(self) -> Ints:
        """A number for each cell, which is equal for cells with the same reduced form."""
        design = self._design
        rows = design.rows
        initial_kind = rows.initial.astype(int)
        if self._errors.free_start is not None:
            # Each of a unit's initial rows then has correlations of its own.
            initial_kind *= 1 + rows.rank
        row_kind = kinds([rows.wave, initial_kind], len(rows))
        if design.links and design.links.lagged:
            # The whole past decides which regressors have been carried here.
            history = row_kind.copy()
            for rank, positions in enumerate(rows.by_rank[1:], 1):
                within_rank = kinds([history[positions - 1], row_kind[positions]], positions.size)
                history[positions] = rank * len(rows) + within_rank
            row_kind = history
        width = design.cells.width
        return np.asarray(row_kind[:, None] * width + np.arange(width)).ravel()

    def _locate_covariances(self, cells: Ints) -> dict[Pair, int]:
        """Where each variance and covariance is in the layouts' flattened covariance matrices."""
        all_cells = self._design.cells
        regression_of = np.full(len(all_cells), -1)
        for number, regression in enumerate(self.regressions):
            regression_of[regression.cells] = number

        # Units that are in the same regressions have the same pairs, so one of each kind will do.
        _, unit_sizes = np.unique(all_cells.unit[cells], return_counts=True)
        _, examples = np.unique(unit_kinds(regression_of[cells], unit_sizes), return_index=True)
        unit = np.repeat(np.arange(unit_sizes.size), unit_sizes)
        example_cells = cells[np.isin(unit, examples)]
        example_starts = np.append(0, np.cumsum(unit_sizes[examples]))

        later, earlier = (example_cells[side] for side in packed_pairs(example_starts))
        pairs = zip(regression_of[later].tolist(), regression_of[earlier].tolist(), strict=True)
        positions = all_cells.layouts.flat(later, earlier).tolist()
        return dict(zip(pairs, positions, strict=True))

    def _outcome_name(self, cell: int) -> str:
        """Its variable and time, as in "y@1990"."""
        design = self._design
        row, variable = divmod(cell, design.cells.width)
        return f"{design.variables[variable].name}@{design.rows.times[design.rows.wave[row]]}"

    def _regression(self, name: str, cells: Ints) -> Regression:
        design = self._design
        width = design.cells.width
        rows = cells // width
        units = design.rows.unit[rows]

        columns = [_Column(INTERCEPT, np.ones(cells.size))]
        for regressor, by_unit in self._shared_regressors.items():
            columns.append(_Column(regressor, by_unit[units]))
        n_shared = len(columns)
        ancestors = self._ancestors(cells[0])
        for ancestor in ancestors:
            # In every unit, the ancestor is the same number of cells away.
            ancestor_rows = (cells + (ancestor.cell - cells[0])) // width
            dated = self._all_waves or bool(ancestor_rows[0] != rows[0])
            columns += self._columns(ancestor.equation, ancestor_rows, dated=dated)

        candidates = np.column_stack([column.values for column in columns])
        redundant = redundant_columns(candidates, [INTERCEPT] + [""] * (len(columns) - 1))
        kept = [number for number in range(len(columns)) if number not in redundant]
        matrix = candidates[:, kept]
        # The ancestors' columns are all combinations of the kept ones.
        orthonormal, triangle = np.linalg.qr(matrix)
        projection = np.linalg.solve(triangle, orthonormal.T @ candidates[:, n_shared:])
        return Regression(
            name=name,
            variable=design.variables[cells[0] % width],
            cells=cells,
            rows=rows,
            units=units,
            names=_primed([columns[number].name for number in kept]),
            matrix=matrix,
            ancestors=ancestors,
            projection=projection,
        )

    def _ancestors(self, cell: int) -> list[Ancestor]:
        """The cell, and those of its unit that it depends on through links, the latest first."""
        design = self._design
        cells = design.cells
        sources = np.array([cell])
        if design.links:
            unit = cells.unit[cell]
            reach = design.links.reach[cells.layouts.of_unit[unit], cells.layouts.position[cell]]
            sources = cells.starts[unit] + np.flatnonzero(reach)[::-1]
        ancestors = []
        for source in sources:
            variable = design.variables[source % cells.width]
            ancestors.append(Ancestor(source, variable.equation_for(cells.initial[source])))
        return ancestors

    def _columns(self, equation: EquationIndex, rows: Ints, *, dated: bool) -> list[_Column]:
        """An equation's columns in rows of one wave. If `dated`, those that vary name the wave."""
        time = self._design.rows.times[self._design.rows.wave[rows[0]]]
        matrix = equation.columns[np.searchsorted(equation.positions, rows)]
        columns = []
        for name, values in zip(equation.bases, matrix.T, strict=True):
            if dated and name in self._time_varying:
                name = f"{name}@{time}"
            columns.append(_Column(name, values))
        return columns

    def _time_varying_names(self) -> set[str]:
        """The regressors that vary within units, in any equation."""
        names: set[str] = set()
        for equation in self._equations:
            varies = varies_within(equation.columns, self._design.rows.unit[equation.positions])
            names.update(np.array(equation.bases)[varies])
        return names

    def _regressors_of_every_wave(self) -> dict[str, Floats]:
        """The exogenous regressors of all waves, each with a value for every unit."""
        rows = self._design.rows
        is_short = np.diff(rows.starts) < len(rows.times)
        if is_short.any() or not self._units_start_together():
            raise BayespanelError(
                f'regressors="all" needs every unit in every wave, from one start, which units '
                f'{listing(rows.units[is_short])} are not. Use regressors="own".'
            )
        regressors: dict[str, Floats] = {}
        for wave in range(len(rows.times)):
            for equation in self._equations:
                if wave not in rows.wave[equation.positions]:
                    continue
                columns = self._columns(equation, rows.starts[:-1] + wave, dated=True)
                lagged = self._design.lagged_columns(equation)
                for column, is_lagged in zip(columns, lagged, strict=True):
                    if column.values.any() and not is_lagged:
                        regressors.setdefault(column.name, column.values)
        return regressors

    def _units_start_together(self) -> bool:
        """In a balanced panel, whether the same waves are initial in every unit."""
        rows = self._design.rows
        initial = rows.initial.reshape(len(rows.units), -1)
        return bool(np.all(initial == initial[0]))


def _numbered(names: list[str]) -> list[str]:
    """Tell repeated names apart as y, y #2, y #3."""
    counts: Counter[str] = Counter()
    distinct = []
    for name in names:
        counts[name] += 1
        distinct.append(name if counts[name] == 1 else f"{name} #{counts[name]}")
    return distinct


def _primed(names: list[str]) -> list[str]:
    """Tell repeated names apart as x, x', x''."""
    return [name + "'" * names[:number].count(name) for number, name in enumerate(names)]

"""The reduced form that a model implies: a regression for each wave, and their covariances."""

from dataclasses import dataclass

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


@dataclass(frozen=True, eq=False)
class Regression:
    """Cells of one outcome and wave with one reduced form. Its first column is the intercept."""

    name: str
    variable: Variable
    cells: Ints
    rows: Ints
    units: Ints
    names: list[str]
    matrix: Floats
    # The cells, in the first unit, whose indices reach it, each with its equation.
    ancestors: list[tuple[int, EquationIndex]]
    # From the ancestors' coefficients, end to end, to its own.
    projection: Floats


class Moments:
    """For all units, or those `among` them. With `all_waves`, every wave's regressors are used."""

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
        cells = design.cells
        chosen = np.flatnonzero(cells.seen & (True if among is None else among[cells.unit]))
        places = cells.places[chosen]
        kind = self._kinds()[chosen]
        order = np.lexsort((kind, ~places.initial, places.variable, places.wave))
        groups = np.split(chosen[order], np.flatnonzero(np.diff(kind[order])) + 1)
        self._varies = {
            e: varies_within(e.columns, design.rows.unit[e.positions])
            for v in design.variables
            for e in v.equations
        }
        self._varying_names = {n for e, own in self._varies.items() for n in np.array(e.bases)[own]}
        self._everything = self._every_wave() if all_waves else {}
        self.regressions: list[Regression] = []
        for group in groups:
            self.regressions.append(self._regression(group))

        of_cell = np.full(len(cells), -1)
        for at, group in enumerate(groups):
            of_cell[group] = at
        sizes = np.unique(cells.unit[chosen], return_counts=True)[1]
        leaders = np.unique(unit_kinds(of_cell[chosen], sizes), return_index=True)[1]
        own = chosen[np.isin(np.repeat(np.arange(sizes.size), sizes), leaders)]
        one, other = (own[side] for side in packed_pairs(np.append(0, np.cumsum(sizes[leaders]))))
        # For each pair of regressions that a unit has, the later first: its place in the layouts.
        keys = zip(of_cell[one].tolist(), of_cell[other].tolist(), strict=True)
        self._places = dict(zip(keys, cells.layouts.flat(one, other).tolist(), strict=True))
        self.pairs = sorted(pair for pair in self._places if pair[0] != pair[1])
        self._roots: list[Floats] = []

    def _kinds(self) -> Ints:
        design = self._design
        errors = self._errors
        rows = design.rows
        width = design.cells.width
        by_rank = errors.free_start is not None
        kind = kinds([rows.wave, rows.initial * (1 + rows.rank * by_rank)], len(rows))
        if design.links and design.links.lagged:
            # The whole past decides which regressors have been carried here.
            past = kind.copy()
            for rank, positions in enumerate(rows.by_rank[1:], 1):
                own = kinds([past[positions - 1], kind[positions]], positions.size)
                past[positions] = rank * len(rows) + own
            kind = past
        return np.asarray(kind[:, None] * width + np.arange(width)).ravel()

    def _columns(
        self, equation: EquationIndex, rows: Ints, dated: bool
    ) -> list[tuple[str, Floats]]:
        time = self._design.rows.times[self._design.rows.wave[rows[0]]]
        matrix = equation.columns[np.searchsorted(equation.positions, rows)]
        return [
            (name + f"@{time}" * (dated and name in self._varying_names), column)
            for name, column in zip(equation.bases, matrix.T, strict=True)
        ]

    def _every_wave(self) -> dict[str, Floats]:
        """Each unit's exogenous regressors in every wave."""
        design = self._design
        rows = self._design.rows
        found: dict[str, Floats] = {}
        lacking = np.diff(rows.starts) < len(rows.times)
        if lacking.any() or np.ptp(rows.initial.reshape(len(rows.units), -1) * 1, axis=0).any():
            raise BayespanelError(
                f'regressors="all" needs every unit in every wave, from one start, which units '
                f'{listing(rows.units[lacking])} are not. Use regressors="own".'
            )
        for wave in range(len(rows.times)):
            for equation in (e for e in self._varies if wave in rows.wave[e.positions]):
                lagged = design.lagged_columns(equation)
                columns = self._columns(equation, rows.starts[:-1] + wave, True)
                for (name, column), own in zip(columns, lagged, strict=True):
                    if column.any() and not own:
                        found.setdefault(name, column)
        return found

    def _regression(self, cells: Ints) -> Regression:
        design = self._design
        width = self._design.cells.width
        layouts = self._design.cells.layouts
        first = cells[0]
        (rows, owner) = np.divmod(cells, width)
        offsets = np.zeros(1, dtype=int)
        if design.links:
            reach = design.links.reach[
                layouts.of_unit[design.cells.unit[first]], layouts.position[first]
            ]
            offsets = np.flatnonzero(reach)[::-1] - layouts.position[first]
        columns = [(INTERCEPT, np.ones(cells.size))]
        columns += [
            (name, values[design.rows.unit[rows]]) for name, values in self._everything.items()
        ]
        n_extra = len(columns)
        ancestors = []
        for offset in offsets:
            earlier, at = np.divmod(cells + offset, width)
            equation = design.variables[at[0]].equation_for(design.cells.initial[first + offset])
            ancestors.append((first + offset, equation))
            columns += self._columns(
                equation, earlier, self._all_waves or bool(earlier[0] != rows[0])
            )

        names = [name for name, _ in columns]
        full = np.column_stack([c for _, c in columns])
        redundant = redundant_columns(full, [INTERCEPT] + [""] * (len(names) - 1))
        kept = [at for at in range(len(names)) if at not in redundant]
        orthonormal, triangle = np.linalg.qr(full[:, kept])
        projection = np.linalg.solve(triangle, orthonormal.T @ full[:, n_extra:])
        variable = design.variables[owner[0]]
        name = f"{variable.name}@{design.rows.times[design.rows.wave[rows[0]]]}"
        if count := sum(other.name.partition(" #")[0] == name for other in self.regressions):
            name += f" #{count + 1}"
        own = [names[at] + "'" * [names[k] for k in kept if k < at].count(names[at]) for at in kept]
        return Regression(
            name,
            variable,
            cells,
            rows,
            design.rows.unit[rows],
            own,
            full[:, kept],
            ancestors,
            projection,
        )

    def implied(self, values: Values) -> tuple[list[tuple[Floats, Floats, float]], dict]:
        """Each regression's coefficients, free cuts and variance, and the pairs' covariances.

        An outcome without a scale is given the variance 1.
        """
        design = self._design
        layouts = self._design.cells.layouts
        covariances = by_layout(layouts, self._errors.covariance(values, layouts.pairs))
        carry = design.links.carry(values) if design.links else None
        flat = (covariances if carry is None else carry @ covariances @ carry.mT).ravel()
        found = []
        sizes = []
        for at, each in enumerate(self.regressions):
            variable = each.variable
            variance = flat[self._places[at, at]]
            first = each.cells[0]
            sizes.append(size := 1.0 if variable.family.scaled else np.sqrt(variance))
            where = layouts.of_unit[design.cells.unit[first]], layouts.position[first]
            slopes = [
                equation.slopes(values)
                * (1.0 if carry is None else carry[*where, layouts.position[cell]])
                for cell, equation in each.ancestors
            ]
            cuts = np.empty(0)
            if variable.family.ordered:
                equation = variable.equation_for(design.cells.initial[first])
                cuts = variable.cuts(values, equation, each.rows[:1]).ravel()
            found.append(
                (each.projection @ np.concatenate(slopes) / size, cuts / size, variance / size**2)
            )
        return found, {
            (a, b): flat[self._places[a, b]] / (sizes[a] * sizes[b]) for a, b in self.pairs
        }

    def is_possible(self, values: Values) -> bool:
        """Whether every unit's errors have a positive definite covariance."""
        layouts = self._design.cells.layouts
        covariances = by_layout(layouts, self._errors.covariance(values, layouts.pairs))
        return bool(np.isfinite(covariances).all() and np.all(np.linalg.eigvalsh(covariances) > 0))

    def standardised(self, values: Values) -> Floats:
        """All that the data can reveal, free of the units of measurement."""
        if not self._roots:
            self._roots = [
                np.linalg.qr(r.matrix, mode="r") / np.sqrt(r.cells.size) for r in self.regressions
            ]
        (margins, covariances) = self.implied(values)
        found = []
        sizes = [each.variable.size for each in self.regressions]
        for (slopes, cuts, variance), root, size in zip(margins, self._roots, sizes, strict=True):
            slopes[0] -= cuts[:1].sum()
            found += [root @ slopes / size, np.diff(cuts), [variance / size**2]]
        pairs = [value / (sizes[a] * sizes[b]) for (a, b), value in covariances.items()]
        return np.concatenate([*found, pairs])

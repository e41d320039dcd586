"""The interval in which a design puts each cell's error, given the parameters."""

import numpy as np
import pytensor.tensor as pt

from bayespanel._types import Ints, Tensor
from bayespanel.components.algebra import gathered
from bayespanel.components.parameters import Values
from bayespanel.data.repeats import kinds
from bayespanel.models.threshold.design import Design
from bayespanel.ops.base import as_data


def cell_index(design: Design, values: Values) -> Tensor:
    """Each cell's linear index, without the latent regressors."""
    parts = [variable.index(values) for variable in design.variables]
    return parts[0] if len(parts) == 1 else pt.stack(parts, axis=1).ravel()


class DesignIntervals:
    """A design as an integrator sees it: `components.marginal.Intervals`."""

    def __init__(self, design: Design) -> None:
        self._design, self.cells, self.links = design, design.cells, design.links

    def bounds(
        self, values: Values, positions: Ints | None = None, scale: Tensor = None
    ) -> tuple[Tensor, Tensor]:
        chosen = np.arange(len(self.cells)) if positions is None else positions
        if self.links:
            index = cell_index(self._design, values)
            mean = gathered(self.links.times(self.links.carry(values), index), chosen)
        elif self.cells.width > 1:
            mean = gathered(cell_index(self._design, values), chosen)
        else:
            mean = self._design.variables[0].index(values, positions)
        row, owner = np.divmod(chosen, self.cells.width)
        found = [
            v.edges(values, row[owner == at])
            for at, v in enumerate(self._design.variables)
            if v.observation
        ]
        order = np.argsort(np.argsort(owner, kind="stable")) if len(found) > 1 else None

        def side(at: int) -> Tensor:
            ends, opening = [f[0][at] for f in found], np.concatenate([f[1][at] for f in found])
            if order is None and scale is None and isinstance(ends[0], np.ndarray):
                return as_data(ends[0] + opening) - mean
            ends = [as_data(end) if isinstance(end, np.ndarray) else end for end in ends]
            end = ends[0] if order is None else gathered(pt.concatenate(ends), order)
            # Infinity is added last, which keeps it out of the scale's gradient.
            gap = end - mean if scale is None else (end - mean) / scale
            return gap + as_data(opening if order is None else opening[order])

        return side(0), side(1)

    def row_kinds(self) -> Ints:
        variable, rows = self._design.variables[0], self._design.rows
        kind = np.empty(len(rows), dtype=np.int64)
        for equation in variable.equations:
            # Columns with the most values go first, since they may settle it at once.
            columns = sorted(equation.columns.T, key=lambda own: -np.unique(own[:1000]).size)
            columns.append(variable.codes[equation.positions])
            if variable.observation and variable.observation.limit_columns:
                columns += [*variable.rule(equation.positions).limits.T]
            if equation.role.cuts_by_wave:
                columns.append(rows.wave[equation.positions])
            kind[equation.positions] = kinds(columns, equation.positions.size)
        return kinds([kind, rows.initial], len(rows))

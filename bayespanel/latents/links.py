"""Latent variables as regressors: y* = B y* + index + error, for a unit's whole vector."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayespanel._types import Bools, Floats, Ints, Tensor
from bayespanel.data.cells import Cells
from bayespanel.parameters.algebra import backend, each_times, gathered, joined
from bayespanel.parameters.space import Values


@dataclass(frozen=True)
class Link:
    """The `source` variable, `depth` waves earlier, in the main equation of the `target`."""

    target: int
    source: int
    depth: int
    # Its coefficient's position in beta; None if that is held at 1.
    position: int | None
    # Whether it holds in the target's initial rows too, as a factor's loading does.
    always: bool = False
    # Whether it stands for the lag of a gaussian outcome, where that is the model's own value.
    replaces_column: bool = False


class Links:
    """A link that replaces a column reads only the cells that are marked in `carries`."""

    def __init__(self, links: Sequence[Link], cells: Cells, carries: Bools | None = None) -> None:
        self.each = list(links)
        self._cells = cells
        self._carries = carries
        layouts = cells.layouts
        self.lagged = any(link.depth for link in links)
        target, source = (
            cells.places[at] for at in (layouts.cells[..., None], layouts.cells[:, None])
        )
        real = layouts.real[:, :, None] & layouts.real[:, None, :]
        # Positions in a vector of a zero, a one, and beta.
        self._table = np.zeros(layouts.shape, dtype=np.int64)
        for link in links:
            found = (target.variable == link.target) & (source.variable == link.source) & real
            found &= (target.clock - source.clock == link.depth) & (link.always | ~target.initial)
            if link.replaces_column and carries is not None:
                found &= carries[layouts.cells[:, None]]
            self._table[found] = 1 if link.position is None else 2 + link.position
        # Which cells each one depends on, directly or not.
        self.reach = (self._table > 0) | np.eye(layouts.size, dtype=bool)
        for _ in range(layouts.size.bit_length()):
            self.reach = self.reach @ self.reach

    def stacked(self, cells: Cells) -> "Links":
        """In cells that are copies of all its own, end to end."""
        carries = None if self._carries is None else np.resize(self._carries, len(cells))
        return Links(self.each, cells, carries)

    def matrices(self, values: Values) -> Tensor:
        """B, for each layout."""
        return gathered(joined(np.array([0.0, 1.0]), values.get("beta", np.empty(0))), self._table)

    def carry(self, values: Values) -> Tensor:
        """The inverse of I - B, for each layout."""
        matrices = np.eye(self._table.shape[1]) - self.matrices(values)
        return backend(matrices).linalg.inv(matrices)

    def within_row(self, values: Values, initial: Bools) -> Floats:
        """The inverse of I - B for one row, given which of its variables are initial."""
        matrix = np.eye(self._cells.width)
        for link in self.each:
            if not link.depth and (link.always or not initial[link.target]):
                matrix[link.target, link.source] -= self.coefficient(link, values)
        return np.linalg.inv(matrix)

    @staticmethod
    def coefficient(link: Link, values: Values) -> Tensor:
        return 1.0 if link.position is None else values["beta"][link.position]

    def times(self, matrices: Tensor, vector: Tensor) -> Tensor:
        """B or its carry, times a tensor with a value for each cell."""
        return each_times(self._cells.layouts, matrices, vector, *self._pairs())

    def _pairs(self) -> tuple[Ints, Ints]:
        layouts = self._cells.layouts
        starts = self._cells.starts
        unit, one, other = np.nonzero((self.reach & layouts.real[:, :, None])[layouts.of_unit])
        return starts[unit] + one, starts[unit] + other

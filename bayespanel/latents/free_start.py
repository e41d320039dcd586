"""Initial errors with a correlation of their own with every other error (Arminger 1992, eq. 32)."""

from collections.abc import Callable, Sequence

import numpy as np

from bayespanel._types import Bools, Ints, Tensor
from bayespanel.data.cells import Cells, Pairs
from bayespanel.exceptions import BayespanelError
from bayespanel.latents.terms import correlation_block
from bayespanel.parameters.algebra import joined
from bayespanel.parameters.space import Block, Values


class FreeStart:
    """`related` says which variables' errors an initial one may correlate with."""

    def __init__(self, cells: Cells, related: Bools) -> None:
        cells.rows.require_waves('correlation="free"')
        self._related = related
        self._keys = np.unique(self._read(cells.layouts.pairs)[1], axis=0)

    def _read(self, pairs: Pairs) -> tuple[Bools, Ints]:
        """Which pairs are free; and of those, the initial cell's variable, the other's, the initial
        cell's position in its unit, and the waves from it to the other."""
        later = pairs.later
        earlier = pairs.earlier
        keys = np.where(
            earlier.initial,
            [earlier.variable, later.variable, earlier.rank, pairs.distance],
            [later.variable, earlier.variable, later.rank, -pairs.distance],
        ).T.astype(np.int64)
        free = (earlier.initial | later.initial) & ~pairs.same & self._related[keys[:, 1]]
        return free, keys[free]

    def block(self, start: float, names: Sequence[str] = ()) -> Block:
        """A system's labels begin with the variables' `names`."""
        several = bool(self._keys[:, 2].any())
        entries = []
        for own, other, rank, gap in self._keys:
            entry = f"{names[own]}, {names[other]}, " if names else ""
            if several:
                entry += f"{rank + 1}, "
            entries.append(f"{entry}{gap}")
        return correlation_block("rho_initial", entries, start)

    def covariance(
        self, values: Values, pairs: Pairs, structured: Callable[[Values, Pairs], Tensor]
    ) -> Tensor:
        """The `structured` covariance, with the free pairs' replaced."""
        free, keys = self._read(pairs)
        known = {tuple(key): 1 + at for at, key in enumerate(self._keys.tolist())}
        position = np.zeros(free.size, dtype=int)
        position[free] = [known.get(tuple(key), 0) for key in keys.tolist()]
        if not position[free].all():
            raise BayespanelError(
                "A freely correlated start has no correlation with waves further from it than in "
                "the fitted data. Use bp.Heckman() without that option."
            )
        later, earlier = (structured(values, Pairs(p, p)) for p in (pairs.later, pairs.earlier))
        correlation = joined(np.zeros(1), values.get("rho_initial", np.empty(0)))[position]
        return structured(values, pairs) * ~free + correlation * (later * earlier) ** 0.5

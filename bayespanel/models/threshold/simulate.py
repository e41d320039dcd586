"""Drawing outcomes from a threshold model."""

import itertools

import numpy as np

from bayespanel._types import Floats, Ints
from bayespanel.components.errors import ErrorStructure
from bayespanel.components.parameters import Values
from bayespanel.data.formula import Source
from bayespanel.exceptions import BayespanelError, warn
from bayespanel.models.threshold.design import Design

_MOST_CELLS = 250_000_000


class Simulator:
    """Regenerates the explained rows wave by wave, feeding each outcome into the later lags.

    Outcomes that the model conditions on keep their observed values.
    """

    def __init__(self, design: Design, errors: ErrorStructure) -> None:
        self._design, self._errors = design, errors
        main, rows = design.equations[0], design.rows
        reading = np.flatnonzero(main.terms.reading(design.outcome.name))
        self._dynamic = np.isin(main.kept, reading)
        self._sources = [design.variables.earlier(depth)[rows.index] for depth in design.lags]
        self._by_history = self._tabulate(main.kept[self._dynamic])
        self._warn_of_frozen_lag()

    def __call__(self, values: Values, rng: np.random.Generator) -> Ints:
        """Codes for all of the panel's sorted rows."""
        design, rows = self._design, self._design.rows
        main = design.equations[0]
        utility = self._errors.simulate(values, rows, rng)
        for equation in design.equations:
            coefficients = equation.coefficients(values)
            if equation is main:
                coefficients = np.where(self._dynamic, 0.0, coefficients)
            utility[equation.positions] += equation.matrix @ coefficients

        # Row 0 of this table is the main equation's; its last is any initial equation's.
        cuts = np.array([equation.cuts(values) for equation in design.equations])
        dynamic = np.zeros((len(self._by_history), len(rows)))
        dynamic[:, main.positions] = self._by_history @ main.coefficients(values)[self._dynamic]
        codes = design.outcome.codes.copy()
        for positions in rows.by_rank if design.lags else [np.arange(len(rows))]:
            history = np.zeros(positions.size, dtype=int)
            for source in self._sources:
                # An initial row may have no lag; it reads a zero from any history.
                history = history * main.n_levels + np.maximum(codes[source[positions]], 0)
            total = utility[positions] + dynamic[history, positions]
            own_cuts = cuts[rows.initial[positions].astype(int)]
            codes[rows.index[positions]] = np.sum(total[:, None] > own_cuts, axis=1)
        return codes

    def _tabulate(self, columns: Ints) -> Floats:
        """The columns that read the outcome, for every combination of its lagged values."""
        design, main = self._design, self._design.equations[0]
        levels = design.outcome.levels if design.family.ordered else (0, 1)
        if not design.lags:
            return np.empty((1, main.codes.size, 0))
        cells = len(levels) ** len(design.lags) * len(design.rows) * max(columns.size, 1)
        if cells > _MOST_CELLS:
            raise BayespanelError(
                f"Simulating {len(design.lags)} lags of {len(levels)} levels needs a table of "
                f"{cells:,} cells, over the limit of {_MOST_CELLS:,}. Use fewer lags or levels."
            )
        sources = [Source(design.outcome.name, depth) for depth in design.lags]
        return np.array(
            [
                main.terms.with_constants(dict(zip(sources, history, strict=True)))[:, columns]
                for history in itertools.product(levels, repeat=len(sources))
            ]
        )

    def _warn_of_frozen_lag(self) -> None:
        design, main = self._design, self._design.equations[0]
        earlier = design.variables.earlier(1)[design.rows.index[main.positions]]
        known = (earlier >= 0) & (design.outcome.codes[earlier] >= 0)
        lag = design.outcome.codes[earlier[known]]
        for name, column, dynamic in zip(main.names, main.matrix.T, self._dynamic, strict=True):
            copies = known.sum() > 20 and np.ptp(lag) and not np.ptp(column[known] - lag)
            if copies and not dynamic:
                warn(
                    f"{name} equals the lagged outcome, but as a column it stays fixed when "
                    f"outcomes are simulated. Write lag({design.outcome.name}) to regenerate it."
                )

"""Drawing outcomes from a threshold model."""

import itertools
from collections.abc import Iterator

import numpy as np

from bayespanel._types import Floats, Ints
from bayespanel.components.errors import ErrorStructure
from bayespanel.components.parameters import Values
from bayespanel.data.absorbing import rows_after
from bayespanel.data.formula import Source
from bayespanel.data.rows import Rows
from bayespanel.exceptions import BayespanelError, warn
from bayespanel.models.threshold.design import Design

_MOST_CELLS = 250_000_000


class Simulator:
    """Regenerates the explained rows wave by wave, feeding each outcome into the later lags.

    Outcomes that the model conditions on keep their observed values.
    """

    def __init__(self, design: Design, errors: ErrorStructure, outlive: bool = False) -> None:
        """With `outlive`, units go on into the rows after their absorption in the data."""
        self._design, self._errors, self._outlive = design, errors, outlive
        main, own = design.equations[0], design.rows
        self._rows = rows = self._with_later_rows() if outlive else own
        self._dynamic = np.isin(main.kept, np.flatnonzero(main.terms.reading(design.outcome.name)))
        self._sources = [design.variables.earlier(depth)[rows.index] for depth in design.lags]
        self._main = np.flatnonzero(~rows.initial)

        # The main equation for each combination of lagged outcomes; little depends on those.
        matrices = self._by_history()
        first = next(matrices)
        self._static = first[:, ~self._dynamic]
        self._table = np.array([m[:, self._dynamic] for m in itertools.chain([first], matrices)])
        self._warn_of_frozen_lag()

    def __call__(self, values: Values, rng: np.random.Generator) -> Ints:
        """Codes for the panel's sorted rows. After absorption: -1, or with `outlive` its code."""
        codes, absorption = self._draw(values, rng), self._design.absorption
        if absorption:
            after = rows_after(self._design.panel, codes, absorption.code)
            codes[after] = absorption.code if self._outlive else -1
        return codes

    def _draw(self, values: Values, rng: np.random.Generator) -> Ints:
        design, rows = self._design, self._rows
        main, slopes = design.equations[0], design.equations[0].coefficients(values)
        utility = self._errors.simulate(values, rows, rng)
        utility[self._main] += self._static @ slopes[~self._dynamic]
        for initial in design.equations[1:]:
            utility[rows.initial] += initial.matrix @ initial.coefficients(values)

        cuts = np.array([equation.cuts(values) for equation in design.equations])
        dynamic = np.zeros((len(self._table), len(rows)))
        dynamic[:, self._main] = self._table @ slopes[self._dynamic]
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

    def _with_later_rows(self) -> Rows:
        """The model's rows, and those after absorption that have regressors and lags."""
        design, panel = self._design, self._design.panel
        assert design.absorption
        chosen, initial = np.zeros((2, panel.n_rows), dtype=bool)
        chosen[design.rows.index], initial[design.rows.index] = True, design.rows.initial
        later = design.absorption.after & np.isin(panel._unit_code, panel._unit_code[chosen])
        for source in design.equations[0].terms.terms.sources.values():
            if source.column != design.outcome.name:
                later &= design.variables.known(source)
        # A row that cannot be simulated leaves the next one without its lag.
        count = -1
        while count != (count := int(later.sum())):
            for earlier in map(design.variables.earlier, design.lags):
                later &= (earlier >= 0) & (later | (design.outcome.codes >= 0))[earlier]
        return Rows(panel, chosen | later, initial)

    def _by_history(self) -> Iterator[Floats]:
        design, main, rows = self._design, self._design.equations[0], self._rows
        levels = list(design.outcome.levels) if design.family.ordered else [0, 1]
        if design.absorption:
            # What follows absorption is overwritten, so any other level can stand in for it.
            levels[design.absorption.code] = levels[design.absorption.code - 1]
        cells = len(levels) ** len(design.lags) * len(rows) * int(self._dynamic.sum())
        if cells > _MOST_CELLS:
            raise BayespanelError(
                f"Simulating {len(design.lags)} lags of {len(levels)} levels needs a table of "
                f"{cells:,} cells, over the limit of {_MOST_CELLS:,}. Use fewer lags or levels."
            )
        sources = [Source(design.outcome.name, depth) for depth in design.lags]
        index = None if len(rows) == len(design.rows) else rows.index[self._main]
        for history in itertools.product(levels, repeat=len(sources)):
            terms = main.terms.with_constants(dict(zip(sources, history, strict=True)), index)
            if not np.isfinite(terms).all():
                raise BayespanelError(
                    f"{design.regressors!r} is inf or NaN for some outcomes or rows that a "
                    "simulation can reach. Change the transform."
                )
            yield np.hstack([terms, main.by_unit[rows.unit[self._main]]])[:, main.kept]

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

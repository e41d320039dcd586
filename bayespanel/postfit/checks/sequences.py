"""Statistics of the sequences of a discrete outcome, for predictive checks."""

import itertools
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayespanel._types import Bools, Floats, Ints
from bayespanel.data.rows import spell_lengths
from bayespanel.data.sample import Sample
from bayespanel.display.style import literal
from bayespanel.exceptions import BayespanelError, require_count, unknown_name
from bayespanel.families.observation import Observation
from bayespanel.model.base import PanelModel
from bayespanel.postfit.checks.statistics import Statistic, require_pairs

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_USUAL_PATTERNS = 32
_MOST_PATTERNS = 1024


class _Codes:
    """Each row's category, or whether it is censored; -1 where that is unknown."""

    def __init__(self, model: PanelModel, among: Bools, outcome: str | None) -> None:
        self._among = among
        self._column = 0
        self._rule: Observation | None = None
        self.levels: tuple[Any, ...] = ("out", "in")
        if model.follows_participation:
            if outcome is not None:
                raise BayespanelError("Here this check follows participation: leave outcome= out.")
            discrete = bool(np.any(model.observed.response == 0))
        else:
            rules = model.observations()
            names = [r.name for r in rules]
            limited = [bool(rule.states) for rule in rules]
            if outcome is not None and outcome not in names:
                raise unknown_name("outcome", outcome, names)
            self._column = int(np.argmax(limited)) if outcome is None else names.index(outcome)
            self._rule = rules[self._column]
            discrete = limited[self._column]
            self.levels = self._rule.states
        if not discrete:
            raise BayespanelError(
                'This check needs categories, censoring or counts. Use "correlation_by_lag".'
            )

    def __call__(self, sample: Sample) -> Ints:
        values: Any = sample.response
        if self._rule:
            values = sample.score.reshape(len(sample.score), -1)[:, self._column]
            if not self._rule.categories:
                values = np.where(np.isnan(values), np.nan, self._rule.in_spell(values))
        return np.where(self._among & ~np.isnan(values), values, -1).astype(np.int64)


class RunLengths(Statistic):
    title = "Runs of the same outcome in consecutive waves"
    axis_labels = ("Outcome, length of the run", "Number of runs")
    sequential = False
    remarks = ("A gap or a missing outcome ends a run, as does the unit's last wave.",)

    def __init__(
        self, model: PanelModel, among: Bools, max_length: int = 6, outcome: str | None = None
    ) -> None:
        require_count("max_length", max_length)
        self._grid = model.grid
        self._codes = _Codes(model, among, outcome)
        longest = int(spell_lengths(self._grid, among).max())
        require_pairs(longest > 1)
        self._size = size = min(max_length, longest)
        last = f"{size}+" if size < longest else str(size)
        lengths = [*map(str, range(1, size)), last]
        self.index = pd.MultiIndex.from_product(
            [self._codes.levels, lengths], names=["outcome", "length"]
        )

    def __call__(self, sample: Sample) -> Floats:
        codes = self._codes(sample)
        counts = []
        for code in range(len(self._codes.levels)):
            so_far = spell_lengths(self._grid, codes == code)
            ends = np.flatnonzero((so_far > 0) & (np.append(so_far[1:], 0) != so_far + 1))
            lengths = np.minimum(so_far[ends], self._size)
            counts.append(np.bincount(lengths - 1, self._weights_of(ends), self._size))
        return np.concatenate(counts).astype(float)


class PatternFrequencies(Statistic):
    """Every possible pattern counts: the data's most frequent ones are frequent partly by luck."""

    title = "Patterns of the outcome in consecutive waves"
    axis_labels = ("Pattern, earliest wave first", "Number of stretches")
    sequential = False

    def __init__(
        self, model: PanelModel, among: Bools, waves: int | None = None, outcome: str | None = None
    ) -> None:
        grid = model.grid
        self._codes = _Codes(model, among, outcome)
        self._size = size = len(self._codes.levels)
        known = spell_lengths(grid, self._codes(model.observed) >= 0)
        if waves is None:
            waves = 2
            # Stop before a length that few units have.
            while size ** (waves + 1) <= _USUAL_PATTERNS and (
                np.unique(grid.unit_code[known > waves]).size >= model.n_units / 5
            ):
                waves += 1
        require_count("waves", waves)
        if waves > max(int(known.max()), 2):
            raise BayespanelError(
                f"No unit has {waves} consecutive outcomes. Use waves={known.max()} or fewer."
            )
        require_pairs(int(known.max() >= waves))
        if size ** int(waves) > _MOST_PATTERNS:
            raise BayespanelError(
                f"{size} categories in {waves} waves make more than {_MOST_PATTERNS:,} patterns. "
                'Use fewer waves=, or "run_lengths".'
            )
        last = np.flatnonzero(spell_lengths(grid, among) >= waves)
        self._stretches = last[:, None] + np.arange(1 - waves, 1)
        names = [
            str(int(v) if isinstance(v, float) and v % 1 == 0 else v) for v in self._codes.levels
        ]
        join = "".join if max(map(len, names)) == 1 else " → ".join
        self.index = pd.Index(map(join, itertools.product(names, repeat=waves)), name="pattern")
        self.remarks = [f"Every stretch of {waves} waves without a gap counts, overlapping or not."]

    def __call__(self, sample: Sample) -> Floats:
        codes = self._codes(sample)[self._stretches]
        known = (codes >= 0).all(axis=1)
        cells = codes[known] @ self._size ** np.arange(codes.shape[1])[::-1]
        weights = self._weights_of(self._stretches[known, 0])
        return np.bincount(cells, weights, len(self.index)).astype(float)

    def plot(self, observed: pd.Series, tables: dict[str, pd.DataFrame], level: str) -> "Figure":
        figure = super().plot(observed, tables, level)
        if any(" → " in name for name in self.index) and self._size <= 10:
            # Spelt out, the patterns would leave the figure little room.
            codes = itertools.product(range(self._size), repeat=self._stretches.shape[1])
            figure.axes[0].set_xticklabels(["".join(map(str, pattern)) for pattern in codes])
            key = ", ".join(f"{at} = {name}" for at, name in enumerate(self._codes.levels))
            figure.axes[0].set_xlabel(literal(f"{self.axis_labels[0]}\n{textwrap.fill(key, 90)}"))
        # The constant patterns would flatten all others.
        figure.axes[0].set_yscale("symlog", linthresh=10, linscale=0.5)
        figure.axes[0].yaxis.set_major_formatter("{x:,.0f}")
        figure.axes[0].autoscale(axis="y")
        return figure

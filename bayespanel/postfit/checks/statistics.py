"""Statistics of how an outcome persists, for predictive checks."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd

from bayespanel._types import Bools, Floats, Ints
from bayespanel.data.sample import Sample
from bayespanel.display.style import literal, new_figure, series_styles
from bayespanel.exceptions import BayespanelError, require_count, warn
from bayespanel.formula.outcome import Outcome
from bayespanel.inference.results.hypotheses import Test
from bayespanel.model.base import PanelModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Statistic(ABC):
    """Computed alike from observed and replicated samples."""

    title: str
    axis_labels: ClassVar[tuple[str, str]]
    # Whether its entries form a sequence, to be joined by a line.
    sequential: ClassVar[bool] = True
    needs_time: ClassVar[bool] = True
    index: pd.Index
    # How many leading entries share a scale and are plotted, if not all.
    n_plotted: int | None = None
    remarks: Sequence[str] = ()
    # For the grid's rows, with a mean of one over the units.
    _weights: Floats | None = None
    # What to say of weights, if it takes none.
    _unweighted: ClassVar[str] = ""

    def weigh(self, weights: Floats | None, remark: str) -> None:
        if weights is not None and self._unweighted:
            warn(remark := self._unweighted)
        self._weights = weights
        self.remarks = [*self.remarks, *([remark] if remark else [])]

    def _weights_of(self, rows: Ints | slice) -> Floats | None:
        return None if self._weights is None else self._weights[rows]

    @abstractmethod
    def __call__(self, sample: Sample) -> Floats:
        """One value for each entry of `index`; NaN where the data do not define it."""

    def test(self, observed: pd.Series) -> Test | None:
        """Any classical test that goes with it."""
        return None

    def plot(self, observed: pd.Series, tables: dict[str, pd.DataFrame], level: str) -> "Figure":
        """The observed values over each result's mean and interval."""
        observed = observed.iloc[: self.n_plotted]
        places = np.arange(len(observed))
        line = "-" if self.sequential else ""
        figure, (axes,) = new_figure(max(6.5, 0.38 * places.size), 4.2)
        for at, (name, style) in enumerate(zip(tables, series_styles(), strict=False)):
            table = tables[name].iloc[places]
            x = places + (at + 1) * min(0.12, 0.6 / len(tables))
            axes.vlines(x, table["lower"], table["upper"], color=style["color"])
            label = f"{literal(name)}: mean and {level}"
            axes.plot(x, table["mean"], ls=line, linewidth=1, label=label, **style)
        axes.plot(places, observed, "k*", ls=line, linewidth=1, markersize=10, label="Observed")
        names = entry_names(observed.index)
        axes.set_xticks(places, map(literal, names))
        crowded = places.size * (2 + max(map(len, names))) > 70
        axes.tick_params("x", labelrotation=90 if crowded else 0)
        axes.set(title=literal(self.title), xlabel=self.axis_labels[0], ylabel=self.axis_labels[1])
        figure.legend(loc="outside lower center", ncols=2, frameon=False)
        return figure


def entry_names(index: pd.Index) -> list[str]:
    between = " → " if index.names[0] == "from" else ", "
    return [between.join(map(str, e)) if isinstance(e, tuple) else str(e) for e in index]


def pairs_apart(model: PanelModel, among: Bools, waves: int) -> tuple[Ints, Ints]:
    """The later and the earlier of all pairs of rows in a unit that are so many waves apart."""
    earlier = model.grid.earlier_rows(waves)
    later = np.flatnonzero(among & (earlier >= 0) & among[earlier])
    return later, earlier[later]


def require_categories(model: PanelModel) -> Outcome:
    if model.categories is None:
        raise BayespanelError('This check needs categories. Use "correlation_by_lag".')
    return model.categories


def require_pairs(found: int) -> None:
    if not found:
        raise BayespanelError(
            "This check needs rows of a unit in nearby waves, and the data have none. If the "
            'waves are unevenly spaced, make the Panel with spacing="waves".'
        )


class CorrelationByLag(Statistic):
    title = "Correlation of the outcome with its own past"
    axis_labels = ("Waves apart", "Correlation")
    _first_lag = 1

    def __init__(self, model: PanelModel, among: Bools, max_lag: int = 10) -> None:
        require_count("max_lag", max_lag)
        longest = int(np.ptp(model.grid.wave))
        pairs = {
            lag: pairs_apart(model, among, lag)
            for lag in range(self._first_lag, min(max_lag, longest) + 1)
        }
        self._pairs = {lag: rows for lag, rows in pairs.items() if rows[0].size > 2}
        require_pairs(len(self._pairs))
        self.index = pd.Index(list(self._pairs), name="lag")
        names = model.outcomes
        # Codes without an order have no correlation, but each category's dummy has.
        self._n_dummies = 0
        if model.categories and not model.categories.is_ordered:
            names = [f"{model.categories.name} = {level}" for level in model.categories.levels]
            self._n_dummies = len(names)
        if len(names) > 1:
            self.index = pd.MultiIndex.from_product([names, self.index], names=["outcome", "lag"])

    def __call__(self, sample: Sample) -> Floats:
        values = []
        scores = sample.score.reshape(len(sample.score), -1)
        if self._n_dummies:
            scores = np.where(np.isnan(scores), np.nan, scores == np.arange(self._n_dummies))
        for score in np.ascontiguousarray(scores.T):
            for later, earlier in self._pairs.values():
                covariance = _covariance(score[later], score[earlier], self._weights_of(later))
                values.append(np.nan if covariance is None else self._measure(covariance))
        return np.array(values)

    def _measure(self, covariance: Floats) -> float:
        return float(covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]))


def _covariance(one: Floats, other: Floats, weights: Floats | None) -> Floats | None:
    """Over the pairs that are known. None unless both sides vary."""
    if np.isnan(one.sum() + other.sum()):
        known = ~np.isnan(one + other)
        one = one[known]
        other = other[known]
        weights = None if weights is None else weights[known]
    if not (one.size and np.ptp(one) and np.ptp(other)):
        return None
    if weights is not None:
        return np.cov(one, other, aweights=weights)
    # np.cov would copy the pairs several times over.
    one = one - one.mean()
    other = other - other.mean()
    between = one @ other
    return np.array([[one @ one, between], [between, other @ other]]) / (one.size - 1)


class Autocovariance(CorrelationByLag):
    title = "Covariance of the outcome with its own past"
    axis_labels = ("Waves apart", "Covariance")
    _first_lag = 0

    def _measure(self, covariance: Floats) -> float:
        return float(covariance[0, 1])


class TransitionMatrix(Statistic):
    title = "Transitions between consecutive waves"
    axis_labels = ("From, to", "Share of the rows that start there")
    sequential = False

    def __init__(self, model: PanelModel, among: Bools) -> None:
        self._later, self._earlier = pairs_apart(model, among, 1)
        require_pairs(self._later.size)
        levels = require_categories(model).levels
        self._size = len(levels)
        self.index = pd.MultiIndex.from_product([levels, levels], names=["from", "to"])

    def __call__(self, sample: Sample) -> Floats:
        codes = sample.codes
        before = codes[self._earlier]
        after = codes[self._later]
        size = self._size
        known = (before >= 0) & (after >= 0)
        cells = (before * size + after)[known]
        weights = self._weights_of(self._later[known])
        counts = np.bincount(cells, weights, size * size).reshape(size, size)
        totals = counts.sum(axis=1, keepdims=True)
        return (counts / np.where(totals, totals, np.nan)).ravel()

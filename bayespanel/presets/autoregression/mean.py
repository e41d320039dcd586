"""The coefficients of the full-information model: their labels, priors and starting values."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from bayespanel._types import Floats, Ints
from bayespanel.exceptions import BayespanelError
from bayespanel.formula.collinearity import redundant_columns
from bayespanel.formula.terms import INTERCEPT
from bayespanel.model.start.guess import Guess
from bayespanel.parameters.prior import Prior
from bayespanel.parameters.prior_scales import SlopePriors, slope_priors
from bayespanel.parameters.space import Block, SlopeCorrelation
from bayespanel.presets.autoregression.coordinates import Coordinates
from bayespanel.presets.autoregression.data import WideData

# Where a search starts each outcome's own first lag.
_FIRST_GUESS = 0.3


class Column(NamedTuple):
    """A regressor, or with None a constant. With a `wave`, it is zero in all others."""

    regressor: str | None
    wave: int | None

    def values(self, regressors: Mapping[str, Floats], wave: Ints) -> Floats:
        """In some rows, given each one's regressors and wave."""
        values = np.ones(wave.size) if self.regressor is None else regressors[self.regressor]
        return values if self.wave is None else np.where(wave == self.wave, values, 0.0)


class Lag(NamedTuple):
    variable: int
    depth: int


@dataclass(frozen=True, eq=False)
class Term:
    """A coefficient in the equation of a `variable` in some `waves`, and what it multiplies."""

    block: str
    entry: str
    variable: int
    waves: Ints
    source: Column | Lag
    # The source's mean and standard deviation.
    mean: float
    spread: float
    is_offset: bool = False

    @property
    def label(self) -> str:
        return f"{self.block}[{self.entry}]"


class MeanStructure:
    """Each variable has one equation for all later waves, and one for each initial wave.

    The unit effects and the initial waves depend on the means of the exogenous regressors, and on
    the first values of the predetermined ones. `regressors` has them all by unit and wave.
    """

    def __init__(self, at: Coordinates, time_effects: bool) -> None:
        self._at = at
        self._time_effects = time_effects
        self._slopes: list[Term] = []
        self._intercepts: list[Term] = []
        self._offsets: list[Term] = []
        self._slope_priors: list[SlopePriors] = []

        data = at.data
        self._current = _by_name(data.predetermined_names, data.predetermined[at.units])
        self._current |= _by_name(data.exogenous_names, data.exogenous[at.units])
        self._summaries = summaries(data, self._current)
        self._instruments = _by_name(data.selection_names, data.selection_regressors[at.units])
        self.regressors = self._current | self._instruments | self._summaries
        for variable in range(at.width):
            self._add_lags(variable)
            self._add_regressors(variable)

        order = [f"ar{lag + 1}" for lag in range(at.lags)] + [
            "beta",
            "selection",
            "effect",
            "initial",
        ]
        self._order = [*order, "delta", "initial_intercept"]
        self._terms = sorted(
            self._slopes + self._intercepts, key=lambda term: self._order.index(term.block)
        )

    @property
    def columns(self) -> list[Column]:
        sources = (term.source for term in self._terms + self._offsets)
        return list(dict.fromkeys(source for source in sources if isinstance(source, Column)))

    def terms_of(self, variable: int, *, initial: bool) -> list[Term]:
        """Those of its main equation, or of its initial ones. The lags come last."""
        terms = [
            term
            for term in self._terms + self._offsets
            if term.variable == variable and (term.waves[0] < self._at.lags) == initial
            # A wave that no unit reaches says nothing of its intercept.
            if self._at.covered[:, term.waves].any()
        ]
        return sorted(terms, key=lambda term: isinstance(term.source, Lag))

    def blocks(self) -> list[Block]:
        def prior(term: Term) -> Prior:
            scale = self._at.scales[term.variable]
            if term in self._intercepts:
                return Prior("Normal", mu=self._level(term), sigma=5 * scale, centred=True)
            if isinstance(term.source, Lag):
                return Prior("Normal", sigma=scale / term.spread)
            return slopes[term.label]

        def correlations(block: str) -> tuple[SlopeCorrelation, ...]:
            groups = (own.correlation for own in self._slope_priors)
            return tuple(own for own in groups if own.labels[0].startswith(f"{block}["))

        slopes = {label: own for group in self._slope_priors for label, own in group.priors.items()}
        centring = {
            intercept.label: {term.label: term.mean for term in _beside(intercept, self._slopes)}
            for intercept in self._intercepts
        }
        by_block = {name: [t for t in self._terms if t.block == name] for name in self._order}
        return [
            Block(
                name,
                tuple(map(prior, terms)),
                tuple(term.entry for term in terms),
                centring={t.label: centring[t.label] for t in terms if t.label in centring},
                correlations=correlations(name),
            )
            for name, terms in by_block.items()
        ]

    def guess(self) -> Guess:
        """Each slope moves its intercepts against the regressor's mean."""
        at = self._at
        labels = [term.label for term in self._terms]
        point = np.zeros(len(labels))
        basis = np.eye(len(labels))
        for intercept in self._intercepts:
            here = labels.index(intercept.label)
            point[here] = self._level(intercept)
            point[here] += at.trends[intercept.waves, intercept.variable].mean()
            if intercept.variable == len(at.data.names):
                selected = at.data.selected
                share = (np.nansum(selected) + 1) / (np.sum(selected >= 0) + 2)
                point[here] += special.ndtri(share)
            for term in _beside(intercept, self._slopes):
                trend = 0.0
                if isinstance(lag := term.source, Lag):
                    trend = at.trends[intercept.waves - lag.depth, lag.variable].mean()
                basis[here, labels.index(term.label)] = -(term.mean + trend)

        is_own_lag = np.array(
            [t.block == "ar1" and t.source == Lag(t.variable, 1) for t in self._terms]
        )
        spread = np.diag([self._rough_error(term) for term in self._terms])
        for group in self._slope_priors:
            # Nearly collinear columns, such as a raw year and its square, must move together.
            where = [labels.index(label) for label in group.priors]
            n_rows = at.covered[:, self._terms[where[0]].waves].sum() + 1
            spread[np.ix_(where, where)] = group.root_of_estimates / np.sqrt(n_rows)
        return Guess(labels, point + basis @ (_FIRST_GUESS * is_own_lag), basis @ spread)

    def _rough_error(self, term: Term) -> float:
        at = self._at
        spread = at.spreads[term.source.variable] if isinstance(term.source, Lag) else term.spread
        return float(
            at.spreads[term.variable] / spread / np.sqrt(at.covered[:, term.waves].sum() + 1)
        )

    @property
    def _later(self) -> Ints:
        return np.arange(self._at.lags, self._at.n_waves)

    def _add_lags(self, variable: int) -> None:
        at = self._at
        for depth in range(1, at.lags + 1):
            for other, regressor in enumerate(at.data.names):
                block = f"ar{depth}"
                entry = f"{at.names[variable]}, {regressor}"
                if variable == len(at.data.names):
                    block = "selection"
                    entry = f"lag({regressor}, {depth})" if depth > 1 else f"lag({regressor})"
                size = at.centres[other], at.scales[other]
                self._slopes.append(
                    Term(block, entry, variable, self._later, Lag(other, depth), *size)
                )

    def _add_regressors(self, variable: int) -> None:
        at = self._at
        name = at.names[variable]
        later = self._later
        selects = variable == len(at.data.names)
        own = list(self._current | (self._instruments if selects else {}))
        # An offset is one in the equations whose formula has it, and a regressor elsewhere.
        offsets = [x for x in (self._instruments if selects else own) if x in at.data.offsets]
        free = [x for x in own if x not in offsets]
        kept = self._independent([*free, *self._summaries], later, self._time_effects)
        if lost := [regressor for regressor in free if regressor not in kept]:
            raise BayespanelError(
                f"The coefficient of {lost[0]} is not identified: the time effects or other "
                "regressors take it up. Leave it out."
            )
        block, prefix = ("selection", "") if selects else ("beta", f"{name}, ")
        self._add_slopes(block, prefix, variable, later, free)
        self._add_slopes("effect", f"{name}, ", variable, later, [x for x in kept if x not in free])
        for offset in offsets:
            term = self._term(block, prefix + offset, variable, later, offset)
            self._offsets.append(replace(term, is_offset=True))
        for waves in later[:, None] if self._time_effects else [later]:
            entry = at.label(waves[0], variable) if self._time_effects else name
            self._intercepts.append(self._term("delta", entry, variable, waves, None))
        for waves in np.arange(at.lags)[:, None]:
            entry = at.label(waves[0], variable)
            columns = self._independent([*own, *self._summaries], waves, True)
            self._add_slopes("initial", f"{entry}, ", variable, waves, columns)
            self._intercepts.append(self._term("initial_intercept", entry, variable, waves, None))

    def _matrix(self, names: list[str], waves: Ints) -> list[Floats]:
        """The columns of these regressors, in the cells of these waves that are covered."""
        return [self.regressors[name][:, waves][self._at.covered[:, waves]] for name in names]

    def _independent(self, names: list[str], waves: Ints, by_wave: bool) -> list[str]:
        """Those that add something, in these waves, to the intercepts and the earlier ones."""
        wave = np.nonzero(self._at.covered[:, waves])[1]
        dummies = wave[:, None] == np.unique(wave)[1 : None if by_wave else 0]
        matrix = np.column_stack([np.ones(wave.size), dummies, *self._matrix(names, waves)])
        redundant = redundant_columns(matrix, [INTERCEPT] + [""] * (matrix.shape[1] - 1))
        return [name for at, name in enumerate(names, 1 + dummies.shape[1]) if at not in redundant]

    def _add_slopes(
        self, block: str, prefix: str, variable: int, waves: Ints, names: list[str]
    ) -> None:
        if not names:
            return
        terms = [self._term(block, prefix + name, variable, waves, name) for name in names]
        matrix = np.column_stack(self._matrix(names, waves))
        labels = [term.label for term in terms]
        size = self._at.scales[variable]
        self._slope_priors.append(slope_priors(labels, matrix - matrix.mean(axis=0), size))
        self._slopes += terms

    def _term(
        self, block: str, entry: str, variable: int, waves: Ints, regressor: str | None
    ) -> Term:
        # There are at least two later waves.
        column = Column(regressor, None if waves.size > 1 else int(waves[0]))
        if regressor is None:
            return Term(block, entry, variable, waves, column, 0.0, 1.0)
        values = self.regressors[regressor][:, waves]
        size = float(np.nanmean(values)), float(np.nanstd(values))
        return Term(block, entry, variable, waves, column, *size)

    def _level(self, intercept: Term) -> float:
        """Roughly its value with the regressors at their means."""
        offsets = [term.mean for term in _beside(intercept, self._offsets)]
        return float(self._at.centres[intercept.variable] - sum(offsets))


def _beside(intercept: Term, terms: list[Term]) -> list[Term]:
    """Those that are in its equation."""
    return [t for t in terms if t.variable == intercept.variable and intercept.waves[0] in t.waves]


def summaries(data: WideData, wide: dict[str, Floats]) -> dict[str, Floats]:
    """From regressors by unit and wave, what the unit effects depend on, in the same form."""
    found = {f"initial({name})": wide[name][:, 0] for name in data.predetermined_names}
    for name in data.exogenous_names:
        counts = np.sum(~np.isnan(wide[name]), axis=1)
        found[f"mean({name})"] = np.nansum(wide[name], axis=1) / np.where(counts, counts, np.nan)
    return {name: np.tile(values[:, None], len(data.times)) for name, values in found.items()}


def _by_name(names: list[str], values: Floats) -> dict[str, Floats]:
    return {name: values[:, :, at] for at, name in enumerate(names)}

"""The coefficients of the full-information model, and the linear system that they fill."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from scipy import special

from bayespanel._types import Floats, Ints, Tensor
from bayespanel.exceptions import BayespanelError
from bayespanel.formula.collinearity import redundant_columns
from bayespanel.formula.terms import INTERCEPT
from bayespanel.model.start.guess import Guess
from bayespanel.ops.base import as_data
from bayespanel.parameters.prior import Prior
from bayespanel.parameters.prior_scales import SlopePriors, slope_priors
from bayespanel.parameters.space import Block, SlopeCorrelation, Values
from bayespanel.presets.autoregression.coordinates import Coordinates
from bayespanel.presets.autoregression.data import WideData

# Where a search starts each outcome's own first lag.
_FIRST_GUESS = 0.3


@dataclass(frozen=True, eq=False)
class _Term:
    """A coefficient that, in each target coordinate, multiplies the source beside it."""

    block: str
    entry: str
    targets: Ints
    # Columns of the features; for a lag, coordinates.
    sources: Ints
    is_lag: bool
    mean: float
    spread: float

    @property
    def label(self) -> str:
        return f"{self.block}[{self.entry}]"


class MeanStructure:
    """latent = latent @ lagged + features @ coefficients + error, for each unit's whole vector.

    The unit effects and the initial waves depend on the means of the exogenous regressors, and on
    the first values of the predetermined ones.
    """

    def __init__(self, coordinates: Coordinates, time_effects: bool) -> None:
        self._at = coordinates
        data = coordinates.data
        lags = coordinates.lags
        # After a constant, each feature is a regressor in a wave.
        self._columns: list[tuple[str, int]] = []
        self._slopes: list[_Term] = []
        self._intercepts: list[_Term] = []
        self._offsets: list[_Term] = []
        self._slope_priors: list[SlopePriors] = []
        later = np.arange(lags, coordinates.n_waves)
        units = coordinates.units
        current = _by_name(data.predetermined_names, data.predetermined[units])
        exogenous = _by_name(data.exogenous_names, data.exogenous[units])
        summarised = summaries(data, current | exogenous)
        instruments = _by_name(data.selection_names, data.selection_regressors[units])

        for variable, name in enumerate(coordinates.names):
            selects = variable == len(data.names)
            own = current | exogenous | (instruments if selects else {})
            for lag in range(1, lags + 1):
                for other, regressor in enumerate(data.names):
                    label = f"ar{lag}", f"{name}, {regressor}"
                    if selects:
                        depth = f", {lag}" if lag > 1 else ""
                        label = "selection", f"lag({regressor}{depth})"
                    ends = coordinates.at(later, variable), coordinates.at(later - lag, other)
                    size = coordinates.centres[other], coordinates.scales[other]
                    self._slopes.append(_Term(*label, *ends, True, *size))
            # An offset is one in the equations whose formula has it, and a regressor elsewhere.
            offsets = [x for x in (instruments if selects else own) if x in data.offsets]
            free = {x: values for x, values in own.items() if x not in offsets}
            kept = self._independent(free | summarised, later, time_effects)
            if lost := [regressor for regressor in free if regressor not in kept]:
                raise BayespanelError(
                    f"The coefficient of {lost[0]} is not identified: the time effects or other "
                    "regressors take it up. Leave it out."
                )
            block, prefix = ("selection", "") if selects else ("beta", f"{name}, ")
            self._add_slopes(block, prefix, variable, later, free)
            means = {x: values for x, values in kept.items() if x not in free}
            self._add_slopes("effect", f"{name}, ", variable, later, means)
            self._offsets += [
                self._term(block, prefix + x, variable, later, x, own[x]) for x in offsets
            ]
            for waves in later[:, None] if time_effects else [later]:
                entry = coordinates.label(waves[0], variable) if time_effects else name
                self._add_intercept("delta", entry, variable, waves)
            for waves in np.arange(lags)[:, None]:
                entry = coordinates.label(waves[0], variable)
                columns = self._independent(own | summarised, waves, True)
                self._add_slopes("initial", f"{entry}, ", variable, waves, columns)
                self._add_intercept("initial_intercept", entry, variable, waves)

        order = [f"ar{lag + 1}" for lag in range(lags)] + ["beta", "selection", "effect", "initial"]
        self._order = [*order, "delta", "initial_intercept"]
        self._terms = sorted(
            self._slopes + self._intercepts, key=lambda t: self._order.index(t.block)
        )
        self.features = self.features_from(
            current | exogenous | instruments | summarised, units.size
        )

    def features_from(self, wide: dict[str, Floats], n_units: int) -> Floats:
        columns = [np.ones(n_units), *(wide[name][:, wave] for name, wave in self._columns)]
        # What is unknown belongs to waves that the model does not cover.
        return np.nan_to_num(np.column_stack(columns))

    def _independent(
        self, columns: dict[str, Floats], waves: Ints, by_wave: bool
    ) -> dict[str, Floats]:
        """Those that add something, in these waves, to the intercepts and the earlier ones."""
        used = self._at.covered[:, self._at.at(waves, 0)]
        wave = np.nonzero(used)[1]
        dummies = wave[:, None] == np.unique(wave)[1 : None if by_wave else 0]
        matrix = np.column_stack(
            [np.ones(wave.size), dummies, *(v[:, waves][used] for v in columns.values())]
        )
        redundant = redundant_columns(matrix, [INTERCEPT] + [""] * (matrix.shape[1] - 1))
        places = enumerate(columns.items(), 1 + dummies.shape[1])
        return {name: values for at, (name, values) in places if at not in redundant}

    def _add_slopes(
        self, block: str, prefix: str, variable: int, waves: Ints, columns: dict[str, Floats]
    ) -> None:
        if not columns:
            return
        terms = [self._term(block, prefix + x, variable, waves, x, v) for x, v in columns.items()]
        used = self._at.covered[:, self._at.at(waves, 0)]
        matrix = np.column_stack([values[:, waves][used] for values in columns.values()])
        labels = [term.label for term in terms]
        size = self._at.scales[variable]
        self._slope_priors.append(slope_priors(labels, matrix - matrix.mean(axis=0), size))
        self._slopes += terms

    def _term(
        self, block: str, entry: str, variable: int, waves: Ints, name: str, values: Floats
    ) -> _Term:
        """A regressor's term, whose features are added."""
        sources = 1 + len(self._columns) + np.arange(waves.size)
        own = values[:, waves]
        self._columns += [(name, int(wave)) for wave in waves]
        size = float(np.nanmean(own)), float(np.nanstd(own))
        return _Term(block, entry, self._at.at(waves, variable), sources, False, *size)

    def _add_intercept(self, block: str, entry: str, variable: int, waves: Ints) -> None:
        targets = self._at.at(waves, variable)
        self._intercepts.append(_Term(block, entry, targets, 0 * targets, False, 0.0, 1.0))

    def _variable(self, term: _Term) -> int:
        return int(term.targets[0]) % self._at.width

    def _beside(self, intercept: _Term) -> list[_Term]:
        return [term for term in self._slopes if intercept.targets[0] in term.targets]

    def _level(self, intercept: _Term) -> float:
        """Roughly its value with the regressors at their means."""
        offsets = [term.mean for term in self._offsets if intercept.targets[0] in term.targets]
        return float(self._at.centres[self._variable(intercept)] - sum(offsets))

    @property
    def held(self) -> dict[str, float]:
        """The offsets' coefficients, by the labels that they would have."""
        return {term.label: 1.0 for term in self._offsets}

    def blocks(self) -> list[Block]:
        def prior(term: _Term) -> Prior:
            scale = self._at.scales[self._variable(term)]
            if term in self._intercepts:
                return Prior("Normal", mu=self._level(term), sigma=5 * scale, centred=True)
            return Prior("Normal", sigma=scale / term.spread) if term.is_lag else slopes[term.label]

        def correlations(block: str) -> tuple[SlopeCorrelation, ...]:
            groups = (own.correlation for own in self._slope_priors)
            return tuple(own for own in groups if own.labels[0].startswith(f"{block}["))

        slopes = {label: own for group in self._slope_priors for label, own in group.priors.items()}
        centring = {i.label: {t.label: t.mean for t in self._beside(i)} for i in self._intercepts}
        by_block = {name: [t for t in self._terms if t.block == name] for name in self._order}
        return [
            Block(
                name,
                tuple(map(prior, terms)),
                tuple(t.entry for t in terms),
                centring=centring,
                correlations=correlations(name),
            )
            for name, terms in by_block.items()
        ]

    def matrices(self, values: Values) -> tuple[Tensor, Tensor]:
        """`lagged` and `coefficients`."""
        present = [values[name] for name in self._order if name in values]
        vector = pt.concatenate([[0.0], *present, [1.0]])
        size = self._at.lower.shape[1]
        places = {
            True: np.zeros((size, size), int),
            False: np.zeros((1 + len(self._columns), size), int),
        }
        for at, term in enumerate(self._terms, 1):
            places[term.is_lag][term.sources, term.targets] = at
        for term in self._offsets:
            places[False][term.sources, term.targets] = len(self._terms) + 1
        lagged, coefficients = (
            vector[as_data(p.ravel())].reshape(p.shape) for p in places.values()
        )
        return lagged, coefficients

    def guess(self) -> Guess:
        """Each slope moves its intercepts against the regressor's mean."""
        at = self._at
        labels = [term.label for term in self._terms]
        point = np.zeros(len(labels))
        basis = np.eye(len(labels))
        for intercept in self._intercepts:
            here = labels.index(intercept.label)
            variable = self._variable(intercept)
            point[here] = self._level(intercept) + at.trends[intercept.targets].mean()
            if variable == len(at.data.names):
                point[here] += special.ndtri(
                    (np.nansum(at.data.selected) + 1) / (np.sum(at.data.selected >= 0) + 2)
                )
            for term in self._beside(intercept):
                sources = term.sources[np.isin(term.targets, intercept.targets)]
                trend = at.trends[sources].mean() if term.is_lag else 0.0
                basis[here, labels.index(term.label)] = -(term.mean + trend)
        own = [t.block == "ar1" and t.targets[0] - t.sources[0] == at.width for t in self._terms]
        sizes = [
            at.spreads[self._variable(t)]
            / (at.spreads[t.sources[0] % at.width] if t.is_lag else t.spread)
            / np.sqrt(at.covered[:, t.targets].sum() + 1)
            for t in self._terms
        ]
        spread = np.diag(sizes)
        for group in self._slope_priors:
            # Nearly collinear columns, such as a raw year and its square, must move together.
            where = [labels.index(label) for label in group.priors]
            rows = at.covered[:, self._terms[where[0]].targets].sum() + 1
            spread[np.ix_(where, where)] = group.root_of_estimates / np.sqrt(rows)
        return Guess(labels, point + basis @ (_FIRST_GUESS * np.array(own)), basis @ spread)


def summaries(data: WideData, wide: dict[str, Floats]) -> dict[str, Floats]:
    """From regressors by unit and wave, what the unit effects depend on, in the same form."""
    found = {f"initial({name})": wide[name][:, 0] for name in data.predetermined_names}
    for name in data.exogenous_names:
        counts = np.sum(~np.isnan(wide[name]), axis=1)
        found[f"mean({name})"] = np.nansum(wide[name], axis=1) / np.where(counts, counts, np.nan)
    return {name: np.tile(values[:, None], len(data.times)) for name, values in found.items()}


def _by_name(names: list[str], values: Floats) -> dict[str, Floats]:
    return {name: values[:, :, at] for at, name in enumerate(names)}

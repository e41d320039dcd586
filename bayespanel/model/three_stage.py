"""Arminger's (1992) three stages: a regression for each wave, covariances, minimum distance."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import linalg

from bayespanel._types import Floats
from bayespanel.classical.margins import Margin
from bayespanel.classical.normal_theory import normal_covariance
from bayespanel.classical.polychoric import unrestricted
from bayespanel.exceptions import BayespanelError, unknown_name, warn
from bayespanel.inference.maximum.coordinates import Folded
from bayespanel.inference.results.distance_results import DistanceEstimates, ReducedForm
from bayespanel.inference.results.estimates import Record
from bayespanel.inference.weighting import UnitValues, by_unit
from bayespanel.model.moments import Moments, Regression
from bayespanel.parameters.space import Values

if TYPE_CHECKING:
    from bayespanel.model.staged import StagedModel

_MOST_GROUPS = 50
_MOST_ESTIMATES = 3000
_LAG_WARNING = (
    "The first stage takes the lagged outcome as exogenous, which it is not when errors are "
    "correlated over time. Its coefficient is then biased, as a rule upwards, and the "
    "correlations downwards, however many units there are; the test rejects too often. "
    "Use fit_ml() or sample()."
)


class _Group:
    """The first two stages for some units. `suffix` ends their labels."""

    def __init__(self, moments: Moments, n_units: int, information: str, suffix: str) -> None:
        self.moments = moments
        self.suffix = suffix
        regressions = moments.regressions
        count = sum(len(each.names) for each in regressions) + len(moments.pairs)
        if count > _MOST_ESTIMATES:
            raise BayespanelError(
                f"The reduced form has over {count:,} estimates; the limit is {_MOST_ESTIMATES:,}. "
                "Use fewer waves or regressors, or fit_ml()."
            )
        self.names = [each.name + suffix for each in regressions]
        margins = [_margin(*both) for both in zip(self.names, regressions, strict=True)]
        self.margins = margins
        self.stages = unrestricted(margins, n_units, information)
        self.labels = []
        for each, margin in zip(regressions, margins, strict=True):
            self.labels += [f"beta[{each.name}, {name}]" for name in margin.names]
            self.labels += [f"cut[{each.name}, {k + 1}]" for k in range(each.variable.n_cuts)]
            if margin.scaled:
                self.labels.append(f"variance[{each.name}]")
        for later, earlier in self.stages.pairs:
            self.labels.append(
                f"covariance[{regressions[later].name}, {regressions[earlier].name}]"
            )

    def implied(self, values: Values) -> Floats:
        """The model's values for the estimates, in the order of `labels`."""
        moments = self.moments.implied(values)
        parts: list[Floats] = []
        for regression, margin in zip(self.moments.regressions, moments.regressions, strict=True):
            if margin.cuts.size:
                # The cuts of an ordered outcome take up the intercept.
                parts += [margin.coefficients[1:], margin.cuts - margin.coefficients[0]]
            else:
                parts.append(margin.coefficients)
            if regression.variable.family.scaled:
                parts.append(np.full(1, margin.variance))
        covariances = [moments.covariances[pair] for pair in self.stages.pairs]
        return np.concatenate([*parts, covariances])

    def variances(self, estimates: Floats) -> list[float]:
        scaled = [each.variable.family.scaled for each in self.moments.regressions]
        return [
            estimates[at][-1] if own else 1.0
            for at, own in zip(self.stages.slices, scaled, strict=True)
        ]

    def r_squared(self, estimates: Floats) -> dict[str, float]:
        found = {}
        parts = (self.moments.regressions, self.stages.slices, self.variances(estimates))
        for name, each, at, variance in zip(self.names, *parts, strict=True):
            matrix = each.matrix[:, int(each.variable.family.ordered) :]
            explained = np.var(matrix @ estimates[at][: matrix.shape[1]])
            found[name] = float(explained / (explained + variance))
        return found

    def correlations(self, first: int) -> list[tuple[int, int, float]]:
        found = zip(self.stages.pairs, self.stages.correlations.tolist(), strict=True)
        return [(first + later, first + earlier, value) for (later, earlier), value in found]


def _margin(name: str, each: Regression) -> Margin:
    rule = each.variable.thresholds_at(each.rows)
    return Margin.of(name, rule, each.units, each.matrix, each.names, each.variable.own[each.rows])


class ThreeStages:
    def __init__(
        self, model: "StagedModel", regressors: str, groups: UnitValues | None, information: str
    ) -> None:
        design = model.design
        self._model = model
        model.error_structure.require_distribution("The three stages")
        design.rows.require_waves("The three-stage estimator")
        if regressors not in ("own", "all"):
            raise unknown_name("choice of regressors", regressors, ["own", "all"])
        for outcome in design.outcomes:
            if not outcome.family.normal:
                raise BayespanelError(
                    "The three stages need normal errors. Use a probit family, or fit_ml()."
                )
            if not outcome.thresholds_at(outcome.seen).has_pooled_regression:
                raise BayespanelError(
                    f"The three stages cannot regress {outcome.name}. Use fit_ml()."
                )
        if model.error_structure.plain is not model.error_structure:
            raise BayespanelError(
                "The three stages do not take random slopes, groups or mass points. Use fit_ml()."
            )
        if design.hidden_lags.n_needed:
            raise BayespanelError('The three stages do not take gaps="integrate". Use fit_ml().')
        if design.specification.is_joint:
            raise BayespanelError(
                "The three stages do not take seen_if, ends_unit or shared. Use fit_ml()."
            )
        if design.absorption:
            raise BayespanelError(
                "Units that are absorbed leave because of their errors, so each wave's regression "
                "would be biased. Use fit_ml() or sample()."
            )
        codes = np.zeros(model.n_units, dtype=int)
        suffixes = [""]
        if groups is not None:
            found = by_unit(model.panel, design.rows, groups, "groups")
            codes, levels = pd.factorize(found, sort=True)
            suffixes = [f" | {found.name or 'group'}={level}" for level in levels]
        if len(suffixes) > _MOST_GROUPS:
            raise BayespanelError(
                f"groups has {len(suffixes):,} values; the limit is {_MOST_GROUPS}."
            )
        self._groups = [
            _Group(
                Moments(design, model.error_structure, codes == at, regressors == "all"),
                codes.size,
                information,
                suffix,
            )
            for at, suffix in enumerate(suffixes)
        ]
        self.reduced_form = self._gathered(
            {
                "regressors": regressors,
                "groups": None if groups is None else codes.tolist(),
                "information": information,
            }
        )
        self.reduced_form.stages = self

    def r_squared(self, estimates: Floats) -> dict[str, float]:
        """From values for all labels of the reduced form."""
        parts = np.split(estimates, np.cumsum([len(group.labels) for group in self._groups])[:-1])
        pairs = zip(self._groups, parts, strict=True)
        return {name: share for group, own in pairs for name, share in group.r_squared(own).items()}

    def normal_covariance(self) -> Floats:
        parts = [normal_covariance(g.margins, g.stages, self._model.n_units) for g in self._groups]
        return np.asarray(linalg.block_diag(*parts))

    def _gathered(self, settings: dict[str, Any]) -> ReducedForm:
        model = self._model
        groups = self._groups
        notes = [note for group in groups for note in group.stages.notes]
        design = model.design
        errors = model.error_structure
        # A treated start without a latent lag implies a lag that is given as a column.
        lagged = design.lags or (design.dynamic and not (design.links and design.links.lagged))
        correlated = errors.name != "iid" or errors.free_start
        if lagged and correlated:
            notes.append(_LAG_WARNING)
        for note in notes:
            warn(note)
        details: dict = {"logliks": {}, "correlations": [], "settings": settings}
        for group in groups:
            details["correlations"] += group.correlations(len(details["logliks"]))
            details["logliks"] |= zip(group.names, group.stages.logliks.tolist(), strict=True)
        labels = [label + group.suffix for group in groups for label in group.labels]
        params = pd.Series(np.concatenate([group.stages.estimates for group in groups]), labels)
        details["r_squared"] = self.r_squared(params.to_numpy())
        roots = [np.linalg.qr(np.asarray(group.stages.influence), mode="r").T for group in groups]
        facts = [f"Reduced form: {len(labels):,} estimates; information {settings['information']}"]
        record = Record("Unrestricted", facts, model.n_units, model.n_obs, True, {}, notes, details)
        return ReducedForm(model, params, linalg.block_diag(*roots), record)

    def fit(
        self, weights: str, fixed: Mapping[str, float] | None, by_group: Sequence[str]
    ) -> DistanceEstimates:
        space = self._model.space
        groups = self._groups
        held = space.some({} if fixed is None else fixed)
        own = self._differing(by_group)
        start = self._model.starting_values("MAP", held)
        # The first group's parameters come first, then those in which each other one differs.
        origin = np.concatenate([np.arange(len(space)), *[own] * (len(groups) - 1)])
        places = np.tile(np.arange(len(space)), (len(groups), 1))
        places[1:, own] = np.arange(len(space), origin.size).reshape(len(groups) - 1, own.size)
        labels = np.array(space.labels, dtype=object)[origin]
        for group, at in zip(groups, places, strict=True):
            labels[at[own]] += group.suffix
        vector = start.point[origin]
        free = ~np.isin(origin, list(held))
        low, high, reach = np.array([space.low, space.high, np.linalg.norm(start.basis, axis=1)])[
            :, origin
        ]

        def implied(point: Floats) -> list[Floats]:
            vector[free] = Folded(low[free], high[free]).natural(point)[0]
            return [
                g.implied(space.split(vector[at])) for g, at in zip(groups, places, strict=True)
            ]

        notes: list[str] = []
        while True:
            first = Folded(low[free], high[free]).point(vector[free])
            found = self.reduced_form.nearest(
                lambda at: np.concatenate(implied(at)), first, weights
            )
            fitted = implied(found.point)
            ends = np.where(vector - low < high - vector, low, high)
            if not (stuck := free & (np.abs(vector - ends) < 1e-2 * reach)).any():
                break
            # A correlation matrix has no factor at exactly 1 or -1.
            vector[stuck] = np.nextafter(ends, 0)[stuck]
            free[stuck] = False
            notes += [
                f"{labels[at]} is at the boundary {ends[at]:g}, and is held there."
                for at in np.flatnonzero(stuck)
            ]

        shares = self.r_squared(np.concatenate(fitted))
        spread = np.full((vector.size, found.spread.shape[1]), np.nan)
        spread[free] = Folded(low[free], high[free]).natural(found.point)[1][:, None] * found.spread
        for group, at in zip(groups, places, strict=True):
            if not group.moments.is_possible(space.split(vector[at])):
                notes.append(f"The estimated covariance{group.suffix} is not positive definite.")
        params = pd.Series(vector, labels)
        return self.reduced_form.third_stage(found, params, spread, notes, shares, free)

    def _differing(self, by_group: Sequence[str]) -> np.ndarray:
        space = self._model.space
        names = [by_group] if isinstance(by_group, str) else by_group
        if names and len(self._groups) < 2:
            raise BayespanelError("by_group= needs groups=, a column with two or more values.")
        own = np.zeros(len(space), dtype=bool)
        for name in names:
            own[space.slices[name] if name in space.slices else space.position(name)] = True
        return np.flatnonzero(own)

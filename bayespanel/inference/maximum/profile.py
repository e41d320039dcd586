"""Intervals from the profile likelihood: the maximum over all other parameters, with one held."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bayespanel._types import Floats
from bayespanel.exceptions import BayespanelError, ConvergenceWarning, listing, warn
from bayespanel.inference.accuracy import first_adequate
from bayespanel.inference.maximum.optimise import Optimum, climb, holding, polish
from bayespanel.inference.maximum.search import Search
from bayespanel.inference.results.without_data import with_data

if TYPE_CHECKING:
    from bayespanel.inference.results.fit import Fit

# Both in standard errors: how closely an end is found, and the other parameters' maximum.
_END_TOLERANCE = 5e-3
_CLIMB_TOLERANCE = 2e-2
_MOST_STEPS = 80
# An end that is this many standard errors away is taken to be infinite.
_FURTHEST = 300.0
# How near a search goes to a bound at which the model is not defined, in its coordinates.
_MARGIN = 1e-2
# Two standard errors may be off by this much, which makes a tail of 2.3% one of 1.6% to 3.2%.
_STRAIGHT = 0.15
# A peak that is lower by less than this is inside a 99% interval.
_RIVAL = 3.3


@dataclass(frozen=True, eq=False)
class _Station:
    point: Floats
    value: float


class Profile:
    """Walks from a maximum to where the log-likelihood has fallen by a given amount.

    `basis` spans the free directions, in about standard errors of the search's objective. That is
    the log-likelihood over `copies`.
    """

    def __init__(self, search: Search, point: Floats, basis: Floats, copies: float) -> None:
        self._search = search
        self._basis = basis / math.sqrt(copies)
        self._copies = copies
        self.top = _Station(point, self._objective(point)[0])
        self.peaks = [self.top]
        self.visited = [self.top]
        # Points from which each end is checked by a fresh search.
        self.rivals: list[Floats] = []

    def seek_peaks(self, pivot: int) -> None:
        """Climb from each of the search's starts, first with the pivot held."""
        for start in self._search.starts:
            settled = self._settle(start, holding(self._basis, [pivot]))
            if (peak := self._settle(settled.point, self._basis)).value > -math.inf:
                apart = np.linalg.lstsq(self._basis, self._unfolded(peak.point) - self.top.point)[0]
                if np.linalg.norm(apart) > 0.3:
                    self.peaks.append(peak)

    def interval(self, position: int, root: float) -> list[float]:
        """The furthest values at which sqrt(2 * fall) is `root`. NaN if the search fails."""
        starts = [peak for peak in self.peaks if self._root(peak) < root]
        ends = []
        for side in -1, 1:
            furthest = np.max([side * self._walk(peak, position, side, root) for peak in starts])
            ends.append(self._checked(side * float(furthest), position, side, root))
        return ends

    def widened(self, ends: Floats, position: int, root: float) -> list[float]:
        """On a curved ridge, another parameter's walk may have gone further than this one's."""
        inside = [each for each in self.visited if self._root(each) < root]
        found = []
        values = np.array([self._natural(each.point)[position] for each in inside])
        for side, end in zip((-1, 1), ends, strict=True):
            at = int(np.argmax(side * values))
            beyond = side * (values[at] - end) > 0
            found.append(self._walk(inside[at], position, side, root) if beyond else end)
        return found

    def _checked(self, end: float, position: int, side: int, root: float) -> float:
        """A walk keeps to one local maximum of the others, and a fresh search may find a better."""
        coordinates = self._search.coordinates
        across = holding(self._basis, [position])
        for rival in self.rivals:
            if not coordinates.low[position] < end < coordinates.high[position]:
                break
            vector = np.where(np.arange(rival.size) == position, end, self._natural(rival))
            found = self._settle(coordinates.point(vector), across)
            if self._root(found) < root - 4 * _END_TOLERANCE:
                end = self._walk(found, position, side, root)
        return end

    def root_at(self, position: int, errors: float) -> float:
        """sqrt(2 * fall) with one parameter moved by this many standard errors."""
        move = errors * np.linalg.norm(self._basis[position]) * self._path(position)
        return self._root(self._settle(self.top.point + move, holding(self._basis, [position])))

    def _objective(self, point: Floats) -> tuple[float, Floats, Floats]:
        value, gradient, units = self._search.objective(point)
        return self._copies * value, self._copies * gradient, units

    def _unfolded(self, point: Floats) -> Floats:
        """The coordinates are mirrored at the bounds. This is the point in their first stretch."""
        return self._search.coordinates.point(self._natural(point))

    def _natural(self, point: Floats) -> Floats:
        return self._search.coordinates.natural(point)[0]

    def _root(self, station: _Station) -> float:
        return math.sqrt(max(2 * (self.top.value - station.value), 0.0))

    def _path(self, position: int) -> Floats:
        """How the others follow one parameter, if the likelihood is quadratic."""
        own = self._basis[position]
        return np.asarray(self._basis @ own / (own @ own))

    def _settle(self, start: Floats, across: Floats) -> _Station:
        found = climb(self._objective, start, across, _CLIMB_TOLERANCE)
        if math.isfinite(found[1]):
            self.visited.append(_Station(*found))
        return _Station(*found)

    def _walk(self, inside: _Station, position: int, side: int, root: float) -> float:
        """Secant steps on sqrt(2 * fall), which is close to a straight line."""
        coordinates = self._search.coordinates
        across = holding(self._basis, [position])
        scale = float(np.linalg.norm(self._basis[position]))
        path = self._path(position)
        inside = _Station(self._unfolded(inside.point), inside.value)
        bound = (coordinates.low if side < 0 else coordinates.high)[position]
        if math.isinf(coordinates.low[position]) and math.isfinite(coordinates.high[position]):
            # Its coordinate is the distance below that bound.
            side = -side
        wall = _FURTHEST * scale + side * inside.point[position]
        if math.isfinite(bound):
            at_bound = np.where(
                np.arange(path.size) == position, bound, self._natural(inside.point)
            )
            wall = side * coordinates.point(at_bound)[position] - _MARGIN * min(scale, 1)
        stride = scale * root / 2
        for _ in range(_MOST_STEPS):
            if (room := wall - side * inside.point[position]) <= 1e-9 * scale:
                return float(bound)
            stride = min(stride, room)
            found = self._settle(inside.point + side * stride * path, across)
            if not math.isfinite(found.value):
                # The step was too long for the others to follow.
                path = (path + (np.arange(path.size) == position)) / 2
                stride = stride / 2
                continue
            before = self._root(inside)
            height = self._root(found)
            if abs(height - root) < _END_TOLERANCE:
                return float(self._natural(found.point)[position])
            share = (root - before) / max(height - before, 1e-9)
            if height < root:
                path = (found.point - inside.point) / (side * stride)
                inside = found
                stride *= min(share - 1, 2.0)
            elif stride < _END_TOLERANCE * scale:
                return float(self._natural(found.point)[position])
            else:
                # No bracket is kept: after a long step, the others may have missed their maximum.
                stride *= float(np.clip(share, 0.1, 0.98))
        return math.nan


def is_bent(search: Search, optimum: Optimum, positions: list[int], copies: float) -> bool:
    """Whether another peak is near in height, or one of these profiles is far from a parabola."""
    if search.at_boundary:
        # The ridge then ends at a bound, and the standard errors leave it out.
        return True
    profile = Profile(search, optimum.point, optimum.basis, copies)
    roots = (profile.root_at(at, errors) for at in positions for errors in (-2, 2))
    return copies * search.runner_up < _RIVAL or not all(abs(r - 2) < _STRAIGHT for r in roots)


def profile_intervals(fit: "Fit", root: float) -> Floats:
    """The two ends for each parameter. `root` is the level's normal quantile."""
    _require_profile(fit)
    model = with_data(fit.model)
    weighting = fit.weighting
    vector = fit.params.to_numpy()
    status = {model.space.position(label): why for label, why in fit.status.items()}
    start = model.starting_values(
        "ML", {at: vector[at] for at, why in status.items() if why == "fixed"}
    )
    search = Search(model, "ML", weighting, start)
    search.rule = first_adequate(model, vector, model.rule.ladder(), weighting.relative)[0]
    point = search.coordinates.point(vector)
    regular = polish(search.objective, point, holding(search.basis, list(status))).basis
    # What is on a boundary at the estimate may leave it along the way.
    loose = [at for at in status if search.basis[at].any()]
    steps = np.eye(vector.size)[:, loose] * np.linalg.norm(search.basis[loose], axis=1)
    profile = Profile(search, point, np.hstack([regular, steps]), weighting.copies)
    if start.pivot is not None and start.pivot_values:
        profile.seek_peaks(start.pivot)
    plain = np.linalg.norm(search.coordinates.natural(point)[1][:, None] * regular, axis=1)
    plain /= math.sqrt(weighting.copies)
    room = np.minimum(vector - search.coordinates.low, search.coordinates.high - vector)
    if loose or np.any(room < 3 * plain):
        # Near a bound there are often several maxima.
        profile.rivals = search.starts

    roots = np.full(vector.size, root)
    if weighting.cov in ("robust", "cluster"):
        # The statistic is then a chi-square times the ratio of the sandwich to the Hessian's.
        roots = root * fit.std_errors.to_numpy() / np.where(plain > 0, plain, np.nan)
    # Those that bend go first, since their walks show the ridge to the others.
    order = dict.fromkeys([*start.bends, *range(vector.size)])
    usable = [at for at in order if status.get(at, "boundary") == "boundary" and roots[at] > 0]
    ends = np.full((vector.size, 2), np.nan)
    for at in usable:
        ends[at] = profile.interval(at, roots[at])
    for at in usable:
        ends[at] = profile.widened(ends[at], at, roots[at])

    if failed := [model.space.labels[at] for at in usable if np.isnan(ends[at]).any()]:
        message = (
            f"The profile of {listing(failed)} could not be followed to its end. Use sample()."
        )
        warn(message, ConvergenceWarning)
    if (gain := max(each.value for each in profile.visited) - profile.top.value) > 0.05:
        warn(
            f"The profile met a log-likelihood that is higher than the fit's by {gain:.2g}, so the "
            "estimate is a local maximum, and the intervals are too wide. Use sample().",
            ConvergenceWarning,
        )
    return ends


def _require_profile(fit: "Fit") -> None:
    if fit.method != "ML":
        raise BayespanelError("Profile intervals need fit_ml(). For a posterior's, use sample().")
    if not fit.converged:
        raise BayespanelError(
            "Profile intervals start from the maximum, which this fit did not reach. See its notes."
        )
    if not fit.model.rule.smooth:
        raise BayespanelError(
            f"Profile intervals need derivatives, which the {fit.model.rule} lacks. Leave "
            "integration= out."
        )

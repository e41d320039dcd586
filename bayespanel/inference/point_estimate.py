"""Maximum likelihood and the posterior mode."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayespanel._types import Floats
from bayespanel.exceptions import BayespanelError, ConvergenceWarning, listing, warn
from bayespanel.inference.accuracy import evaluate_accurately, first_adequate
from bayespanel.inference.coordinates import Folded
from bayespanel.inference.fit import Fit, FitRecord
from bayespanel.inference.optimise import (
    Optimum,
    climb,
    climb_without_gradient,
    find_peaks,
    holding,
    polish,
)
from bayespanel.inference.protocol import Optimisable, Start
from bayespanel.inference.weighting import Weighting
from bayespanel.ops.rules import Quadrature, Rule

# A standard error this many times its first guess means that the likelihood is flat.
_FLAT = 1e3


class _Search:
    """The maximum under one rule, with parameters that reach a boundary held there."""

    def __init__(self, model: Optimisable, method: str, weighting: Weighting, start: Start) -> None:
        self._model, self._space = model, model._space
        self._weights = weighting.relative
        self._prior_weight = 1 / weighting.copies if method == "MAP" else 0.0
        low, high = self._space.low, self._space.high
        if method == "MAP":
            low, high = model.priors._low, model.priors._high
        self.coordinates = Folded(low, high)
        vector = self.coordinates.inside(start)
        if np.any((vector < low) | (vector > high)):
            raise BayespanelError("A fixed value is outside its prior's range: change one of them.")
        self._guesses = np.linalg.norm(start.basis, axis=1)
        self._ceilings = np.where(self._guesses, [b.ceiling for b in self._space.owners], np.inf)
        self._origin = self.coordinates.point(vector)
        slopes = self.coordinates.natural(self._origin)[1]
        self._basis = start.basis / np.where(self._guesses > 0, slopes, 1.0)[:, None]
        self._pivot, self._rule = start.pivot, model._rule
        self._variants = [self.coordinates.point(v) for v in start.variants(vector, low, high)]
        # Which entries of these blocks need which scale is found by trial.
        self._suspects = [
            at
            for at, block in enumerate(self._space.owners)
            if block.entries and block.name in ("theta", "rho_effects", "rho_initial")
        ]
        self.remarks: list[str] = []
        self.at_boundary: list[int] = []
        self.idle: list[int] = []

    def run(self, rule: Rule, earlier: Optimum | None) -> Optimum:
        if not rule.smooth:
            guide = self.run(Quadrature(), None)
            self._rule = rule
            self.remarks.append(
                f"The {rule} was maximised without derivatives. The standard errors are those of "
                "the default rule's fit, and leave out the simulation's noise."
            )
            return climb_without_gradient(self._objective, guide) if guide.basis.size else guide
        self._rule = rule
        point, basis, variants = self._origin, self._basis, self._variants
        if earlier is not None and earlier.converged and not self.at_boundary:
            point, basis, variants = earlier.point, earlier.basis, []
        self.at_boundary = []
        basis = holding(basis, self._without_effect(point, basis))
        (point, value), *lower = find_peaks(self._objective, point, basis, self._pivot, variants)
        if variants:
            self.remarks = [
                self._describe(at, value - height) for at, height in lower if height > value - 10
            ]
        if not math.isfinite(value):
            raise BayespanelError(
                "The objective is not finite at the starting values. Check any fixed values, "
                "priors and integration settings."
            )
        for position, end in self._ends_near(point):
            if not basis[position].any():
                continue
            vector = self.coordinates.natural(point)[0]
            vector[position] = end
            moved, narrower = self.coordinates.point(vector), holding(basis, [position])
            narrower = holding(narrower, self._without_effect(moved, narrower))
            moved, at_end = climb(self._objective, moved, narrower)
            if at_end >= value - 1e-7 - 1e-12 * abs(value):
                point, value, basis = moved, at_end, narrower
                self.at_boundary.append(position)
        self.idle = self._without_effect(point, basis)
        return polish(self._objective, point, basis)

    def flat(self, optimum: Optimum) -> list[int]:
        guesses = np.linalg.norm(self._basis, axis=1)
        return np.flatnonzero(np.linalg.norm(optimum.basis, axis=1) > _FLAT * guesses).tolist()

    def _describe(self, peak: Floats, shortfall: float) -> str:
        assert self._pivot is not None
        label, value = (
            self._space.labels[self._pivot],
            self.coordinates.natural(peak)[0][self._pivot],
        )
        return (
            f"There is another local maximum at {label} = {value:.2f}, lower by {shortfall:.1f}. "
            "The standard errors ignore it, and sample() does not."
        )

    def _objective(self, point: Floats) -> tuple[float, Floats, Floats]:
        vector, slopes = self.coordinates.natural(point)
        if np.any(vector > self._ceilings):
            return math.nan, np.full(point.size, np.nan), np.full(self._weights.size, np.nan)
        units, gradient = self._model._likelihood(vector, self._rule, self._weights)
        value = float(self._weights @ units)
        if self._prior_weight:
            prior, by_prior = self._model._likelihood.log_prior(vector)
            value, gradient = (
                value + self._prior_weight * prior,
                gradient + self._prior_weight * by_prior,
            )
        # A held parameter's derivative plays no part, and need not exist on a boundary.
        on_bound = (vector == self.coordinates.low) | (vector == self.coordinates.high)
        return value, np.where(on_bound, 0.0, gradient) * slopes, units

    def _ends_near(self, point: Floats) -> list[tuple[int, float]]:
        vector, ends = self.coordinates.natural(point)[0], []
        for position, block in enumerate(self._space.owners):
            for end in self.coordinates.low[position], self.coordinates.high[position]:
                defined = end in block.boundaries or end not in block.support
                if defined and abs(vector[position] - end) < self._guesses[position]:
                    ends.append((position, float(end)))
        return ends

    def _without_effect(self, point: Floats, basis: Floats) -> list[int]:
        """The free parameters whose scales are all held at zero. A prior still decides them."""
        vector = self.coordinates.natural(point)[0]
        off = set(np.array(self._space.labels)[(vector == 0) & ~basis.any(axis=1)])
        if self._prior_weight or not off:
            return []
        level = self._objective(point)[0] if self._suspects else math.nan

        def is_inert(position: int) -> bool:
            moved = point + 0.3 * (np.arange(point.size) == position)
            return abs(self._objective(moved)[0] - level) <= 1e-13 * abs(level)

        return [
            position
            for position, block in enumerate(self._space.owners)
            if self._guesses[position]
            if block.is_idle(off) or (position in self._suspects and is_inert(position))
        ]

    def at_open_ends(self, vector: Floats) -> list[int]:
        """Correlations that ran into an end of their range at which they cannot be evaluated."""
        low, high = self.coordinates.low, self.coordinates.high
        close = np.minimum(vector - low, high - vector) < 1e-6 * (high - low)
        found = np.flatnonzero(close & np.isfinite(high - low) & (self._guesses > 0))
        return [at for at in found.tolist() if at not in self.at_boundary + self.idle]


def estimate(
    model: Optimisable, method: str, weighting: Weighting, fixed: Mapping[str, float] | None
) -> Fit:
    """Fit by "ML" or "MAP", refining the integration until it is accurate at the estimate."""
    space = model._space
    held = space.some({} if fixed is None else fixed)
    start = model._start(method, held)
    search = _Search(model, method, weighting, start)

    ladder, optimum = model._rule.ladder(), None
    automatic = len(ladder) > 1
    while True:
        optimum = search.run(ladder[0], optimum)
        vector, slopes = search.coordinates.natural(optimum.point)
        vector[list(held)] = list(held.values())
        rule, comparison = first_adequate(model, vector, ladder, weighting.relative)
        if rule == ladder[0]:
            break
        ladder = ladder[ladder.index(rule) :]

    units = comparison.reference_units if automatic else comparison.units
    if rule != model._rule.ladder()[0] or weighting.kind:
        units = evaluate_accurately(model, vector)[0]
    basis = slopes[:, None] * optimum.basis
    moving = basis.any(axis=1)
    shift = float(np.linalg.norm(comparison.gradient_error[moving] @ basis[moving]))
    check = replace(
        comparison.check, shift=shift * math.sqrt(weighting.copies) if rule.smooth else None
    )

    flat = search.flat(optimum)
    search.at_boundary += [at for at in search.at_open_ends(vector) if at not in flat]
    status = {at: "fixed" for at in held} | {at: "boundary" for at in search.at_boundary}
    status |= {at: "not identified" for at in search.idle + flat}
    status |= {at: "perfect predictor" for at in start.infinite}
    spread = np.full_like(basis, np.nan)
    if optimum.concave:
        spread = basis @ weighting.spread(optimum.scores)
    spread[list(status)] = np.nan

    findings = [*start.notes, *_boundary_notes(model, search, vector)]
    failures = _failures(model, optimum, flat)
    for message in findings:
        warn(message)
    for message in failures:
        warn(message, ConvergenceWarning)
    check.warn_if_inaccurate()
    record = FitRecord(
        method=method,
        loglik=float(np.sum(weighting.weights * units)),
        converged=not failures,
        status={space.labels[at]: status[at] for at in sorted(status)},
        notes=findings + failures + search.remarks,
    )
    return Fit(model, vector, spread, record, weighting, check)


def _boundary_notes(model: Optimisable, search: _Search, vector: Floats) -> list[str]:
    labels = model._space.labels
    notes = [
        f"{labels[at]} is at the boundary {vector[at]:g}, so it has no standard error; the others "
        "are those of the model with it held there."
        for at in search.at_boundary
    ]
    if search.idle and notes:
        notes[-1] += f" Then {listing(labels[at] for at in search.idle)} has no effect."
    return notes


def _failures(model: Optimisable, optimum: Optimum, flat: list[int]) -> list[str]:
    if flat:
        return [
            f"The likelihood is flat along {listing(model._space.labels[at] for at in flat)}: the "
            "data give no finite, unique estimate. Simplify the model, hold one of them with "
            "fixed=, or use sample()."
        ]
    if optimum.converged:
        return []
    state = f"{optimum.distance:.2g} standard errors from a maximum"
    return [
        f"The search did not converge: it ended {state if optimum.concave else 'at no maximum'}. "
        "A variance may be heading for infinity or a correlation for one. Simplify the errors, "
        "or use sample()."
    ]

"""The likelihood of two standardised errors, each exact or in an interval, in their correlation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bayespanel._types import Floats
from bayespanel.classical.rectangle import LOG_PEAK, Rectangles, log_conditional, log_interval

# Nearer to one than this, a correlation counts as perfect.
_REACH = float(np.arctanh(1 - 1e-6))
_MOST_STEPS = 50


@dataclass(frozen=True, eq=False)
class Slopes:
    """Derivatives of each row's log-likelihood."""

    # The first and second by the correlation.
    score: Floats
    curvature: Floats
    # If asked for, as (outcome, lower or upper, row): the first by the bounds, and the score's.
    # An exact row's are by -log(sigma) and by its value, as in `MarginFit`.
    by_bounds: Floats | None = None
    score_by_bounds: Floats | None = None


def _density_slopes(x: Floats, y: Floats, rho: float) -> tuple[Floats, Floats]:
    """The log density's slopes: by both coordinates, and by the correlation."""
    by_point = np.stack([rho * y - x, rho * x - y]) / (1 - rho**2)
    return by_point, rho / (1 - rho**2) + by_point[0] * by_point[1]


class _BothExact:
    def __init__(self, first: Floats, second: Floats) -> None:
        self._x = first[1]
        self._y = second[1]

    def slopes(self, rho: float, full: bool) -> Slopes:
        rest = 1 - rho**2
        by_point, score = _density_slopes(self._x, self._y, rho)
        mixed = (rho * by_point - by_point[::-1]) / rest
        curvature = (1 + rho**2) / rest**2 + (mixed * by_point[::-1]).sum(axis=0)
        if not full:
            return Slopes(score, curvature)
        ones = np.ones_like(mixed)
        return Slopes(
            score, curvature, np.stack([ones, by_point], 1), np.stack([0 * ones, mixed], 1)
        )


class _OneExact:
    def __init__(self, first: Floats, second: Floats, swapped: bool = False) -> None:
        exact, self._bounds = (second, first) if swapped else (first, second)
        self._x = exact[1]
        self._order = -1 if swapped else 1
        # An infinite bound has no slope, so any finite number can stand in for it.
        self._finite = np.where(np.isfinite(self._bounds), self._bounds, 0.0)

    def slopes(self, rho: float, full: bool) -> Slopes:
        x = self._x
        spread = np.sqrt(1 - rho**2)
        pull = np.stack(log_interval(*(self._bounds - rho * x) / spread)[1:])
        edges = (self._finite - rho * x) / spread
        speed = (rho * self._finite - x) / spread**3
        score = (pull * speed).sum(axis=0)
        pull_by_rho = -pull * (edges * speed + score)
        acceleration = self._finite / spread**3 + 3 * rho * speed / spread**2
        curvature = (pull_by_rho * speed + pull * acceleration).sum(axis=0)
        if not full:
            return Slopes(score, curvature)
        by_x = -x - rho / spread * pull.sum(axis=0)
        score_by_x = -(rho * pull_by_rho / spread + pull / spread**3).sum(axis=0)
        plain = np.array([[np.ones_like(x), by_x], pull / spread])
        mixed = np.array([[0 * x, score_by_x], pull_by_rho / spread + pull * rho / spread**3])
        return Slopes(score, curvature, plain[:: self._order], mixed[:: self._order])


class _NeitherExact(Rectangles):
    def slopes(self, rho: float, full: bool) -> Slopes:
        log_probability = self.log_probability(rho)
        rest = 1 - rho**2
        by_point, by_rho = _density_slopes(self.x, self.y, rho)
        heights = 2 * LOG_PEAK - (np.log(rest) + self.x**2 + rest * by_point[1] ** 2) / 2
        # The probability's slope by the correlation is the signed density at the corners.
        shares = self.sign * np.exp(heights - log_probability[self.owner])
        score = self.total(shares)
        curvature = self.total(shares * by_rho) - score**2
        if not full:
            return Slopes(score, curvature)
        plain, mixed = np.zeros((2, 2, 2, score.size))
        for k, (own, other) in enumerate([(self.first, self.second), (self.second, self.first)]):
            side, row = np.nonzero(np.isfinite(own))
            edge = own[side, row]
            height = LOG_PEAK - edge**2 / 2 + log_conditional(other[:, row], edge, rho)
            plain[k, side, row] = (2 * side - 1) * np.exp(height - log_probability[row])
            np.add.at(mixed[k], (self.sides[k], self.owner), shares * by_point[k])
        return Slopes(score, curvature, plain, mixed - score * plain)


class Pair:
    """`first` and `second` hold a row of lower and a row of upper bounds, equal where exact."""

    def __init__(self, first: Floats, second: Floats) -> None:
        kinds = (first[0] == first[1]) + 2 * (second[0] == second[1])
        swapped = partial(_OneExact, swapped=True)
        makers: list[Callable[..., Any]] = [_NeitherExact, _OneExact, swapped, _BothExact]
        self._size = kinds.size
        self._groups = [
            (rows, make(first[:, rows], second[:, rows]))
            for kind, make in enumerate(makers)
            if (rows := np.flatnonzero(kinds == kind)).size
        ]

    def maximise(self, start: float) -> tuple[float, bool]:
        """The correlation, and whether it is a maximum and not on its way to 1 or -1."""
        at = np.arctanh(start)
        low = -_REACH
        high = _REACH
        for _ in range(_MOST_STEPS):
            rho = np.tanh(at)
            parts = [group.slopes(rho, False) for _, group in self._groups]
            score = sum(part.score.sum() for part in parts)
            # Newton's method in atanh(rho), kept between points that enclose the maximum.
            bend = 2 * rho * score - (1 - rho**2) * sum(part.curvature.sum() for part in parts)
            if abs(score) < 1e-6 * bend:
                # Close to one, a vanishing step can also mean that the likelihood has gone flat.
                return float(np.tanh(at + score / bend)), bool(bend * (1 - rho**2) > 1e-6)
            low, high = (at, high) if score > 0 else (low, at)
            at += score / bend if abs(score) < bend else np.sign(score)
            if not low < at < high:
                at = (low + high) / 2
        return float(rho), False

    def derivatives(self, rho: float) -> tuple[Floats, Floats, Floats, Floats]:
        """The four fields of `Slopes`, for all rows."""
        score, curvature = np.empty((2, self._size))
        plain, mixed = np.empty((2, 2, 2, self._size))
        for rows, group in self._groups:
            part = group.slopes(rho, True)
            score[rows] = part.score
            curvature[rows] = part.curvature
            plain[..., rows] = part.by_bounds
            mixed[..., rows] = part.score_by_bounds
        return score, curvature, plain, mixed

"""Smoothing a state on a grid, which serves any family."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import special

from bayespanel._types import Floats, Ints
from bayespanel.data.rows import positions_by_rank
from bayespanel.data.size import require_room
from bayespanel.exceptions import BayespanelError, IntegrationWarning, warn
from bayespanel.integrate.base import Integrand
from bayespanel.integrate.smoothing import Smoother, StateMoments, Terms
from bayespanel.ops.compiling import interpreted
from bayespanel.ops.state import decay
from bayespanel.parameters.space import Values

# A grid is fine enough if a finer one moves no moment of the standardised state by more.
_TOLERANCE = 1e-3
_FINEST, _WIDEST = 0.01, 30.0


@dataclass(frozen=True)
class _Grid:
    """In standard deviations."""

    state_step: float = 0.4
    effect_step: float = 0.6
    reach: float = 6.5

    def nodes(self, step: float) -> Floats:
        count = math.ceil(self.reach / step)
        return np.linspace(-count * step, count * step, 2 * count + 1)


class _Filtered(NamedTuple):
    """By row: the state's probabilities, and the log-likelihood of the unit's rows so far."""

    probabilities: Floats
    loglik: Floats


class GridSmoother(Smoother):
    """Forward and backward recursions for each node of any unit effect.

    The grid is refined at the first parameters that it meets.
    """

    def __init__(self, integrand: Integrand, values: Values, positions: Ints) -> None:
        errors = integrand.errors
        rows = errors.cells.rows
        super().__init__(rows, positions)
        self._gap = rows.gap[positions]
        self._by_rank = positions_by_rank(rows.rank[positions])
        self._unit = np.cumsum(rows.rank[positions] == 0) - 1
        self._last = self._starts[1:] - 1
        self._has_effect = errors.n_effects > 0
        self._grid: _Grid | None = None

        self.inputs = list(values.values())
        self._names = list(values)
        own = {name: value.type() for name, value in values.items()}
        state, effect = pt.dcol("state"), pt.dvector("effect")
        terms = errors.state_loadings(own, positions) * state
        terms += errors.effect_loadings(own, positions) * effect
        measurement = integrand.measurement(own, positions)
        self._log_measure = interpreted([state, effect, *own.values()], [measurement(terms)])

    def moments(self, *inputs: Floats) -> StateMoments:
        return StateMoments(*self._moments(self._refined(inputs), inputs))

    def draw(self, rng: np.random.Generator, *inputs: Floats) -> Terms:
        grid = self._refined(inputs)
        nodes, carry = self._state_nodes(grid, inputs)
        effects, log_priors = self._effect_nodes(grid)
        effect = np.zeros(self._unit.size)
        if self._has_effect:
            heights = [
                self._filter(nodes, carry, np.full(self._unit.size, node), inputs).loglik
                for node in effects
            ]
            weights = special.softmax(np.transpose(heights)[self._last] + log_priors, axis=1)
            effect = effects[choose(weights, rng)][self._unit]

        weights = self._filter(nodes, carry, effect, inputs).probabilities
        chosen = np.zeros(self._unit.size, dtype=np.int64)
        for rows in reversed(self._by_rank):
            chosen[rows] = choose(weights[rows], rng)
            for later, transition in _transitions(nodes, carry, rows[self._gap[rows] > 0]):
                weights[later - 1] *= transition[:, chosen[later]].T
        return Terms(nodes[chosen], effect)

    def _refined(self, inputs: tuple[Floats, ...]) -> _Grid:
        if self._grid is not None:
            return self._grid
        grid = _Grid()
        moments = self._moments(grid, inputs)
        while True:
            for finer in self._finer(grid):
                better = self._moments(finer, inputs)
                if not (change := np.abs(better - moments).max()) < _TOLERANCE:
                    break
            else:
                break
            grid, moments = finer, better
            if min(grid.state_step, grid.effect_step) < 2 * _FINEST or grid.reach > _WIDEST:
                if np.isnan(moments).any():
                    raise BayespanelError("At these parameters some unit's data are impossible.")
                warn(
                    f"On the finest grid the states still change by {change:.2g} of their standard "
                    "deviation. The outcomes measure them very sharply, or some lie very far out.",
                    IntegrationWarning,
                )
                break
        self._grid = grid
        return grid

    def _finer(self, grid: _Grid) -> Iterator[_Grid]:
        yield replace(grid, reach=1.5 * grid.reach)
        yield replace(grid, state_step=0.6 * grid.state_step)
        if self._has_effect:
            yield replace(grid, effect_step=0.6 * grid.effect_step)

    def _state_nodes(self, grid: _Grid, inputs: tuple[Floats, ...]) -> tuple[Floats, Floats]:
        """They are close enough for the smallest innovation too. Also each row's carry."""
        carry = decay(inputs[self._names.index("rho")], self._gap)
        innovation = np.sqrt(1 - carry**2)
        smallest = innovation[innovation > 0].min(initial=1.0)
        nodes = grid.nodes(max(min(grid.state_step, smallest), _FINEST))
        remedy = "Pass fewer units at a time."
        require_room(8.0 * nodes.size * carry.size, "The states' probabilities", remedy)
        return nodes, carry

    def _effect_nodes(self, grid: _Grid) -> tuple[Floats, Floats]:
        nodes = grid.nodes(grid.effect_step) if self._has_effect else np.zeros(1)
        return nodes, -(nodes**2) / 2

    def _filter(
        self, nodes: Floats, carry: Floats, effect: Floats, inputs: tuple[Floats, ...]
    ) -> _Filtered:
        (log_measure,) = self._log_measure(nodes[:, None], effect, *inputs)
        log_measure = np.where(np.isnan(log_measure), -np.inf, log_measure).T
        probabilities = np.tile(special.softmax(-(nodes**2) / 2), (carry.size, 1))
        loglik = np.zeros(carry.size)
        for rows in self._by_rank:
            for later, transition in _transitions(nodes, carry, rows[self._gap[rows] > 0]):
                probabilities[later] = probabilities[later - 1] @ transition
                loglik[later] = loglik[later - 1]
            with np.errstate(divide="ignore", invalid="ignore"):
                joint = np.log(probabilities[rows]) + log_measure[rows]
                peak = joint.max(axis=1, keepdims=True)
                shares = np.nan_to_num(np.exp(joint - peak), nan=1.0)
            total = shares.sum(axis=1, keepdims=True)
            probabilities[rows] = shares / total
            loglik[rows] += (peak + np.log(total))[:, 0]
        return _Filtered(probabilities, loglik)

    def _smooth(self, nodes: Floats, carry: Floats, filtered: Floats) -> Floats:
        smoothed = filtered.copy()
        for rows in reversed(self._by_rank[1:]):
            for later, transition in _transitions(nodes, carry, rows):
                predicted = filtered[later - 1] @ transition
                gain = smoothed[later] / np.maximum(predicted, 1e-300)
                smoothed[later - 1] *= gain @ transition.T
        return smoothed

    def _moments(self, grid: _Grid, inputs: tuple[Floats, ...]) -> Floats:
        nodes, carry = self._state_nodes(grid, inputs)
        powers = np.array([nodes, nodes**2])
        moments, heights = [], []
        for effect, log_prior in zip(*self._effect_nodes(grid), strict=True):
            filtered = self._filter(nodes, carry, np.full(carry.size, effect), inputs)
            smoothed = self._smooth(nodes, carry, filtered.probabilities)
            moments.append([powers @ filtered.probabilities.T, powers @ smoothed.T])
            whole = filtered.loglik[self._last][self._unit]
            heights.append([filtered.loglik + log_prior, whole + log_prior])
        with np.errstate(invalid="ignore"):
            weights = special.softmax(heights, axis=0)[:, :, None]
        return np.sum(weights * np.array(moments), axis=0).reshape(4, -1)


def _transitions(nodes: Floats, carry: Floats, rows: Ints) -> Iterator[tuple[Ints, Floats]]:
    """Those of the rows that share a carry, with the probabilities from each node to each."""
    for value in np.unique(carry[rows]):
        misses = (nodes - value * nodes[:, None]) ** 2 / max(1 - value**2, 1e-12)
        yield rows[carry[rows] == value], special.softmax(-misses / 2, axis=1)


def choose_nodes(heights: Floats, rng: np.random.Generator) -> Ints:
    """A node for each unit, from log weights by node and unit."""
    if not np.isfinite(heights.max(axis=0)).all():
        raise BayespanelError("At these parameters some unit's data are impossible.")
    return choose(special.softmax(heights, axis=0).T, rng)


def choose(weights: Floats, rng: np.random.Generator) -> Ints:
    """A column for each row, with probabilities in proportion to the weights."""
    totals = np.cumsum(weights, axis=1)
    return np.asarray(np.sum(totals < rng.random((len(totals), 1)) * totals[:, -1:], axis=1))

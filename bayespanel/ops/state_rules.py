"""The rivals of the default filter that Heiss (2006) compares, for a latent AR(1) state."""

import itertools
import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from bayespanel._types import Floats
from bayespanel.exceptions import BayespanelError, require_count, unknown_name
from bayespanel.ops.rules import FixedRule, padded

_MOST_POINTS = 500_000


@dataclass(frozen=True)
class JointSimulation(FixedRule):
    """The average over simulated paths of the state. Each unit has its own, remade in each call.

    Parameters
    ----------
    draws
        Paths for each unit.
    method
        "random", or "mlhs" for modified Latin hypercube sampling.
    seed
        Fixes the draws.

    Examples
    --------
    >>> rule = bp.JointSimulation(500)
    >>> own = bp.Model("union ~ married", panel, errors="state", integration=rule)
    >>> print(rule)
    joint simulation, 500 random draws
    """

    draws: int = 500
    method: str = "random"
    seed: int = 0

    tolerance: ClassVar[float] = 0.05

    def __post_init__(self) -> None:
        require_count("draws", self.draws)
        require_count("seed", self.seed, least=0)
        if self.method not in ("random", "mlhs"):
            raise unknown_name("simulation method", self.method, ["random", "mlhs"])

    def paths(self, dimensions: int) -> tuple[Floats, Floats]:
        """No stored points, and equal weights.

        Parameters
        ----------
        dimensions
            The number of normal variables in a path.

        Returns
        -------
        tuple of ndarray
            The points, and their weights.
        """
        return np.empty((0, 0)), (np.arange(padded(self.draws)) < self.draws) / self.draws

    def __str__(self) -> str:
        return f"joint simulation, {self.draws:,} {self.method.replace('mlhs', 'MLHS')} draws"


@dataclass(frozen=True)
class SparseGrid(FixedRule):
    """Smolyak's grid of Gauss-Hermite rules with 1, 3, 3, 5, 5, ... nodes, over the whole path.

    It is exact for polynomials of total degree 2 * level - 1. Some weights are negative, so a low
    level can give a unit a negative probability, and the log-likelihood is then NaN.

    Parameters
    ----------
    level
        From 1. The nodes grow quickly with it and with the waves.

    Examples
    --------
    >>> rule = bp.SparseGrid(3)
    >>> own = bp.Model("union ~ married", panel, errors="state", integration=rule)
    >>> print(rule)
    sparse grid, level 3
    """

    level: int = 5

    def __post_init__(self) -> None:
        require_count("level", self.level)

    def paths(self, dimensions: int) -> tuple[Floats, Floats]:
        """The points, one row for each dimension, and their weights.

        Parameters
        ----------
        dimensions
            The number of normal variables in a path.

        Returns
        -------
        tuple of ndarray
            The points, and their weights.
        """
        if math.comb(2 * dimensions + self.level - 1, self.level - 1) > _MOST_POINTS:
            raise BayespanelError(
                f"A sparse grid of level {self.level} in {dimensions} dimensions needs over "
                f"{_MOST_POINTS:,} points. Lower the level, or use the default filter."
            )
        # Odd rules share their centre, and differ less from the next, so fewer weights cancel.
        rules = [special.roots_hermitenorm(nodes | 1) for nodes in range(1, self.level + 1)]
        points: list[tuple[float, ...]] = []
        weights: list[float] = []
        for spare in range(min(self.level, dimensions)):
            factor = (
                (-1) ** spare * math.comb(dimensions - 1, spare) / (2 * math.pi) ** (dimensions / 2)
            )
            extra = self.level - 1 - spare
            for raised in itertools.combinations_with_replacement(range(dimensions), extra):
                nodes, shares = zip(
                    *(rules[raised.count(d)] for d in range(dimensions)), strict=True
                )
                points += itertools.product(*nodes)
                weights += [factor * math.prod(each) for each in itertools.product(*shares)]
        distinct, position = np.unique(
            np.array(points).round(13) + 0.0, axis=0, return_inverse=True
        )
        size = padded(len(distinct))
        table = np.zeros((dimensions, size))
        table[:, : len(distinct)] = distinct.T
        return table, np.bincount(position, weights, size)

    def __str__(self) -> str:
        return f"sparse grid, level {self.level}"


@dataclass(frozen=True)
class ParticleFilter(FixedRule):
    """The bootstrap particle filter. Its value jumps with the parameters, so NUTS cannot use it.

    Parameters
    ----------
    particles
        Their number for each unit.
    seed
        Fixes the draws.

    Examples
    --------
    >>> rule = bp.ParticleFilter(500)
    >>> own = bp.Model("union ~ married", panel, errors="state", integration=rule)
    >>> print(rule)
    particle filter, 500 particles
    """

    particles: int = 200
    seed: int = 0

    tolerance: ClassVar[float] = 0.05
    smooth: ClassVar[bool] = False

    def __post_init__(self) -> None:
        require_count("particles", self.particles)
        require_count("seed", self.seed, least=0)

    def __str__(self) -> str:
        return f"particle filter, {self.particles:,} particles"


@dataclass(frozen=True)
class SequentialImportance(FixedRule):
    """Sequential importance sampling on fixed nodes: equally likely quantiles of the state.

    Parameters
    ----------
    nodes
        Their number.

    Examples
    --------
    >>> rule = bp.SequentialImportance(50)
    >>> own = bp.Model("union ~ married", panel, errors="state", integration=rule)
    >>> print(rule)
    sequential importance sampling, 50 nodes
    """

    nodes: int = 200

    def __post_init__(self) -> None:
        require_count("nodes", self.nodes)

    def table(self) -> Floats:
        """Nodes and log weights, padded with weightless nodes.

        Returns
        -------
        ndarray
            A row of nodes, and a row of log weights.
        """
        table = np.zeros((2, padded(self.nodes)))
        table[0, : self.nodes] = special.ndtri((np.arange(self.nodes) + 0.5) / self.nodes)
        table[1, : self.nodes], table[1, self.nodes :] = -math.log(self.nodes), -np.inf
        return table

    def __str__(self) -> str:
        return f"sequential importance sampling, {self.nodes:,} nodes"

"""What follows for the initial waves, if the autoregression began long before them."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from bayespanel._types import Tensor
from bayespanel.latents.errors import CannotSimulate
from bayespanel.latents.links import Link
from bayespanel.parameters.algebra import backend, joined
from bayespanel.parameters.space import Values
from bayespanel.presets.autoregression.data import WideData


class Stationarity(NamedTuple):
    """Which of the initial waves' moments are tied to the autoregression."""

    # Their loadings on the unit effects; the covariance of the rest; and their intercepts.
    effects: bool = False
    covariance: bool = False
    means: bool = False

    @classmethod
    def as_far_as_known(cls, data: WideData, time_effects: bool, heteroskedastic: bool) -> Self:
        """The regressors, variances and intercepts of the unseen past are unknown, if they vary."""
        has_regressors = data.exogenous_names or data.predetermined_names or data.selection_names
        return cls(
            effects=True,
            covariance=not (has_regressors or heteroskedastic),
            means=not (has_regressors or time_effects),
        )

    def describe(self) -> list[str]:
        names = "loadings on the effects", "covariance", "means"
        tied = [name for name, is_tied in zip(names, self, strict=True) if is_tied]
        return [f"Stationary in the initial waves: {', '.join(tied)}"] if tied else []


class LagPolynomial:
    """The matrices A_1 to A_p, from the engine's values. They may be numbers or tensors."""

    def __init__(self, links: Sequence[Link], width: int, lags: int) -> None:
        self._width = width
        self._lags = lags
        # By lag, target and source: a position in the vector (0, *beta).
        self._positions = np.zeros((lags, width, width), dtype=int)
        for link in links:
            assert link.position is not None
            self._positions[link.depth - 1, link.target, link.source] = 1 + link.position

    def long_run(self, values: Values) -> Tensor:
        """The inverse of I - A_1 - ... - A_p: what a constant in the equations adds up to."""
        total = joined(np.zeros(1), values["beta"])[self._positions].sum(axis=0)
        return backend(total).linalg.inv(np.eye(self._width) - total)

    def stationary_root(self, values: Values, shock_root: Tensor) -> Tensor:
        """The Cholesky factor for p consecutive waves, the earliest first, given the effects.

        Their covariance solves G = F G F' + Q, where F is the companion matrix. It is positive
        definite just if the process is stable, so an unstable one has no likelihood.
        """
        width = self._width
        size = width * self._lags
        array = backend(values["beta"], shock_root)
        newest = joined(np.zeros(1), values["beta"])[np.hstack(list(self._positions[::-1]))]
        companion = array.concatenate([np.eye(size)[width:], newest])
        entering = np.eye(size)[:, -width:] @ shock_root
        both_sides = companion[:, None, :, None] * companion[None, :, None, :]
        system = np.eye(size**2) - both_sides.reshape((size**2, size**2))
        solution = array.linalg.solve(system, (entering @ entering.T).reshape((size**2, 1)))
        covariance = solution.reshape((size, size))
        try:
            return array.linalg.cholesky((covariance + covariance.T) / 2)
        except np.linalg.LinAlgError:
            raise CannotSimulate(
                "At these parameters the autoregression is not stable, so it has no stationary "
                "start. Make the lags' coefficients smaller, or leave stationary=True out."
            ) from None

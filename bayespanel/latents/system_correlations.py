"""How the terms of a system's variables correlate."""

import numpy as np

from bayespanel._types import Floats, Ints, Tensor
from bayespanel.ops.state import decay
from bayespanel.parameters.algebra import vine
from bayespanel.parameters.space import Values


def correlation_root(values: Values, name: str, correlated: Ints, size: int) -> Tensor:
    """The Cholesky factor of a correlation matrix in which only some correlate, by this block."""
    identity = np.eye(size)
    if correlated.size < 2:
        return identity
    departure = vine(values[name], correlated.size) - np.eye(correlated.size)
    return identity + identity[:, correlated] @ departure @ identity[correlated]


def ar1_correlation(
    innovations: Tensor, rho_later: Tensor, rho_earlier: Tensor, distance: Floats
) -> Tensor:
    """Of a stationary AR(1) process h with another, k, d waves earlier:

        r rho_h^d sqrt((1 - rho_h^2) (1 - rho_k^2)) / (1 - rho_h rho_k)

    r is the correlation of their `innovations`.
    """
    sizes = ((1 - rho_later**2) * (1 - rho_earlier**2)) ** 0.5
    within_wave = innovations * sizes / (1 - rho_later * rho_earlier)
    # `decay` is rho^d, but 0 where d is.
    return within_wave * (decay(rho_later, distance) + (distance == 0))

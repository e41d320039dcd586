"""Finding the directions along which a likelihood of thresholds rises for ever."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, sparse

from bayespanel._types import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Separation:
    # Raises each decided margin by at least one, and leaves the others as they are.
    direction: Floats
    decided: Bools
    # The coefficients that the other margins do not determine.
    infinite: Bools
    # Some of those, whose being held determines the rest.
    held: Ints


def find_separation(margins: Floats, suspects: Bools) -> Separation | None:
    """The most margins that a direction can raise while it lowers none.

    A row of `margins` times the coefficients is a distance from a threshold, on the observed side.
    Only `suspects`, whose fitted probability is nearly one already, can be among them.
    """
    scale = np.linalg.norm(margins, axis=0)
    margins = margins / scale
    open_directions = _null_space(margins[~suspects])
    if not open_directions.size:
        return None
    slopes, kind = np.unique(margins[suspects] @ open_directions, axis=0, return_inverse=True)
    size = np.abs(slopes).max()
    count, width = slopes.shape
    # Maximise the sum of gains, where 0 <= gain <= min(1, slope @ direction).
    solution = optimize.linprog(
        np.concatenate([np.zeros(width), -np.ones(count)]),
        A_ub=sparse.hstack([sparse.coo_array(-slopes / size), sparse.eye_array(count)]),
        b_ub=np.zeros(count),
        bounds=[(None, None)] * width + [(0, 1)] * count,
    )
    if not solution.success or solution.fun > -0.5:
        return None
    decided = suspects.copy()
    decided[suspects] = solution.x[width:][kind] > 0.5
    undetermined = _null_space(margins[~decided])
    infinite = np.linalg.norm(undetermined, axis=1) > 1e-6
    direction = np.where(infinite, open_directions @ solution.x[:width], 0.0)
    direction /= (margins[decided] @ direction).min()
    held = linalg.qr(undetermined.T, pivoting=True)[2][: undetermined.shape[1]]
    return Separation(direction / scale, decided, infinite, held)


def _null_space(rows: Floats) -> Floats:
    if not len(rows):
        return np.eye(rows.shape[1])
    return linalg.null_space(np.linalg.qr(rows, mode="r"), rcond=1e-11)

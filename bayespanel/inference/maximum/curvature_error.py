"""What a rule's error does to the standard errors.

An error in log L that is small but wavy can have a large curvature, so its size does not tell.
"""

import math

import numpy as np

from bayespanel._types import Floats
from bayespanel.inference.accuracy import STD_ERROR_TOLERANCE, Comparison, compare_at
from bayespanel.inference.protocol import Optimisable
from bayespanel.inference.weighting import Weighting
from bayespanel.ops.rules import Rule

# In standard errors.
_STEP = 5e-3
# A bound from so many directions is trusted only this far inside the tolerance. If the whole error
# lies in one direction, they understate it by as much in at most 6%, 2% and 2% of cases.
_MARGINS = {2: 4, 4: 3, 8: 2}


def std_error_change(
    model: Optimisable,
    rule: Rule,
    weighting: Weighting,
    vector: Floats,
    basis: Floats,
    scores: Floats,
    at_estimate: Comparison,
) -> float:
    """The largest share by which the rule's reference would change a standard error.

    Along `basis` the rule's Hessian is minus the identity, and the units have these `scores`. A
    few random directions bound the change; only if that bound stays large are all directions taken.
    """
    size = basis.shape[1]
    moving = basis.any(axis=1)

    def errors_along(direction: Floats) -> tuple[Floats, Floats]:
        """The error in the Hessian times the direction, and in the units' scores along it."""
        moved = compare_at(model, vector + _STEP * basis @ direction, rule, weighting.relative)
        by_gradient = (moved.gradient_error - at_estimate.gradient_error)[moving] @ basis[moving]
        return by_gradient / _STEP, (moved.unit_errors - at_estimate.unit_errors) / _STEP

    errors = []
    for count, direction in enumerate(_probes(size), 1):
        errors.append(errors_along(direction))
        if count in _MARGINS:
            curvature, by_unit = map(np.array, zip(*errors, strict=True))
            # A variance has the inverse Hessian once, and a sandwich twice beside the scores.
            seen = np.linalg.norm(curvature) / 2
            if weighting.cov != "hessian":
                seen = 2 * seen + np.linalg.norm(by_unit * np.sqrt(weighting.relative))
            bound = float(seen) * math.sqrt(size / count)
            if bound < STD_ERROR_TOLERANCE / _MARGINS[count]:
                return bound

    curvature, by_unit = map(np.array, zip(*map(errors_along, np.eye(size)), strict=True))
    finer = np.eye(size) + (curvature + curvature.T) / 2
    if not np.isfinite(finer).all() or np.linalg.eigvalsh(finer)[0] <= 0:
        return 1.0
    rotation = np.linalg.inv(np.linalg.cholesky(finer)).T
    own = basis[moving] @ weighting.spread(scores)
    reference = basis[moving] @ rotation @ weighting.spread((scores - by_unit.T) @ rotation)
    ratios = np.linalg.norm(own, axis=1) / np.linalg.norm(reference, axis=1)
    return float(np.abs(ratios - 1).max())


def _probes(size: int) -> Floats:
    """Random orthonormal rows: more than two only while they cost little beside all directions."""
    fewest = min(_MARGINS)
    if size <= fewest:
        return np.empty((0, size))
    count = max(own for own in _MARGINS if own == fewest or 3 * own <= size)
    rng = np.random.default_rng(0)
    draws = [rng.standard_normal((size, own)) for own in (fewest, count - fewest)]
    return np.linalg.qr(np.hstack(draws))[0].T

"""What a search needs with mass points: several starts, and a reading of where it ended."""

from dataclasses import replace

import numpy as np

from bayespanel._types import Floats
from bayespanel.inference.protocol import Start
from bayespanel.latents.errors import CellErrors
from bayespanel.latents.outer import WithMassPoints
from bayespanel.parameters.space import ParameterSpace

# For each point after the first.
_STARTS = 4
_EMPTY = 1e-3


def mass_points_of(errors: CellErrors) -> WithMassPoints | None:
    return next((term for term in errors.outer_terms if isinstance(term, WithMassPoints)), None)


def with_rival_points(start: Start, term: WithMassPoints, space: ParameterSpace) -> Start:
    """With other places and probabilities for the points, the same in every fit."""
    rng = np.random.default_rng(0)
    is_free = start.basis.any(axis=1)
    rivals = [start.point]
    for _ in range(_STARTS * (term.count - 1)):
        point = start.point.copy()
        point[space.slices["point_gap"]] *= np.exp(0.6 * rng.standard_normal(term.count - 1))
        probabilities = rng.dirichlet(np.full(term.count, 1.5))
        left = probabilities[::-1].cumsum()[::-1]
        point[space.slices["point_share"]] = np.clip(probabilities / left, 0.03, 0.97)[:-1]
        rivals.append(np.where(is_free, point, start.point))
    return replace(start, rivals=tuple(rivals))


def doubts_about_points(
    term: WithMassPoints, space: ParameterSpace, vector: Floats, errors: Floats
) -> list[str]:
    """`errors` are the standard errors, which are 0 for fixed parameters and NaN if unknown."""
    values = space.split(vector)
    fewer = f'errors="mass({term.count - 1})"' if term.count > 2 else "no mass points"
    probabilities = term.probabilities(values)
    doubts = [
        f"Point {number} is all but empty, with the probability {probability:.1g}. Use {fewer}."
        for number, probability in enumerate(probabilities, 1)
        if probability < _EMPTY
    ]
    gaps = zip(values["point_gap"], space.split(errors)["point_gap"], strict=True)
    for lower, (gap, error) in enumerate(gaps, 1):
        if error < gap or min(probabilities[lower - 1 : lower + 1]) < _EMPTY:
            continue
        if gap < (0.1 if np.isnan(error) else 1.5) * term.size:
            doubts.append(
                f"The points {lower} and {lower + 1} merge: the data cannot tell them apart. Use "
                f"{fewer}."
            )
        elif gap > 2.5 * term.size:
            which = "A point"
            if term.count > 2 and lower in (1, term.count - 1):
                which = f"Point {1 if lower == 1 else term.count}"
            doubts.append(
                f"{which} runs off towards infinity, as when some units never change. Its "
                "probability and the slopes can still be read, but not its place, the gap, or the "
                "intercept or cuts. fit_map() and sample() keep it finite."
            )
    return doubts

"""From a pooled guess of slopes and one set of cuts, to an ordered equation that has more."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayespanel._types import Floats
from bayespanel.inference.maximum.optimise import holding
from bayespanel.model.start.guess import Guess


def with_intercept(pooled: Guess, labels: list[str], means: Floats, n_rows: int) -> Guess:
    """Put in front the intercept -means'beta, which centres the index, and shift the cuts by it."""
    n_slopes = means.size
    n_cuts = pooled.point.size - n_slopes
    # Raising the intercept and all cuts alike leaves this equation's probabilities unchanged.
    shift = np.concatenate([[1.0], np.zeros(n_slopes), np.ones(n_cuts)])
    # The linear map from (slopes, cuts) to (intercept, slopes, cuts).
    expansion = np.eye(len(labels))[:, 1:]
    expansion[:, :n_slopes] -= np.outer(shift, means)
    basis = np.column_stack([expansion @ pooled.basis, shift * 3 / math.sqrt(n_rows)])
    return replace(pooled, labels=labels, point=expansion @ pooled.point, basis=basis)


def with_cuts_by_wave(
    pooled: Guess, labels: list[str], n_cuts: int, held: Mapping[str, float]
) -> Guess:
    """Repeat the pooled cuts for each wave. `labels` has the slopes, and then each wave's cuts."""
    n_slopes = len(pooled.labels) - n_cuts
    n_waves = (len(labels) - n_slopes) // n_cuts
    # For each label, the pooled parameter that it starts from.
    sources = np.append(np.arange(n_slopes), n_slopes + np.tile(np.arange(n_cuts), n_waves))

    point = pooled.point[sources]
    held_values = np.array([held.get(label, np.nan) for label in labels])
    for first in range(n_slopes, len(labels), n_cuts):
        wave = slice(first, first + n_cuts)
        point[wave] = _moved_to_held(point[wave], held_values[wave])

    # All waves move together, and each later one also alone, on its share of the rows.
    together = pooled.basis[sources]
    cuts_given_slopes = holding(pooled.basis, list(range(n_slopes)))[n_slopes:]
    later_waves = np.kron(np.eye(n_waves - 1), cuts_given_slopes * math.sqrt(n_waves))
    alone = np.pad(later_waves, ((n_slopes + n_cuts, 0), (0, 0)))

    infinite = tuple(
        label
        for label, source in zip(labels, sources, strict=True)
        if pooled.labels[source] in pooled.infinite
    )
    basis = np.hstack([together, alone])
    return Guess(labels, point, basis, infinite=infinite, notes=pooled.notes)


def _moved_to_held(cuts: Floats, held_values: Floats) -> Floats:
    """Move the held cuts to their values, and the free ones (NaN) along so as to keep the order."""
    is_held = ~np.isnan(held_values)
    if not is_held.any():
        return cuts
    moves = held_values[is_held] - cuts[is_held]
    return cuts + np.interp(cuts, cuts[is_held], moves)

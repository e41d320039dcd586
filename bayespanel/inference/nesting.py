"""Whether one model is another under restrictions, and at which values of its parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import optimize

from bayespanel._types import Floats, Ints
from bayespanel.data.rows import Rows
from bayespanel.exceptions import BayespanelError, listing
from bayespanel.parameters.space import ParameterSpace, Values

if TYPE_CHECKING:
    from bayespanel.inference.results.fit import Fit

# Errors are compared in so many patterns of waves, each up to so many rows long.
_MOST_PATTERNS = 60
_MOST_ROWS = 30
_TOLERANCE = 1e-6
# For the distributions that may differ between models that are nested all the same.
_REMEDIES = {
    "number of mass points": "The likelihood ratio is then not chi-squared: compare by bp.rank().",
    "base category": "Fit both with the same bp.Multinomial(base=...).",
}

# From parameters and pairs of a unit's rows, the later first, to all that identifies the errors.
type ErrorMoments = Callable[[Values, Ints, Ints], Floats]


@dataclass(frozen=True, eq=False)
class IndexOutline:
    """A linear index. A column without a parameter of its own, such as the cuts', has a name."""

    labels: list[str]
    matrix: Floats
    offset: Floats


@dataclass(frozen=True, eq=False)
class Outline:
    """A model's structure.

    Attributes
    ----------
    distributions
        By what messages call them, the things that two nested models have in common.
    indices
        By variable.
    extents
        By name, the things of which a restricted model has no more.
    errors
        Unless the extents say all about them.
    groups
        By name, each row's group, numbered in the order in which they first appear.
    """

    distributions: Mapping[str, Any]
    indices: Mapping[str, IndexOutline]
    extents: Mapping[str, int] = field(default_factory=dict)
    errors: ErrorMoments | None = None
    groups: Mapping[str, Ints] = field(default_factory=dict)


@dataclass(frozen=True)
class Nesting:
    """The values of the larger model's parameters under the restrictions, where they are known."""

    null: Mapping[str, float]
    verified: bool = True


def find_nesting(full: "Fit", restricted: "Fit") -> Nesting:
    """Or an error that says what keeps the restricted fit from being nested."""
    held = _fixed(full)
    also_held = _fixed(restricted)
    for label in held.keys() & set(restricted.params.index):
        if also_held.get(label) != held[label] and full.model is restricted.model:
            raise _not_nested(f"it does not hold {label} at {held[label]:g}")
    if full.model is restricted.model:
        return Nesting(also_held)

    larger = full.model.outline()
    smaller = restricted.model.outline()
    for name in {**larger.distributions, **smaller.distributions}:
        ours, theirs = (np.asarray(each.distributions.get(name)) for each in (larger, smaller))
        if not np.array_equal(ours, theirs):
            raise _of_another_kind(name)
    for name, groups in smaller.groups.items():
        if not np.array_equal(larger.groups.get(name, groups), groups):
            raise _not_nested(f"its {name} groups the units in another way")
    if larger.indices.keys() != smaller.indices.keys():
        # With other factors, the structure alone does not tell.
        absent = full.params.index.difference(restricted.params.index)
        return Nesting(dict.fromkeys(absent, 0.0) | also_held, verified=False)
    for name, extent in smaller.extents.items():
        if extent > larger.extents.get(name, 0):
            raise _not_nested(f"this fit lacks its {name}")
    for name, index in smaller.indices.items():
        _require_spanned(larger.indices[name], held, index, also_held)
    in_indices = {
        label for o in (larger, smaller) for i in o.indices.values() for label in i.labels
    }
    for label in held.keys() & set(restricted.params.index) - in_indices:
        if also_held.get(label) != held[label]:
            raise _not_nested(f"it does not hold {label} at {held[label]:g}")
    if larger.errors is None or smaller.errors is None:
        return Nesting(also_held)

    pairs = _pairs(full.model.rows)
    space = restricted.model.space
    typical = _typical(space) | also_held
    target = smaller.errors(space.split(np.array(list(typical.values()))), *pairs)
    moments = larger.errors
    null = _reproducing(
        lambda values: moments(values, *pairs) - target,
        full.model.space,
        typical,
        held,
        in_indices,
    )
    return Nesting(null)


def _fixed(fit: "Fit") -> dict[str, float]:
    return {label: float(fit.params[label]) for label, why in fit.status.items() if why == "fixed"}


def _not_nested(reason: str) -> BayespanelError:
    return BayespanelError(
        f"The restricted fit must be nested in this one, but {reason}. Call lr_test on the larger "
        "model, or compare models that are not nested by .aic or bp.compare()."
    )


def _of_another_kind(name: str) -> BayespanelError:
    if name not in _REMEDIES:
        return _not_nested(f"it has another {name}")
    return BayespanelError(f"The restricted fit has another {name}. {_REMEDIES[name]}")


def _require_spanned(
    larger: IndexOutline,
    held: Mapping[str, float],
    smaller: IndexOutline,
    also_held: Mapping[str, float],
) -> None:
    """Every index that the smaller can have must be one that the larger can."""

    def parts(index: IndexOutline, fixed: Mapping[str, float]) -> tuple[list[str], Floats, Floats]:
        free = np.array([label not in fixed for label in index.labels], dtype=bool)
        given = index.matrix @ np.array([fixed.get(label, 0.0) for label in index.labels])
        labels = [label for label in index.labels if label not in fixed]
        return labels, index.matrix[:, free], index.offset + given

    _, basis, given = parts(larger, held)
    labels, needed, also_given = parts(smaller, also_held)
    if len(basis) != len(needed):
        raise _not_nested("its equations hold in other rows")
    gap = np.where(np.isclose(also_given, given, rtol=1e-12, atol=0), 0.0, also_given - given)
    needed = np.column_stack([needed, gap])
    lengths = np.linalg.norm(basis, axis=0)
    basis = basis[:, lengths > 0] / lengths[lengths > 0]
    rest = needed - basis @ np.linalg.lstsq(basis, needed, rcond=1e-13)[0]
    allowed = _TOLERANCE * needed.std(axis=0) + 1e-10 * np.abs(needed).max(axis=0)
    lacking = np.sqrt(np.mean(rest**2, axis=0)) > allowed
    if lacking[:-1].any():
        raise _not_nested(f"this fit lacks {listing(np.array(labels)[lacking[:-1]])}")
    if lacking[-1]:
        raise _not_nested("it has another offset, or other fixed coefficients")


def _pairs(rows: Rows) -> tuple[Ints, Ints]:
    """All pairs of rows, a row with itself too, in some units whose waves differ."""
    patterns: dict[bytes, Ints] = {}
    for unit in np.argsort(-np.diff(rows.starts), kind="stable"):
        own = np.arange(rows.starts[unit], rows.starts[unit + 1])[:_MOST_ROWS]
        patterns.setdefault(rows.clock[own].tobytes(), own)
        if len(patterns) == _MOST_PATTERNS:
            break
    later, earlier = np.hstack([own[[np.tril_indices(own.size)]][0] for own in patterns.values()])
    return later, earlier


def _typical(space: ParameterSpace) -> dict[str, float]:
    """Values with nothing special about them, as an estimate on a boundary would have."""
    moves = np.random.default_rng(0).uniform(0.03, 0.1, len(space))
    return {
        label: block.start + move * (block.room or 1.0)
        for label, block, move in zip(space.labels, space.owners, moves, strict=True)
    }


def _reproducing(
    misfit: Callable[[Values], Floats],
    space: ParameterSpace,
    given: Mapping[str, float],
    held: Mapping[str, float],
    in_indices: set[str],
) -> dict[str, float]:
    """Parameters at which the misfit vanishes. Zero is tried first for any that are not given."""
    labels = np.array(space.labels)

    def at(vector: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.nan_to_num(misfit(space.split(vector)), nan=1e3, posinf=1e3, neginf=1e3)

    def vector_of(others: Mapping[str, float]) -> Floats:
        return np.array([held.get(label, given.get(label, others[label])) for label in labels])

    plain = vector_of(dict.fromkeys(labels, 0.0))
    if np.abs(at(plain)).max() < _TOLERANCE:
        return dict(zip(space.labels, plain.tolist(), strict=True))

    vector = np.clip(vector_of(_typical(space)), space.low, space.high)
    rooms = np.array([block.room or 1.0 for block in space.owners])
    inside = vector + 1e-3 * np.where(vector + rooms < space.high, rooms, -rooms)
    free = np.array([label not in held and label not in in_indices for label in labels])
    for position in np.flatnonzero(free):
        moved = np.where(np.arange(vector.size) == position, inside, vector)
        free[position] = not np.array_equal(at(moved), at(vector))

    def of_free(values: Floats) -> Floats:
        vector[free] = values
        return at(vector)

    if free.any():
        bounds = (space.low[free], space.high[free])
        tolerances = {"ftol": 1e-14, "xtol": 1e-14}
        vector[free] = optimize.least_squares(
            of_free, vector[free], bounds=bounds, x_scale=rooms[free], gtol=1e-15, **tolerances
        ).x
    if np.abs(at(vector)).max() > 10 * _TOLERANCE:
        raise _not_nested("this fit's errors cannot have the same covariance")
    for ends in space.low, space.high:
        vector = np.where(np.abs(vector - ends) < 1e-2 * rooms, ends, vector)
    return dict(zip(space.labels, vector.tolist(), strict=True))

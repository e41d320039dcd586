"""Starting values, put together from guesses at groups of parameters."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from bayespanel._types import Floats, Ints
from bayespanel.classical.pooled import PooledModel
from bayespanel.exceptions import BayespanelError, listing, warn
from bayespanel.inference.maximum.optimise import holding
from bayespanel.inference.protocol import Start
from bayespanel.parameters.space import ParameterSpace


@dataclass(frozen=True, eq=False)
class Guess:
    """Values for some labels, and a square root of their rough covariance."""

    labels: list[str]
    point: Floats
    basis: Floats
    # The labels with no finite estimate, and what to tell the user about them.
    infinite: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @classmethod
    def single(cls, label: str, value: float, spread: float) -> "Guess":
        return cls([label], np.array([value]), np.array([[spread]]))


def pooled_guess(
    pooled: PooledModel,
    title: str,
    labels: list[str],
    fixed: Mapping[str, float],
    stretch: float,
    with_prior: bool,
) -> Guess:
    """The pooled fit, times the factor by which persistent errors shrink it.

    With a prior the guess is finite whatever the data; without, separation is found.
    """
    held = {at: fixed[label] / stretch for at, label in enumerate(labels) if label in fixed}
    fit = pooled.rough_fit(held) or (pooled.smoothed() if with_prior else pooled).fit(held)
    infinite = tuple(np.array(labels, dtype=object)[fit.infinite])
    if len(infinite) == len(labels) - len(held) > 1:
        raise BayespanelError(
            f"The {title} predicts the outcome perfectly, so {listing(infinite)} have "
            "no finite ML estimate. Remove the regressor that gives the outcome away, or use "
            "sample() or fit_map(), whose priors keep the estimates finite."
        )
    note = (
        f"Perfect prediction by {listing(infinite, 20)}: the outcome of {fit.n_decided:,} "
        f"row{'s' * (fit.n_decided != 1)} is certain, so the estimate is infinite. A large "
        "stand-in is shown, with no standard error. Priors keep it finite in sample() and "
        "fit_map()."
    )
    notes = (note,) if infinite else ()
    return Guess(labels, stretch * fit.coefficients, stretch * fit.basis, infinite, notes)


def linear_guess(
    name: str, labels: list[str], matrix: Floats, values: Floats, unit: Ints, has_effect: bool
) -> tuple[Guess, float, float]:
    """Least squares, and the sizes of the effect and the shock. Units count up from 0."""
    sizes = np.bincount(unit)
    (orthonormal, triangle) = np.linalg.qr(matrix)
    residuals = values - orthonormal @ (orthonormal.T @ values)
    total = within = float(np.mean(residuals**2))
    if total <= 1e-20 * np.var(values):
        raise BayespanelError(
            f"The regressors fit {name!r} exactly, so its error has no variance. "
            "Remove the regressor that gives it away."
        )
    if has_effect and values.size > sizes.size:
        deviations = residuals - (np.bincount(unit, residuals) / sizes)[unit]
        within = float(np.sum(deviations**2) / (values.size - sizes.size))
    # A start well inside the range: the search itself goes where the data lead.
    alpha, eps = (math.sqrt(max(part, total / 25)) for part in (total - within, within))
    inverse = np.linalg.inv(triangle)
    shares = 1 - 1 / np.sqrt(1 + has_effect * sizes * (alpha / eps) ** 2)
    means = np.add.reduceat(orthonormal, np.cumsum(sizes) - sizes) / sizes[:, None]
    whitened = orthonormal - (shares[:, None] * means)[unit]
    basis = eps * inverse @ np.linalg.inv(np.linalg.qr(whitened, mode="r"))
    return Guess(labels, inverse @ (orthonormal.T @ values), basis), alpha, eps


def assembled(space: ParameterSpace, guesses: Iterable[Guess], fixed: Mapping[str, float]) -> Start:
    point = np.zeros(len(space))
    bases = [np.empty((len(space), 0))]
    infinite: list[int] = []
    notes: list[str] = []
    for guess in guesses:
        where = [space.position(label) for label in guess.labels]
        own = holding(guess.basis, [at for at, label in enumerate(guess.labels) if label in fixed])
        bases.append(np.zeros((len(space), own.shape[1])))
        point[where] += guess.point
        bases[-1][where] = own
        infinite += map(space.position, guess.infinite)
        notes += guess.notes
    point[[space.position(label) for label in fixed]] = list(fixed.values())
    return Start(point, np.hstack(bases), tuple(infinite), tuple(notes))


def refuse_or_keep_unseen_levels(problem: str, method: str) -> None:
    """Report ordered levels that never occur, which only NUTS can estimate, through the prior."""
    if method != "NUTS":
        raise BayespanelError(
            f"{problem} The cuts around it have no {method} estimate. Merge it with a "
            "neighbour or remove it from the categories, or use sample()."
        )
    warn(f"{problem} It is kept, and its width is decided mostly by the prior.")

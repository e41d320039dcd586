"""A multinomial logit's start, from the pooled model; and what leaves it without a maximum."""

from collections.abc import Mapping

import numpy as np

from bayespanel.classical.multinomial import PooledMultinomial
from bayespanel.exceptions import BayespanelError, listing
from bayespanel.latents.errors import CellErrors
from bayespanel.model.design.categories import CategoryDesign
from bayespanel.model.start.guess import Guess

# About that of the default priors, on an index.
_PRIOR_PRECISION = 0.02


def category_guesses(
    design: CategoryDesign,
    errors: CellErrors,
    held: Mapping[str, float],
    *,
    with_prior: bool,
    relative_error: float,
) -> list[Guess]:
    """With a prior the guesses are finite whatever the data. Without one, such data are refused."""
    outcome = design.outcomes[0]
    is_seen = outcome.seen[outcome.main.positions]
    matrix = outcome.main.matrix[is_seen]
    labels = np.array([label for block in design.blocks for label in block.labels], dtype=object)
    shape = len(design.variables), matrix.shape[1]
    is_free = np.array([label not in held for label in labels], dtype=bool)
    given = np.reshape([held.get(label, 0.0) for label in labels], shape)
    chosen = design.choices.chosen(outcome.codes[outcome.seen])
    pooled = PooledMultinomial(matrix, chosen, is_free.reshape(shape), matrix @ given.T)
    fit = pooled.fit(_PRIOR_PRECISION if with_prior else 0.0)

    notes: tuple[str, ...] = ()
    absent = _what_never_occurs(design)
    if with_prior and absent:
        notes = (f"{absent} The priors decide how rare what never occurs is taken to be.",)
    elif not with_prior and (separation := pooled.separation(fit)):
        if np.unique(chosen).size <= len(design.variables):
            raise BayespanelError(
                f"{absent} So there is no finite ML estimate. Remove that from the categories, as "
                "by .cat.remove_unused_categories(), or use sample()."
            )
        raise BayespanelError(
            f"{absent} Perfect prediction by {listing(labels[is_free][separation.infinite], 20)}: "
            "they can rule a category out in rows that do not have it, so there is no finite ML "
            "estimate. Merge categories, use sample() or fit_map(), or with fixed= hold "
            f"{listing(labels[is_free][separation.held], 20)} far enough out to do so.".lstrip()
        )
    guesses = [Guess(labels[is_free].tolist(), fit.coefficients, fit.basis, notes=notes)]
    for block in errors.blocks():
        spread = relative_error * block.room
        guesses += [Guess.single(label, block.start, spread) for label in block.labels]
    return guesses


def _what_never_occurs(design: CategoryDesign) -> str:
    """A sentence on any category that the model's rows lack, or else on such transitions."""
    outcome = design.outcomes[0]
    levels = design.choices.states
    codes = outcome.codes[outcome.seen]
    if (unseen := np.setdiff1d(np.arange(len(levels)), codes)).size:
        names = listing(repr(levels[code]) for code in unseen)
        return f"{outcome.name} is never {names} in the model's rows."
    if 1 not in design.lags:
        return ""
    earlier = design.data.earlier(1)[design.rows.index[outcome.seen]]
    before = np.where(earlier >= 0, outcome.score[earlier], np.nan)
    is_known = ~np.isnan(before)
    counts = np.zeros((len(levels), len(levels)))
    np.add.at(counts, (before[is_known].astype(int), codes[is_known]), 1)
    is_empty = (counts == 0) & counts.any(axis=1, keepdims=True)
    moves = [f"from {levels[one]!r} to {levels[other]!r}" for one, other in np.argwhere(is_empty)]
    if not moves:
        return ""
    sentence = f"No unit goes {listing(moves, 8)}."
    never_left = np.flatnonzero(counts.any(axis=1) & (counts.sum(axis=1) == np.diag(counts)))
    if never_left.size and design.absorption is None:
        sentence += f" If it cannot be left, pass absorbing={levels[never_left[0]]!r}."
    return sentence

"""A model's start: values from pooled regressions, and hints about the likelihood's shape."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayespanel.inference.protocol import Start
from bayespanel.latents.errors import CellErrors
from bayespanel.model.design.categories import CategoryDesign
from bayespanel.model.design.design import Design
from bayespanel.model.start.categories import category_guesses
from bayespanel.model.start.conditional import conditional_start
from bayespanel.model.start.equations import EquationFits
from bayespanel.model.start.errors import error_guesses, family_guesses
from bayespanel.model.start.existence import require_changes
from bayespanel.model.start.guess import assembled
from bayespanel.model.start.levels import with_levels
from bayespanel.model.start.stand_ins import PERSISTENT_SCALES
from bayespanel.parameters.space import ParameterSpace

_SERIAL_BLOCKS = ("rho", "pacf", "ma")


def pooled_start(
    design: Design,
    errors: CellErrors,
    space: ParameterSpace,
    fixed: Mapping[int, float],
    *,
    with_prior: bool,
) -> Start:
    """Starting values, with the parameters at the positions in `fixed` held at theirs.

    With a prior the start is finite whatever the data. Without one, estimates that do not exist
    are named in the start, or refused.
    """
    if errors.is_conditional:
        return conditional_start(design, space, fixed, with_prior=with_prior)
    held = {space.labels[position]: value for position, value in fixed.items()}
    free_labels = set(space.labels) - set(held)
    scales = set(PERSISTENT_SCALES)
    if isinstance(design, CategoryDesign):
        scales = {f"sigma_alpha[{name}]" for name in design.index_names}
    if not with_prior and free_labels & scales:
        require_changes(design)

    relative_error = 1.5 / math.sqrt(len(design.rows.units) + 20)
    if isinstance(design, CategoryDesign):
        guesses = category_guesses(
            design, errors, held, with_prior=with_prior, relative_error=relative_error
        )
    else:
        fits = EquationFits(design, space, held, with_prior=with_prior)
        guesses = fits.guesses + error_guesses(design, errors, fits, relative_error=relative_error)
    for outcome in design.outcomes:
        guesses += family_guesses(outcome, relative_error)
    start = assembled(space, guesses, held)
    if design.links:
        start = with_levels(design, space, start, list(fixed))

    if any(family.shock is None for family in errors.families):
        # A user's index may be on the outcome's scale, or on that of a link.
        spread = 1.0 if errors.is_stable else float(np.nanstd(design.scores))
        start = replace(start, roughness=max(2.0, spread))
    if design.dynamic:
        start = replace(start, bends=_persistence_positions(design, space))
    if design.dynamic and "rho" in free_labels:
        return replace(start, pivot=space.position("rho"), pivot_values=_rival_rhos(design))
    if errors.has_state:
        # In small samples the state is hard to tell from the shock, and all else scales with it.
        return replace(start, pivot=space.slices["sigma_state"].start)
    return start


def _persistence_positions(design: Design, space: ParameterSpace) -> tuple[int, ...]:
    """The serial correlations and variables' own latent lags, which trade off with the effect."""
    positions = [
        position for position, block in enumerate(space.owners) if block.name in _SERIAL_BLOCKS
    ]
    if design.links:
        by_block = space.split(np.arange(len(space)))
        for link in design.links.each:
            if link.source == link.target and link.position is not None:
                positions.append(int(by_block["beta"][link.position]))
    return tuple(positions)


def _rival_rhos(design: Design) -> tuple[float, float]:
    """Persistence can be put down to the lag, with a low rho, or to a high rho without it."""
    gap = design.rows.typical_gap
    low = 0.05 ** (1 / gap) if design.rows.continuous else -0.3
    high = 0.7 ** (1 / gap)
    return low, high

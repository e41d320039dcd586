"""Starting values from the pooled model, and the cases in which no maximum exists."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayespanel._types import Floats
from bayespanel.classical.pooled import PooledModel
from bayespanel.components.errors import ErrorStructure
from bayespanel.components.parameters import Block, ParameterSpace
from bayespanel.data.rows import Rows
from bayespanel.exceptions import BayespanelError
from bayespanel.inference.protocol import Start
from bayespanel.models.starting import Guess, assembled, pooled_guess
from bayespanel.models.threshold.design import Design


def pooled_start(
    design: Design,
    errors: ErrorStructure,
    space: ParameterSpace,
    fixed: Mapping[int, float],
    with_prior: bool,
) -> Start:
    """With a prior the start is finite whatever the data; without, separation is found."""
    held = {space.labels[at]: value for at, value in fixed.items()}
    scales = {term.scale: space.owners[space.position(term.scale)] for term in errors.persistent}
    if not with_prior and set(scales) - set(held):
        _require_changes(design)
    sizes = [held.get(name, block.start) / design.family.shock_sd for name, block in scales.items()]
    stretch = math.hypot(1, *sizes)

    guesses, residuals = [], np.empty(len(design.rows))
    for equation in design.equations:
        pooled = PooledModel(equation.matrix, equation.codes, equation.n_levels, design.family)
        labels = [label for block in equation.blocks(1) for label in block.labels]
        guesses.append(pooled_guess(pooled, equation.title, labels, held, stretch, with_prior))
        residuals[equation.positions] = pooled.residuals(guesses[-1].point / stretch)
    for block in errors.blocks(design.rows):
        value, spread = block.start, _rough_spread(block, len(design.rows.units))
        if errors.has_state and block.name == "rho":
            value = _likeliest_rho(design.rows, residuals, errors.has_effect)
        guesses.append(Guess.single(block.name, value, spread))
    start = assembled(space, guesses, held)
    if design.dynamic and "rho" in space.labels and "rho" not in held:
        # Persistence can be put down to the lag, with a low rho, or to a high rho without it.
        gap = design.rows.typical_gap
        low = 0.05 ** (1 / gap) if design.rows.continuous else -0.3
        return replace(start, pivot=space.position("rho"), pivot_values=(low, 0.7 ** (1 / gap)))
    if errors.has_state:
        # In small samples the state is hard to tell from the shock, and all else scales with it.
        return replace(start, pivot=space.position("sigma_state"))
    return start


def _likeliest_rho(rows: Rows, residuals: Floats, has_effect: bool) -> float:
    """Of a few values, the one whose decay the pooled residuals follow best.

    From a rho of the wrong sign, a search would shrink the state away and stop there.
    """
    later, earlier = rows.nearby_pairs()
    products, distance = (
        residuals[later] * residuals[earlier],
        rows.clock[later] - rows.clock[earlier],
    )

    def agreement(rho: float) -> float:
        pattern = rho**distance
        pattern -= has_effect * pattern.mean()
        return float(products @ pattern / (np.linalg.norm(pattern) + 1e-300))

    positive = [value ** (1 / rows.typical_gap) for value in (0.8, 0.4)]
    return max(positive if rows.continuous else [*positive, -0.6], key=agreement)


def _rough_spread(block: Block, n_units: int) -> float:
    room = 1 - block.start**2 if block.support[1] == 1 else 2 * block.start
    return 1.5 * room / math.sqrt(n_units + 20)


def _require_changes(design: Design) -> None:
    if not np.any(np.diff(design.codes)[design.rows.rank[1:] > 0]):
        raise BayespanelError(
            f"No unit's {design.outcome.name!r} ever changes, so the persistent error has no "
            'finite ML estimate. Use errors="iid" with clustered standard errors, or sample().'
        )

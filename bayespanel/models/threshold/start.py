"""Starting values from the pooled model, and the cases in which no maximum exists."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import linalg

from bayespanel._types import Floats
from bayespanel.classical.pooled import PooledModel
from bayespanel.components.errors import ErrorStructure
from bayespanel.components.parameters import Block, ParameterSpace
from bayespanel.data.rows import Rows
from bayespanel.exceptions import BayespanelError, listing
from bayespanel.inference.protocol import Start
from bayespanel.models.threshold.design import Design


def pooled_start(
    design: Design,
    errors: ErrorStructure,
    space: ParameterSpace,
    fixed: Mapping[int, float],
    with_prior: bool,
) -> Start:
    """With a prior the start is finite whatever the data; without, separation is found."""
    point = np.array([fixed.get(at, block.start) for at, block in enumerate(space.owners)], float)
    scales = [space.position(term.scale) for term in errors.persistent]
    if not with_prior and any(at not in fixed for at in scales):
        _require_changes(design)
    # Persistent terms shrink the pooled coefficients by about this factor.
    stretch = math.hypot(1, *point[scales] / design.family.shock_sd)

    bases, infinite, notes, first = [], [], [], 0
    residuals = np.empty(len(design.rows))
    for equation in design.equations:
        pooled = PooledModel(equation.matrix, equation.codes, equation.n_levels, design.family)
        own = np.arange(first, first := first + sum(len(b.labels) for b in equation.blocks))
        held = {k: fixed[at] / stretch for k, at in enumerate(own.tolist()) if at in fixed}
        fit = (pooled.smoothed() if with_prior else pooled).fit(held)
        point[own] = stretch * fit.coefficients
        residuals[equation.positions] = pooled.residuals(fit.coefficients)
        bases.append(stretch * fit.basis)
        labels = [space.labels[at] for at in own[fit.infinite]]
        if fit.infinite.any() and fit.infinite.sum() == own.size - len(held) > 1:
            raise BayespanelError(
                f"The {equation.title} predicts the outcome perfectly, so {listing(labels)} have "
                "no finite ML estimate. Remove the regressor that gives the outcome away, or use "
                "sample() or fit_map(), whose priors keep the estimates finite."
            )
        if labels:
            infinite += own[fit.infinite].tolist()
            notes.append(
                f"Perfect prediction by {listing(labels, 20)}: the outcome of {fit.n_decided:,} "
                "rows is certain, so the estimate is infinite. A large stand-in is shown, with no "
                "standard error. Priors keep it finite in sample() and fit_map()."
            )

    if errors.has_state:
        point[space.position("rho")] = _likeliest_rho(design.rows, residuals, errors.has_effect)
    n_units = len(design.rows.units)
    spreads = np.diag([_rough_spread(block, n_units) for block in space.owners[first:]])
    free = [at not in fixed for at in range(first, len(space))]
    point[list(fixed)] = list(fixed.values())
    basis = linalg.block_diag(*bases, spreads.reshape(len(free), len(free))[:, free])
    start = Start(point, basis, tuple(infinite), tuple(notes))
    if design.dynamic and "rho" in space.labels and basis[space.position("rho")].any():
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

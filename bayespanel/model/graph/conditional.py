"""The outcomes' log density given the effects and states, in plain PyTensor.

Nothing here uses the kernels, so agreement with the marginal form is a test of both.

With correlated shocks, a latent outcome that is not seen exactly is placed in its interval by a
standard normal `position`, as if the shocks were independent. The density then carries the ratio of
the shocks' true density to that one. Integrated over the positions, it is the likelihood.
"""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayespanel._types import Ints, Tensor
from bayespanel.families.multinomial import log_probability
from bayespanel.families.shocks import NORMAL, Bounds
from bayespanel.integrate.base import Integrand
from bayespanel.latents.errors import CellErrors
from bayespanel.model.design.design import Design
from bayespanel.model.design.evidence import LOG_ROOT_2PI, DesignEvidence, standardised
from bayespanel.ops.base import as_data
from bayespanel.ops.ghk import packed_pairs
from bayespanel.parameters.algebra import by_layout, each_times, gathered
from bayespanel.parameters.space import Values


class _Placed(NamedTuple):
    """By cell: standard shocks that give what was seen, and its log density if independent."""

    shocks: Tensor
    logp: Tensor


def variables_with_positions(design: Design, errors: CellErrors) -> int:
    """How many variables, from the first on, have latent values that others depend on unseen."""
    if (errors.independent and not design.links) or errors.family.unordered:
        return 0
    if _is_in_pairs(design, errors):
        first = design.variables[0]
        has_limits = first.observation is not None and first.observation.n_limits > 0
        return int(has_limits or np.any(first.seen & ~first.exact))
    has_limits = any(each.observation and each.observation.n_limits for each in design.outcomes)
    return len(design.variables) if has_limits or not design.cells.exact.all() else 0


def conditional_logp(
    design: Design, errors: CellErrors, values: Values, index: Tensor, position: Tensor
) -> Tensor:
    """By row and variable; or with one column for all, if they are independent.

    `index` has a value for each cell, and `position` for each cell of the variables that have one.
    """
    return _logp(design, errors, values, index, position).reshape((len(design.rows), -1))


def _logp(
    design: Design, errors: CellErrors, values: Values, index: Tensor, position: Tensor
) -> Tensor:
    cells = design.cells
    evidence = DesignEvidence(design, index)
    if errors.family.unordered:
        return log_probability(index.reshape((-1, cells.width)), evidence.chosen())
    if errors.independent and not design.links:
        # The index already has the persistent terms.
        return Integrand(errors, evidence).measurement(values, np.arange(len(design.rows)))(0.0)
    if _is_in_pairs(design, errors):
        return _in_pairs(design, errors, evidence, values, position)
    carried = None if design.links else errors.carried_shock(values)
    if carried is None:
        return _with_any_covariance(design, errors, evidence, values, index, position)

    scale = pt.as_tensor_variable(errors.scales(values, cells.places))
    shocks, logp = _place(evidence, np.arange(len(cells)), values, index, scale, position)
    # A unit's first row carries nothing, so it does not matter what stands before it.
    before = gathered(shocks, np.maximum(np.arange(len(cells)) - 1, 0))
    variance = 1 - carried**2
    innovations = (shocks - carried * before) ** 2 / variance
    return logp + (shocks**2 - innovations - pt.log(variance)) / 2


def _is_in_pairs(design: Design, errors: CellErrors) -> bool:
    """Whether there are two variables, whose rows are independent given the persistent terms."""
    links = design.links.each if design.links else []
    is_triangular = all((link.target, link.source, link.depth) == (1, 0, 0) for link in links)
    return len(design.variables) == 2 and is_triangular and not errors.has_serial_shocks


def _in_pairs(
    design: Design, errors: CellErrors, evidence: DesignEvidence, values: Values, position: Tensor
) -> Tensor:
    """The first variable, and the second given the first's shock. So the second has no position."""
    cells = design.cells
    first = np.arange(0, len(cells), 2)
    second = first + 1

    def covariance(one: Ints, other: Ints) -> Tensor:
        pairs, kind = cells.distinct_pairs(one, other)
        return gathered(pt.as_tensor_variable(errors.shock_covariance(values, pairs)), kind)

    first_variance = covariance(first, first)
    between = covariance(second, first)
    second_variance = covariance(second, second)
    if design.links:
        slope = gathered(
            pt.as_tensor_variable(design.links.matrices(values)).ravel(),
            cells.layouts.flat(second, first),
        )
        second_variance += slope * (2 * between + slope * first_variance)
        between += slope * first_variance

    mean = evidence.mean(values)
    scale = pt.sqrt(first_variance)
    placed = _place(evidence, first, values, mean[::2], scale, position)
    # A first variable that is not seen is integrated out.
    carried = as_data(1.0 * cells.seen[first]) * between / scale
    centre = mean[1::2] + carried * placed.shocks
    rest = pt.sqrt(second_variance - carried**2)
    given_first = _place(evidence, second, values, centre, rest, position=None)
    return pt.stack([placed.logp, given_first.logp], axis=1)


def _with_any_covariance(
    design: Design,
    errors: CellErrors,
    evidence: DesignEvidence,
    values: Values,
    index: Tensor,
    position: Tensor,
) -> Tensor:
    cells = design.cells
    links = design.links
    layouts = cells.layouts
    diagonal = layouts.flat(np.arange(len(cells)), np.arange(len(cells)))
    covariances = by_layout(
        layouts, pt.as_tensor_variable(errors.shock_covariance(values, layouts.pairs))
    )
    scale = pt.sqrt(gathered(covariances.ravel(), diagonal))
    centre = links.times(links.carry(values), index) if links else index
    placed = _place(evidence, np.arange(len(cells)), values, centre, scale, position)

    latent = centre + scale * placed.shocks
    shocks = latent - index
    if links:
        shocks -= links.times(links.matrices(values), latent)
    whiteners = pt.linalg.inv(pt.linalg.cholesky(covariances))
    white = each_times(layouts, whiteners, shocks, *packed_pairs(cells.starts))
    log_ratio = pt.log(gathered(whiteners.ravel(), diagonal) * scale)
    log_ratio += (placed.shocks**2 - white**2) / 2
    logp = placed.logp + log_ratio

    if links and not all(link.depth or link.always for link in links.each):
        # Simultaneous equations stretch the latent outcomes. Each unit's first cell bears that.
        volumes = pt.abs(pt.linalg.det(np.eye(layouts.size) - links.matrices(values)))
        logp = logp[as_data(cells.starts[:-1])].inc(pt.log(gathered(volumes, layouts.of_unit)))
    return logp


def _place(
    evidence: DesignEvidence,
    chosen: Ints,
    values: Values,
    centre: Tensor,
    scale: Tensor,
    position: Tensor,
) -> _Placed:
    """The last three have a value for each chosen cell. Without positions, they are 0."""
    is_exact = evidence.cells.exact[chosen]
    is_seen = evidence.cells.seen[chosen]
    exact = np.flatnonzero(is_exact)
    bounded = np.flatnonzero(is_seen & ~is_exact)
    unseen = np.flatnonzero(~is_seen)
    if position is None:
        position = as_data(np.zeros(chosen.size))

    def standard_bounds(among: Ints) -> Bounds:
        bounds = evidence.latent_bounds(values, chosen[among])
        return standardised(bounds, gathered(centre, among), gathered(scale, among))

    parts = []
    if exact.size:
        shocks = standard_bounds(exact).upper
        logp = -(shocks**2) / 2 - pt.log(gathered(scale, exact)) - LOG_ROOT_2PI
        parts.append(_Placed(shocks, logp))
    if bounded.size:
        bounds = standard_bounds(bounded)
        shocks = NORMAL.placed(bounds, gathered(position, bounded))
        parts.append(_Placed(shocks, NORMAL.log_probability(bounds)))
    if unseen.size:
        parts.append(_Placed(gathered(position, unseen), as_data(np.zeros(unseen.size))))
    if len(parts) == 1:
        return parts[0]
    in_order = np.argsort(np.concatenate([exact, bounded, unseen]))
    return _Placed(*(gathered(pt.concatenate(each), in_order) for each in zip(*parts, strict=True)))

"""The outcomes' log density given the effects and states, in plain PyTensor.

Nothing here uses the kernels, so agreement with the marginal form is a test of both.

With correlated shocks, a latent outcome that is not seen exactly is placed in its interval by a
standard normal `position`, as if the shocks were independent. The density then carries the ratio of
the shocks' true density to that one. Integrated over the positions, it is the likelihood.
"""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayespanel._types import Tensor
from bayespanel.data.cells import Cells
from bayespanel.families.shocks import NORMAL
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


def conditional_logp(
    design: Design, errors: CellErrors, values: Values, index: Tensor, position: Tensor
) -> Tensor:
    """By row. `index` and `position` have a value for each cell."""
    cells = design.cells
    evidence = DesignEvidence(design, index)
    if errors.independent and not design.links:
        # The index already has the persistent terms.
        return Integrand(errors, evidence).measurement(values, np.arange(len(design.rows)))(0.0)
    carried = None if design.links else errors.carried_shock(values)
    if carried is None:
        return _with_any_covariance(design, errors, evidence, values, index, position)

    scale = pt.as_tensor_variable(errors.scales(values, cells.places))
    shocks, logp = _place(evidence, cells, values, index, scale, position)
    # A unit's first row carries nothing, so it does not matter what stands before it.
    before = gathered(shocks, np.maximum(np.arange(len(cells)) - 1, 0))
    variance = 1 - carried**2
    innovations = (shocks - carried * before) ** 2 / variance
    return logp + (shocks**2 - innovations - pt.log(variance)) / 2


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
    placed = _place(evidence, cells, values, centre, scale, position)

    latent = centre + scale * placed.shocks
    shocks = latent - index
    if links:
        shocks -= links.times(links.matrices(values), latent)
    whiteners = pt.linalg.inv(pt.linalg.cholesky(covariances))
    white = each_times(layouts, whiteners, shocks, *packed_pairs(cells.starts))
    log_ratio = pt.log(gathered(whiteners.ravel(), diagonal) * scale)
    log_ratio += (placed.shocks**2 - white**2) / 2
    logp = (placed.logp + log_ratio).reshape((-1, cells.width)).sum(axis=1)

    if links and not all(link.depth or link.always for link in links.each):
        # Simultaneous equations stretch the latent outcomes. Each unit's first row bears that.
        volumes = pt.abs(pt.linalg.det(np.eye(layouts.size) - links.matrices(values)))
        logp = logp[as_data(design.rows.starts[:-1])].inc(
            pt.log(gathered(volumes, layouts.of_unit))
        )
    return logp


def _place(
    evidence: DesignEvidence,
    cells: Cells,
    values: Values,
    centre: Tensor,
    scale: Tensor,
    position: Tensor,
) -> _Placed:
    exact = np.flatnonzero(cells.exact)
    bounded = np.flatnonzero(cells.seen & ~cells.exact)
    unseen = np.flatnonzero(~cells.seen)
    parts = []
    if exact.size:
        size = gathered(scale, exact)
        point = standardised(evidence.latent_bounds(values, exact), gathered(centre, exact), size)
        parts.append(_Placed(point.upper, -(point.upper**2) / 2 - pt.log(size) - LOG_ROOT_2PI))
    if bounded.size:
        bounds = standardised(
            evidence.latent_bounds(values, bounded),
            gathered(centre, bounded),
            gathered(scale, bounded),
        )
        shocks = NORMAL.placed(bounds, gathered(position, bounded))
        parts.append(_Placed(shocks, NORMAL.log_probability(bounds)))
    if unseen.size:
        parts.append(_Placed(gathered(position, unseen), as_data(np.zeros(unseen.size))))
    if len(parts) == 1:
        return parts[0]
    in_order = np.argsort(np.concatenate([exact, bounded, unseen]))
    return _Placed(*(gathered(pt.concatenate(each), in_order) for each in zip(*parts, strict=True)))

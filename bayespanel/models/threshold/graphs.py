"""The latent form of a threshold model's likelihood."""

import math

import numpy as np
import pytensor.tensor as pt

from bayespanel._types import Ints, Tensor
from bayespanel.components import latent
from bayespanel.components.algebra import by_layout, each_times, gathered
from bayespanel.components.errors import CellErrors, ErrorStructure
from bayespanel.components.parameters import Values
from bayespanel.components.shocks import AR1Shock
from bayespanel.models.threshold.design import Design
from bayespanel.models.threshold.equation import Equation
from bayespanel.models.threshold.intervals import cell_index
from bayespanel.ops.base import as_data
from bayespanel.ops.ghk import packed_pairs


def add_latent_likelihood(design: Design, errors: CellErrors, values: Values) -> None:
    """y is what is seen of y* = B y* + index + persistent terms + shock."""
    import pymc as pm

    cells, links = design.cells, design.links
    index = cell_index(design, values) + errors.latent(values)
    if isinstance(errors, ErrorStructure) and not (links or errors.free_start):
        scale = None if errors.standard else errors.scales(values, design.rows)
        if not errors.serial:
            return _observe(design, values, index, scale)
        if isinstance(errors.serial, AR1Shock):
            shocks = _standard_shocks(design, values, index, scale)
            return latent.correlate_shocks(shocks, values["rho"], design.rows)

    # Latent values are proposed as if independent, and then given their true joint density.
    layouts, everywhere = cells.layouts, np.arange(len(cells))
    covariances = pt.as_tensor_variable(errors.shock_covariance(values, layouts.pairs))
    covariances, diagonal = by_layout(layouts, covariances), layouts.flat(everywhere, everywhere)
    scale = pt.sqrt(gathered(covariances.ravel(), diagonal))
    centre = links.times(links.carry(values), index) if links else index
    proposed = _standard_shocks(design, values, centre, scale)
    utility, volume = centre + scale * proposed, 0.0
    shocks = utility - index
    if links:
        shocks -= links.times(links.matrices(values), utility)
        if not all(link.depth or link.always for link in links.each):
            logs = pt.log(pt.abs(pt.linalg.det(np.eye(layouts.size) - links.matrices(values))))
            volume = logs @ as_data(np.bincount(layouts.of_unit).astype(float))
    whiteners = pt.linalg.inv(pt.linalg.cholesky(covariances))
    white = each_times(layouts, whiteners, shocks, *packed_pairs(cells.starts))
    ratio = pt.log(gathered(whiteners.ravel(), diagonal) * scale) + (proposed**2 - white**2) / 2
    pm.Potential("joint_density", ratio.sum() + volume)


def _name(equation: Equation, kind: str = "outcome") -> str:
    variable = equation.role.variable.replace("/", "_").replace(":", "_")
    return "initial_" * equation.role.initial + kind + f"_{variable}" * bool(variable)


def _some(scale: Tensor, cells: Ints) -> Tensor:
    return None if scale is None else gathered(pt.as_tensor_variable(scale), cells)


def _observe(design: Design, values: Values, location: Tensor, scale: Tensor) -> None:
    """With independent shocks, the outcomes are observed variables."""
    import pymc as pm

    (variable,) = design.variables
    for equation in variable.equations:
        exact = variable.exact[equation.positions]
        if (rows := equation.positions[exact]).size:
            given = gathered(location, rows), _some(scale, rows)
            pm.Normal(_name(equation), *given, observed=variable.own[rows])
        if (rows := equation.positions[~exact]).size:
            latent.observe_independent(
                _name(equation, "censored" if exact.any() else "outcome"),
                variable.codes[rows],
                gathered(location, rows),
                pt.as_tensor_variable(variable.cuts(values, equation, rows)),
                variable.family,
                _some(scale, rows),
            )


def _standard_shocks(design: Design, values: Values, location: Tensor, scale: Tensor) -> Tensor:
    """Independent standard normals, one for each cell, that give what was seen there."""
    import pymc as pm

    pieces, places = [], []
    for at, variable in enumerate(design.variables):
        for equation in variable.equations:
            seen, exact = variable.seen[equation.positions], variable.exact[equation.positions]
            for kind, chosen in {"exact": exact, "outcome": seen & ~exact, "unseen": ~seen}.items():
                if not (rows := equation.positions[chosen]).size:
                    continue
                places.append(cells := rows * design.cells.width + at)
                name, centre, size = (
                    _name(equation, kind),
                    gathered(location, cells),
                    _some(scale, cells),
                )
                if kind == "exact":
                    pieces.append(shock := (as_data(variable.own[rows]) - centre) / size)
                    pm.Potential(
                        name, -(shock**2 / 2 + pt.log(math.sqrt(2 * math.pi) * size)).sum()
                    )
                elif kind == "unseen":
                    pieces.append(pm.Normal(name, shape=rows.size))
                else:
                    cuts = pt.as_tensor_variable(variable.cuts(values, equation, rows))
                    given = variable.codes[rows], centre, cuts, variable.family, size
                    pieces.append(latent.truncated_shocks(name, *given))
    if len(pieces) == 1:
        return pieces[0]
    return gathered(pt.concatenate(pieces), np.argsort(np.concatenate(places)))

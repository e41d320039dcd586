"""The two forms of a threshold model's likelihood."""

import numpy as np
import pytensor.tensor as pt

from bayespanel._types import Ints, Tensor
from bayespanel.components import latent
from bayespanel.components.errors import ErrorStructure
from bayespanel.components.parameters import Values
from bayespanel.models.threshold.design import Design
from bayespanel.ops.base import as_data


def error_bounds(
    design: Design, values: Values, positions: Ints | None = None
) -> tuple[Tensor, Tensor]:
    """The interval that each row's error must lie in to give its category, in all rows or some."""
    equations, chosen = design.equations, slice(None) if positions is None else positions
    initial = design.rows.initial[chosen]
    if positions is None:
        index = _in_row_order(design, [equation.index(values) for equation in equations])
    else:
        parts = [
            equation.index(values, np.searchsorted(equation.positions, positions[initial == own]))
            for own, equation in enumerate(equations)
        ]
        order = np.argsort(np.argsort(initial, kind="stable"))
        index = parts[0] if len(parts) == 1 else pt.concatenate(parts)[as_data(order)]
    below = design.codes[chosen] + initial * (equations[0].n_levels + 1)
    if not design.family.ordered:
        edges = np.tile([-np.inf, 0.0, np.inf], 2)
        return as_data(edges[below]) - index, as_data(edges[below + 1]) - index
    edges = pt.concatenate([e for q in equations for e in ([-np.inf], q.cuts(values), [np.inf])])
    return edges[as_data(below)] - index, edges[as_data(below + 1)] - index


def add_latent_likelihood(design: Design, errors: ErrorStructure, values: Values) -> None:
    """y is the category of index + weight * (persistent terms) + shock."""
    rows, family = design.rows, design.family
    persistent = sum((term.latent(values, rows) for term in errors.persistent), pt.zeros(len(rows)))
    persistent = errors.row_weights(values, rows) * persistent

    shocks = []
    for equation in design.equations:
        name = "outcome" if equation.name == "beta" else "initial_outcome"
        location = equation.index(values) + persistent[equation.positions]
        cuts = pt.as_tensor_variable(equation.cuts(values))
        if errors.serial:
            shocks.append(latent.truncated_shocks(name, equation.codes, location, cuts, family))
        else:
            latent.observe_independent(name, equation.codes, location, cuts, family)
    if errors.serial:
        latent.correlate_shocks(_in_row_order(design, shocks), values["rho"], rows)


def _in_row_order(design: Design, by_equation: list[Tensor]) -> Tensor:
    if len(by_equation) == 1:
        return by_equation[0]
    return pt.concatenate(by_equation)[as_data(design.interleave)]

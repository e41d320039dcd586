"""Writing a model into the PyMC model in context, as one would by hand.

    index = x @ beta + alpha[unit] + state
    outcome ~ Family(index, ...)

The index has no lagged outcome. The outcome's distribution adds those terms itself, so that its
draws regenerate them.
"""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import graph_inputs

from bayespanel._types import Floats, Tensor
from bayespanel.exceptions import BayespanelError, unknown_name
from bayespanel.inference.graphs import DATA_ROW, INDEX, FurtherTerm
from bayespanel.integrate.base import Integrand
from bayespanel.latents.errors import CellErrors
from bayespanel.model.design.design import Design
from bayespanel.model.design.equation_index import EquationIndex
from bayespanel.model.design.variable import Variable
from bayespanel.model.graph.outcome import LatentForm, MarginalForm
from bayespanel.ops.rules import Rule
from bayespanel.parameters.space import Values


def add_latent_form(
    design: Design, errors: CellErrors, values: Values, further: FurtherTerm | None
) -> None:
    index = _regression(design, values, further)
    index = _named_index(design, index + errors.latent(values).reshape(index.shape))
    position = None
    if _needs_positions(design, errors):
        shape = (len(design.rows), len(design.variables))[: index.ndim]
        position = pm.Normal(_free("position"), shape=shape, dims=_index_dims(design))
    LatentForm(design, errors, values).observe(index, position)


def add_marginal_form(
    design: Design, integrand: Integrand, values: Values, further: FurtherTerm | None, rule: Rule
) -> None:
    index = _named_index(design, _regression(design, values, further))
    MarginalForm(design, integrand, values, rule).observe(index)


def _regression(design: Design, values: Values, further: FurtherTerm | None) -> Tensor:
    """By row; in a system, by row and variable."""
    graph = pm.modelcontext(None)
    graph.add_coord("row", range(len(design.rows)))
    data_rows = design.panel.given_position[design.rows.index]
    pm.Data(_free(DATA_ROW), data_rows, dims="row")

    indices = {}
    for variable in design.variables:
        parts = [
            _linear_part(design, variable, equation, values) for equation in variable.equations
        ]
        indices[variable.name] = sum(parts[1:], parts[0])
    if further is not None:
        rows = design.panel.sorted_data.iloc[design.rows.index].reset_index(drop=True)
        for name, term in _further_terms(design, further(rows)).items():
            indices[name] += term
    if not design.specification.is_system:
        return indices[design.variables[0].name]
    graph.add_coord("equation", list(indices))
    return pt.stack(list(indices.values()), axis=1)


def _linear_part(
    design: Design, variable: Variable, equation: EquationIndex, values: Values
) -> Tensor:
    """Its regressors and offsets, which are zero in the rows of the variable's other equation."""
    suffix = f"_{variable.name}".replace("/", "_").replace(":", "_") if equation.prefix else ""
    is_static = ~design.lagged_columns(equation)
    columns = np.zeros((len(design.rows), is_static.size))
    columns[equation.positions] = equation.columns
    n_slopes = len(equation.names)

    part = pt.zeros(len(design.rows))
    if (chosen := np.flatnonzero(is_static[:n_slopes])).size:
        coefficients = equation.coefficients(values)
        dimension = f"{equation.name}_dim"
        if equation.shares_block or chosen.size < n_slopes:
            coefficients = coefficients[chosen]
            dimension = ("initial_regressor" if equation.role.initial else "regressor") + suffix
            pm.modelcontext(None).add_coord(dimension, [equation.names[k] for k in chosen])
        name = ("z" if equation.role.initial else "x") + suffix
        part = _data(name, columns[:, chosen], "row", dimension) @ coefficients
    if is_static[n_slopes:].any():
        name = ("initial_offset" if equation.role.initial else "offset") + suffix
        part += _data(name, columns[:, n_slopes:][:, is_static[n_slopes:]].sum(axis=1), "row")
    return part


def _further_terms(design: Design, given: Tensor | Mapping[str, Tensor]) -> dict[str, Tensor]:
    names = [variable.name for variable in design.variables]
    if given is None or (len(names) > 1 and not isinstance(given, Mapping)):
        raise BayespanelError(
            "add_to_index must return a term with a value for each row; in a system, a dict from "
            "the names of some outcomes to such terms."
        )
    terms = {}
    for name, term in given.items() if isinstance(given, Mapping) else [(names[0], given)]:
        if name not in names:
            raise unknown_name("outcome in add_to_index", name, names)
        terms[name] = pt.as_tensor_variable(term)
        roots = graph_inputs([terms[name]])
        if any(isinstance(root, pt.TensorConstant) and np.isnan(root.data).any() for root in roots):
            raise BayespanelError(
                "add_to_index returned a term with NaN in it. Fill in the columns that it uses, or "
                "drop those rows from the panel."
            )
        shape = terms[name].type.shape
        if len(shape) > 1 or (shape and shape[0] not in (None, len(design.rows))):
            raise BayespanelError(
                f"add_to_index returned the shape {shape}, and the model has {len(design.rows):,} "
                "rows. Build the term from the data frame that the function is given."
            )
    return terms


def _needs_positions(design: Design, errors: CellErrors) -> bool:
    """Whether some latent outcome that is not seen exactly bears on others."""
    if errors.independent and not design.links:
        return False
    has_limits = any(each.observation and each.observation.n_limits for each in design.outcomes)
    return has_limits or not design.cells.exact.all()


def _named_index(design: Design, index: Tensor) -> Tensor:
    return pm.Deterministic(_free(INDEX), index, dims=_index_dims(design))


def _index_dims(design: Design) -> tuple[str, ...]:
    return ("row", "equation") if design.specification.is_system else ("row",)


def _data(name: str, array: Floats, *dims: str) -> Tensor:
    return pm.Data(_free(name), np.ascontiguousarray(array), dims=dims)


def _free(name: str) -> str:
    """A user's own parameter may have taken it."""
    return _free(f"{name}_") if name in pm.modelcontext(None).named_vars else name

"""Writing a model into the PyMC model in context, as one would by hand.

    index = x @ beta + alpha[unit] + state
    outcome ~ Family(index, ...)

The index has no lagged outcome. The outcome's distribution adds those terms itself, so that its
draws regenerate them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import graph_inputs

from bayespanel._types import Floats, Tensor
from bayespanel.data.completion import Completion
from bayespanel.exceptions import BayespanelError, unknown_name
from bayespanel.inference.graphs import DATA_ROW, INDEX, FurtherTerm
from bayespanel.integrate.base import Integrand
from bayespanel.latents.errors import CellErrors
from bayespanel.model.design.design import Design
from bayespanel.model.design.equation_index import EquationIndex
from bayespanel.model.graph.conditional import variables_with_positions
from bayespanel.model.graph.outcome import LatentForm, MarginalForm
from bayespanel.model.graph.parted import observe_apart
from bayespanel.ops.rules import Rule
from bayespanel.parameters.space import Values


@dataclass(frozen=True, eq=False)
class GraphBuilder:
    design: Design
    errors: CellErrors
    completion: Completion
    further: FurtherTerm | None = None

    def add_latent_form(self, values: Values, observed_names: Sequence[str] = ()) -> None:
        """With `observed_names`, each outcome is an observed variable of its own."""
        design = self.design
        index = self._regression(values)
        index = _named_index(design, index + self.errors.latent(values).reshape(index.shape))
        form = LatentForm(design, self.errors, values)
        position = None
        if count := variables_with_positions(form.known_lags.design, self.errors):
            is_table = design.specification.is_system and count == len(design.variables)
            shape = (len(design.rows), count) if is_table else (len(design.rows),)
            dims = ("row", "equation") if is_table else ("row",)
            position = pm.Normal(_free("position"), shape=shape, dims=dims)
        if observed_names:
            observe_apart(form, observed_names, index, position)
        else:
            form.observe(index, position)

    def add_marginal_form(self, values: Values, integrand: Integrand, rule: Rule) -> None:
        index = _named_index(self.design, self._regression(values))
        MarginalForm(self.design, self.errors, values, integrand, rule).observe(index)

    def _regression(self, values: Values) -> Tensor:
        """By row; in a system, by row and variable."""
        design = self.design
        graph = pm.modelcontext(None)
        graph.add_coord("row", range(len(design.rows)))
        source = self.completion.source[design.rows.index]
        data_rows = np.where(source >= 0, self.completion.given.given_position[source], -1)
        pm.Data(_free(DATA_ROW), data_rows, dims="row")

        indices = {}
        for name, variable in zip(_index_names(design), design.variables, strict=True):
            parts = [_linear_part(design, name, each, values) for each in variable.equations]
            indices[name] = sum(parts[1:], parts[0])
        if self.further is not None:
            rows = design.panel.sorted_data.iloc[design.rows.index].reset_index(drop=True)
            for name, term in _further_terms(design, self.further(rows)).items():
                indices[name] += term
        if not design.index_names:
            return indices[design.variables[0].name]
        graph.add_coord("equation", list(indices))
        return pt.stack(list(indices.values()), axis=1)


def _index_names(design: Design) -> list[str]:
    return design.index_names or [design.variables[0].name]


def _linear_part(design: Design, owner: str, equation: EquationIndex, values: Values) -> Tensor:
    """Its regressors and offsets, which are zero in the rows of the variable's other equation."""
    suffix = f"_{owner}".replace("/", "_").replace(":", "_") if equation.prefix else ""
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
    names = _index_names(design)
    if given is None or (len(names) > 1 and not isinstance(given, Mapping)):
        raise BayespanelError(
            "add_to_index must return a term with a value for each row; in a system, a dict from "
            "the names of some outcomes to such terms; in a multinomial logit, from categories."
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


def _named_index(design: Design, index: Tensor) -> Tensor:
    return pm.Deterministic(_free(INDEX), index, dims=_index_dims(design))


def _index_dims(design: Design) -> tuple[str, ...]:
    return ("row", "equation") if design.index_names else ("row",)


def _data(name: str, array: Floats, *dims: str) -> Tensor:
    return pm.Data(_free(name), np.ascontiguousarray(array), dims=dims)


def _free(name: str) -> str:
    """A user's own parameter may have taken it."""
    return _free(f"{name}_") if name in pm.modelcontext(None).named_vars else name

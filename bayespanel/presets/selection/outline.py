"""A selection model's structure, for tests of nesting."""

from functools import partial

import numpy as np

from bayespanel._types import Floats, Ints
from bayespanel.inference.nesting import IndexOutline, Outline
from bayespanel.model.outlines import index_outline
from bayespanel.parameters.space import Values
from bayespanel.presets.selection.design import SelectionDesign
from bayespanel.presets.selection.structure import Structure


def selection_outline(design: SelectionDesign, structure: Structure) -> Outline:
    distributions = design.outcome.rule.outline("the outcome")
    distributions["set of responses to explain"] = design.explained
    response = index_outline(design.response.index)
    if structure.ridder:
        # Through the outcome, the response moves with its regressors.
        index = design.outcome.index
        labels = [*response.labels, *(f"{name} in the response" for name in index.column_names)]
        matrix = np.hstack([response.matrix, design.outcome_matrix_at_risk])
        response = IndexOutline(labels, matrix, response.offset)
    indices = {"outcome": index_outline(design.outcome.index), "response": response}
    return Outline(distributions, indices, errors=partial(_moments, structure))


def _moments(structure: Structure, values: Values, later: Ints, earlier: Ints) -> Floats:
    """The same for every pair of waves."""
    errors = structure.errors(values)
    outcome = np.hypot(errors.sigma_alpha, errors.sigma_eps)
    response = np.sqrt(1 + errors.shared**2 + errors.own**2)
    return np.array(
        [
            np.log(outcome),
            (errors.sigma_alpha / outcome) ** 2,
            1 / response**2,
            errors.sigma_alpha * errors.shared / (outcome * response),
            errors.sigma_eps * errors.rho / (outcome * response),
        ]
    )

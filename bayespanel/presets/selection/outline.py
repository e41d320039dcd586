"""A selection model's structure, for tests of nesting."""

from dataclasses import replace
from functools import partial

import numpy as np

from bayespanel._types import Floats, Ints
from bayespanel.inference.nesting import IndexOutline, Outline
from bayespanel.model.design.variable import Variable
from bayespanel.model.outline import variable_outline
from bayespanel.model.parts import Parts
from bayespanel.parameters.parameterisation import Relabelled
from bayespanel.parameters.space import Values
from bayespanel.presets.selection.design import OUTCOME, RESPONSE, SurveyDesign


def selection_outline(design: SurveyDesign, parts: Parts, parameters: Relabelled) -> Outline:
    """Ridder's form counts by the usual form that it implies, which has no link."""
    outcome = design.outcome
    distributions = design.survey_outcome.rule.outline("the outcome")
    distributions["set of responses to explain"] = np.flatnonzero(design.response.seen)
    extents = {
        f"latent value of the outcome at lag {link.depth}": 1 for link in outcome.terms.links
    }

    def relabelled(variable: Variable) -> IndexOutline:
        own = variable_outline(design, variable)
        labels = [str(parameters.sources.get(label, label)) for label in own.labels]
        return replace(own, labels=labels)

    index = relabelled(outcome)
    response = relabelled(design.response)
    if design.survey.outcome_in_response:
        # Through the outcome, the response moves with its regressors.
        labels = [*response.labels, *(f"{name} in the response" for name in index.labels)]
        through = index.matrix
        if index.offset.any():
            labels.append("the outcome's offset in the response")
            through = np.column_stack([through, index.offset])
        matrix = np.hstack([response.matrix, through * design.response.seen[:, None]])
        response = IndexOutline(labels, matrix, response.offset)
    if not design.survey.is_dynamic:
        seen = outcome.seen
        index = IndexOutline(index.labels, index.matrix * seen[:, None], index.offset * seen)

    indices = {"outcome": index, "response": response}
    return Outline(distributions, indices, extents, partial(_moments, design, parts))


def _moments(design: SurveyDesign, parts: Parts, own: Values, later: Ints, earlier: Ints) -> Floats:
    """The correlations of the two whole errors, and the outcome's standard deviation."""
    values = parts.parameterisation.to_engine(own)
    mixing = np.eye(2)
    if design.survey.outcome_in_response:
        mixing[RESPONSE, OUTCOME] = own["selection"][-1]

    def covariances(one: Ints, other: Ints) -> Floats:
        """A matrix for each pair of rows."""
        first, second = np.broadcast_arrays(
            2 * one[:, None, None] + np.arange(2)[:, None], 2 * other[:, None, None] + np.arange(2)
        )
        pairs, kind = design.cells.distinct_pairs(first.ravel(), second.ravel())
        structural = np.asarray(parts.errors.covariance(values, pairs))[kind].reshape(first.shape)
        return mixing @ structural @ mixing.T

    def spreads(rows: Ints) -> Floats:
        return np.sqrt(np.diagonal(covariances(rows, rows), axis1=1, axis2=2))

    correlations = covariances(later, earlier) / (
        spreads(later)[:, :, None] * spreads(earlier)[:, None]
    )
    sizes = np.log(spreads(later)[:, OUTCOME]) * design.outcome.family.scaled
    return np.append(correlations, sizes)

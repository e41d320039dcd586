"""A model's structure, for tests of nesting."""

import itertools
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayespanel._types import Floats, Ints
from bayespanel.classical.conditional_logit import within_units
from bayespanel.inference.nesting import IndexOutline, Outline
from bayespanel.latents.errors import CellErrors
from bayespanel.model.design.design import Design
from bayespanel.model.design.variable import Variable
from bayespanel.model.outlines import index_outline
from bayespanel.parameters.space import Values


def model_outline(design: Design, errors: CellErrors) -> Outline:
    distributions: dict[str, Any] = {}
    extents: dict[str, int] = {}
    for at, variable in enumerate(design.outcomes):
        assert variable.observation
        # An outcome may have another name in the other model, whose data are the same.
        name = variable.name if len(design.outcomes) > 1 else "the outcome"
        distributions |= variable.observation.outline(name)
        cut_sets = sum(len(e.cut_waves) for e in variable.equations if e.n_cuts > 1)
        extents[f"sets of cuts for outcome {at + 1}"] = cut_sets
    several = len(design.variables) > 1
    for variable in design.variables:
        for link in variable.terms.links:
            source = link.column if several else "the outcome"
            target = f" in {variable.name}" if several else ""
            extents[f"latent value of {source} at lag {link.depth}{target}"] = 1
    groups = {name: pd.factorize(own.of_row)[0] for name, own in design.cells.groupings.items()}
    extents |= {f"effect of {name}": 1 for name in groups}
    if count := design.specification.n_points:
        # The likelihood ratio of two mixtures has no chi-squared distribution.
        distributions["number of mass points"] = count
    indices = {v.name if several else "": variable_outline(design, v) for v in design.variables}
    if errors.is_conditional:
        return Outline(distributions, {"": _within_units(indices[""], design.rows.starts)})
    return Outline(distributions, indices, extents, partial(_moments, design, errors), groups)


def variable_outline(design: Design, variable: Variable) -> IndexOutline:
    """Its equations side by side, each in its own rows."""
    labels = []
    parts = []
    offset = np.zeros(len(design.rows))
    for equation in variable.equations:
        own = index_outline(equation, equation.cut_sets(design.rows, equation.positions))
        parts.append(np.zeros((len(design.rows), len(own.labels))))
        parts[-1][equation.positions] = own.matrix
        offset[equation.positions] = own.offset
        labels += own.labels
    # Models that explain the same outcomes may differ in where else their equations hold.
    matters = variable.seen | (not design.specification.is_joint or design.links is not None)
    return IndexOutline(labels, np.hstack(parts) * matters[:, None], offset * matters)


def _within_units(index: IndexOutline, starts: Ints) -> IndexOutline:
    """Indices that differ by a constant in each unit give the same conditional likelihood."""
    offset = within_units(index.offset[:, None], starts)[:, 0]
    return IndexOutline(index.labels, within_units(index.matrix, starts), offset)


def _moments(
    design: Design, errors: CellErrors, values: Values, later: Ints, earlier: Ints
) -> Floats:
    """The errors' correlations, and their standard deviations as far as the outcomes show them."""
    cells = design.cells
    width = design.cells.width

    def covariance(one: Ints, other: Ints) -> Floats:
        pairs, kind = cells.distinct_pairs(one, other)
        return np.asarray(errors.covariance(values, pairs))[kind]

    found = []
    for one, other in itertools.product(range(width), repeat=2):
        first = later * width + one
        second = earlier * width + other
        variances = covariance(first, first) * covariance(second, second)
        found.append(covariance(first, second) / np.sqrt(variances))
    rows = np.unique(later)
    for at, variable in enumerate(design.variables):
        sizes = np.log(covariance(rows * width + at, rows * width + at)) / 2
        if variable.family.normal and not variable.family.scaled:
            # A probit's equation can be rescaled as a whole.
            separate = variable.initial[rows] & (not variable.anchored)
            for own in (each for each in (separate, ~separate) if each.any()):
                sizes[own] -= sizes[own][0]
        found.append(sizes)
    return np.concatenate(found)

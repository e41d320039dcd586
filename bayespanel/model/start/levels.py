"""Correcting a start whose regressions had stand-ins for latent regressors."""

from dataclasses import replace

import numpy as np

from bayespanel._types import Floats
from bayespanel.formula.terms import INTERCEPT
from bayespanel.inference.protocol import Start
from bayespanel.latents.links import Links
from bayespanel.model.design.design import Design
from bayespanel.model.design.equation_index import EquationIndex
from bayespanel.parameters.space import ParameterSpace, Values


def with_levels(design: Design, space: ParameterSpace, start: Start, fixed: list[int]) -> Start:
    """Move the intercepts and cuts to suit the latent means that the coefficients imply.

    The stand-ins of a variable without an intercept had mean zero, which the variable has not.
    The parameters at the positions `fixed` keep their values.
    """
    assert design.links
    point = start.point.copy()
    # These are views: a change to them is a change to the point.
    values = space.split(point)
    _stabilise(design.links, values)

    # B[target, source], summed over the lags.
    gains = np.zeros((len(design.variables), len(design.variables)))
    for link in design.links.each:
        gains[link.target, link.source] += design.links.coefficient(link, values)
    levels = _latent_means(design, values, gains)

    for variable, level, inherited in zip(design.variables, levels, gains @ levels, strict=True):
        # The main equation gives back what its latent regressors now add.
        _shift(variable.main, values, -inherited)
        if variable.start:
            _shift(variable.start, values, level)
    point[fixed] = start.point[fixed]
    return replace(start, point=point)


def _stabilise(links: Links, values: Values) -> None:
    """Shrink each variable's own lags to within 0.8, since a search must begin stable."""
    for link in links.each:
        if link.source == link.target and link.position is not None:
            beta = values["beta"]
            beta[link.position] = 0.8 * np.tanh(beta[link.position] / 0.8)


def _latent_means(design: Design, values: Values, gains: Floats) -> Floats:
    """Solve m = mean(x)'beta + B (centre + m) for variables without an intercept; else m = 0."""
    mains = [variable.main for variable in design.variables]
    lacks_intercept = np.array([not main.role.intercept for main in mains])
    mean_index = np.array([main.columns.mean(axis=0) @ main.slopes(values) for main in mains])
    mean_index += gains @ [variable.centre for variable in design.variables]
    feedback = gains * np.outer(lacks_intercept, lacks_intercept)
    means, *_ = np.linalg.lstsq(np.eye(len(mains)) - feedback, mean_index * lacks_intercept)
    return means


def _shift(equation: EquationIndex, values: Values, change: float) -> None:
    """Add to the equation's intercept in place, or take from the cuts that replace it."""
    if equation.n_cuts and not equation.role.initial:
        equation.cuts(values)[:] -= change
    elif INTERCEPT in equation.names:
        # An initial equation may have cuts as well, which move with its intercept.
        equation.cuts(values)[:] += change
        equation.coefficients(values)[equation.names.index(INTERCEPT)] += change

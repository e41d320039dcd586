"""The start of a conditional logit."""

from collections.abc import Mapping

from bayespanel.classical.conditional_logit import ConditionalRegression
from bayespanel.inference.protocol import Start
from bayespanel.model.design.design import Design
from bayespanel.model.start.guess import assembled
from bayespanel.model.start.regressions import guess_from_fit
from bayespanel.parameters.space import ParameterSpace


def conditional_start(
    design: Design, space: ParameterSpace, fixed: Mapping[int, float], *, with_prior: bool
) -> Start:
    """Its own regression, since a pooled one misses what predicts perfectly within units."""
    (variable,) = design.variables
    index = variable.main
    regression = ConditionalRegression(index.matrix, variable.own, design.rows.starts, index.offset)
    fit = regression.fit(fixed, shrunk=with_prior)
    guess = guess_from_fit(fit, index.title, list(space.labels), n_held=len(fixed))
    return assembled(space, [guess], {space.labels[at]: value for at, value in fixed.items()})

"""Where NUTS starts: a centre and a basis in which the posterior is nearly standard normal."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayespanel._types import Floats
from bayespanel.inference.accuracy import adequate_for_sampling, first_adequate
from bayespanel.inference.compiling import interpreted
from bayespanel.inference.coordinates import Unconstrained
from bayespanel.inference.optimise import climb, polish
from bayespanel.inference.protocol import Estimable
from bayespanel.ops.rules import Rule


@dataclass(frozen=True, eq=False)
class Whitening:
    """The unconstrained parameters are `centre + basis @ z`."""

    coordinates: Unconstrained
    centre: Floats
    basis: Floats
    rule: Rule

    def natural(self, whitened: Floats) -> Floats:
        return self.coordinates.natural(self.centre + whitened @ self.basis.T)[0]


def pooled_whitening(model: Estimable) -> Whitening:
    """From the starting values alone, with no integration."""
    start = model._start("NUTS", {})
    coordinates = Unconstrained(model.priors._low, model.priors._high, model._space.follows)
    vector = coordinates.inside(start)
    basis = np.linalg.solve(coordinates.jacobian(vector), start.basis)
    return Whitening(coordinates, coordinates.point(vector), basis, model._rule)


def choose_rule_at_mode(model: Estimable) -> Whitening:
    """From the unconstrained posterior's mode and Hessian, with a rule that is accurate there."""
    rough, ladder = pooled_whitening(model), model._rule.ladder()
    coordinates, point = rough.coordinates, pt.dvector("point")
    vector, log_jacobian = coordinates.natural(point, pt)
    density = model.priors._logp(vector) + log_jacobian
    prior = interpreted([point], [vector, density, pt.grad(density, point)])

    def objective(point: Floats) -> tuple[float, Floats, Floats]:
        vector, density, by_prior = prior(point)
        units, gradient = model._likelihood(vector, ladder[0])
        with np.errstate(all="ignore"):
            gradient = gradient @ coordinates.jacobian(vector) + by_prior
        return float(units.sum() + density), gradient, np.empty(0)

    mode = polish(objective, climb(objective, rough.centre, rough.basis)[0], rough.basis)
    # Any basis gives the same posterior, so a poor mode costs time only.
    centre, basis = (mode.point, mode.basis) if mode.concave else (rough.centre, rough.basis)
    at_mode = coordinates.natural(centre)[0]
    spread = coordinates.jacobian(at_mode) @ basis
    rule = ladder[0]
    if len(ladder) > 1:
        rule, _ = first_adequate(
            model, at_mode, ladder, adequate=lambda found: adequate_for_sampling(found, spread)
        )
    return Whitening(coordinates, centre, basis, rule)

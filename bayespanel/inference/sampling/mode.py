"""Where NUTS starts: a centre and a basis in which the posterior is nearly standard normal."""

from dataclasses import dataclass, replace
from types import ModuleType

import numpy as np
import pytensor.tensor as pt

from bayespanel._types import Floats, Tensor
from bayespanel.exceptions import collecting_warnings
from bayespanel.inference.accuracy import rule_for_sampling
from bayespanel.inference.maximum.coordinates import Unconstrained
from bayespanel.inference.maximum.optimise import Objective, find_peaks, holding, polish
from bayespanel.inference.maximum.ridge import DEPTH, Ridge, follow_ridge
from bayespanel.inference.protocol import Estimable, Start
from bayespanel.ops.base import as_data
from bayespanel.ops.compiling import interpreted
from bayespanel.ops.rules import GHK, Rule

# A peak this far below the top, in log density, holds about one per cent of the mass.
_SUBSTANTIAL = 5.0


@dataclass(frozen=True, eq=False)
class Whitening:
    """The unconstrained parameters are `centre + basis @ z`, unless they follow a ridge."""

    coordinates: Unconstrained
    centre: Floats
    basis: Floats
    rule: Rule
    ridge: Ridge | None = None
    # Whether the posterior is nowhere much steeper than a standard normal, within its bulk.
    gentle: bool = False
    # How many peaks were found that may hold some of the mass; none if the best is not concave.
    n_peaks: int = 0

    def transform(self, whitened: Tensor, array: ModuleType) -> tuple[Tensor, Tensor]:
        """The parameters, and the log Jacobian up to a constant, by NumPy or PyTensor."""
        if self.ridge:
            point, log_jacobian = self.ridge(whitened, array)
        else:
            tables = self.centre, np.ascontiguousarray(self.basis)
            centre, basis = tables if array is np else map(as_data, tables)
            point = centre + basis @ whitened
            log_jacobian = 0.0
        vector, more = self.coordinates.natural(point, array)
        return vector, log_jacobian + more

    def natural(self, whitened: Floats) -> Floats:
        """The parameters for each vector along the last axis."""
        if not self.ridge:
            return np.asarray(self.coordinates.natural(self.centre + whitened @ self.basis.T)[0])
        return np.apply_along_axis(lambda vector: self.transform(vector, np)[0], -1, whitened)


def pooled_whitening(model: Estimable, start: Start | None = None) -> Whitening:
    """From the starting values alone, with no integration."""
    start = start or model.starting_values("NUTS", {})
    coordinates = Unconstrained(model.priors.low, model.priors.high, model.space.follows)
    vector = coordinates.inside(start)
    basis = np.linalg.solve(coordinates.jacobian(vector), start.basis)
    return Whitening(coordinates, coordinates.point(vector), basis, model.rule)


def mode_whitening(model: Estimable, shortcuts: bool = True) -> Whitening:
    """From the unconstrained posterior's mode and Hessian, with a rule that is accurate there."""
    start = model.starting_values("NUTS", {})
    whitening = pooled_whitening(model, start)
    coordinates = whitening.coordinates
    pivot = start.pivot
    objective = _log_posterior(model, coordinates)
    peaks = _peaks(objective, start, whitening)
    mode = polish(objective, peaks[0][0], whitening.basis)
    if mode.concave:
        whitening = replace(whitening, centre=mode.point, basis=mode.basis)
    points = whitening.centre[None]
    shares = np.ones(1)
    basis = whitening.basis
    if mode.concave and pivot is not None:
        places = np.array([at[pivot] for at, value in peaks if value > peaks[0][1] - DEPTH])
        if ridge := follow_ridge(objective, mode, pivot, places):
            whitening = replace(whitening, ridge=ridge)
            counted = ridge.shares > 2e-3
            points = ridge.points[counted]
            shares = ridge.shares[counted]
            basis = holding(basis, [pivot])

    spread = coordinates.jacobian(coordinates.natural(whitening.centre)[0]) @ basis
    coarser = model.rule.shortcuts() if shortcuts else []
    rule = rule_for_sampling(model, coordinates.natural(points)[0], shares, spread, coarser)
    gentle = mode.concave and pivot is None and _is_gentle(objective, mode.point, mode.basis)
    n_peaks = sum(value > peaks[0][1] - DEPTH for _, value in peaks) if mode.concave else 0
    return replace(whitening, rule=rule, gentle=gentle, n_peaks=n_peaks)


def _is_gentle(objective: Objective, mode: Floats, basis: Floats) -> bool:
    """Judged three standard deviations out along each parameter, with the others following."""
    directions = basis / np.linalg.norm(basis, axis=1, keepdims=True)
    probes = (3 * sign * direction for direction in directions for sign in (1, -1))
    misses = (objective(mode + basis @ z)[1] @ basis + z for z in probes)
    return all(np.linalg.norm(miss) < 1.5 for miss in misses)


def unvisited_peaks(model: Estimable, draws: Floats) -> list[str]:
    """A sentence for each substantial peak of the marginal posterior that no draw comes near."""
    # Sampling has given these already.
    with collecting_warnings():
        start = model.starting_values("NUTS", {})
    if (
        start.pivot is None
        or not start.pivot_values
        or not (model.rule.smooth and model.has_likelihood)
    ):
        return []
    whitening = pooled_whitening(model, start)
    seen = draws[:, start.pivot]
    peaks = _peaks(_log_posterior(model, whitening.coordinates), start, whitening)
    places = [
        whitening.coordinates.natural(point)[0][start.pivot]
        for point, value in peaks
        if value > peaks[0][1] - _SUBSTANTIAL
    ]
    return [
        f"The posterior has a peak at {model.space.labels[start.pivot]} = {place:.2f} that no "
        'chain reached, so these summaries leave it out. Use form="marginal", or more draws.'
        for place in places
        if not seen.min() <= place <= seen.max()
    ]


def _peaks(objective: Objective, start: Start, rough: Whitening) -> list[tuple[Floats, float]]:
    coordinates = rough.coordinates
    variants = start.variants(coordinates.inside(start), coordinates.low, coordinates.high)
    points = [coordinates.point(variant) for variant in variants]
    return find_peaks(objective, rough.centre, rough.basis, start.pivot, points)


def _log_posterior(model: Estimable, coordinates: Unconstrained) -> Objective:
    point = pt.dvector("point")
    rule = model.rule.ladder()[0]
    coarsest = [*model.rule.shortcuts(), rule][0]
    if isinstance(coarsest, GHK):
        # Any basis gives the same posterior, and GHK is smooth however few its draws.
        rule = coarsest
    vector, log_jacobian = coordinates.natural(point, pt)
    density = model.priors.log_density(vector) + log_jacobian
    prior = interpreted([point], [vector, density, pt.grad(density, point)])

    def objective(point: Floats) -> tuple[float, Floats, Floats]:
        vector, density, by_prior = prior(point)
        units, gradient = model.likelihood(vector, rule)
        with np.errstate(all="ignore"):
            gradient = gradient @ coordinates.jacobian(vector) + by_prior
        return float(units.sum() + density), gradient, np.empty(0)

    return objective

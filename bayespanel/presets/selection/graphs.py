"""The two forms of a selection model's likelihood."""

import numpy as np
import pytensor.tensor as pt

from bayespanel._types import Floats, Ints, Tensor
from bayespanel.families.shocks import NORMAL
from bayespanel.integrate.base import Drawer
from bayespanel.kernels.selection import selection_loglik
from bayespanel.model.design.evidence import standardised
from bayespanel.ops.base import as_data
from bayespanel.ops.rules import Quadrature
from bayespanel.parameters.space import Values
from bayespanel.presets.selection.design import SelectionDesign
from bayespanel.presets.selection.structure import Structure


def response_index(design: SelectionDesign, structure: Structure, values: Values) -> Tensor:
    """In the rows whose response is explained."""
    outcome = None
    if structure.ridder:
        outcome = design.outcome.index.times(design.outcome_matrix_at_risk, values)
    return structure.response_index(values, as_data(design.response.index.columns), outcome)


def row_inputs(design: SelectionDesign, structure: Structure, values: Values) -> list[Tensor]:
    """Lower, upper and index in every row; a row that lacks one has a stand-in."""

    def spread(tensor: Tensor, positions: Ints) -> Tensor:
        nearest = np.searchsorted(positions, np.arange(len(design.rows)))
        return tensor[as_data(np.minimum(nearest, positions.size - 1))]

    lower, upper = (spread(edge, design.seen) for edge in design.outcome.bounds(values))
    return [lower, upper, spread(response_index(design, structure, values), design.explained)]


def effect_drawer(design: SelectionDesign, structure: Structure, values: Values) -> Drawer:
    """Tensors to evaluate, and the function that draws each unit's alpha and xi from them."""
    errors = structure.errors(values)
    lower, upper, index = row_inputs(design, structure, values)
    given = design.joint.conditioned(lower, upper, index, errors)
    loadings = pt.stack([errors.sigma_alpha, errors.shared, errors.own]).astype("float64")

    def draw(rng: np.random.Generator, *arrays: Floats) -> Floats:
        (sigma_alpha, shared, own), centre, width, rho, *rows = arrays
        settings = design.rows.starts, Quadrature().definite_step, int(rng.integers(2**62))
        z, w = selection_loglik(np.array(rows), np.array(rho), *settings)[3].T
        z = centre + width * z
        return np.array([sigma_alpha * z, shared * z + own * w])

    return Drawer([loadings, given.centre, given.width, given.rho, *given.rows], draw)


def add_latent_likelihood(design: SelectionDesign, structure: Structure, values: Values) -> None:
    """The outcome given alpha, and the response given xi and the outcome's shock."""
    import pymc as pm

    from bayespanel.distributions.probit import Probit

    errors = structure.errors(values)
    outcome = design.outcome
    rows = design.rows
    alpha = xi = pt.zeros(len(rows.units))
    if outcome.has_effect:
        standard = pm.Normal("alpha_standard", shape=len(rows.units), dims="unit")
        alpha = pm.Deterministic("alpha", errors.sigma_alpha * standard, dims="unit")
        xi = errors.shared * standard
    if design.response.has_effect:
        standard = pm.Normal("xi_standard", shape=len(rows.units), dims="unit")
        xi = pm.Deterministic("xi", xi + errors.own * standard, dims="unit")

    mean = outcome.index.times(outcome.index.columns, values) + alpha[rows.unit[design.seen]]
    exact = np.flatnonzero(outcome.exact)
    bounded = np.flatnonzero(~outcome.exact)
    shocks = pt.zeros(len(rows))
    sigma = errors.sigma_eps
    if exact.size:
        pm.Normal("outcome", mean[exact], sigma, observed=outcome.score[exact])
        shocks = shocks[design.seen[exact]].set((outcome.score[exact] - mean[exact]) / sigma)
    if bounded.size:
        rule = outcome.rule.at(bounded)
        bounds = standardised(rule.bounds(rule.score, rule.cuts(values)), mean[bounded], sigma)
        position = pm.Normal("category_position", shape=bounded.size)
        pm.Potential("category", NORMAL.log_probability(bounds).sum())
        shocks = shocks[design.seen[bounded]].set(NORMAL.placed(bounds, position))

    carried = errors.rho * np.isin(design.explained, design.seen).astype(float)
    location = response_index(design, structure, values) + xi[rows.unit[design.explained]]
    location = (location + carried * shocks[design.explained]) / pt.sqrt(1 - carried**2)
    Probit("response", location, observed=design.response.codes)

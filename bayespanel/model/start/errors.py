"""Guesses at the parameters of the errors, and at those that a family has of its own.

In both, `relative_error` is a parameter's rough standard error as a share of its room to move.
"""

import itertools

import numpy as np

from bayespanel._types import Floats
from bayespanel.data.rows import Rows
from bayespanel.latents.errors import CellErrors
from bayespanel.model.design.design import Design
from bayespanel.model.design.variable import Variable
from bayespanel.model.start.equations import EquationFits, ErrorScales
from bayespanel.model.start.guess import Guess
from bayespanel.model.start.stand_ins import PERSISTENT_SCALES
from bayespanel.parameters.priors import Priors
from bayespanel.parameters.space import ParameterSpace

_SHOCK_SCALES = ("sigma_eps", "sigma_initial", "sigma_u")


def error_guesses(
    design: Design, errors: CellErrors, fits: EquationFits, *, relative_error: float
) -> list[Guess]:
    """Scales and a state's rho come from the regressions, and the rest from their defaults."""
    guesses = []
    blocks = errors.blocks()
    labels = {label for block in blocks for label in block.labels}
    for block in blocks:
        entries = block.entries or [""]
        for label, entry, prior in zip(block.labels, entries, block.priors, strict=True):
            value = block.start
            room = block.room
            suffix = label.removeprefix(block.name)
            if (own := errors.start_of(label)) is not None:
                value = own
                room = 2 * own
            elif block.name.startswith(("theta_", "loading_")):
                value = dict(prior.parameters)["mu"]
                room = dict(prior.parameters)["sigma"]
            elif block.name in PERSISTENT_SCALES:
                value = _scales_for(entry, design, fits).persistent
                room = 2 * value
            elif block.name in _SHOCK_SCALES:
                value = _scales_for(entry, design, fits).shock
                room = 2 * value
            elif block.name == "theta" and entry:
                # In a system, a loading's default prior knows the scales of its two variables.
                normal = dict(prior.parameters)
                value = normal["mu"]
                room = normal["sigma"]
            elif block.name == "loading" and design.specification.shared:
                room = dict(prior.parameters)["sigma"] / 2.5
            elif block.name == "rho" and f"sigma_state{suffix}" in labels:
                residuals = fits.residuals(entry or design.variables[0].name)
                value = _likeliest_rho(design.rows, residuals, f"sigma_alpha{suffix}" in labels)
            guesses.append(Guess.single(label, value, relative_error * room))
    return guesses


def _scales_for(entry: str, design: Design, fits: EquationFits) -> ErrorScales:
    """Those of the variable in an entry such as "y", "y@1990" or "y, 2", or else of the first."""
    for name in entry, entry.rpartition("@")[0], entry.rpartition(", ")[0]:
        if name in fits.scales:
            return fits.scales[name]
    return fits.scales[design.variables[0].name]


def _likeliest_rho(rows: Rows, residuals: Floats, has_effect: bool) -> float:
    """Of a few values, the one for which rho^|t - s| best follows the residuals' e_t e_s.

    From a rho of the wrong sign, a search would shrink the state away and stop there.
    """
    later, earlier = rows.nearby_pairs()
    products = residuals[later] * residuals[earlier]
    distance = rows.clock[later] - rows.clock[earlier]

    def agreement(rho: float) -> float:
        pattern = rho**distance
        if has_effect:
            # A unit effect adds the same covariance at every distance.
            pattern -= pattern.mean()
        return float(products @ pattern / (np.linalg.norm(pattern) + 1e-300))

    candidates = [correlation ** (1 / rows.typical_gap) for correlation in (0.8, 0.4)]
    if not rows.continuous:
        candidates.append(-0.6)
    return max(candidates, key=agreement)


def family_guesses(outcome: Variable, relative_error: float) -> list[Guess]:
    """The parameters of the outcome's family, at their default priors' medians."""
    space = ParameterSpace(outcome.family_blocks())
    if not len(space):
        return []
    # It imports scipy.stats, which is slow and which most fits do without.
    from bayespanel.parameters.prior_draws import prior_draws

    draws = itertools.islice(prior_draws(Priors(space, None), np.random.default_rng(0)), 200)
    lower_quartile, median, upper_quartile = np.quantile(list(draws), [0.25, 0.5, 0.75], axis=0)
    # A scale's prior may be far wider than the scale is large.
    distance_to_bound = np.minimum(median - space.low, space.high - median)
    room = np.minimum(upper_quartile - lower_quartile, 2 * distance_to_bound)
    return [
        Guess.single(label, value, spread)
        for label, value, spread in zip(space.labels, median, relative_error * room, strict=True)
    ]

"""Draws of the outcomes that non-response hides, given the data."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy import special

from bayespanel._types import Floats
from bayespanel.exceptions import warn
from bayespanel.ops.compiling import interpreted
from bayespanel.presets.selection import graphs
from bayespanel.presets.selection.design import SelectionDesign
from bayespanel.presets.selection.structure import Structure


def draw_unseen(
    design: SelectionDesign, structure: Structure, vectors: Floats, rng: np.random.Generator
) -> pd.DataFrame:
    """A row for each wave that lacks the outcome, and a column for each parameter vector."""
    grid = design.survey.grid
    in_model = design.rows.unit_codes
    entries = np.flatnonzero(np.isnan(design.data.score))
    matrix = design.outcome_matrix(entries)
    unit = grid.unit_code[entries]
    rule = design.data.rule.at(entries)
    if lacking := int(np.sum(np.isnan(matrix).any(axis=1) | np.isnan(rule.limits).any(axis=-1))):
        warn(
            f"The outcome's regressors{' or limits' * bool(rule.limit_columns)} are unknown in "
            f"{lacking:,} of the {entries.size:,} unseen waves, whose draws are therefore missing. "
            "Fill those in to get them."
        )
    _, explained, among = np.intersect1d(entries, design.response.entries, return_indices=True)
    sign = 2.0 * design.response.codes[among] - 1

    vector = pt.dvector("parameters")
    symbols = structure.space.split(vector)
    tensors, draw_effects = graphs.effect_drawer(design, structure, symbols)
    evaluate = interpreted([vector], [graphs.response_index(design, structure, symbols), *tensors])

    def draw(point: Floats) -> pd.Series:
        values = structure.space.split(point)
        index, *inputs = evaluate(point)
        errors = structure.errors(values)
        xi = np.zeros(grid.n_units)
        alpha = errors.sigma_alpha * rng.standard_normal(grid.n_units)
        alpha[in_model], xi[in_model] = draw_effects(rng, *inputs)
        # Where the response is known, its shock is on that side of the threshold.
        share = special.log_ndtr(sign * (index[among] + xi[unit[explained]]))
        eta = rng.standard_normal(entries.size)
        eta[explained] = -sign * special.ndtri_exp(share - rng.standard_exponential(among.size))
        shock = errors.rho * eta + np.sqrt(1 - errors.rho**2) * rng.standard_normal(entries.size)
        latent = matrix @ design.outcome.index.slopes(values) + alpha[unit]
        return rule.decode(rule.scored(latent + errors.sigma_eps * shock, rule.cuts(values)))

    table = pd.concat(map(draw, vectors), axis=1, keys=range(len(vectors)), names=["draw"])
    return table.set_axis(
        pd.MultiIndex.from_frame(grid.sorted_data[[grid.unit, grid.time]].iloc[entries])
    )

"""The outcomes that non-response hides, given the data."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy import special

from bayespanel._types import Floats, Seed
from bayespanel.exceptions import BayespanelError, warn
from bayespanel.inference.results.result import Result
from bayespanel.ops.compiling import interpreted
from bayespanel.postfit.sources import parameter_draws
from bayespanel.presets.selection import graphs
from bayespanel.presets.selection.model import SelectionModel


def unseen_outcomes(
    source: Result | SelectionModel,
    params: Mapping[str, float] | None = None,
    *,
    draws: int = 100,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Draws of the outcome in each wave that lacks it: a row per unit and time, a column per draw.

    Each column is one joint draw given all of the units' responses and outcomes, so it can serve as
    an imputation. A posterior gives each its own parameters; ML and MAP use the estimate. A wave
    whose regressors are unknown is missing, with a warning.

    Parameters
    ----------
    source, params
        A result of a `SelectionModel`; or the model, with values for its parameters.

    Returns
    -------
    DataFrame
        A row for each unseen outcome, and a column for each draw.

    Examples
    --------
    >>> hidden = bp.Panel(df.assign(lwage=df["lwage"].where(df["union"] == 1)), "nr", "year")
    >>> selection = bp.SelectionModel("lwage ~ educ", "union ~ educ + married", hidden)
    >>> params = dict.fromkeys(selection.labels, 0.5)
    >>> drawn = bp.unseen_outcomes(selection, params, draws=5, random_seed=1)
    >>> drawn.shape[1]
    5
    """
    model = source.model if isinstance(source, Result) else source
    rng = np.random.default_rng(random_seed)
    if not isinstance(model, SelectionModel):
        raise BayespanelError("Unseen outcomes need a bp.SelectionModel, or a result of one.")
    vectors = parameter_draws(source, params, draws, rng)
    design = model.design
    structure = model.structure
    grid = model.grid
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
    symbols = model.space.split(vector)
    tensors, draw_effects = graphs.effect_drawer(design, structure, symbols)
    evaluate = interpreted([vector], [graphs.response_index(design, structure, symbols), *tensors])

    def draw(point: Floats) -> pd.Series:
        values = model.space.split(point)
        (index, *inputs) = evaluate(point)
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

    table = pd.concat(map(draw, vectors), axis=1, keys=range(draws), names=["draw"])
    return table.set_axis(
        pd.MultiIndex.from_frame(grid.sorted_data[[grid.unit, grid.time]].iloc[entries])
    )

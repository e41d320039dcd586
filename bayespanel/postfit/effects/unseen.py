"""The outcomes that non-response hides, given the data."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayespanel._types import Seed
from bayespanel.inference.results.result import Result
from bayespanel.model.base import NO_IMPUTER, PanelModel
from bayespanel.postfit.sources import panel_model_of, parameter_draws


def unseen_outcomes(
    source: Result | PanelModel,
    params: Mapping[str, float] | None = None,
    *,
    outcome: str | None = None,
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
        A result of a `SelectionModel`, or of a `Model` with `seen_if` or `gaps="integrate"`; or
        the model, with values for its parameters.
    outcome
        Which one, if a system has several with unseen values.
    draws
        The number of joint draws.
    random_seed
        A number or a NumPy generator, for the same draws each time.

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
    impute = panel_model_of(source, NO_IMPUTER).imputer(outcome)
    rng = np.random.default_rng(random_seed)
    return impute(parameter_draws(source, params, draws, rng), rng)

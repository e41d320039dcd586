"""Predictions for new units, and forecasts for known ones."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayespanel._types import Seed
from bayespanel.data.panel import Panel
from bayespanel.exceptions import BayespanelError, warn
from bayespanel.inference.results.result import Result, tails
from bayespanel.model.base import PanelModel
from bayespanel.model.prediction import NOT_ESTIMABLE, Predictive
from bayespanel.postfit.effects.uncertainty import Uncertainty

_MOST_CELLS = 250_000_000
# Fewer survivors than this give no useful interval.
_FEWEST_PATHS = 20


def predict(
    result: Result | Predictive,
    data: Any = None,
    *,
    params: Mapping[str, float] | None = None,
    level: float = 0.95,
    draws: int = 500,
) -> pd.DataFrame:
    """Each row's probabilities or expected outcome, averaged over its unit's latent variables.

    The rows are those of the data, with their index. The columns are estimate, std_error, lower
    and upper; with several quantities, such as categories, under each one's name.

    Parameters
    ----------
    result
        A result; or a model, with `params`.
    data
        Rows with the unit, the time and the regressors; by default the fitted data, with NaN
        in the rows that the model does not explain. A unit of the fit keeps its means, and its rows
        in the waves that these lack. So give new units new labels. A lagged outcome is read like
        any other regressor.
    params
        For a model: a value for each label, such as a result's `params`.
    level
        The probability of the intervals.
    draws
        How many draws of a posterior to use.

    Returns
    -------
    DataFrame
        A row for each of the data's.

    Examples
    --------
    >>> bp.predict(fit).columns.tolist()
    ['estimate', 'std_error', 'lower', 'upper']
    """
    known = Uncertainty(result, params, level, draws)
    surface = known.surface(data)
    evaluate = surface.expected({})
    size = surface.rows.size
    names = list(evaluate(known.vectors[0]))
    shares = np.repeat([name.startswith("P(") for name in names], size)
    table = known.of(lambda vector: np.concatenate(list(evaluate(vector).values())), shares)
    parts = {name: table.iloc[at * size : (at + 1) * size] for at, name in enumerate(names)}
    refused = surface.inestimable({}) & (surface.rows >= 0)
    found = _as_given(surface.panel, np.where(refused, -1, surface.rows), parts)
    if refused.any():
        warn(
            f"{refused.sum():,} rows have no prediction, such as "
            f"{surface.panel.name_rows(surface.rows[refused])}. {NOT_ESTIMABLE}"
        )
    if data is not None and (count := int(found.isna().all(axis=1).sum() - refused.sum())):
        warn(
            f"{count:,} of {len(found):,} rows have no prediction: they lack a regressor or a "
            "lag, or are conditioned on."
        )
    return found


def forecast(
    result: Result | Predictive,
    data: Any,
    *,
    params: Mapping[str, float] | None = None,
    level: float = 0.95,
    draws: int = 1000,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Later waves of the fitted data's units, given each one's whole history.

    Paths are simulated. `estimate` is their mean and `mcse` its simulation error; for a metric
    outcome, `lower` and `upper` bound the outcome itself. A posterior's forecast includes the
    parameters' uncertainty, and others are made at the estimate.

    For an event that ends a unit, it is the probability of having had it by that wave. The other
    outcomes are then those of the units that remain, whether they respond or not.

    Parameters
    ----------
    result
        A result; or a model, with `params`.
    data
        The later rows, with the unit, the time and the regressors. Their outcomes are ignored.
    params
        For a model: a value for each label, such as a result's `params`.
    level
        The probability of the intervals.
    draws
        The number of paths.
    random_seed
        A number or a NumPy generator, for the same draws each time.

    Returns
    -------
    DataFrame
        A row for each of the data's.

    Examples
    --------
    >>> later = df.query("year == 1987").assign(year=1988)
    >>> bp.forecast(fit, later, draws=50, random_seed=1).columns.tolist()
    ['estimate', 'mcse']
    """
    known = Uncertainty(result, params, level, draws)
    model = known.model
    rng = np.random.default_rng(random_seed)
    if not isinstance(model, PanelModel):
        raise BayespanelError("Estimating equations do not model a unit's history. Use a bp.Model.")
    model.panel.require_time("A forecast")
    new = known.read(data)
    future = new.panel
    if future.n_rows * draws > _MOST_CELLS / 10:
        raise BayespanelError(
            f"{future.n_rows:,} rows times {draws:,} paths is over the limit of "
            f"{_MOST_CELLS // 10:,}. Lower draws=, or pass the units in parts."
        )
    draw = model.forecaster(*new.after_history(model.rows.units, model.has_outcome))
    paths = [draw(known.vectors[at * len(known.vectors) // draws], rng) for at in range(draws)]
    parts = {}
    fewest = np.full(future.n_rows, draws)
    for name in paths[0]:
        # A path has no outcome once its unit has ended.
        drawn = pd.DataFrame(np.array([path[name] for path in paths]))
        fewest = np.minimum(fewest, drawn.count())
        columns = {"estimate": drawn.mean(), "mcse": drawn.sem()}
        if not name.startswith("P("):
            columns["lower"], columns["upper"] = drawn.quantile(tails(level)).to_numpy()
        parts[name] = pd.DataFrame(columns)
    if (thin := np.flatnonzero((fewest > 0) & (fewest < min(draws / 10, _FEWEST_PATHS)))).size:
        warn(
            f"Few of the {draws:,} paths reach {future.name_rows(thin)} before the unit ends, so "
            "its other outcomes there are rough, or missing if none does. Raise draws."
        )
    return _as_given(future, np.arange(future.n_rows), parts)


def _as_given(panel: Panel, rows: np.ndarray, parts: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """From tables for some sorted rows, of which -1 is none of the panel's."""
    tables = {
        name: part[rows >= 0].set_axis(panel.given_position[rows[rows >= 0]])
        for name, part in parts.items()
    }
    table = pd.concat(tables, axis=1) if len(tables) > 1 else next(iter(tables.values()))
    return table.reindex(range(panel.n_rows)).set_axis(panel.data.index)

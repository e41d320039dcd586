"""Regressors with one value per unit, which let the unit effect depend on what is observed."""

import numpy as np

from bayespanel._types import Bools, Floats, Ints
from bayespanel.data.formula import Terms
from bayespanel.data.matrix import INTERCEPT, TermMatrix, Variables
from bayespanel.data.outcome import Outcome
from bayespanel.data.rows import Rows
from bayespanel.exceptions import BayespanelError, listing
from bayespanel.models.threshold.sample import Sample

type UnitColumns = dict[str, Floats]


def mundlak_means(terms: Terms, automatic: bool, variables: Variables, rows: Rows) -> UnitColumns:
    """Each unit's means over its rows in the model."""
    names, values = _summarised(terms, automatic, variables, rows, rows.index)
    means = rows.unit_means(values)
    return {f"mean({name})": column for name, column in zip(names, means.T, strict=True)}


def initial_outcomes(
    outcome: Outcome, ordered: bool, depth: int, variables: Variables, anchors: Ints
) -> UnitColumns:
    """The outcomes that Wooldridge's approach conditions on; as dummies if they are ordered."""
    columns = {}
    for back in range(depth):
        codes = outcome.codes[variables.earlier(back)[anchors]]
        name = f"initial({outcome.name}{f', {depth - back}' * (depth > 1)})"
        for code in np.unique(codes)[1:] if ordered else [1]:
            label = f"{name}[T.{outcome.levels[code]}]" if ordered else name
            columns[label] = (codes == code).astype(float)
    return columns


def regressor_summaries(
    terms: Terms, automatic: bool, method: str, variables: Variables, sample: Sample
) -> UnitColumns:
    """The regressors' whole history, or their means and initial values."""
    panel, rows = variables.panel, sample.rows
    evaluated = np.concatenate([rows.index, sample.anchors])
    names, values = _summarised(terms, automatic, variables, rows, evaluated)
    later, first = values[: len(rows)], values[len(rows) :]
    n_waves = np.unique(rows.clock).size
    complete = np.diff(rows.starts) == n_waves
    if method == "history" and names and not complete.all():
        raise BayespanelError(
            f'Wooldridge(method="history") needs every unit in all {n_waves} waves, which units '
            f'{listing(rows.units[~complete])} are not. Use method="means".'
        )
    if method != "means" and complete.all():
        times = panel._column(panel.time).iloc[rows.index[:n_waves]].astype(str)
        history = later.reshape(len(rows.units), n_waves, len(names))
        return {
            f"{name}@{time}": history[:, wave, column]
            for column, name in enumerate(names)
            for wave, time in enumerate(times)
        }
    return {
        f"{summary}({name})": table[:, column]
        for summary, table in (("mean", rows.unit_means(later)), ("initial", first))
        for column, name in enumerate(names)
    }


def _summarised(
    terms: Terms, automatic: bool, variables: Variables, rows: Rows, evaluated: Ints
) -> tuple[list[str], Floats]:
    """The columns to summarise on the `evaluated` rows, which begin with the model's own."""
    if not terms.sources:
        return [], np.empty((evaluated.size, 0))
    matrix = TermMatrix(terms, variables, evaluated)
    wanted = np.array(matrix.names) != INTERCEPT
    if automatic:
        own = matrix.values[: len(rows)]
        wanted &= _varies_within(own, rows.unit) & _varies_within(own, rows.clock)
    return np.array(matrix.names)[wanted].tolist(), matrix.values[:, wanted]


def _varies_within(values: Floats, groups: Ints | Floats) -> Bools:
    _, first, group = np.unique(groups, return_index=True, return_inverse=True)
    spread = np.abs(values - values[first[group]]).max(axis=0)
    return np.asarray(spread > 1e-12 * np.abs(values).max(axis=0))

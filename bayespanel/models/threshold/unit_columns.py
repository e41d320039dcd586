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
    name: str,
    score: Floats,
    dummies: Outcome | None,
    depth: int,
    variables: Variables,
    anchors: Ints,
) -> UnitColumns:
    """The outcomes that Wooldridge's approach conditions on, as numbers or as dummies."""
    columns = {}
    for back in range(depth):
        values = score[variables.earlier(back)[anchors]]
        label = f"initial({name}{f', {depth - back}' * (depth > 1)})"
        if dummies is None:
            columns[label] = values
            continue
        for code in np.unique(values)[1:]:
            columns[f"{label}[T.{dummies.levels[int(code)]}]"] = (values == code).astype(float)
    return columns


def later_regressors(terms: Terms, variables: Variables, rows: Rows) -> UnitColumns:
    """The regressors that vary, in each later wave; in an unbalanced panel, their means."""
    names, values = _summarised(terms, True, variables, rows, rows.index)
    if np.any(np.diff(rows.starts) < len(rows.times)):
        return mundlak_means(terms, True, variables, rows)
    return _by_wave(names, values, rows, first=1)


def _by_wave(names: list[str], values: Floats, rows: Rows, first: int = 0) -> UnitColumns:
    history = values.reshape(len(rows.units), len(rows.times), len(names))
    return {
        f"{name}@{rows.times[wave]}": history[:, wave, column]
        for column, name in enumerate(names)
        for wave in range(first, len(rows.times))
    }


def regressor_summaries(
    terms: Terms, automatic: bool, method: str, variables: Variables, sample: Sample
) -> UnitColumns:
    """The regressors' whole history, or their means and initial values."""
    rows = sample.rows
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
        return _by_wave(names, later, rows)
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
        wanted &= varies_within(own, rows.unit) & varies_within(own, rows.clock)
    return np.array(matrix.names)[wanted].tolist(), matrix.values[:, wanted]


def varies_within(values: Floats, groups: Ints | Floats) -> Bools:
    """Which columns differ between some rows of one group."""
    _, first, group = np.unique(groups, return_index=True, return_inverse=True)
    spread = np.abs(values - values[first[group]]).max(axis=0)
    return np.asarray(spread > 1e-12 * np.abs(values).max(axis=0))

"""Models of the same data, ranked by how well they would predict a new unit."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayespanel.display.tabular import Report
from bayespanel.exceptions import BayespanelError
from bayespanel.inference.results.explained import (
    Explained,
    label_keys,
    require_one_kind_of_likelihood,
)
from bayespanel.inference.results.fit import Fit
from bayespanel.inference.results.posterior import Posterior
from bayespanel.inference.results.result import Result
from bayespanel.inference.results.without_data import ModelWithoutData, lacks_data, with_data
from bayespanel.postfit.sources import gathered_results

# Under this, a difference in elpd is small whatever its standard error, which is then unreliable.
_SMALL = 4.0


class Ranking(Report):
    """Results in order, best first.

    Attributes
    ----------
    table
        For posteriors: elpd, std_error, p_loo, elpd_diff and diff_std_error against the best, and
        high_k, the number of units with an unreliable term. For ML fits: loglik, parameters, aic,
        aic_diff, bic and bic_diff, in order of aic.
    notes
        The verdict, and any reasons to doubt it.

    Examples
    --------
    >>> bp.rank(full=fit, smaller=bp.Model("union ~ 1", panel).fit_ml()).table.shape[0]
    2
    """

    def _table_shown(self) -> pd.DataFrame:
        return self.table.map(lambda value: f"{value:.1f}" if isinstance(value, float) else value)


def rank(*results: Result | Mapping[str, Result], **named: Result) -> Ranking:
    """Rank posteriors by leaving out one unit at a time, or ML fits by AIC and BIC.

    Name them as for `compare`. They must explain the same outcomes in the same rows.

    Parameters
    ----------
    results, named
        Results, or one dict from names to results; and results by name.

    Returns
    -------
    Ranking
        The best first.

    Examples
    --------
    >>> pooled = bp.Model("union ~ married + educ", panel, errors="iid").fit_ml()
    >>> bp.rank(pooled=pooled, effect=fit).table.index.tolist()
    ['effect', 'pooled']
    """
    found: dict[str, Any] = gathered_results(results, named)
    if len(found) < 2:
        raise BayespanelError("Pass two results or more. One alone has loo(), or aic and bic.")
    bayesian = all(isinstance(each, Posterior) for each in found.values())
    if not (bayesian or all(isinstance(f, Fit) and f.method == "ML" for f in found.values())):
        methods = ", ".join(f"{name} is {each.method}" for name, each in found.items())
        raise BayespanelError(
            f"Results must all be from sample(), or all from fit_ml(), but {methods}. Refit them "
            "by one of these methods."
        )
    require_one_kind_of_likelihood(each.model for each in found.values())
    if not bayesian and any(map(lacks_data, found.values())):
        _require_same_digest(found)
        return _by_criteria(found)
    (first, explained), *others = ((n, Explained(each.model)) for n, each in found.items())
    for name, own in others:
        if why := explained.difference(own, (repr(first), repr(name))):
            raise BayespanelError(f"{first!r} and {name!r} cannot be ranked: {why}")
    return _by_loo(found) if bayesian else _by_criteria(found)


def _require_same_digest(fits: dict[str, Fit]) -> None:
    digests = {
        model.facts["digest"] if isinstance(model, ModelWithoutData) else Explained(model).digest
        for model in (fit.model for fit in fits.values())
    }
    if len(digests) > 1:
        raise BayespanelError(
            "The fits cannot be ranked: they explain different rows or outcomes. Fit them to the "
            "same ones."
        )


def _by_label(labels: pd.Index, values: Any) -> pd.Series:
    return pd.Series(np.asarray(values), label_keys(labels)).sort_index()


def _by_loo(posteriors: dict[str, Posterior]) -> Ranking:
    levels = {with_data(each.model).independent_rows.level for each in posteriors.values()}
    if len(levels) > 1:
        raise BayespanelError(
            f"The posteriors leave out different things, one {' or one '.join(sorted(levels))}, so "
            "their elpd cannot be compared. Give all the same group's effect, or rank ML fits."
        )
    (level,) = levels
    found = {name: each.loo() for name, each in posteriors.items()}
    best, *rest = order = sorted(found, key=lambda name: -found[name].elpd)
    terms = {name: _by_label(own.table.index, own.table["elpd"]) for name, own in found.items()}
    rows = []
    for name in order:
        own = found[name]
        gaps = terms[name] - terms[best]
        rows.append(
            {
                "elpd": own.elpd,
                "std_error": own.se,
                "p_loo": own.p,
                "elpd_diff": gaps.sum(),
                "diff_std_error": math.sqrt(len(gaps)) * gaps.std(ddof=0),
                "high_k": int((~(own.table["pareto_k"] <= own.good_k)).sum()),
            }
        )
    table = pd.DataFrame(rows, order)
    notes = []
    for name in rest:
        gap = -table.loc[name, "elpd_diff"]
        error = table.loc[name, "diff_std_error"]
        verdict = f"{best} predicts better than {name}"
        if gap < max(_SMALL, 2 * error):
            verdict = f"The data do not clearly separate {best} from {name}"
        notes.append(f"{verdict}: the difference is {gap:.1f}, with standard error {error:.1f}.")
    notes += [f"{name}: {note}" for name in order for note in found[name].notes]
    what = "units" if level == "unit" else f"values of {level}"
    title = f"Leaving out each of {len(terms[best]):,} {what}; higher is better"
    return Ranking(title, table, notes)


def _by_criteria(fits: dict[str, Fit]) -> Ranking:
    table = pd.DataFrame(
        [(fit.loglik, fit.n_free, fit.aic, fit.bic) for fit in fits.values()],
        list(fits),
        ["loglik", "parameters", "aic", "bic"],
    ).sort_values("aic", kind="stable")
    if any(map(lacks_data, fits.values())):
        weights, *others = (pd.Series([fit.unit_weights().sum()]) for fit in fits.values())
    else:
        weights, *others = (
            _by_label(fit.model.rows.units, fit.unit_weights()) for fit in fits.values()
        )
    if not all(weights.equals(own) for own in others):
        raise BayespanelError("The fits have different weights. Give all of them the same.")
    notes = []
    for criterion in "aic", "bic":
        gaps = table[criterion] - table[criterion].min()
        table.insert(table.columns.get_loc(criterion) + 1, f"{criterion}_diff", gaps)
        best, second = gaps.sort_values(kind="stable").index[:2]
        notes.append(
            f"{criterion.upper()} prefers {best}, by {gaps[second]:.1f} over {second}"
            + (", which is too little to tell them apart." if gaps[second] < 2 else ".")
        )
    for name, fit in fits.items():
        notes += [f"{name}: {note}" for note in fit.notes]
        if not fit.integration.accurate:
            notes.append(f"{name}: integration by {fit.integration}.")
    return Ranking(
        f"AIC and BIC, with N = {weights.sum():,.0f} units; lower is better", table, notes
    )

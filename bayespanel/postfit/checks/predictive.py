"""Predictive checks: does a model reproduce the data's persistence and non-response?"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayespanel._types import Bools, Floats, Seed
from bayespanel.console import printable
from bayespanel.data.panel import Panel
from bayespanel.data.sample import Sample
from bayespanel.display.tabular import Tabular
from bayespanel.display.text import format_table
from bayespanel.exceptions import BayespanelError, listing, require_count, unknown_name
from bayespanel.inference.results.result import Result, tails
from bayespanel.model.base import PanelModel
from bayespanel.postfit.checks.check_weights import check_weights
from bayespanel.postfit.checks.frequencies import Frequencies
from bayespanel.postfit.checks.lag_regression import LagRegression
from bayespanel.postfit.checks.polychoric import Polychoric
from bayespanel.postfit.checks.replications import Replications
from bayespanel.postfit.checks.response_checks import MeansByPattern, Participation, ResponseRates
from bayespanel.postfit.checks.sequences import PatternFrequencies, RunLengths
from bayespanel.postfit.checks.statistics import (
    Autocovariance,
    CorrelationByLag,
    Statistic,
    TransitionMatrix,
    entry_names,
)
from bayespanel.postfit.checks.trace_replications import TraceReplications
from bayespanel.postfit.checks.user_statistic import UserStatistic
from bayespanel.postfit.sources import model_of, named_sources

if TYPE_CHECKING:
    from matplotlib.figure import Figure

type Source = Result | PanelModel | xr.DataTree

CHECKS: dict[str, Any] = {
    "autocovariance": Autocovariance,
    "correlation_by_lag": CorrelationByLag,
    "frequencies": Frequencies,
    "lag_regression": LagRegression,
    "means_by_pattern": MeansByPattern,
    "participation": Participation,
    "pattern_frequencies": PatternFrequencies,
    "polychoric": Polychoric,
    "response_rates": ResponseRates,
    "run_lengths": RunLengths,
    "transition_matrix": TransitionMatrix,
}


class PredictiveCheck(Tabular):
    """A statistic of the data beside its distribution in replicated data.

    Attributes
    ----------
    observed
        The statistic in the data.
    replicated
        For each result's name, a DataFrame with one row per replication.
    table
        The observed value; the mean and interval of the replications; and `p`, the share of them
        that are larger, where a tie counts half. With several results, their names are the outer
        index.
    test
        For "lag_regression" with three lags or more, the Wald test of equal earlier lags.

    Examples
    --------
    >>> bp.ppc(fit, random_seed=1).table.columns.tolist()
    ['observed', 'mean', 'lower', 'upper', 'p']
    """

    def __init__(
        self,
        statistic: Statistic,
        observed: pd.Series,
        replicated: dict[str, pd.DataFrame],
        level: float,
        redrawn: dict[str, int],
    ) -> None:
        self.observed = observed
        self.replicated = replicated
        self._redrawn = redrawn
        self.statistic = statistic
        self._level = level
        self.test = statistic.test(observed)
        self.tables_by_result = {name: self._tabulate(draws) for name, draws in replicated.items()}
        tables = list(self.tables_by_result.values())
        self.table = (
            tables[0] if len(tables) == 1 else pd.concat(self.tables_by_result, names=["result"])
        )

    def _tabulate(self, draws: pd.DataFrame) -> pd.DataFrame:
        lower, upper = (draws.quantile(tail) for tail in tails(self._level))
        # Equal values can differ by rounding.
        tied = np.isclose(draws, self.observed, rtol=1e-10, atol=0)
        above = (draws.gt(self.observed) & ~tied).sum() + tied.sum(axis=0) / 2
        larger = above / draws.count().where(self.observed.notna())
        columns = {"observed": self.observed, "mean": draws.mean(), "lower": lower, "upper": upper}
        return pd.DataFrame(columns | {"p": larger})

    def __repr__(self) -> str:
        return printable(
            "\n".join([self._table_title(), format_table(self.table), "", *self._table_notes()])
        )

    def _table_title(self) -> str:
        return self.statistic.title

    def _table_notes(self) -> list[str]:
        lines = [*self.statistic.remarks, *([str(self.test)] if self.test else [])]
        interval = f"{100 * self._level:g}% interval"
        for name, table in self.tables_by_result.items():
            outside = (table["observed"] < table["lower"]) | (table["observed"] > table["upper"])
            verdict = f"every observed value is inside its {interval}"
            if outside.any():
                names = [f"[{n}]" if ", " in n else n for n in entry_names(table.index[outside])]
                verdict = (
                    f"{outside.sum()} of {table['observed'].count()} observed values are outside "
                    f"their {interval} ({listing(names, 8)})"
                )
            draws = self.replicated[name]
            lines.append(f"{name}, {len(draws):,} replications: {verdict}.")
            if undefined := int(draws.loc[:, self.observed.notna()].isna().any(axis=1).sum()):
                lines.append(
                    f"  In {undefined:,} of them some value is undefined, and not counted."
                )
            if redrawn := self._redrawn[name]:
                lines.append(
                    f"  {redrawn:,} more draws from the priors gave no valid covariance, and were "
                    "redrawn."
                )
        return lines

    def plot(self) -> "Figure":
        """The observed statistic with each result's replications.

        Returns
        -------
        Figure
            Matplotlib's, to show, change or save.
        """
        return self.statistic.plot(
            self.observed, self.tables_by_result, f"{100 * self._level:g}% interval"
        )


def ppc(
    result: Source | Sequence[Source] | Mapping[str, Source],
    check: str | Callable[[pd.DataFrame], Any] = "correlation_by_lag",
    *,
    draws: int = 200,
    level: float = 0.95,
    random_seed: Seed = None,
    panel: Panel | None = None,
    var_name: str | None = None,
    **options: Any,
) -> PredictiveCheck:
    """Compare a statistic of the data with data replicated from one or more models.

    Each replication has new latent variables for every unit, on the data's own rows. A posterior
    gives each one a different draw of the parameters; ML and MAP use the estimate; and a
    model that is not fitted draws them from its priors.

    Parameters
    ----------
    result
        A result or a model, or a list or dict of them for the same outcome in the same panel. Or
        a trace from PyMC or ArviZ with a `posterior_predictive` group, or else a
        `prior_predictive` one, whose draws are used as they are.
    check
        "correlation_by_lag", with the option `max_lag` (10), which takes categories without an
        order one at a time; "transition_matrix"; or
        "lag_regression", with the options `lags` (up to 5) and `covariates` (the first model's).
        "polychoric", the latent correlations between waves, also with `covariates`.
        "frequencies", the shares of categories or of counts up to `max_count` (10).
        With a model of the responses also "response_rates", and "means_by_pattern" with `most`
        (8). For that or an autoregression, "participation"; for any model, "autocovariance".
        "run_lengths", with `max_length` (6), and "pattern_frequencies", with `waves`; in a system
        both take `outcome`.
        Or a function from the panel's data frame, with observed or replicated outcomes, to a
        number, a dict or a Series.
    draws
        The number of replications.
    level
        The probability of the intervals.
    random_seed
        A number or a NumPy generator, for the same draws each time.
    panel, var_name
        For a trace: the panel that its rows belong to, and its outcome if it has several. A draw
        has a value for each of the panel's rows, or dimensions for the units and the waves.
    **options
        Those of the check, as listed under `check`.

    Returns
    -------
    PredictiveCheck
        The observed statistic beside its replications.

    Examples
    --------
    >>> check = bp.ppc(fit, "correlation_by_lag", max_lag=3, random_seed=1)
    >>> check.observed.round(2).tolist()
    [0.64, 0.58, 0.53]
    """
    if not (callable(check) or (isinstance(check, str) and check in CHECKS)):
        raise unknown_name("check", check, CHECKS)
    require_count("draws", draws, least=2)
    tails(level)
    rng = np.random.default_rng(random_seed)
    named = named_sources(result)
    sources = {
        name: TraceReplications(each, _panel_of_traces(panel, named), var_name, draws, rng)
        if isinstance(each, xr.DataTree)
        else Replications(each, draws, rng)
        for name, each in named.items()
    }
    has_trace = any(isinstance(each, xr.DataTree) for each in named.values())
    if not has_trace and (panel is not None or var_name is not None):
        raise BayespanelError("panel= and var_name= are for a trace. A result knows its own.")
    first, *others = (each.model for each in sources.values())
    if not all(_same_outcome(first, model, has_trace) for model in others):
        raise BayespanelError("The results are for different data. Check them one at a time.")
    weights = check_weights(own for own in named.values() if not isinstance(own, xr.DataTree))
    for source in sources.values():
        source.model = weights.on_copies(source.model)
    first, *others = (each.model for each in sources.values())
    among = np.logical_and.reduce([model.involved for model in (first, *others)])
    statistic = _statistic(check, first, among, options)
    statistic.weigh(weights.rows, weights.remark)

    observed = statistic(first.observed)

    def measure(drawn: Sample, matched: Sample | None) -> Floats:
        if matched is None:
            return statistic(drawn)
        # On the rows that both have they are exchangeable, so their difference is the fair one.
        return observed + (statistic(drawn) - statistic(matched))

    replicated = {
        name: pd.DataFrame([measure(*each) for each in source], columns=statistic.index)
        for name, source in sources.items()
    }
    redrawn = {name: source.redrawn for name, source in sources.items()}
    return PredictiveCheck(
        statistic, pd.Series(observed, statistic.index, name="observed"), replicated, level, redrawn
    )


def _statistic(check: Any, model: PanelModel, among: Bools, options: dict[str, Any]) -> Statistic:
    known = [] if callable(check) else list(inspect.signature(CHECKS[check]).parameters)[2:]
    for name in options:
        if not known:
            raise BayespanelError(f"This check takes no options: leave {name}= out.")
        if name not in known:
            raise unknown_name(f"option of {check}", name, known)
    if callable(check):
        return UserStatistic(model, check)
    if CHECKS[check].needs_time:
        model.panel.require_time(f'The check {check!r}, unlike "frequencies",')
    return CHECKS[check](model, among, **options)


def _panel_of_traces(panel: Panel | None, named: Mapping[str, Source]) -> Panel:
    models = [model_of(own) for own in named.values()]
    panels = (
        [panel] if panel is not None else [m.panel for m in models if isinstance(m, PanelModel)]
    )
    if not panels or not isinstance(panels[0], Panel):
        raise BayespanelError("A trace needs panel=, the bp.Panel that its rows belong to.")
    return panels[0]


def _same_outcome(one: PanelModel, other: PanelModel, has_trace: bool) -> bool:
    """A trace has one outcome, and perhaps not all the rows."""
    if not (
        np.array_equal(one.grid.unit_code, other.grid.unit_code)
        and np.array_equal(one.grid.wave, other.grid.wave)
    ):
        return False
    if not has_trace:
        return np.array_equal(one.observed.table(), other.observed.table(), equal_nan=True)
    both = one.involved & other.involved
    ours, theirs = (own.observed.score.reshape(both.size, -1)[both] for own in (one, other))
    return ours.shape == theirs.shape and np.allclose(ours, theirs, equal_nan=True)

"""The outcomes and regressors by unit and wave, and what the observation rule shows of them."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from bayespanel._types import Bools, Floats
from bayespanel.data.attendance import read_indicator
from bayespanel.data.description import shape_of
from bayespanel.data.format_1 import uses_format_1_arithmetic
from bayespanel.data.panel import Panel
from bayespanel.exceptions import BayespanelError, listing, unknown_name, warn
from bayespanel.families.limits import in_single_precision, onto_limit
from bayespanel.formula.matrix import TermMatrix
from bayespanel.formula.outcome import as_numbers
from bayespanel.formula.survey import split_selection
from bayespanel.formula.terms import INTERCEPT
from bayespanel.formula.variables import Variables
from bayespanel.latents.initial import as_terms

type Limits = float | Mapping[str, float] | None
type Regressors = str | Sequence[str]

_MOST_WAVES = 60


class WideData:
    """Arrays are (unit, wave, variable), with NaN for what is unknown.

    Attributes
    ----------
    y
        The outcomes. A censored one is at its limit, and one that a rule hides is NaN.
    limits
        Each outcome's lower limit, or minus infinity.
    covered
        The outcomes that are seen only in the waves that are `selected`.
    selected
        1 where no outcome is censored or deselected, 0 where one is, and NaN if that is unknown.
    """

    def __init__(
        self,
        outcomes: list[str],
        panel: Panel,
        lower: Limits,
        truncated: bool,
        selection: str | None,
        exogenous: Regressors,
        predetermined: Regressors,
    ) -> None:
        self.panel = panel
        self.names = outcomes
        self.truncated = truncated
        self.times = _times(panel)
        self.columns = {panel.unit, panel.time, *outcomes}
        self.y = self.wide(
            np.column_stack([as_numbers(n, panel.sorted_column(n), panel) for n in outcomes])
        )
        # The formulas of the model's own regressors.
        self.matrices: list[TermMatrix] = []
        # The names of the regressors that are offsets.
        self.offsets: set[str] = set()
        self.exogenous_names, self.exogenous = self.regressors(
            as_terms("exogenous", exogenous), True
        )
        self.predetermined_names, self.predetermined = self.regressors(
            as_terms("predetermined", predetermined), True
        )
        for source in (s for own in self.matrices for s in own.terms.sources.values() if s.depth):
            raise BayespanelError(
                f"{source} is unknown in the first wave, where an autoregression needs its "
                "regressors too. Make it a column with panel.lag(), and drop that wave."
            )
        for source in (s for own in self.matrices for s in own.terms.sources.values() if s.summary):
            raise BayespanelError(
                f"An autoregression has no place for {source}: its unit effect already depends on "
                "the regressors, and takes up whatever is constant within units. Leave it out."
            )
        if twice := set(self.exogenous_names) & set(self.predetermined_names):
            raise BayespanelError(
                f"{listing(twice)} is both exogenous and predetermined: choose one."
            )

        indicator, others = split_selection(selection)
        self.indicator = indicator and indicator.strip("`")
        self.selection_names, self.selection_regressors = self.regressors(others, True)
        if selection is not None and lower is not None:
            raise BayespanelError(
                "Give lower= for censoring or selection= for selection, not both."
            )
        if truncated and lower is None:
            raise BayespanelError("truncated=True needs the limit, as lower=.")
        self.limits = _limits(lower, outcomes)
        for at, limit in enumerate([] if truncated or uses_format_1_arithmetic() else self.limits):
            single = in_single_precision(panel.sorted_column(outcomes[at]))
            self.y[:, :, at] = onto_limit(self.y[:, :, at], limit, single)
        if truncated and np.isfinite(self.limits).sum() > 1:
            raise BayespanelError(
                f"Only one outcome can truncate the rows: name it, as lower={{{outcomes[0]!r}: 0}}."
            )
        self.selected = (
            self._by_indicator() if selection else self._by_limits(isinstance(lower, Real))
        )
        self._warn_of_partly_hidden_outcomes()
        self._warn_of_idle_limits(shared=isinstance(lower, Real))
        regressors = np.dstack([self.exogenous, self.predetermined])
        if truncated and np.isnan(regressors[np.isnan(self.selected)]).any():
            raise BayespanelError(
                "Regressors that are known only in the rows that truncation leaves are selected "
                "too, which biases every estimate. Add the absent rows with their regressors and "
                "missing outcomes, or leave the regressors out."
            )

    def _warn_of_partly_hidden_outcomes(self) -> None:
        missing = np.isnan(self.y[self.selected == 0])
        for name in np.array(self.names)[(2 * missing.sum(axis=0) > len(missing)) & ~self.covered]:
            warn(
                f"{name} is missing in most rows that the rule hides, but not in all, so it is "
                "taken to be missing at random. If the rule hides it, set the rest to NaN too."
            )

    def _warn_of_idle_limits(self, shared: bool) -> None:
        idle = np.isfinite(self.limits) & ~(self.y <= self.limits).any(axis=(0, 1))
        # A limit for all outcomes does its work if it censors one.
        if self.truncated or (shared and np.any(np.isfinite(self.limits) & ~idle)):
            return
        for at in np.flatnonzero(idle):
            warn(
                f"No value of {self.names[at]!r} reaches the lower limit {self.limits[at]:.10g}; "
                f"the nearest is {np.nanmin(self.y[:, :, at]):.10g}. If those are the censored "
                "values, give the limit as the data have it. Otherwise leave that limit out."
            )

    def free(self, names: list[str]) -> list[str]:
        """Those of the regressors that have a coefficient to estimate."""
        return [name for name in names if name not in self.offsets]

    @cached_property
    def exact(self) -> Bools:
        """By unit and wave, whether every latent outcome is seen."""
        return (self.selected == 1) & ~np.isnan(self.y).any(axis=2)

    def wide(self, values: Floats) -> Floats:
        """From values for the panel's sorted rows."""
        table = np.full((self.panel.n_units, len(self.times), *values.shape[1:]), np.nan)
        table[self.panel.unit_code, self.panel.wave] = values
        return table

    def regressors(self, text: str, own: bool = False) -> tuple[list[str], Floats]:
        variables = Variables(self.panel)
        terms = variables.terms(text or "1", force_intercept=True)
        used = {source.column for source in terms.sources.values()}
        if used & set(self.names):
            raise BayespanelError(f"{text!r} holds an outcome. Its lags are set by lags=.")
        self.columns |= used
        rows = np.flatnonzero(variables.all_known(terms))
        if not used:
            return [], self.wide(np.empty((self.panel.n_rows, 0)))
        matrix = TermMatrix(terms, variables, rows)
        if own:
            self.matrices.append(matrix)
        self.offsets |= {name for at, name in enumerate(matrix.names) if matrix.is_offset[at]}
        kept = [at for at, name in enumerate(matrix.names) if name != INTERCEPT]
        values = np.full((self.panel.n_rows, len(kept)), np.nan)
        values[rows] = matrix.values[:, kept]
        return [matrix.names[at] for at in kept], self.wide(values)

    def _blank(self, where: Bools) -> Bools:
        """The outcomes that in these waves are missing, or hold one placeholder."""
        values = [each[~np.isnan(each)] for each in self.y[where].T]
        return np.array(
            [where.any() and (v.size == 0 or (v.size > 1 and not np.ptp(v))) for v in values]
        )

    def _by_indicator(self) -> Floats:
        answers = read_indicator(self.panel, str(self.indicator))
        self.columns.add(str(self.indicator))
        selected = self.wide(np.where(answers < 0, np.nan, answers))
        self.covered = self._blank(selected == 0)
        if not self.covered.any():
            raise BayespanelError(
                f"Selection by {self.indicator!r} hides nothing: it is never 0, or the outcomes "
                "vary where it is. Set the hidden outcomes to NaN there, or leave selection= out."
            )
        self.y[(selected == 0)[:, :, None] & self.covered] = np.nan
        return selected

    def _by_limits(self, shared: bool) -> Floats:
        limited = np.flatnonzero(np.isfinite(self.limits))
        self.covered = np.zeros(len(self.names), dtype=bool)
        if limited.size and not self.truncated:
            leader = limited[0]
            censored = self.y[:, :, leader] <= self.limits[leader]
            # Of outcomes under one limit, only those that are missing there lose it.
            missing = np.isnan(self.y[censored]).all(axis=0) & censored.any()
            self.covered = np.where(
                np.isfinite(self.limits), missing & shared, self._blank(censored)
            )
            self.limits[self.covered] = -np.inf
            self.y[censored[:, :, None] & self.covered] = np.nan
        beyond = self.y <= self.limits if self.truncated else self.y < self.limits
        if beyond.any() and self.truncated:
            raise BayespanelError(
                f"{beyond.sum():,} values of {listing(np.array(self.names)[beyond.any((0, 1))])} "
                "are not above the limit, so the data are not truncated there. Check lower=, or "
                "leave truncated=True out."
            )
        if beyond.any():
            warn(
                f"{beyond.sum():,} values of {listing(np.array(self.names)[beyond.any((0, 1))])} "
                "lie below the limit. They count as censored at it."
            )
            self.y = np.maximum(self.y, self.limits)
        if self.covered.any() and np.isfinite(self.limits).sum() > 1:
            raise BayespanelError(
                f"{listing(np.array(self.names)[self.covered])} is hidden where "
                f"{self.names[limited[0]]} is censored, which allows no second censored outcome. "
                f"Pass lower={{{self.names[limited[0]]!r}: ...}}."
            )
        unknown = np.isnan(self.y[:, :, np.isfinite(self.limits)]).any(axis=2)
        unknown |= np.isnan(self.y).all(axis=2)
        return np.where((self.y <= self.limits).any(axis=2), 0.0, np.where(unknown, np.nan, 1.0))

    def describe(self) -> list[str]:
        rules = []
        for at, name in enumerate(self.names):
            rule = "always seen"
            if self.covered[at]:
                leader = self.names[int(np.isfinite(self.limits).argmax())]
                rule = (
                    f"seen where {self.indicator} is 1"
                    if self.indicator
                    else f"seen where {leader} is not censored"
                )
            elif np.isfinite(limit := self.limits[at]):
                count = "" if self.truncated else f" in {np.sum(self.y[:, :, at] <= limit):,} rows"
                rule = f"{'truncated' if self.truncated else 'censored'} at {limit:g}{count}"
            rules.append(f"{name} ({rule})")
        return [
            f"Outcomes: {', '.join(rules)}",
            shape_of(self.panel),
        ]


def _times(panel: Panel) -> pd.Index:
    waves, rows = np.unique(panel.wave, return_index=True)
    if panel.spacing == "continuous" or waves[-1] >= waves.size:
        raise BayespanelError(
            "An autoregression needs consecutive waves that the units share. Make the Panel with "
            'spacing="waves" to take the distinct times as consecutive.'
        )
    if waves.size > _MOST_WAVES:
        raise BayespanelError(
            f"The panel has {waves.size} waves, and these methods for short panels take up to "
            f"{_MOST_WAVES}. Use fewer, or longer ones."
        )
    return pd.Index(panel.sorted_column(panel.time).iloc[rows])


def _limits(lower: Limits, outcomes: list[str]) -> Floats:
    given = (
        lower
        if isinstance(lower, Mapping)
        else dict.fromkeys(outcomes * (lower is not None), lower)
    )
    limits = np.full(len(outcomes), -np.inf)
    for name, limit in given.items():
        if name not in outcomes:
            raise unknown_name("outcome in lower=", name, outcomes)
        if not isinstance(limit, Real) or not math.isfinite(limit):
            raise BayespanelError(f"lower must be a number, or a dict of numbers, not {lower!r}.")
        limits[outcomes.index(name)] = limit
    return limits

"""Outcomes that are not seen, and that are the lags of later ones."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespanel._types import Bools, Floats, Ints
from bayespanel.data.rows import waves_since_first
from bayespanel.exceptions import BayespanelError
from bayespanel.formula.terms import Source
from bayespanel.formula.variables import Variables
from bayespanel.model.design.needs import Needs
from bayespanel.model.design.row_choice import rows_by_rank, up_to_last
from bayespanel.model.design.variable import Variable


class HiddenLags(NamedTuple):
    """By outcome, some of the panel's rows in which it is not seen."""

    # Those in which its equation holds, so that it can be drawn and then serve as a lag.
    bridged: Mapping[str, Bools]
    # Those of them on which something seen depends, so that the likelihood integrates them out.
    needed: Mapping[str, Bools]

    @property
    def n_needed(self) -> int:
        return sum(int(rows.sum()) for rows in self.needed.values())


NONE_HIDDEN = HiddenLags({}, {})


def lag_sources(variable: Variable, outcomes: Sequence[str]) -> list[Source]:
    """What its main equation reads of these outcomes' past."""
    sources = dict.fromkeys(variable.terms.sources.values())
    return [source for source in sources if source.column in outcomes and not source.summary]


def find_hidden_lags(
    data: Variables,
    variables: Sequence[Variable],
    needs: Needs,
    *,
    names: Sequence[str],
    kept: Bools,
    is_initial: Bools,
) -> HiddenLags:
    """Of the outcomes with these `names`, among the rows that are `kept`."""
    outcomes = [each for each in variables if each.name in names]
    available = {each.name: ~np.isnan(each.score) for each in outcomes}
    starts = {name: is_initial & (name in needs.starting) for name in names}
    has_regressors = {}
    for outcome in outcomes:
        known = _has_other_regressors(data, outcome, names)
        if starts[outcome.name].any():
            first_known = data.all_known(needs.starting[outcome.name])
            known = np.where(is_initial, first_known, known)
        has_regressors[outcome.name] = kept & known

    for rows in rows_by_rank(data):
        for outcome in outcomes:
            has_lags = np.ones(rows.size, dtype=bool)
            for source in lag_sources(outcome, names):
                earlier = data.earlier(source.depth)[rows]
                has_lags &= (earlier >= 0) & available[source.column][earlier]
            holds = has_regressors[outcome.name][rows] & (has_lags | starts[outcome.name][rows])
            available[outcome.name][rows] |= holds

    bridged = {each.name: available[each.name] & np.isnan(each.score) for each in outcomes}
    is_read = np.zeros_like(kept)
    for reader in variables:
        if reader.observation and (lag_sources(reader, names) or reader.terms.links):
            is_read |= kept & ~np.isnan(reader.score) & _has_other_regressors(data, reader, names)
    # A row's own outcomes come after all that they read.
    same_unit = np.append(np.diff(data.panel.unit_code) == 0, False)
    has_later_reader = np.roll(up_to_last(data, is_read), -1) & same_unit
    return HiddenLags(bridged, {name: rows & has_later_reader for name, rows in bridged.items()})


def require_bridges(
    data: Variables,
    variables: Sequence[Variable],
    hidden: HiddenLags,
    *,
    kept: Bools,
    is_initial: Bools,
    excused: Mapping[str, Bools] | None = None,
) -> None:
    """Refuse a seen outcome whose lag is neither seen nor bridged, once the unit has begun.

    In the rows that are `excused`, and in absent ones if that is given, a lag may stay unknown.
    """
    by_name = {variable.name: variable for variable in variables}
    names = list(hidden.bridged)
    for reader in variables:
        is_reading = kept & ~is_initial & ~np.isnan(reader.score)
        is_reading &= _has_other_regressors(data, reader, names)
        for source in lag_sources(reader, names):
            name = source.column
            available = ~np.isnan(by_name[name].score) | hidden.bridged[name]
            has_begun = (
                waves_since_first(data.panel, kept & (available | is_initial)) >= source.depth
            )
            earlier = data.earlier(source.depth)
            is_lost = (earlier < 0) | ~available[earlier]
            if excused is not None:
                is_lost &= (earlier >= 0) & ~excused[name][earlier]
            if (lost := np.flatnonzero(is_reading & has_begun & is_lost)).size:
                raise BayespanelError(
                    f"{source} is not seen in {lost.size:,} rows, such as "
                    f"{data.panel.name_rows(lost)}. To be integrated out, it needs the regressors "
                    f"of {name} in the waves that were missed, and {_lacking(data, by_name[name])}."
                    " Fill them in, or use regressors that are known in every wave."
                )


def require_integrable(variables: Sequence[Variable], hidden: HiddenLags) -> None:
    """Categories are summed over. A gaussian outcome that enters linearly is a latent lag."""
    for outcome in variables:
        name = outcome.name
        if outcome.categories or not np.any(hidden.needed.get(name, False)):
            continue
        if not outcome.is_gaussian:
            remedy = 'Use errors="state" for the persistence'
            if outcome.family.normal:
                remedy = f"Use lag(latent({name}))"
            raise BayespanelError(
                f"lag({name}) is not always seen, and only that of a gaussian outcome or of one in "
                f"categories can be integrated out. {remedy}, which needs no seen lag."
            )
        if others := [each.name for each in variables if not each.family.normal]:
            raise BayespanelError(
                f"lag({name}) is not always seen. To integrate it out, all shocks must be normal, "
                f"and that of {others[0]} is not. Use a probit family for it."
            )
        for main in (variable.main for variable in variables):
            plain = {str(source) for source in main.terms.terms.sources.values()}
            for column in np.array(main.column_names)[main.reading([name])]:
                if column not in plain:
                    raise BayespanelError(
                        f"lag({name}) is not always seen. It can be integrated out only as a term "
                        f"of its own, and not in {column}. Leave that term out."
                    )


def with_stand_ins(outcome: Variable, bridged: Bools, unit: Ints) -> Floats:
    """Its score, with the unit's nearest earlier value or else a typical one in bridged rows.

    They only set the scale of priors and starting values.
    """
    score = outcome.score
    at_risk = score if outcome.absorption is None else score[score != outcome.absorption.code]
    typical = np.nanquantile(at_risk, 0.5, method="lower")
    carried = pd.Series(score).groupby(unit).ffill().fillna(typical).to_numpy()
    return np.where(bridged, carried, score)


def _has_other_regressors(data: Variables, variable: Variable, names: Sequence[str]) -> Bools:
    lags = lag_sources(variable, names)
    return data.each_known(each for each in variable.terms.sources.values() if each not in lags)


def _lacking(data: Variables, outcome: Variable) -> str:
    """Which regressors are unknown somewhere that the outcome is."""
    is_missed = np.isnan(outcome.score)
    sources = dict.fromkeys(outcome.terms.sources.values())
    lacking = [
        outcome.terms.restore(str(source))
        for source in sources
        if source.column != outcome.name and np.any(is_missed & ~data.known(source))
    ]
    return f"those lack {', '.join(lacking)}" if lacking else "some of those have no eligible row"

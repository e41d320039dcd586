"""Which rows a model explains, by which equation, and why the others are left out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from bayespanel._types import Bools, Floats, Ints
from bayespanel.data.rows import (
    RowChoice,
    Rows,
    first_row_where,
    positions_by_rank,
    waves_since_first,
)
from bayespanel.exceptions import BayespanelError
from bayespanel.families.observation import Observation
from bayespanel.formula.terms import Source, Terms
from bayespanel.formula.variables import MISSING_REGRESSOR, Variables, drop_unknown
from bayespanel.latents.initial import BhargavaSargan, Heckman, Initial, Wooldridge

CONDITIONED = "initial wave, conditioned on"


class Explained(Protocol):
    """What the choice of rows needs to know of a latent variable."""

    name: str
    terms: Terms
    score: Floats
    observation: Observation | None


@dataclass(frozen=True, eq=False)
class Needs:
    """What rows must have, beside the main equations' regressors."""

    initial: Initial
    # By variable: the regressors of its initial equation, or those that Wooldridge summarises.
    starting: Mapping[str, Terms]
    mean_terms: Terms
    # The depths at which outcomes are regressors, and at which latent variables are.
    lags: list[int]
    habits: list[int]
    # The outcomes that a formula has in initial().
    conditioned: list[str]


class Coverage(NamedTuple):
    """Of the chosen rows: those in which an equation holds, and those that it may explain."""

    applies: Bools
    explains: Bools


@dataclass(frozen=True, eq=False)
class Sample:
    rows: Rows
    left_out: dict[str, int]
    n_restarted: int
    # For Wooldridge's approach: the panel row that each unit's others are conditioned on.
    anchors: Ints
    # By variable, unless its equations hold in all the rows.
    coverage: Mapping[str, Coverage] = field(default_factory=dict)


def outcome_lags(terms: Terms, outcomes: Sequence[Explained], is_system: bool) -> list[int]:
    """The depths at which terms read the outcomes."""
    names = {outcome.name for outcome in outcomes}
    computed = {
        column: outcome.name
        for outcome in outcomes
        if outcome.observation
        for column in outcome.observation.inputs
    }
    lags = set()
    for source in terms.sources.values():
        column = source.column
        if column in computed:
            raise BayespanelError(
                f"The outcome {computed[column]} is computed from {column!r}, which is "
                "also a regressor. Make the outcome a column of its own, and use that instead; or "
                f"for its latent value, write lag(latent(`{computed[column]}`))."
            )
        if column not in names or source.summary == "initial":
            continue
        if source.depth < 1:
            same_wave = f", or latent({column}) for this wave's" if is_system else ""
            raise BayespanelError(
                f"The outcome {column!r} can be a regressor only with a lag: write "
                f"lag({column}){same_wave}."
            )
        lags.add(source.depth)
    return sorted(lags)


def choose_sample(
    choice: RowChoice,
    data: Variables,
    variables: Sequence[Explained],
    needs: Needs,
    without_outcome: Bools | bool = False,
) -> Sample:
    """Rows in `without_outcome` need no outcome of their own."""
    panel = data.panel
    outcomes = [each.name for each in variables if each.observation]
    main = [source for each in variables for source in each.terms.sources.values()]
    first = [
        source
        for each in variables
        for source in needs.starting.get(each.name, each.terms).sources.values()
    ]
    seen = ~np.isnan([each.score for each in variables]).all(axis=0) | without_outcome
    has_means = data.all_known(needs.mean_terms)
    # A row without outcomes can still carry a latent lag on.
    bridges = choice.kept & ~seen & has_means & data.each_known(main)
    choice.drop(~seen, "missing outcome")
    choice.drop(~has_means, MISSING_REGRESSOR)

    n_initial = max(needs.lags + needs.habits, default=1)
    can_start = choice.kept & data.each_known(first)
    is_initial = np.zeros(panel.n_rows, dtype=bool)
    restarts = np.zeros(panel.n_rows, dtype=bool)
    anchor = np.full(panel.n_rows, -1)
    may_restart = False
    if isinstance(needs.initial, Heckman | BhargavaSargan) and needs.starting:
        is_early = waves_since_first(panel, can_start) < n_initial
        choice.drop(is_early & ~can_start, MISSING_REGRESSOR)
        is_initial = choice.kept & is_early
        may_restart = needs.initial.gaps == "restart"
        if may_restart:
            restarts = can_start & ~is_initial & _lacks_lags(data, outcomes, main)
            is_initial |= restarts
    elif isinstance(needs.initial, Wooldridge):
        choice.drop(~can_start, MISSING_REGRESSOR)
        can_start &= data.each_known(Source(outcomes[0], depth) for depth in range(n_initial))
        choice.drop(waves_since_first(panel, can_start) < 1, CONDITIONED)
        anchor = first_row_where(panel, can_start)
    for name in needs.conditioned:
        choice.drop(waves_since_first(panel, data.known(Source(name, 0))) < 1, CONDITIONED)

    drop_unknown(choice, data, outcomes, seen, main, ~is_initial)
    chosen = choice.kept
    if needs.habits:
        can_restart = choice.kept & can_start & may_restart
        chains = latent_chains(data, needs.habits, choice.kept, bridges, is_initial, can_restart)
        chosen = chains.chosen
        choice.drop(~chosen, "latent lag unknown after a gap")
        is_initial |= chains.restarts
        restarts |= chains.restarts

    rows = Rows(panel, chosen, is_initial)
    require_main_rows(rows, choice)
    return Sample(rows, choice.left_out, int(restarts.sum()), anchor[rows.index[rows.starts[:-1]]])


def require_main_rows(rows: Rows, choice: RowChoice) -> None:
    if rows.initial.all():
        reasons = "; ".join(f"{count:,} {reason}" for reason, count in choice.left_out.items())
        raise BayespanelError(
            f"No row is left for the main equation (left out: {reasons or 'none'}; initial: "
            f"{len(rows):,}). Lags need consecutive waves: if the waves are unevenly spaced, "
            'make the Panel with spacing="waves".'
        )


def _lacks_lags(data: Variables, outcomes: list[str], main: list[Source]) -> Bools:
    """Rows that cannot follow the main equation for want of an earlier wave."""
    follows_outcome = data.each_known(Source(name, 1) for name in outcomes)
    after_gap = ~follows_outcome & ~data.each_known(main)
    return after_gap | ~data.each_known(source for source in main if source.depth)


class Chains(NamedTuple):
    """The rows whose latent lags lead back to a start, and those of them that start anew."""

    chosen: Bools
    restarts: Bools


def latent_chains(
    data: Variables,
    habits: list[int],
    kept: Bools,
    bridges: Bools,
    initial: Bools,
    can_restart: Bools,
) -> Chains:
    panel = data.panel
    chosen = initial.copy()
    restarts = np.zeros_like(kept)
    rank = np.arange(panel.n_rows) - np.searchsorted(panel.unit_code, panel.unit_code)
    for rows in positions_by_rank(rank):
        lagged = [data.earlier(depth)[rows] for depth in habits]
        linked = np.all([(earlier >= 0) & chosen[earlier] for earlier in lagged], axis=0)
        restarts[rows] = ~linked & ~initial[rows] & can_restart[rows]
        chosen[rows] |= (linked & (kept | bridges)[rows]) | restarts[rows]
    # Bridges after a unit's last outcome lead nowhere.
    last = np.full(panel.n_units, -1)
    last[panel.unit_code[chosen & kept]] = np.flatnonzero(chosen & kept)
    return Chains(chosen & (np.arange(panel.n_rows) <= last[panel.unit_code]), restarts)

"""Which rows a threshold model explains, by which equation, and why the others are left out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bayespanel._types import Bools, Ints
from bayespanel.components.initial import BhargavaSargan, Heckman, Initial, Wooldridge
from bayespanel.data.formula import Source, Terms
from bayespanel.data.rows import (
    RowChoice,
    Rows,
    first_row_where,
    positions_by_rank,
    waves_since_first,
)
from bayespanel.data.variables import MISSING_REGRESSOR, Variables, drop_unknown
from bayespanel.exceptions import BayespanelError

if TYPE_CHECKING:
    from bayespanel.models.threshold.variable import Variable


@dataclass(frozen=True, eq=False)
class Sample:
    rows: Rows
    left_out: dict[str, int]
    n_restarted: int
    # For Wooldridge's approach: the panel row that each unit's others are conditioned on.
    anchors: Ints


def outcome_lags(terms: Terms, outcomes: Sequence["Variable"], system: bool) -> list[int]:
    """The depths at which terms read the outcomes."""
    names = {outcome.name for outcome in outcomes}
    inputs = {c: v.name for v in outcomes if v.observation for c in v.observation.inputs}
    for source in terms.sources.values():
        if source.column in inputs:
            raise BayespanelError(
                f"The outcome {inputs[source.column]} is computed from {source.column!r}, which is "
                "also a regressor. Make the outcome a column of its own, and use that instead."
            )
        if source.column in names and source.depth < 1:
            raise BayespanelError(
                f"The outcome {source.column!r} can be a regressor only with a lag: write "
                f"lag({source.column})"
                + f", or latent({source.column}) for this wave's" * system
                + "."
            )
    return sorted({s.depth for s in terms.sources.values() if s.column in names})


def choose_sample(
    choice: RowChoice,
    variables: Variables,
    latents: Sequence["Variable"],
    initial: Initial,
    starting: Mapping["Variable", Terms],
    mean_terms: Terms,
    lags: list[int],
    habits: list[int],
    without_outcome: Bools | bool = False,
) -> Sample:
    """`starting` has the regressors of initial equations, or those that Wooldridge summarises.

    `lags` are the depths at which outcomes are regressors, and `habits` latent variables. Rows
    in `without_outcome` need no outcome of their own.
    """
    panel, outcomes = variables.panel, [v.name for v in latents if v.observation]
    main = [source for each in latents for source in each.terms.sources.values()]
    first = [s for each in latents for s in starting.get(each, each.terms).sources.values()]
    seen = ~np.isnan([each.score for each in latents]).all(axis=0) | without_outcome
    # A row without outcomes can still carry a latent lag on.
    bridges = choice.kept & ~seen & variables.all_known(mean_terms) & variables.each_known(main)
    choice.drop(~seen, "missing outcome")
    choice.drop(~variables.all_known(mean_terms), MISSING_REGRESSOR)
    n_initial, can_start = max(lags + habits, default=1), choice.kept & variables.each_known(first)
    is_initial, restarts = np.zeros((2, panel.n_rows), dtype=bool)
    anchor, may_restart = np.full(panel.n_rows, -1), getattr(initial, "gaps", "") == "restart"

    if isinstance(initial, Heckman | BhargavaSargan) and starting:
        age = waves_since_first(panel, can_start)
        choice.drop((age < n_initial) & ~can_start, MISSING_REGRESSOR)
        is_initial = choice.kept & (age < n_initial)
        if may_restart:
            after_gap = ~variables.each_known(
                [*(Source(name, 1) for name in outcomes)]
            ) & ~variables.each_known(main)
            lagged = variables.each_known([source for source in main if source.depth])
            restarts = can_start & ~is_initial & (after_gap | ~lagged)
            is_initial = is_initial | restarts
    elif isinstance(initial, Wooldridge):
        choice.drop(~can_start, MISSING_REGRESSOR)
        can_start &= variables.each_known(
            [Source(outcomes[0], depth) for depth in range(n_initial)]
        )
        choice.drop(waves_since_first(panel, can_start) < 1, "initial wave, conditioned on")
        anchor = first_row_where(panel, can_start)

    drop_unknown(choice, variables, outcomes, seen, main, ~is_initial)
    chosen = choice.kept
    if habits:
        chosen, anew = _chained(
            variables,
            habits,
            choice.kept,
            bridges,
            is_initial,
            choice.kept & can_start & may_restart,
        )
        choice.drop(~chosen, "latent lag unknown after a gap")
        is_initial, restarts = is_initial | anew, restarts | anew
    rows = Rows(panel, chosen, is_initial)
    if rows.initial.all():
        reasons = "; ".join(f"{count:,} {reason}" for reason, count in choice.left_out.items())
        raise BayespanelError(
            f"No row is left for the main equation (left out: {reasons or 'none'}; initial: "
            f"{len(rows):,}). Lags need consecutive waves: if the waves are unevenly spaced, "
            'make the Panel with spacing="waves".'
        )
    return Sample(rows, choice.left_out, int(restarts.sum()), anchor[rows.index[rows.starts[:-1]]])


def _chained(
    variables: Variables,
    habits: list[int],
    kept: Bools,
    bridges: Bools,
    initial: Bools,
    can_restart: Bools,
) -> tuple[Bools, Bools]:
    """The rows whose latent lags lead back to a start, and those that start anew."""
    panel, chosen, anew = variables.panel, initial.copy(), np.zeros_like(kept)
    rank = np.arange(panel.n_rows) - np.searchsorted(panel._unit_code, panel._unit_code)
    for rows in positions_by_rank(rank):
        lagged = [variables.earlier(depth)[rows] for depth in habits]
        linked = np.all([(earlier >= 0) & chosen[earlier] for earlier in lagged], axis=0)
        anew[rows] = ~linked & ~initial[rows] & can_restart[rows]
        chosen[rows] |= (linked & (kept | bridges)[rows]) | anew[rows]
    last = np.full(panel.n_units, -1)
    last[panel._unit_code[chosen & kept]] = np.flatnonzero(chosen & kept)
    return chosen & (np.arange(panel.n_rows) <= last[panel._unit_code]), anew

"""Which rows a threshold model explains, by which equation, and why the others are left out."""

from dataclasses import dataclass

import numpy as np

from bayespanel._types import Bools, Ints
from bayespanel.components.initial import Heckman, Initial, Wooldridge
from bayespanel.data.formula import Source, Terms
from bayespanel.data.matrix import Variables
from bayespanel.data.outcome import Outcome
from bayespanel.data.rows import RowChoice, Rows, first_row_where, waves_since_first
from bayespanel.exceptions import BayespanelError

_MISSING_REGRESSOR = "missing regressor"


@dataclass(frozen=True, eq=False)
class Sample:
    rows: Rows
    left_out: dict[str, int]
    n_restarted: int
    # For Wooldridge's approach: the panel row that each unit's others are conditioned on.
    anchors: Ints


def outcome_lags(terms: Terms, outcome: Outcome) -> list[int]:
    """The depths at which terms read the outcome."""
    for source in terms.sources.values():
        if source.column in outcome.inputs:
            raise BayespanelError(
                f"The outcome {outcome.name} is computed from {source.column!r}, which is also a "
                "regressor. Make the outcome a column of its own, and use lag() of that."
            )
        if source.column == outcome.name and source.depth < 1:
            raise BayespanelError(
                f"The outcome {outcome.name!r} can be a regressor only with a lag: "
                f"write lag({outcome.name})."
            )
    return sorted({s.depth for s in terms.sources.values() if s.column == outcome.name})


def choose_sample(
    choice: RowChoice,
    variables: Variables,
    outcome: Outcome,
    main: Terms,
    initial: Initial,
    initial_terms: Terms,
    mean_terms: Terms,
) -> Sample:
    """`initial_terms` are Heckman's regressors, or those that Wooldridge summarises."""
    panel = variables.panel
    choice.drop(outcome.codes < 0, "missing outcome")
    choice.drop(~variables.all_known(mean_terms), _MISSING_REGRESSOR)
    n_initial = max(outcome_lags(main, outcome), default=1)
    can_start = choice.kept & variables.all_known(initial_terms)
    is_initial = np.zeros(panel.n_rows, dtype=bool)
    n_restarted, anchor = 0, np.full(panel.n_rows, -1)

    if isinstance(initial, Heckman):
        age = waves_since_first(panel, can_start)
        choice.drop((age < n_initial) & ~can_start, _MISSING_REGRESSOR)
        is_initial = choice.kept & (age < n_initial)
        if initial.gaps == "restart":
            after_gap = ~variables.known(Source(outcome.name, 1)) & ~variables.all_known(main)
            restarts = can_start & ~is_initial & (after_gap | ~_lags_known(variables, main))
            is_initial, n_restarted = is_initial | restarts, int(restarts.sum())
    elif isinstance(initial, Wooldridge):
        choice.drop(~can_start, _MISSING_REGRESSOR)
        for depth in range(1, n_initial):
            can_start &= variables.known(Source(outcome.name, depth))
        choice.drop(waves_since_first(panel, can_start) < 1, "initial wave, conditioned on")
        anchor = first_row_where(panel, can_start)

    _drop_unknown(choice, variables, outcome, main, ~is_initial)
    rows = Rows(panel, choice.kept, is_initial)
    if rows.initial.all():
        reasons = "; ".join(f"{count:,} {reason}" for reason, count in choice.left_out.items())
        raise BayespanelError(
            f"No row is left for the main equation (left out: {reasons or 'none'}; initial: "
            f"{len(rows):,}). Lags need consecutive waves: if the waves are unevenly spaced, "
            'make the Panel with spacing="waves".'
        )
    return Sample(rows, choice.left_out, n_restarted, anchor[rows.index[rows.starts[:-1]]])


def _lags_known(variables: Variables, terms: Terms) -> Bools:
    known = np.ones(variables.panel.n_rows, dtype=bool)
    for source in terms.sources.values():
        if source.depth:
            known &= variables.known(source)
    return known


def _drop_unknown(
    choice: RowChoice, variables: Variables, outcome: Outcome, terms: Terms, among: Bools
) -> None:
    age = waves_since_first(variables.panel, outcome.codes >= 0)
    for source in sorted(terms.sources.values(), key=lambda source: -source.depth):
        unknown = among & ~variables.known(source)
        if source.depth > 0:
            choice.drop(unknown & (age < source.depth), "lag unknown at the start of a unit")
            absent = variables.earlier(source.depth) < 0
            is_outcome = source.column == outcome.name
            choice.drop(unknown & (absent | is_outcome), "lag unknown after a gap")
    choice.drop(among & ~variables.all_known(terms), _MISSING_REGRESSOR)

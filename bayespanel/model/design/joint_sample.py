"""The rows of a system in which some outcomes decide whether others are seen.

A wave of non-response or of death often lacks the other equations' regressors. To leave such rows
out would select on the response. So here each equation is left out of a row by itself, where its
own regressors or lags are unknown.
"""

from collections.abc import Sequence

import numpy as np

from bayespanel._types import Bools
from bayespanel.data.rows import RowChoice, Rows, waves_since_first
from bayespanel.exceptions import BayespanelError
from bayespanel.formula.terms import Source
from bayespanel.formula.variables import MISSING_REGRESSOR, Variables
from bayespanel.model.design.sample import (
    CONDITIONED,
    Coverage,
    Needs,
    Sample,
    latent_chains,
    require_main_rows,
)
from bayespanel.model.design.variable import Variable
from bayespanel.model.design.visibility import Gate


def choose_joint_sample(
    choice: RowChoice,
    data: Variables,
    variables: Sequence[Variable],
    needs: Needs,
    *,
    gates: Sequence[Gate],
    without_outcome: Bools | bool,
) -> Sample:
    """Rows in `without_outcome` need no outcome of their own."""
    panel = data.panel
    outcomes = [variable.name for variable in variables if variable.observation]
    has_value = {each.name: ~np.isnan(each.score) | without_outcome for each in variables}
    main_known = {each.name: data.all_known(each.terms) for each in variables}
    first_known = main_known | {name: data.all_known(own) for name, own in needs.starting.items()}

    has_outcome = np.any([has_value[name] for name in outcomes], axis=0)
    # A row without outcomes can still carry a latent lag on.
    bridges = choice.kept & ~has_outcome & np.all(list(main_known.values()), axis=0)
    choice.drop(~has_outcome, "missing outcome")

    is_initial = np.zeros(panel.n_rows, dtype=bool)
    if needs.starting:
        can_start = np.any([has_value[name] & first_known[name] for name in outcomes], axis=0)
        can_start &= choice.kept
        n_initial = max(needs.lags + needs.habits, default=1)
        is_early = waves_since_first(panel, can_start) < n_initial
        choice.drop(is_early & ~can_start, MISSING_REGRESSOR)
        is_initial = choice.kept & is_early
    for name in needs.conditioned:
        choice.drop(waves_since_first(panel, data.known(Source(name, 0))) < 1, CONDITIONED)

    applies = {
        name: np.where(is_initial, first_known[name], main_known[name]) for name in has_value
    }
    explained = {name: has_value[name] & applies[name] for name in has_value}
    for gate in gates:
        # Without its selection equation, an outcome would enter as if it were not selected.
        explained[outcomes[gate.hides]] &= explained[outcomes[gate.reads]]
    is_explained = np.any([explained[name] for name in outcomes], axis=0)
    choice.drop(~is_explained, "a regressor or a lag is unknown")

    chosen = choice.kept
    if needs.habits:
        no_restart = np.zeros_like(chosen)
        chosen = latent_chains(data, needs.habits, chosen, bridges, is_initial, no_restart).chosen
        choice.drop(~chosen, "latent lag unknown after a gap")
    rows = Rows(panel, chosen, is_initial)
    require_main_rows(rows, choice)
    coverage = {
        name: Coverage(applies[name][rows.index], explained[name][rows.index]) for name in applies
    }
    _require_latent_regressors(data, variables, rows, coverage)
    no_anchors = np.full(len(rows.units), -1)
    return Sample(rows, choice.left_out, n_restarted=0, anchors=no_anchors, coverage=coverage)


def _require_latent_regressors(
    data: Variables, variables: Sequence[Variable], rows: Rows, coverage: dict[str, Coverage]
) -> None:
    """A latent variable that others read needs its own equation, whether it is seen or not."""
    last_rank = (np.diff(rows.starts) - 1)[rows.unit]
    for reader in variables:
        for link in reader.terms.links:
            is_read = rows.rank + link.depth <= last_rank
            unknown = rows.index[is_read & ~coverage[link.column].applies]
            if unknown.size:
                raise BayespanelError(
                    f"The latent value of {link.column} is a regressor, so its equation must hold "
                    f"also where it is not seen. Its regressors are unknown in {unknown.size:,} "
                    f"rows, such as {data.panel.name_rows(unknown)}. Fill them in, or use "
                    "regressors that are known in every wave."
                )

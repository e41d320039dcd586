"""What a joint model's formulas must allow for, given which outcomes hide which."""

from collections.abc import Sequence

import numpy as np

from bayespanel._types import Bools
from bayespanel.data.panel import Panel
from bayespanel.data.rows import Rows
from bayespanel.exceptions import BayespanelError, warn
from bayespanel.model.design.variable import Variable
from bayespanel.model.design.visibility import Visibility

# With this many expected, it is no chance that the units' first rows have none.
_MANY_EXCEPTIONS = 10


def require_normal_links(variables: Sequence[Variable]) -> None:
    has_links = any(variable.terms.links for variable in variables)
    others = [variable.name for variable in variables if not variable.family.normal]
    if has_links and others:
        raise BayespanelError(
            f"With latent() in a formula all shocks must be normal, and that of {others[0]} is "
            "not. Use a probit family for it."
        )


def warn_of_selected_start(outcomes: Sequence[Variable], is_hidden: Bools, panel: Panel) -> None:
    """For outcomes whose lags are integrated out, without an initial equation.

    `is_hidden` has a column for each, on the panel's rows.
    """
    is_first = np.diff(panel.unit_code, prepend=-1) > 0
    for outcome, hidden in zip(outcomes, is_hidden.T, strict=True):
        if count := int(np.sum(hidden & is_first)):
            warn(
                f"{count:,} units do not show {outcome.name} in their first wave. The first value "
                "that they do show is selected, and to take it as given biases the model. Pass "
                "initial=bp.Heckman(), or keep the units that are seen in the first wave."
            )


def warn_of_certain_entry(outcomes: Sequence[Variable], visibility: Visibility, rows: Rows) -> None:
    """Most surveys enter a unit only once it responds, so that its first row was never at risk."""
    usual_codes = {ending.column: 0 for ending in visibility.endings}
    usual_codes |= {gate.reads: gate.opens for gate in visibility.gates}
    for column, usual in usual_codes.items():
        outcome = outcomes[column]
        main = outcome.main
        is_seen = outcome.seen[main.positions]
        positions = main.positions[is_seen]
        is_first = rows.rank[positions] == 0
        is_exception = outcome.own[positions] != usual
        if is_exception[is_first].any() or is_exception.mean() * is_first.sum() < _MANY_EXCEPTIONS:
            continue
        matrix = main.matrix[is_seen]
        fitted = matrix @ np.linalg.lstsq(matrix, is_first.astype(float))[0]
        if not np.allclose(fitted, is_first, atol=1e-6):
            warn(
                f"{outcome.name} is the same in every unit's first row, as if units entered only "
                "when seen. The model takes those rows to be at risk like the others, which biases "
                f"it. Add a dummy for a unit's first row to the formula of {outcome.name}; the "
                "fit reports it as a perfect predictor, and the other estimates hold."
            )

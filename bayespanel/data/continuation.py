"""Other data on a panel's own time scale: new units, or later waves of its own."""

from typing import Any

import numpy as np
import pandas as pd

from bayespanel._types import Bools
from bayespanel.data.panel import Panel
from bayespanel.exceptions import BayespanelError, listing


def aligned(panel: Panel, data: Any) -> Panel:
    """The data as a panel in which a time is the same wave as in this one."""
    data = data.data if isinstance(data, Panel) else data
    other = Panel(data, panel.unit, panel.time, panel.spacing)
    times = pd.concat([each._column(panel.time) for each in (panel, other)], ignore_index=True)
    codes, distinct = pd.factorize(times)
    joint = Panel(pd.DataFrame({"unit": 0, "time": distinct}), "unit", "time", panel.spacing)
    clock = joint._as_given(joint._clock).to_numpy()[codes]
    clock = clock - clock[: panel.n_rows].min()
    if not np.allclose(clock[: panel.n_rows], panel._clock):
        raise BayespanelError(
            f"Some of the new times fall between the model's waves. Use times on the same steps "
            f"as {listing(panel._column(panel.time).drop_duplicates().sort_values(), 4)}."
        )
    other._keep_time(clock[panel.n_rows :])
    return other


def continued(panel: Panel, future: Panel, known: pd.Index, seen: Bools) -> tuple[Panel, Bools]:
    """The future's units, with their rows up to the last that is `seen`; and which rows are new."""
    if len(strangers := future.units.difference(known)):
        raise BayespanelError(
            f"The model has no history for the units {listing(strangers)}. For new units, use "
            "bp.predict()."
        )
    last = np.full(panel.n_units, -np.inf)
    last[panel._unit_code[seen]] = panel._clock[seen]
    own = panel.units.get_indexer(future.units)
    if (early := future._clock <= last[own][future._unit_code]).any():
        raise BayespanelError(
            f"{future._name_rows(np.flatnonzero(early))} is not after the unit's last outcome. "
            "Give only later waves; the history is the fitted data's."
        )
    past = panel._rows[np.isin(panel._unit_code, own) & (panel._clock <= last[panel._unit_code])]
    both = aligned(panel, pd.concat([past, future._rows], ignore_index=True))
    return both, both._source >= len(past)

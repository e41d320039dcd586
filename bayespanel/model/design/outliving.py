"""The rows that a simulated unit reaches, if it outlives its absorption in the data."""

import numpy as np

from bayespanel.model.design.design import Design
from bayespanel.model.design.hidden_lags import lag_sources


def outliving(design: Design) -> Design:
    """For one outcome: with the rows after absorption that have their regressors and lags."""
    (outcome,) = design.outcomes
    assert design.absorption
    panel = design.panel
    is_explained = np.zeros(panel.n_rows, dtype=bool)
    is_explained[design.rows.index] = True
    is_absorbed = is_explained & (outcome.score == design.absorption.code)

    lags = lag_sources(outcome, [outcome.name])
    later = design.absorption.after & np.isin(panel.unit_code, panel.unit_code[is_absorbed])
    later &= design.data.each_known(s for s in outcome.terms.sources.values() if s not in lags)
    needed = [(depth, ~np.isnan(design.lag_scores[outcome.name])) for depth in design.lags]
    needed += [(link.depth, is_explained) for link in outcome.terms.links]
    # A row that cannot be simulated leaves the next one without its lag.
    while True:
        count = later.sum()
        for depth, known in needed:
            earlier = design.data.earlier(depth)
            later &= (earlier >= 0) & (later | known)[earlier]
        if later.sum() == count:
            break
    if not later.any():
        return design
    return design.on(panel, pending=later | is_absorbed, scores=design.scores)

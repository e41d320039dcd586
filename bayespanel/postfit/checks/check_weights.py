"""How the weights of the fits enter a predictive check."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bayespanel._types import Floats, Ints
from bayespanel.exceptions import BayespanelError, collecting_warnings
from bayespanel.inference.results.fit import Fit
from bayespanel.inference.results.result import Result
from bayespanel.model.base import PanelModel
from bayespanel.model.template import Template
from bayespanel.postfit.row_weights import unit_weights, weighting_of
from bayespanel.postfit.sources import panel_model_of

_MOST_ROWS = 500_000


@dataclass(frozen=True, eq=False)
class CheckWeights:
    """Either the statistic weighs the grid's `rows`, or the panel's rows get `copies`."""

    rows: Floats | None = None
    copies: Ints | None = None
    remark: str = ""

    def on_copies(self, model: PanelModel) -> PanelModel:
        if self.copies is None:
            return model
        # The user has seen its warnings already.
        with collecting_warnings():
            return Template(model).with_copies(model.panel.unit_code, self.copies)


def check_weights(sources: Iterable[Result | PanelModel]) -> CheckWeights:
    """A model that stands for its priors takes the fits' weights."""
    fits = [source for source in sources if isinstance(source, Result)]
    weighted = [fit for fit in fits if isinstance(fit, Fit) and weighting_of(fit)]
    if not weighted:
        return CheckWeights()
    model = panel_model_of(fits[0])
    panel = model.panel
    grid = model.grid
    each = np.array([unit_weights(fit, panel.units) for fit in weighted])
    weights = np.fmax.reduce(each)
    kinds = {fit.weighting.kind for fit in weighted}
    if len(weighted) < len(fits) or len(kinds) > 1 or np.any(each < weights):
        raise BayespanelError("The results have different weights. Check them one at a time.")
    copies = np.nan_to_num(weights, nan=1.0)[panel.unit_code]
    counts = kinds == {"frequency"}
    if counts and not np.any(copies % 1) and copies.sum() <= _MOST_ROWS:
        remark = "Each unit is there as often as its frequency weight says."
        return CheckWeights(copies=copies.astype(np.int64), remark=remark)
    remark = "Units count by their weights in the fit."
    if counts:
        remark += " Each is replicated once, so the intervals are wider than its copies' would be."
    rows = np.nan_to_num(weights / np.nanmean(weights))[panel.units.get_indexer(grid.units)]
    return CheckWeights(rows=rows[grid.unit_code], remark=remark)

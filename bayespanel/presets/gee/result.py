"""The result of generalised estimating equations."""

from typing import TYPE_CHECKING

import pandas as pd

from bayespanel.inference.results.estimates import Estimates
from bayespanel.inference.results.without_data import ModelWithoutData

if TYPE_CHECKING:
    from bayespanel.presets.gee.model import GEEModel


class GEEEstimates(Estimates):
    """Population-averaged coefficients, with sandwich standard errors by unit.

    Examples
    --------
    >>> bp.gee("union ~ married", panel).working_correlation.shape
    (8, 8)
    """

    model: "GEEModel | ModelWithoutData"
    is_population_averaged = True
    _kind = "gee"

    @property
    def working_correlation(self) -> pd.DataFrame:
        """By time and time; NaN for an unstructured pair of waves that no unit has."""
        return self.model.correlation_table(self.record.details["alpha"])

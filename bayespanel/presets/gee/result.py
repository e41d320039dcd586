"""The result of generalised estimating equations."""

import pandas as pd

from bayespanel.inference.results.estimates import Estimates


class GEEEstimates(Estimates):
    """Population-averaged coefficients, with sandwich standard errors by unit.

    Examples
    --------
    >>> bp.gee("union ~ married", panel).working_correlation.shape
    (8, 8)
    """

    _kind = "gee"

    @property
    def working_correlation(self) -> pd.DataFrame:
        """By time and time; NaN for an unstructured pair of waves that no unit has."""
        return self.model.correlation_table(self.record.details["alpha"])

"""The result of generalised estimating equations."""

import pandas as pd

from bayespanel.inference.estimates import Estimates


class GEEEstimates(Estimates):
    """Population-averaged coefficients, with sandwich standard errors by unit."""

    _kind = "gee"

    @property
    def working_correlation(self) -> pd.DataFrame:
        """By time and time; NaN for an unstructured pair of waves that no unit has."""
        return self.model._correlation_table(self._record.details["alpha"])

"""The result of asymptotic least squares, with its tests."""

import pandas as pd
from scipy import special

from bayespanel.exceptions import BayespanelError
from bayespanel.inference.estimates import Estimates
from bayespanel.inference.text import format_table


def _tests(statistics: pd.Series, df: int) -> pd.DataFrame:
    table = statistics.rename_axis("equation").to_frame("statistic").assign(df=df)
    return table.assign(pvalue=special.chdtrc(df or float("nan"), statistics.clip(lower=0)))


class ALSEstimates(Estimates):
    """Estimates of an autoregression, each equation with its test of specification."""

    _kind = "als"

    @property
    def overidentification(self) -> pd.DataFrame:
        """For each equation, the chi-square test that all its restrictions hold (eq. 31)."""
        details = self._record.details
        if not details["statistics"]:
            raise BayespanelError('The test of the restrictions needs weighting="optimal".')
        return _tests(pd.Series(details["statistics"], self.model.outcomes), details["df"])

    def difference_test(self, weaker: "ALSEstimates") -> pd.DataFrame:
        """Test what this fit assumes beyond a `weaker` one: later instruments, or fewer lags.

        Each fit has its own weights, so in small samples the statistic can be negative.
        """
        if not isinstance(weaker, ALSEstimates):
            raise BayespanelError("Pass another result of fit_als().")
        own, other = self.overidentification, weaker.overidentification
        details = [each._record.details for each in (self, weaker)]
        alike = all(details[0][key] == details[1][key] for key in ("first_stage", "window"))
        same = own.index.equals(other.index) and self.model._has_data_of(weaker.model)
        nested = (
            set(self.params.index) <= set(weaker.params.index)
            and not {*weaker.model._data.exogenous_names} & {*self.model._data.predetermined_names}
            and details[0]["backdate"] <= details[1]["backdate"]
        )
        if not (alike and same and nested and details[0]["df"] > details[1]["df"]):
            raise BayespanelError(
                "The fits must share their data, first stage and window, and this one must have "
                "more restrictions. Call it on the fit with less backdating, lags or regressors."
            )
        return _tests(own["statistic"] - other["statistic"], details[0]["df"] - details[1]["df"])

    def _remarks(self) -> list[str]:
        details = self._record.details
        if not (details["statistics"] and details["df"]):
            return self.notes
        return [
            f"Overidentifying restrictions\n{format_table(self.overidentification)}",
            *self.notes,
        ]

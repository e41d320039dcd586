"""The result of an estimator that maximises no single likelihood."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy import special

from bayespanel._types import Floats
from bayespanel.exceptions import BayespanelError
from bayespanel.inference.accuracy import IntegrationCheck
from bayespanel.inference.protocol import FittedModel
from bayespanel.inference.results import hypotheses
from bayespanel.inference.results.result import Result, tails, wald_table

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Record:
    method: str
    # Lines for the head of the summary.
    facts: list[str]
    n_units: int
    n_obs: int
    converged: bool
    derived: dict[str, float]
    notes: list[str]
    # Plain values that only one kind of estimator has.
    details: dict[str, Any] = field(default_factory=dict)


class Estimates(Result):
    """Asymptotically normal estimates, from a two-step or a linear estimator.

    Attributes
    ----------
    cov
        The estimates' covariance.
    converged
        Whether every search on the way reached a maximum.

    Examples
    --------
    >>> isinstance(bp.LinearModel("lwage ~ union", panel).fit_re(), bp.Estimates)
    True
    """

    _kind = "estimates"

    def __init__(
        self,
        model: FittedModel,
        params: pd.Series,
        spread: Floats,
        record: Record,
        integration: IntegrationCheck | None = None,
    ) -> None:
        self.model = model
        self.integration = integration
        self.cov_root = spread
        self.record = record
        self.method = record.method
        self.converged = record.converged
        self.notes = record.notes
        self.params = params.rename("estimate")
        self.cov = pd.DataFrame(spread @ spread.T, params.index, params.index)
        self.std_errors = pd.Series(np.sqrt(np.diag(self.cov)), params.index, name="std_error")

    @property
    def n_units(self) -> int:
        return self.record.n_units

    @property
    def n_obs(self) -> int:
        return self.record.n_obs

    @property
    def derived(self) -> pd.DataFrame:
        """What the estimator finds along the way, without standard errors."""
        return (
            pd.Series(self.record.derived, dtype=float)
            .to_frame("estimate")
            .assign(std_error=np.nan)
        )

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Symmetric Wald intervals.

        Parameters
        ----------
        level
            The probability of the intervals.

        Returns
        -------
        DataFrame
            The columns lower and upper, by label.
        """
        ends = self.params.to_numpy()[:, None] + np.outer(
            self.std_errors, special.ndtri(tails(level))
        )
        return pd.DataFrame(ends, self.params.index, ["lower", "upper"])

    def wald_test(self, hypothesis: str | Sequence[str] | Mapping[str, float]) -> hypotheses.Test:
        """Test linear restrictions, such as "beta[a] = 2 * beta[b]", or a list of them.

        Parameters
        ----------
        hypothesis
            The restrictions. A bare label is tested against zero, and a mapping gives each label's
            value.

        Returns
        -------
        Test
            Its statistic, degrees of freedom and p-value.
        """
        return hypotheses.wald_test(self, hypothesis)

    def _table(self, level: float) -> pd.DataFrame:
        return wald_table(
            self, level, self.params.index.str.fullmatch(r"residual_sigma_\w+|sigma_xi")
        )

    def method_lines(self) -> list[str]:
        state = "" if self.converged else ", NOT CONVERGED"
        return [f"Method: {self.method}{state}", *self.record.facts]

    def parameter_draws(self, count: int, rng: np.random.Generator) -> Floats:
        raise BayespanelError(
            f"The {self.method} result does not give the whole distribution of the data. Use one "
            "from fit_ml(), fit_map() or sample()."
        )

    def _contents(self) -> tuple[dict[str, Any], dict[str, "xr.Dataset"]]:
        import xarray as xr

        arrays = {
            "estimate": ("parameter", self.params.to_numpy()),
            "covariance_root": (("parameter", "direction"), self.cov_root),
        }
        facts = {
            "kind": self._kind,
            "record": asdict(self.record),
            "integration": self.integration and asdict(self.integration),
        }
        return facts, {"fit": xr.Dataset(arrays, {"parameter": list(self.params.index)})}

    def _contents_without_data(self) -> tuple[dict[str, Any], dict[str, "xr.Dataset"]]:
        facts, groups = self._contents()
        # The three stages keep each unit's group, to make their reduced form again.
        facts["record"]["details"].get("settings", {}).pop("groups", None)
        return facts, groups

    @classmethod
    def restore(cls, model: FittedModel, facts: dict[str, Any], tree: "xr.DataTree") -> Self:
        group = tree["fit"]
        params = pd.Series(group["estimate"].to_numpy(), group["parameter"].to_numpy().tolist())
        check = facts["integration"] and IntegrationCheck(**facts["integration"])
        return cls(
            model, params, group["covariance_root"].to_numpy(), Record(**facts["record"]), check
        )

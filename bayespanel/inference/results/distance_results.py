"""The results of the three-stage estimator: unrestricted, and by minimum distance."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from bayespanel._types import Bools, Floats, internal
from bayespanel.classical.distance import Distance, difference, minimum_distance
from bayespanel.display.text import format_table
from bayespanel.exceptions import (
    BayespanelError,
    ConvergenceWarning,
    collecting_warnings,
    listing,
    unknown_name,
    warn,
)
from bayespanel.inference.protocol import FittedModel
from bayespanel.inference.results.estimates import Estimates
from bayespanel.inference.results.hypotheses import Test, chi_square_test
from bayespanel.inference.results.without_data import ModelWithoutData

# With fewer units than this for each estimate, full weights are noisy.
_UNITS_PER_ESTIMATE = 10


class Stages(Protocol):
    """The first two stages, as far as the third needs them."""

    def r_squared(self, estimates: Floats) -> dict[str, float]: ...

    def normal_covariance(self) -> Floats: ...


class ModelWithStages(FittedModel, Protocol):
    def three_stages(
        self, regressors: str, groups: list[int] | None, information: str
    ) -> Stages: ...


class _StagedEstimates(Estimates):
    model: ModelWithStages | ModelWithoutData

    @property
    def r_squared(self) -> pd.Series:
        """McKelvey and Zavoina's: the share of each latent variable's variance that x explains."""
        return pd.Series(self.record.details["r_squared"], name="r_squared", dtype=float)


class ReducedForm(_StagedEstimates):
    """Each wave's regression and the errors' covariances, with no restriction between them.

    An outcome without a scale of its own has the variance 1 in each wave.

    Examples
    --------
    >>> early = bp.Model("union ~ married", bp.Panel(df.query("year < 1983"), "nr", "year"))
    >>> early.reduced_form().params.index[-1]
    'covariance[union@1982, union@1981]'
    """

    _kind = "reduced_form"

    @property
    def logliks(self) -> pd.Series:
        """Each regression's own log-likelihood."""
        return pd.Series(self.record.details["logliks"], name="loglik")

    @property
    def correlations(self) -> pd.DataFrame:
        """The polychoric, polyserial or Pearson correlations. NaN where no unit has both."""
        names = list(self.logliks.index)
        table = np.where(np.eye(len(names)), 1.0, np.nan)
        for one, other, value in self.record.details["correlations"]:
            table[one, other] = table[other, one] = value
        return pd.DataFrame(table, names, names)

    def fit(
        self,
        restrictions: Callable[[dict[str, float]], Mapping[str, float]],
        start: Mapping[str, float],
        *,
        weights: str = "full",
    ) -> "DistanceEstimates":
        """The third stage, under restrictions that you write.

        Parameters
        ----------
        restrictions
            From your parameters, by name, to the values that they imply for some labels of this
            result. The other labels stay free.
        start
            A starting value for each of your parameters.
        weights
            As in `fit_three_stage`.

        Returns
        -------
        DistanceEstimates
            Your parameters, with the test of the restrictions.
        """
        names = list(start)
        labels = self.params.index
        given = list(restrictions(dict(start)))
        for label in given:
            if label not in labels:
                raise unknown_name("label of the reduced form", label, labels)
        bound = labels.get_indexer(given)
        free = np.flatnonzero(~labels.isin(given))

        def implied(point: Floats) -> Floats:
            found = np.empty(len(labels))
            values = restrictions(dict(zip(names, point, strict=False)))
            found[bound], found[free] = [values[label] for label in given], point[len(names) :]
            return found

        first = np.array([*start.values(), *self.params.iloc[free]], dtype=float)
        found = self.nearest(implied, first, weights)
        params = pd.Series(found.point[: len(names)], names)
        fitted = self.stages.r_squared(implied(found.point)).values()
        shares = dict(zip(self.logliks.index, fitted, strict=True))
        return self.third_stage(found, params, found.spread[: len(names)], [], shares)

    def nearest(self, implied: Callable[[Floats], Floats], start: Floats, weights: str) -> Distance:
        if weights == "full" and self.n_units <= len(self.params):
            raise BayespanelError(
                f"{self.n_units:,} units cannot estimate full weights for {len(self.params):,} "
                'estimates. Use weights="diagonal", or fewer waves or regressors.'
            )
        # A row of zeros makes the square root as tall as the units' influences are.
        root = np.vstack([self.cov_root.T, np.zeros(len(self.params))])
        given = self.params.to_numpy(), root, implied, start, weights
        return minimum_distance(*given, lambda: self.stages.normal_covariance())

    @cached_property
    @internal
    def stages(self) -> Stages:
        """What made it. A file keeps only the settings, from which they are run again."""
        with collecting_warnings():
            return self.model.three_stages(**self.record.details["settings"])

    def third_stage(
        self,
        found: Distance,
        params: pd.Series,
        spread: Floats,
        notes: list[str],
        shares: dict,
        free: Bools | bool = True,
    ) -> "DistanceEstimates":
        if len(lost := params.index[np.isnan(spread).any(axis=1) & free]):
            notes.append(f"{listing(lost, 12)} cannot be identified from these estimates.")
        if found.weights == "full" and self.n_units < _UNITS_PER_ESTIMATE * len(self.params):
            notes.append(
                f"Full weights for {len(self.params):,} estimates from {self.n_units:,} units are "
                "noisy: standard errors are then too small and the test rejects too often. "
                'Compare weights="diagonal".'
            )
        for note in notes:
            warn(note)
        if not found.converged:
            notes.append("The third stage did not converge. Simplify the restrictions.")
            warn(notes[-1], ConvergenceWarning)
        plain = {k: np.asarray(v).tolist() for k, v in asdict(found).items() if k != "spread"}
        source = hashlib.sha256(self.params.to_numpy().tobytes()).hexdigest()
        record = replace(
            self.record,
            method="Three-stage",
            facts=[*self.record.facts, f"Weights: {found.weights}"],
            converged=found.converged,
            notes=self.notes + notes,
            details={"distance": plain, "source": source, "r_squared": shares},
        )
        return DistanceEstimates(self.model, params, spread, record)

    def remarks(self) -> list[str]:
        fit = format_table(pd.concat([self.logliks, self.r_squared], axis=1))
        return [fit, f"Correlations\n{format_table(self.correlations)}", *self.notes]


class DistanceEstimates(_StagedEstimates):
    """The parameters whose reduced form is nearest to the unrestricted one.

    Examples
    --------
    >>> early = bp.Panel(df.query("year < 1983"), "nr", "year")
    >>> bp.Model("union ~ married", early).fit_three_stage().converged
    True
    """

    _kind = "distance"

    @property
    def _distance(self) -> Distance:
        plain: dict[str, Any] = self.record.details["distance"]
        arrays: dict[str, Any] = {
            k: np.array(v) if isinstance(v, list) else v for k, v in plain.items()
        }
        return Distance(spread=self.cov_root, **arrays)

    @property
    def test(self) -> Test:
        """The chi-square test that all the restrictions hold."""
        found = self._distance
        note = ""
        if found.weights != "full":
            note = f"Scaled and shifted, for {found.weights} weights."
        return _test("Test of the restrictions", found.statistic, found.df, note)

    def difference_test(self, wider: "DistanceEstimates") -> Test:
        """Test what this fit assumes beyond one that nests it, from the same first two stages.

        Parameters
        ----------
        wider
            The fit with fewer restrictions.

        Returns
        -------
        Test
            Its statistic, degrees of freedom and p-value.
        """
        sources = [getattr(each, "record", None) for each in (self, wider)]
        if len({record and record.details.get("source") for record in sources}) > 1:
            raise BayespanelError(
                "Both fits must come from the same unrestricted estimates: the same rows, "
                "regressors and groups. Give the smaller model the larger one's formula, and hold "
                "the extra coefficients with fixed=."
            )
        return _test("Difference test", *difference(self._distance, wider._distance))

    def remarks(self) -> list[str]:
        shares = [format_table(self.r_squared.to_frame())] if len(self.r_squared) else []
        return [*shares, str(self.test), *self.notes]


def _test(name: str, statistic: float, df: int, note: str = "") -> Test:
    if not df:
        return Test(name, 0.0, 0, np.nan, "chi2(0)", "There is nothing to test.")
    # A shifted statistic can be negative, which is no evidence at all.
    return replace(chi_square_test(name, max(statistic, 0.0), df, note), statistic=statistic)

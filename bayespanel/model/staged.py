"""The methods by which a model offers Arminger's three stages."""

from collections.abc import Mapping, Sequence

import pandas as pd

from bayespanel.inference.results.distance_results import DistanceEstimates, ReducedForm
from bayespanel.inference.weighting import UnitValues
from bayespanel.latents.errors import CellErrors
from bayespanel.model.design.design import Design
from bayespanel.model.engine import EngineModel
from bayespanel.model.three_stage import ThreeStages


class StagedModel(EngineModel):
    """A mean and covariance structure in latent variables."""

    design: Design
    error_structure: CellErrors

    def reduced_form(
        self,
        *,
        regressors: str = "own",
        groups: UnitValues | None = None,
        information: str = "hessian",
    ) -> ReducedForm:
        """The first two stages alone: each wave's regression, and the errors' covariances.

        Its `fit` takes any restrictions that you write.

        Parameters
        ----------
        regressors, groups, information
            As in `fit_three_stage`.

        Returns
        -------
        ReducedForm
            The unrestricted estimates.
        """
        return ThreeStages(self, regressors, groups, information).reduced_form

    def fit_three_stage(
        self,
        *,
        weights: str = "full",
        fixed: Mapping[str, float] | None = None,
        regressors: str = "own",
        groups: UnitValues | None = None,
        by_group: Sequence[str] = (),
        information: str = "hessian",
    ) -> DistanceEstimates:
        """The parameters whose reduced form is nearest to the unrestricted estimate of it.

        Parameters
        ----------
        weights
            "full", the inverse of that estimate's covariance. For few units: "diagonal", or "gls",
            the inverse of what that covariance would be if the latent variables were seen.
        fixed
            Parameters to hold at given values.
        regressors
            Each wave is regressed on those that the model lets reach it ("own"), or on "all"
            waves' regressors, so that the test also covers their strict exogeneity.
        groups, by_group
            A column that is constant within units, or a Series indexed by unit; and the labels or
            blocks that may differ between its groups.
        information
            How the first two stages' covariance is found: from the "hessian", or from the outer
            product of scores ("opg"), as in lavaan.

        Returns
        -------
        DistanceEstimates
            The estimates, with the test of the model's restrictions.

        Examples
        --------
        >>> early = bp.Panel(df.query("year < 1984"), "nr", "year")
        >>> stages = bp.Model("union ~ married", early).fit_three_stage()
        >>> stages.params.index.tolist()
        ['beta[Intercept]', 'beta[married]', 'sigma_alpha']
        """
        return ThreeStages(self, regressors, groups, information).fit(weights, fixed, by_group)

    def three_stages(
        self, regressors: str, groups: list[int] | None, information: str
    ) -> ThreeStages:
        by_unit = None if groups is None else pd.Series(groups, self.rows.units)
        return ThreeStages(self, regressors, by_unit, information)

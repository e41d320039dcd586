"""What the models of one outcome and of several share."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from bayespanel._types import Bools, Floats, Seed, Tensor
from bayespanel.components.errors import CellErrors
from bayespanel.components.identification import unidentified
from bayespanel.components.marginal import EffectDrawer, NormalIntegrator
from bayespanel.components.observation import Observation
from bayespanel.components.parameters import ParameterSpace, Values
from bayespanel.components.prior import Prior
from bayespanel.components.priors import Priors
from bayespanel.data.formula import Terms
from bayespanel.data.new_data import NewData
from bayespanel.data.panel import Panel
from bayespanel.data.sample import Sample
from bayespanel.exceptions import BayespanelError, listing, warn
from bayespanel.inference.distance_results import DistanceEstimates, ReducedForm
from bayespanel.inference.nesting import Outline
from bayespanel.inference.protocol import Start
from bayespanel.inference.weighting import UnitValues
from bayespanel.models.base import PanelModel
from bayespanel.models.prediction import Forecaster, Surface
from bayespanel.models.starting import refuse_or_keep_unseen_levels
from bayespanel.models.threshold.design import Design
from bayespanel.models.threshold.forecast import ThresholdForecaster
from bayespanel.models.threshold.graphs import add_latent_likelihood
from bayespanel.models.threshold.moments import Moments
from bayespanel.models.threshold.outline import threshold_outline
from bayespanel.models.threshold.simulate import Simulator
from bayespanel.models.threshold.start import pooled_start
from bayespanel.models.threshold.surface import ThresholdSurface
from bayespanel.models.threshold.three_stage import ThreeStages
from bayespanel.ops.rules import Rule


class StructuralModel(PanelModel):
    """A mean and covariance structure in latent variables, each with its observation rule."""

    _design: Design
    _errors: CellErrors
    _integrator: NormalIntegrator

    def _assemble(self, priors: Mapping[str, Prior] | None, integration: Rule | None) -> None:
        design = self._design
        self.initial, self._rows, self._grid = design.initial, design.rows, design.panel
        self._observed, self._involved = self._as_sample(design.scores), design.involved
        self._space = ParameterSpace(design.blocks + self._errors.blocks())
        for label, equation in design.doubtful_levels.items():
            if label in self._unidentified():
                design.drop_level(equation)
                self._space = ParameterSpace(design.blocks + self._errors.blocks())
        if not len(self._space):
            raise BayespanelError("The model has no parameters. Write 'y ~ 1' for an intercept.")
        self.priors = Priors(self._space, priors)
        self._rule = self._integrator.choose(integration)
        self._integrator.rough_values = self._rough_values

    def _rough_values(self) -> Values:
        start = pooled_start(self._design, self._errors, self._space, {}, with_prior=True)
        return self._space.split(start.point)

    def _unidentified(self) -> list[str]:
        start = pooled_start(self._design, self._errors, self._space, {}, with_prior=True)
        moments, basis = Moments(self._design, self._errors), start.basis
        # Steps of about a tenth of the latent spread, whatever the number of units.
        basis = basis * 0.1 * math.sqrt(self.n_units + 20)
        unseen = unidentified(
            lambda at: moments.standardised(self._space.split(at)), start.point, basis
        )
        return [label for label, lost in zip(self.labels, unseen, strict=True) if lost]

    def _require_identified_structure(self, remedy: str) -> None:
        if labels := self._unidentified():
            raise BayespanelError(
                f"{listing(labels, 12)} cannot be identified: other values "
                f"of them give the same distribution of the data. {remedy}"
            )

    def _warn_of_exogenous_start(self, persistent: bool) -> None:
        if self._design.lags and persistent and self.initial is None:
            warn(
                "With a lagged outcome and persistent errors, taking the first outcome as "
                "exogenous biases the lag's coefficient, as a rule upwards. Pass "
                'initial=bp.Heckman(...) or bp.Wooldridge(), or "exogenous" if it is.'
            )

    @property
    def n_obs(self) -> int:
        return int(self._design.explained.sum())

    @property
    def left_out(self) -> dict[str, int]:
        """The number of the panel's rows that the model does not explain, by reason."""
        return dict(self._design.sample.left_out)

    def simulate(self, params: Mapping[str, float], *, random_seed: Seed = None) -> pd.DataFrame:
        """The panel's data frame with new outcomes in the rows that the model explains.

        Lags of the outcomes are regenerated wave by wave. Other rows keep their outcomes.
        """
        values, design = self._space.split(self._space.vector(params)), self._design
        draw = (
            Simulator(design, self._errors, outlive=True) if design.absorption else self._simulator
        )
        scores, data = draw(values, np.random.default_rng(random_seed)), self.panel.data.copy()
        for outcome, score in zip(design.outcomes, scores.T, strict=True):
            assert outcome.observation
            data[outcome.name] = self.panel._as_given(outcome.observation.decode(score).array).array
        return data

    def reduced_form(
        self,
        *,
        regressors: str = "own",
        groups: UnitValues | None = None,
        information: str = "hessian",
    ) -> ReducedForm:
        """The first two stages alone: each wave's regression, and the errors' covariances.

        Its `fit` takes any restrictions that you write. Arguments are those of `fit_three_stage`.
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
        """
        return ThreeStages(self, regressors, groups, information).fit(weights, fixed, by_group)

    def _three_stages(
        self, regressors: str, groups: list[int] | None, information: str
    ) -> ThreeStages:
        by_unit = None if groups is None else pd.Series(groups, self._rows.units)
        return ThreeStages(self, regressors, by_unit, information)

    @property
    def _outcome_columns(self) -> set[str]:
        return self._design.outcome_columns

    def _surface(self, new: NewData | None) -> Surface:
        return ThresholdSurface(self._design, self._errors, self._space, new)

    def _outline(self) -> Outline:
        return threshold_outline(self._design, self._errors)

    def _forecaster(self, panel: Panel, pending: Bools) -> Forecaster:
        fitted = self._design, self._errors, self._integrator, self._space
        return ThresholdForecaster(*fitted, panel, pending)

    @property
    def _has_outcome(self) -> Bools:
        return np.asarray(~np.isnan(self._design.scores).all(axis=1))

    def _observations(self) -> list[Observation]:
        return [each.observation for each in self._design.variables if each.observation]

    def _covariates(self, text: str | None) -> Terms:
        if text is not None:
            return super()._covariates(text)
        variables = self._design.variables
        text = " + ".join(f"({variable.terms.text})" for variable in variables)
        return self._design.data.terms(text, True, [v.name for v in variables]).without_lags()

    def _unit_loglik(self, values: Values, rule: Rule) -> Tensor:
        return self._integrator.loglik(values, rule)

    def _add_latent_likelihood(self, values: Values) -> None:
        add_latent_likelihood(self._design, self._errors, values)

    def _effect_drawer(self, values: Values) -> tuple[list[Tensor], EffectDrawer]:
        return self._integrator.drawer(values)

    def _start(self, method: str, fixed: Mapping[int, float]) -> Start:
        if unseen := [each for v in self._design.variables for each in v.unseen_levels()]:
            refuse_or_keep_unseen_levels(" ".join(unseen), method)
        return pooled_start(self._design, self._errors, self._space, fixed, method != "ML")

    def _derived(self, values: Values) -> dict[str, Tensor]:
        return self._errors.derived(values)

    @cached_property
    def _simulator(self) -> Simulator:
        return Simulator(self._design, self._errors)

    @staticmethod
    def _as_sample(scores: Floats) -> Sample:
        return Sample(scores[:, 0] if scores.shape[1] == 1 else scores)

    def _replicate(self, values: Values, rng: np.random.Generator) -> tuple[Sample, Sample | None]:
        drawn = self._as_sample(self._simulator(values, rng))
        if not self._design.absorption:
            return drawn, None
        # Absorption ends the data and the replication in different rows.
        ended = self._involved & np.isnan(drawn.score)
        return drawn, Sample(np.where(ended, np.nan, self._observed.score)) if ended.any() else None

    def _initial_setting(self) -> str:
        initial = self.initial if isinstance(self.initial, str) else type(self.initial).__name__
        return f", initial {initial}" * (self.initial is not None)

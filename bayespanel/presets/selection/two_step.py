"""The generalised Heckman estimator, and the scores of the LM test that shares its first step."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import linalg

from bayespanel._types import Floats
from bayespanel.exceptions import BayespanelError, unknown_name
from bayespanel.families.gaussian import Gaussian
from bayespanel.inference.results.estimates import Estimates, Record
from bayespanel.inference.weighting import UnitValues, Weighting, read_weighting
from bayespanel.ops.rules import Rule
from bayespanel.presets.selection.parameters import SelectionParameters
from bayespanel.presets.selection.parts import OutcomePart, PartFit, ResponsePart, adds_information

if TYPE_CHECKING:
    from bayespanel.model.base import PanelModel

# In standard errors of the first step.
_STEP = 5e-3
_COEFFICIENTS = {"rho_effects": "sigma_alpha_xi", "rho_shocks": "sigma_eps_eta"}


class TwoSteps:
    """The fitted response equation, and the outcome equation with the terms that it gives."""

    def __init__(self, parameters: SelectionParameters, rule: Rule) -> None:
        design = parameters.design
        held = parameters.held
        if not parameters.is_static:
            raise BayespanelError(
                "The correction terms need an outcome equation without a lagged outcome, and "
                'errors "re" or "iid". Use fit_ml() and its lr_test().'
            )
        if design.response_reads_outcome:
            raise BayespanelError(
                "The correction terms need a response equation without the outcome. Put the "
                "outcome's regressors in its place, or use fit_ml() and its lr_test()."
            )
        if any(held.values()):
            raise BayespanelError("The two-step can hold a correlation at 0 only. Use fit_ml().")
        self._outcome_equation = parameters.outcome_equation()
        self._response_equation = parameters.response_equation()
        grid = design.survey.grid
        self._columns = {
            label: column
            for column, (name, label) in enumerate(_COEFFICIENTS.items())
            if held[name] is None
        }
        self.names = list(self._columns)
        self._units = design.rows.unit_codes
        self.response = ResponsePart(grid, self._response_equation, rule)
        self.first = self.response.fit()
        self.terms = self._terms(self.first.vector)
        if self.terms and not adds_information(
            self._outcome_equation, np.column_stack([*self.terms.values()])
        ):
            raise BayespanelError(
                "The correction terms are collinear with the outcome's regressors. Add a regressor "
                "that affects the response alone."
            )
        self.outcome = OutcomePart(grid, self._outcome_equation, self.terms, rule)

    def _terms(self, vector: Floats) -> dict[str, Floats]:
        both = self.response.corrections(vector)[self._outcome_equation.entries]
        return {label: both[:, column] for label, column in self._columns.items()}

    @cached_property
    def second(self) -> PartFit:
        return self.outcome.fit()

    def spread(self, weighting: Weighting) -> Floats:
        """A square root of the sandwich covariance of the second step and then the first."""
        first = self.first
        second = self.second

        def gradient(vector: Floats) -> Floats:
            for name, column in self._terms(vector).items():
                self.outcome.added[name].set_value(column)
            return self.outcome.gradient(second.vector) @ second.basis

        pulls = [
            gradient(first.vector + h) - gradient(first.vector - h) for h in _STEP * first.basis.T
        ]
        gradient(first.vector)
        pull = np.reshape(pulls, (first.basis.shape[1], second.basis.shape[1])) / (2 * _STEP)
        scores = np.hstack([second.scores + first.scores @ pull, first.scores])[self._units]
        return linalg.block_diag(second.basis, first.basis) @ weighting.spread(scores)

    def heckman_spread(self) -> tuple[Floats, dict[str, float]]:
        """Heckman's (1979) covariance for independent rows, and its sigma_eps and rho."""
        outcome = self._outcome_equation
        response = self._response_equation
        estimates = self.second.params
        mills = self.terms["sigma_eps_eta"]
        slope = estimates["sigma_eps_eta"]
        seen = np.searchsorted(response.entries[:-1], outcome.entries)
        z = response.index.matrix[seen]
        offset = response.index.offset[seen]
        # The share of eta's variance that a response removes; none where mills is zero by design.
        removed = mills * (mills + z @ self.first.vector + offset)
        variance = estimates["sigma_eps"] ** 2 + slope**2 * removed.mean()
        implied = {"sigma_eps": float(np.sqrt(variance)), "rho_shocks": slope / np.sqrt(variance)}
        if abs(implied["rho_shocks"]) >= 1:
            raise BayespanelError(
                f"The two-step implies rho_shocks = {implied['rho_shocks']:.2f}, which Heckman's "
                'standard errors cannot use. Pass cov="robust", or use fit_ml().'
            )
        influence = np.linalg.pinv(np.column_stack([outcome.index.matrix, mills]), 0.0)
        own = np.linalg.qr((influence * np.sqrt(variance - slope**2 * removed)).T, mode="r").T
        through_first = slope * (influence * removed) @ z @ self.first.basis
        # The residual's scale comes last in the second step, and has no standard error here.
        top = np.vstack(
            [np.hstack([own, through_first]), np.full(len(own) + through_first.shape[1], np.nan)]
        )
        return np.vstack([top, np.pad(self.first.basis, ((0, 0), (len(own), 0)))]), implied

    def null_scores(self) -> tuple[Floats, Floats]:
        """Under no selection, each unit's scores of the correction terms and of all else.

        The first are also the joint likelihood's scores of the two covariances, and are made
        orthogonal, by the Hessian, to the outcome equation's own parameters.
        """
        null = self.outcome.fit(dict.fromkeys(self.names, 0.0))
        space = self.outcome.space
        added = np.zeros((len(space), count := len(self.names)))
        for column, name in enumerate(self.names):
            added[space.position(name), column] = self.outcome.rough_error(name)
        curvature, scores = self.outcome.differences(null.vector, np.hstack([added, null.basis]))
        weights = np.linalg.lstsq(curvature[count:, count:], curvature[count:, :count])[0]
        others = np.hstack([scores[:, count:], self.first.scores])
        return (scores[:, :count] - scores[:, count:] @ weights)[self._units], others[self._units]


def fit(
    model: "PanelModel",
    parameters: SelectionParameters,
    cov: str | None,
    cluster: UnitValues | None,
) -> Estimates:
    design = parameters.design
    gaussian = design.outcome.family == Gaussian()
    classic = gaussian and not (parameters.names.has_alpha or parameters.names.has_xi)
    classic &= parameters.held["rho_shocks"] is None and cluster is None
    cov = ("heckman" if classic else "robust") if cov is None else cov
    if cov not in ("heckman", "robust", "cluster"):
        raise unknown_name("cov", cov, ["heckman", "robust", "cluster"])
    if cov == "heckman" and not classic:
        raise BayespanelError(
            'cov="heckman" needs a gaussian outcome, errors="iid" and no clusters. Leave cov out.'
        )
    sandwich = "robust" if cov == "heckman" else cov
    rows = design.survey.completion.given_rows(design.rows)
    weighting = read_weighting(model.panel, rows, sandwich, cluster)

    steps = TwoSteps(parameters, model.rule)
    fits = steps.second, steps.first
    spread, derived = steps.heckman_spread() if cov == "heckman" else (steps.spread(weighting), {})
    params = pd.concat([fit.params for fit in fits])
    spread[params.index.isin([label for fit in fits for label in fit.record.status])] = np.nan
    if not all(fit.record.converged for fit in fits):
        spread[:] = np.nan
    # What the correction terms leave is not the model's own error.
    params = params.rename({name: f"residual_{name}" for name in ("sigma_alpha", "sigma_eps")})
    notes = [note for fit in fits for note in fit.record.notes]
    if not gaussian:
        notes.append(
            "For this family the two-step is an approximation: the error that the correction "
            "terms leave is not normal, and has another scale. fit_ml() is exact."
        )
    kind = "Heckman's formula" if cov == "heckman" else str(weighting)
    record = Record(
        method="two-step",
        facts=[f"Standard errors: {kind}, allowing for the first step"],
        n_units=model.n_units,
        n_obs=model.n_obs,
        converged=all(fit.record.converged for fit in fits),
        derived=derived,
        notes=notes,
    )
    integration = max((fit.integration for fit in fits), key=lambda check: check.error)
    return Estimates(model, params, spread, record, integration)

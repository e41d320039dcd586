"""The public class."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayespanel._types import Bools, Floats, Seed, Tensor
from bayespanel.components.families import FamilySetting, limit_columns, read_normal_family
from bayespanel.components.marginal import EffectDrawer
from bayespanel.components.observation import Observation
from bayespanel.components.parameters import Values
from bayespanel.components.prior import Prior
from bayespanel.components.priors import Priors
from bayespanel.data.new_data import NewData
from bayespanel.data.panel import Panel, require_panel
from bayespanel.data.rows import Rows
from bayespanel.data.sample import Sample
from bayespanel.data.survey import Survey
from bayespanel.exceptions import BayespanelError, unknown_name, warn
from bayespanel.inference.estimates import Estimates
from bayespanel.inference.nesting import Outline
from bayespanel.inference.protocol import Start
from bayespanel.inference.weighting import UnitValues
from bayespanel.models.base import PanelModel
from bayespanel.models.prediction import Forecaster, Surface
from bayespanel.models.selection import graphs, two_step
from bayespanel.models.selection.design import SelectionDesign
from bayespanel.models.selection.outcome import SurveyOutcome
from bayespanel.models.selection.outline import selection_outline
from bayespanel.models.selection.prediction import SelectionForecaster, SelectionSurface
from bayespanel.models.selection.simulate import Simulator
from bayespanel.models.selection.structure import Structure
from bayespanel.ops.rules import Quadrature, Rule


def has_effect(errors: object) -> bool:
    if errors not in ("re", "iid"):
        raise unknown_name("errors for a selection model", errors, ["re", "iid"])
    return errors == "re"


class SelectionModel(PanelModel):
    """An outcome that is seen only in the waves in which a unit responds.

        y*_it = x_it' beta  + alpha_i + eps_it,    seen if r*_it > 0
        r*_it = z_it' gamma + xi_i    + eta_it

    The effects correlate by rho_effects and the shocks by rho_shocks; eta is standard normal.

    Parameters
    ----------
    formula
        The outcome equation, such as "lnw ~ educ + mean(age)".
    selection
        The response equation, such as "s ~ educ + children + lag(s)". `s` is a column of ones and
        zeros, or any new name to mean that the outcome is not missing. Both formulas may hold
        mean(x), initial(x), history(x), lag(s) and duration(s). This one may also hold the
        outcome, whose coefficient then replaces rho_shocks, and its lag() or initial() value.
    panel
        The data. Missed waves may be absent rows, or rows with a missing outcome.
    family
        "gaussian", "probit", "ordered_probit", `Tobit(...)` or `Interval(...)`.
    errors, selection_errors
        "re" or "iid": whether each equation has a unit effect. The second defaults to the first.
    absorbing
        Whether a unit that misses a wave never returns, so that its later waves play no part.
    complete_first_wave
        Whether units enter the panel by responding, so that only their later responses are
        explained. By default, true if every unit responds in its first eligible wave.
    absent
        What a wave without a row is: "missed", or one in which the unit was "ineligible".
    rho_effects, rho_shocks
        A number to hold that correlation at, in every method. By default it is estimated.
    priors
        A `Prior` for each label, such as "selection[educ]", or block, to replace.
    integration
        A `Quadrature` rule. By default its accuracy is chosen by trial against a finer one.
    """

    def __init__(
        self,
        formula: str,
        selection: str,
        panel: Panel,
        family: FamilySetting = "gaussian",
        errors: str = "re",
        *,
        selection_errors: str | None = None,
        absorbing: bool = False,
        complete_first_wave: bool | None = None,
        absent: str = "missed",
        rho_effects: float | None = None,
        rho_shocks: float | None = None,
        priors: Mapping[str, Prior] | None = None,
        integration: Quadrature | None = None,
    ) -> None:
        require_panel(panel)
        if not isinstance(absorbing, bool | np.bool_):
            raise BayespanelError(f"absorbing must be True or False, not {absorbing!r}.")
        if not isinstance(integration, Quadrature | None):
            raise BayespanelError("A selection model takes integration=bp.Quadrature(...) only.")
        self.formula, self.selection, self.panel = formula, str(selection), panel
        self.family, self.errors = read_normal_family(family), errors
        self.selection_errors = errors if selection_errors is None else selection_errors
        effects = has_effect(errors), has_effect(self.selection_errors)

        survey = Survey(
            formula, self.selection, panel, absent, complete_first_wave, limit_columns(family)
        )
        self._design = SelectionDesign(SurveyOutcome(survey, self.family), absorbing, *effects)
        self._structure = Structure(self._design, rho_effects, rho_shocks)
        self._space, self._rows = self._structure.space, self._design.rows
        self._rule = integration or Quadrature()
        self.priors = Priors(self._space, priors)
        self._settings = {
            "absorbing": absorbing,
            "complete_first_wave": survey.attendance.by_design,
            "absent": absent,
            "rho_effects": rho_effects,
            "rho_shocks": rho_shocks,
        }

        self._grid, self._involved = survey.grid, np.ones(survey.grid.n_rows, dtype=bool)
        self._observed = self._design.observed
        self._categories, terms = self._design.outcome.rule.categories, self._design.data.terms
        plain = not any(source.column in survey.derived for source in terms.sources.values())
        self._regressors = terms.text if plain else "1"
        self._null = dict.fromkeys(self._structure.links, 0.0) or dict(self._null)
        if (lacking := survey.attendance.absent_units()) >= 5:
            warn(
                f"Every unit responds at least once, though their patterns imply {lacking:,.0f} or "
                "more that never did. Without them the estimates are biased: add their rows, or "
                "keep the units seen in the first wave and pass complete_first_wave=True."
            )
        if set(self._structure.links) - {"rho_effects"} and not self._design.has_exclusion():
            warn(
                "No regressor of the response equation is excluded from the outcome equation, so "
                "only normality identifies the selection. Add one that affects the response "
                "alone, or hold rho_shocks at several values to see how much it matters."
            )

    @property
    def left_out(self) -> dict[str, int]:
        """The number of waves that the model does not explain, by reason."""
        return dict(self._design.left_out)

    def fit_two_step(
        self, *, cov: str | None = None, cluster: UnitValues | None = None
    ) -> Estimates:
        """The generalised Heckman estimator: a probit for the response, then the outcome equation
        with the correction terms A1 and A2.

        Their coefficients are the covariances `sigma_alpha_xi` and `sigma_eps_eta`. For an outcome
        that is not gaussian it is an approximation, and `fit_ml` is exact.

        Parameters
        ----------
        cov
            "robust", a sandwich by unit; or "heckman", his formula, which is the default where it
            applies: a gaussian outcome without unit effects. Both allow for the first step.
        cluster
            A column that is constant within units, or a Series indexed by unit.
        """
        return two_step.fit(self, self._design, self._structure.held, cov, cluster)

    def simulate(self, params: Mapping[str, float], *, random_seed: Seed = None) -> pd.DataFrame:
        """The data frame with new responses and outcomes, and with a row for every absent wave.

        The outcome is missing without a response, and where its regressors are unknown.
        """
        values = self._space.split(self._space.vector(params))
        return self._simulator.as_frame(self._simulator(values, np.random.default_rng(random_seed)))

    @cached_property
    def _simulator(self) -> Simulator:
        return Simulator(self._design, self._structure)

    def _replicate(self, values: Values, rng: np.random.Generator) -> tuple[Sample, Sample | None]:
        return self._simulator.comparable(self._simulator(values, rng))

    @property
    def _outcome_columns(self) -> set[str]:
        return self._design.survey.outcome_columns

    def _surface(self, new: NewData | None) -> Surface:
        return SelectionSurface(self._design, self._structure, new)

    def _outline(self) -> Outline:
        return selection_outline(self._design, self._structure)

    def _forecaster(self, panel: Panel, pending: Bools) -> Forecaster:
        return SelectionForecaster(self._design, self._structure, panel, pending)

    @property
    def _has_outcome(self) -> Bools:
        return self._design.survey.responding_rows

    def _observations(self) -> list[Observation]:
        return [self._design.data.rule]

    def _explained(self) -> dict[str, tuple[Floats, Bools]]:
        equation, answers = self._design.response, np.full(self._grid.n_rows, np.nan)
        answers[equation.entries] = equation.codes
        return super()._explained() | {"the response": (answers, np.zeros(answers.size, bool))}

    @property
    def _given_rows(self) -> Rows:
        return self._design.given_rows

    def _describe(self) -> list[str]:
        held = {n: v for n, v in self._settings.items() if n.startswith("rho") and v is not None}
        settings = f"errors {self.selection_errors}"
        settings += "".join(f", {name} held at {value:g}" for name, value in held.items())
        return [
            f"Model: {self.formula} ({self.family}, errors {self.errors})",
            f"Selection: {self.selection} ({settings})",
            *self._design.describe(),
        ]

    def _unit_loglik(self, values: Values, rule: Rule) -> Tensor:
        lower, upper, index = graphs.row_inputs(self._design, self._structure, values)
        return self._design.joint.loglik(lower, upper, index, self._structure.errors(values), rule)

    def _add_latent_likelihood(self, values: Values) -> None:
        graphs.add_latent_likelihood(self._design, self._structure, values)

    def _effect_drawer(self, values: Values) -> tuple[list[Tensor], EffectDrawer]:
        if not self._design.outcome.has_effect:
            raise BayespanelError('errors="iid" has no unit effects to draw.')
        tensors, both = graphs.effect_drawer(self._design, self._structure, values)

        def alpha(rng: np.random.Generator, *arrays: Floats) -> Floats:
            return both(rng, *arrays)[0]

        return tensors, alpha

    def _start(self, method: str, fixed: Mapping[int, float]) -> Start:
        return self._structure.start(method, {self.labels[at]: v for at, v in fixed.items()})

    def _derived(self, values: Values) -> dict[str, Tensor]:
        return self._structure.derived(values)

    def _specification(self) -> tuple[dict[str, Any], set[str]]:
        arguments = {
            "formula": self.formula,
            "selection": self.selection,
            "family": self.family,
            "errors": self.errors,
            "selection_errors": self.selection_errors,
            "priors": dict(self.priors),
            "integration": self._rule,
        }
        return arguments | self._settings, self._design.survey.columns

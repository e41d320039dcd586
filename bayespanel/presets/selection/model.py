"""The public class."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from bayespanel._types import Bools, Floats, Seed, Tensor
from bayespanel.data.attendance import Attendance
from bayespanel.data.panel import Panel, require_panel
from bayespanel.data.sample import Sample
from bayespanel.exceptions import BayespanelError, unknown_name, warn
from bayespanel.families.observation import Observation
from bayespanel.families.registry import FamilySetting, limit_columns, read_normal_family
from bayespanel.formula.new_data import NewData
from bayespanel.formula.survey import Survey
from bayespanel.formula.terms import Terms
from bayespanel.inference.nesting import Outline
from bayespanel.inference.protocol import Recipe, Start
from bayespanel.inference.results.estimates import Estimates
from bayespanel.inference.weighting import UnitValues
from bayespanel.integrate.base import Drawer
from bayespanel.latents.initial import Heckman, Initial, Wooldridge, read_initial
from bayespanel.model import prediction
from bayespanel.model.design.design import Design
from bayespanel.model.engine import EngineModel
from bayespanel.model.identification import (
    exogenous_start,
    refuse_unidentified,
    unidentified_labels,
)
from bayespanel.model.impute import Imputer
from bayespanel.model.parts import Parts
from bayespanel.ops.rules import GHK, Quadrature
from bayespanel.parameters.prior import Prior
from bayespanel.parameters.priors import Priors
from bayespanel.parameters.space import Values
from bayespanel.presets.selection import replication, summary, two_step
from bayespanel.presets.selection.outcome import SurveyOutcome
from bayespanel.presets.selection.outline import selection_outline
from bayespanel.presets.selection.parameters import SelectionParameters
from bayespanel.presets.selection.prediction import SelectionSurface, forecaster
from bayespanel.presets.selection.settings import (
    EquationErrors,
    SelectionErrors,
    require_start,
    survey_design,
    with_wooldridge_terms,
)


class SelectionModel(EngineModel):
    """An outcome that is seen only in the waves in which a unit responds.

        y*_it = x_it' beta  + alpha_i + eps_it,    seen if r*_it > 0
        r*_it = z_it' gamma + xi_i    + eta_it

    The effects correlate by rho_effects and the shocks by rho_shocks; eta is standard normal.

    Parameters
    ----------
    formula
        The outcome equation, such as "lnw ~ educ + mean(age)". It may have lag(lnw) or
        lag(latent(lnw)); where a missed wave hides that, it is integrated out.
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
        Each equation's: "re" for a unit effect, "iid", "ar1", "re+ar1", "state" or "re+state". The
        second defaults to "re" if the first has a unit effect, and otherwise to "iid".
    initial
        With a lagged outcome: `Heckman(...)`, `Wooldridge(...)` or "exogenous". The last two need
        a first wave that is complete by design.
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
        A `Quadrature` rule; or `GHK`, which serial errors and an initial equation need. By default
        its accuracy is chosen by trial against a finer one.

    Examples
    --------
    >>> hidden = bp.Panel(df.assign(lwage=df["lwage"].where(df["union"] == 1)), "nr", "year")
    >>> selection = bp.SelectionModel("lwage ~ educ", "union ~ educ + married", hidden)
    >>> selection.labels[-2:]
    ['rho_effects', 'rho_shocks']
    """

    observed_names = ("outcome", "response")

    def __init__(
        self,
        formula: str,
        selection: str,
        panel: Panel,
        family: FamilySetting = "gaussian",
        errors: str = "re",
        *,
        selection_errors: str | None = None,
        initial: Initial = None,
        absorbing: bool = False,
        complete_first_wave: bool | None = None,
        absent: str = "missed",
        rho_effects: float | None = None,
        rho_shocks: float | None = None,
        priors: Mapping[str, Prior] | None = None,
        integration: Quadrature | GHK | None = None,
    ) -> None:
        require_panel(panel)
        if not isinstance(absorbing, bool | np.bool_):
            raise BayespanelError(f"absorbing must be True or False, not {absorbing!r}.")
        if not isinstance(integration, Quadrature | GHK | None):
            raise BayespanelError(
                "A selection model takes integration=bp.Quadrature(...) or bp.GHK(...) only."
            )
        self.formula = formula
        self.selection = str(selection)
        self.panel = panel
        normal = read_normal_family(family)
        self.family = normal if family == "tobit" else family
        self.errors = errors
        if selection_errors is None:
            selection_errors = "re" if str(errors).startswith("re") else "iid"
        self.selection_errors = selection_errors
        names = EquationErrors(errors, selection_errors)
        self.initial = read_initial(initial)

        formulas = formula, self.selection
        if isinstance(self.initial, Wooldridge):
            formulas = with_wooldridge_terms(*formulas, panel, self.initial, normal)
        heckman = self.initial if isinstance(self.initial, Heckman) else Heckman()
        limits = limit_columns(family)
        survey = Survey(*formulas, panel, absent, complete_first_wave, limits, heckman.formula)
        require_start(self.initial, survey.is_dynamic)
        design = survey_design(SurveyOutcome(survey, normal), names, self.initial, absorbing)
        self.error_structure = SelectionErrors(design, names)
        self.parameters = SelectionParameters(
            design,
            self.error_structure,
            names,
            rho_effects=rho_effects,
            rho_shocks=rho_shocks,
            theta=heckman.theta,
        )
        # Ridder's form needs the outcome's index in the missed waves too.
        self.design = design.with_outcome_at_risk() if survey.outcome_in_response else design
        self.parts = Parts.assemble(
            self.design, self.error_structure, self.parameters, integration, self._rough_values
        )
        self.space = self.parameters.space
        self.rule = self.parts.plan.rule
        self.priors = Priors(self.space, priors)
        self._settings = {
            "absorbing": absorbing,
            "complete_first_wave": survey.attendance.by_design,
            "absent": absent,
            "rho_effects": rho_effects,
            "rho_shocks": rho_shocks,
        }

        self.completion = survey.completion
        self.rows = design.rows
        self.grid = survey.grid
        self.involved = np.ones(survey.grid.n_rows, dtype=bool)
        self.observed = replication.observed_sample(design)
        self.categories = design.outcome.categories
        if self.parameters.links:
            self.null_hypothesis = dict.fromkeys(self.parameters.links, 0.0)
        self._check_assumptions()

    @property
    def left_out(self) -> dict[str, int]:
        """The number of waves that the model does not explain, by reason."""
        return summary.left_out(self.design)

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

        Returns
        -------
        Estimates
            The coefficients of both steps.
        """
        return two_step.fit(self, self.parameters, cov, cluster)

    def simulate(self, params: Mapping[str, float], *, random_seed: Seed = None) -> pd.DataFrame:
        """The data frame with new responses and outcomes, and with a row for every absent wave.

        The outcome is missing without a response, and where its regressors are unknown.

        Parameters
        ----------
        params
            A value for each label, such as a result's `params`.
        random_seed
            A number or a NumPy generator, for the same draws each time.

        Returns
        -------
        DataFrame
            The data with new outcomes.
        """
        values = self.parameters.read(self.space.vector(params))
        drawn = self._replicator(values, np.random.default_rng(random_seed))
        return replication.as_frame(self.design, drawn)

    def replicate(self, values: Values, rng: np.random.Generator) -> tuple[Sample, Sample | None]:
        drawn = self._replicator(self.parameters.to_engine(values), rng)
        return self._replicator.comparable(drawn)

    @property
    def outcome_columns(self) -> set[str]:
        return self.design.survey.outcome_columns

    def surface(self, new: NewData | None) -> prediction.Surface:
        return SelectionSurface(self.parts, self.design, new)

    def outline(self) -> Outline:
        return selection_outline(self.design, self.parts, self.parameters)

    def forecaster(self, panel: Panel, pending: Bools) -> prediction.Forecaster:
        return forecaster(self.parts, self.design, panel, pending)

    def design_for_graph(self) -> Design:
        try:
            return self.design.widened()
        except BayespanelError as error:
            warn(f"This graph draws an outcome only in the waves that have one. {error}")
            return self.design

    def covariates(self, text: str | None) -> Terms:
        survey = self.design.survey
        terms = self.design.outcome.terms
        if text is not None:
            return super().covariates(text)
        if any(source.column in survey.derived for source in terms.sources.values()):
            return super().covariates("1")
        return self.design.data.terms(terms.text, True, [self.design.outcome.name]).without_lags()

    @property
    def has_outcome(self) -> Bools:
        return self.design.survey.responding_rows

    def observations(self) -> list[Observation]:
        return [self.design.survey_outcome.rule]

    def explained_outcomes(self) -> dict[str, tuple[Floats, Bools]]:
        outcome, response = np.full((2, self.grid.n_rows), np.nan)
        outcome[self.rows.index] = self.design.outcome.own
        response[self.rows.index] = self.design.response.own
        rule = self.design.survey_outcome.rule
        return {
            rule.name: (outcome, rule.classify(np.nan_to_num(outcome)).exact),
            "the response": (response, np.zeros(response.size, dtype=bool)),
        }

    def heading(self) -> list[str]:
        held = {n: v for n, v in self._settings.items() if n.startswith("rho") and v is not None}
        settings = f"errors {self.selection_errors}"
        settings += "".join(f", {name} held at {value:g}" for name, value in held.items())
        start = self.design.initial if self.initial is None else self.initial
        treatment = start if isinstance(start, str | None) else type(start).__name__
        own = f"{self.family}, errors {self.errors}" + (f", initial {treatment}" if start else "")
        return [
            f"Model: {self.formula} ({own})",
            f"Selection: {self.selection} ({settings})",
            *summary.describe(self.design, self.parameters.dropped),
        ]

    def effect_drawer(self, values: Values) -> Drawer:
        if not self.parameters.names.has_alpha:
            raise BayespanelError(f'errors="{self.errors}" has no unit effects to draw.')
        drawer = self.parts.plan.drawer
        if not drawer.draws_terms:
            raise BayespanelError('For the unit effects of this model, sample with form="latent".')
        standard = drawer.standard_effects(self.parameters.to_engine(values))

        def draw(rng: np.random.Generator, scale: Floats, *inputs: Floats) -> Floats:
            return scale * standard.draw(rng, *inputs)

        return Drawer([values["sigma_alpha"], *standard.inputs], draw)

    def starting_values(self, method: str, fixed: Mapping[int, float]) -> Start:
        return self.parameters.start(method, {self.labels[at]: v for at, v in fixed.items()})

    def derived_parameters(self, values: Values) -> dict[str, Tensor]:
        return self.parameters.derived(values)

    def as_frame(self, sample: Sample) -> pd.DataFrame:
        """A unit can respond in a wave that the data have no row for. Those rows go last."""
        frame = replication.as_frame(self.design, sample)
        panel = self.panel
        if len(frame) == panel.n_rows:
            return frame
        keys = [panel.unit, panel.time]
        given = pd.MultiIndex.from_frame(panel.sorted_data[keys])
        place = given.get_indexer(pd.MultiIndex.from_frame(frame[keys]))
        position = np.where(place < 0, panel.n_rows, panel.given_position[place])
        return frame.iloc[np.argsort(position, kind="stable")].reset_index(drop=True)

    def attendance(self) -> Attendance:
        return self.design.survey.attendance

    def imputer(self, outcome: str | None) -> prediction.Imputer:
        name = self.design.outcome.name
        if outcome not in (None, name):
            raise unknown_name("outcome", outcome, [name])
        unseen = np.isnan(self.design.survey_outcome.score)
        return Imputer(self.parts, self.design.in_every_wave(), name, unseen)

    def unit_specific_blocks(self) -> list[prediction.UnitSpecific]:
        def variance(name: str) -> Callable[[Values], float | None]:
            if not self.parameters.is_static:
                return lambda values: None
            return lambda values: float(values.get(name, 0.0) ** 2)

        block = prediction.UnitSpecific
        blocks = [block("selection", self.selection, "probit", variance("sigma_xi"))]
        if not self.design.outcome.family.scaled:
            blocks.append(block("beta", self.formula, "probit", variance("sigma_alpha")))
        return blocks

    def recipe(self) -> Recipe:
        arguments = {
            "formula": self.formula,
            "selection": self.selection,
            "family": self.family,
            "errors": self.errors,
            "selection_errors": self.selection_errors,
            "priors": dict(self.priors),
            "integration": self.rule,
        }
        if self.initial is not None:
            arguments["initial"] = self.initial
        return Recipe(arguments | self._settings, self.design.survey.columns)

    @cached_property
    def _replicator(self) -> replication.Replicator:
        return replication.Replicator(self.design, self.error_structure)

    def _rough_values(self) -> Values:
        return self.parameters.read(self.parameters.start("MAP", {}).point)

    def _check_assumptions(self) -> None:
        design = self.design
        parameters = self.parameters
        if not parameters.is_static:
            start = parameters.start("MAP", {})
            refuse_unidentified(
                unidentified_labels(design, self.error_structure, parameters, start),
                "Add waves or regressors, or simplify the errors.",
            )
        conditions = any(past.role == "outcome" for past in design.pasts_of(design.outcome))
        if design.lags and design.initial is None and self.errors != "iid" and not conditions:
            warn(exogenous_start(is_system=False))
        if (lacking := design.survey.attendance.absent_units()) >= 5:
            warn(
                f"Every unit responds at least once, though their patterns imply {lacking:,.0f} or "
                "more that never did. Without them the estimates are biased: add their rows, or "
                "keep the units seen in the first wave and pass complete_first_wave=True."
            )
        within_wave = {"rho_shocks", f"selection[{design.outcome.name}]"} & set(parameters.links)
        if within_wave and not summary.has_exclusion(design):
            warn(
                "No regressor of the response equation is excluded from the outcome equation, so "
                "only normality identifies the selection. Add one that affects the response "
                "alone, or hold rho_shocks at several values to see how much it matters."
            )

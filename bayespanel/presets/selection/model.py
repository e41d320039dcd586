"""The public class."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial

import numpy as np
import pandas as pd

from bayespanel._types import Bools, Floats, Seed, Tensor
from bayespanel.data.attendance import Attendance
from bayespanel.data.panel import Panel, require_panel
from bayespanel.data.rows import Rows
from bayespanel.data.sample import Sample
from bayespanel.exceptions import BayespanelError, unknown_name, warn
from bayespanel.families.observation import Observation
from bayespanel.families.registry import FamilySetting, limit_columns, read_normal_family
from bayespanel.formula.new_data import NewData
from bayespanel.formula.survey import Survey
from bayespanel.inference.nesting import Outline
from bayespanel.inference.protocol import Recipe, Start
from bayespanel.inference.results.estimates import Estimates
from bayespanel.inference.weighting import UnitValues
from bayespanel.integrate.base import Drawer
from bayespanel.model.base import PanelModel
from bayespanel.model.prediction import Forecaster, Imputer, Surface, UnitSpecific
from bayespanel.ops.rules import Quadrature, Rule
from bayespanel.parameters.prior import Prior
from bayespanel.parameters.priors import Priors
from bayespanel.parameters.space import Values
from bayespanel.presets.selection import graphs, two_step
from bayespanel.presets.selection.design import SelectionDesign
from bayespanel.presets.selection.outcome import SurveyOutcome
from bayespanel.presets.selection.outline import selection_outline
from bayespanel.presets.selection.prediction import SelectionForecaster, SelectionSurface
from bayespanel.presets.selection.simulate import Simulator
from bayespanel.presets.selection.structure import Structure
from bayespanel.presets.selection.unseen import draw_unseen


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

    Examples
    --------
    >>> hidden = bp.Panel(df.assign(lwage=df["lwage"].where(df["union"] == 1)), "nr", "year")
    >>> selection = bp.SelectionModel("lwage ~ educ", "union ~ educ + married", hidden)
    >>> selection.labels[-2:]
    ['rho_effects', 'rho_shocks']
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
        self.formula = formula
        self.selection = str(selection)
        self.panel = panel
        normal = read_normal_family(family)
        self.family = normal if family == "tobit" else family
        self.errors = errors
        self.selection_errors = errors if selection_errors is None else selection_errors
        effects = has_effect(errors), has_effect(self.selection_errors)

        survey = Survey(
            formula, self.selection, panel, absent, complete_first_wave, limit_columns(family)
        )
        self.design = SelectionDesign(SurveyOutcome(survey, normal), absorbing, *effects)
        self.structure = Structure(self.design, rho_effects, rho_shocks)
        self.space = self.structure.space
        self.rows = self.design.rows
        self.rule = integration or Quadrature()
        self.priors = Priors(self.space, priors)
        self._settings = {
            "absorbing": absorbing,
            "complete_first_wave": survey.attendance.by_design,
            "absent": absent,
            "rho_effects": rho_effects,
            "rho_shocks": rho_shocks,
        }

        self.grid = survey.grid
        self.involved = np.ones(survey.grid.n_rows, dtype=bool)
        self.observed = self.design.observed
        self.categories = self.design.outcome.rule.categories
        terms = self.design.data.terms
        plain = not any(source.column in survey.derived for source in terms.sources.values())
        self._regressors = terms.text if plain else "1"
        self.null_hypothesis = dict.fromkeys(self.structure.links, 0.0) or dict(
            self.null_hypothesis
        )
        if (lacking := survey.attendance.absent_units()) >= 5:
            warn(
                f"Every unit responds at least once, though their patterns imply {lacking:,.0f} or "
                "more that never did. Without them the estimates are biased: add their rows, or "
                "keep the units seen in the first wave and pass complete_first_wave=True."
            )
        if set(self.structure.links) - {"rho_effects"} and not self.design.has_exclusion():
            warn(
                "No regressor of the response equation is excluded from the outcome equation, so "
                "only normality identifies the selection. Add one that affects the response "
                "alone, or hold rho_shocks at several values to see how much it matters."
            )

    @property
    def left_out(self) -> dict[str, int]:
        """The number of waves that the model does not explain, by reason."""
        return dict(self.design.left_out)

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
        return two_step.fit(self, self.design, self.structure.held, cov, cluster)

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
        values = self.space.split(self.space.vector(params))
        return self.simulator.as_frame(self.simulator(values, np.random.default_rng(random_seed)))

    @cached_property
    def simulator(self) -> Simulator:
        return Simulator(self.design, self.structure)

    def replicate(self, values: Values, rng: np.random.Generator) -> tuple[Sample, Sample | None]:
        return self.simulator.comparable(self.simulator(values, rng))

    @property
    def outcome_columns(self) -> set[str]:
        return self.design.survey.outcome_columns

    def surface(self, new: NewData | None) -> Surface:
        return SelectionSurface(self.design, self.structure, new)

    def outline(self) -> Outline:
        return selection_outline(self.design, self.structure)

    def forecaster(self, panel: Panel, pending: Bools) -> Forecaster:
        return SelectionForecaster(self.design, self.structure, panel, pending)

    @property
    def has_outcome(self) -> Bools:
        return self.design.survey.responding_rows

    def observations(self) -> list[Observation]:
        return [self.design.data.rule]

    def explained_outcomes(self) -> dict[str, tuple[Floats, Bools]]:
        equation = self.design.response
        answers = np.full(self.grid.n_rows, np.nan)
        answers[equation.entries] = equation.codes
        return super().explained_outcomes() | {
            "the response": (answers, np.zeros(answers.size, bool))
        }

    @property
    def _given_rows(self) -> Rows:
        return self.design.given_rows

    def heading(self) -> list[str]:
        held = {n: v for n, v in self._settings.items() if n.startswith("rho") and v is not None}
        settings = f"errors {self.selection_errors}"
        settings += "".join(f", {name} held at {value:g}" for name, value in held.items())
        return [
            f"Model: {self.formula} ({self.family}, errors {self.errors})",
            f"Selection: {self.selection} ({settings})",
            *self.design.describe(),
        ]

    def unit_loglik(self, values: Values, rule: Rule) -> Tensor:
        lower, upper, index = graphs.row_inputs(self.design, self.structure, values)
        return self.design.joint.loglik(lower, upper, index, self.structure.errors(values), rule)

    def add_latent_likelihood(self, values: Values) -> None:
        graphs.add_latent_likelihood(self.design, self.structure, values)

    def effect_drawer(self, values: Values) -> Drawer:
        if not self.design.outcome.has_effect:
            raise BayespanelError('errors="iid" has no unit effects to draw.')
        tensors, both = graphs.effect_drawer(self.design, self.structure, values)

        def alpha(rng: np.random.Generator, *arrays: Floats) -> Floats:
            return both(rng, *arrays)[0]

        return Drawer(tensors, alpha)

    def starting_values(self, method: str, fixed: Mapping[int, float]) -> Start:
        return self.structure.start(method, {self.labels[at]: v for at, v in fixed.items()})

    def derived_parameters(self, values: Values) -> dict[str, Tensor]:
        return self.structure.derived(values)

    def as_frame(self, sample: Sample) -> pd.DataFrame:
        """A unit can respond in a wave that the data have no row for. Those rows go last."""
        frame = self.simulator.as_frame(sample)
        panel = self.panel
        if len(frame) == panel.n_rows:
            return frame
        keys = [panel.unit, panel.time]
        given = pd.MultiIndex.from_frame(panel.sorted_data[keys])
        place = given.get_indexer(pd.MultiIndex.from_frame(frame[keys]))
        position = np.where(place < 0, panel.n_rows, panel.given_position[place])
        return frame.iloc[np.argsort(position, kind="stable")].reset_index(drop=True)

    def attendance(self) -> Attendance:
        return self.design.attendance

    def imputer(self) -> Imputer:
        return partial(draw_unseen, self.design, self.structure)

    def unit_specific_blocks(self) -> list[UnitSpecific]:
        def variance(name: str) -> Callable[[Values], float]:
            return lambda values: float(values.get(name, 0.0) ** 2)

        blocks = [UnitSpecific("selection", self.selection, "probit", variance("sigma_xi"))]
        if not self.design.outcome.rule.family.scaled:
            blocks.append(UnitSpecific("beta", self.formula, "probit", variance("sigma_alpha")))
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
        return Recipe(arguments | self._settings, self.design.survey.columns)

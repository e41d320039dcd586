"""The public class."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bayespanel._types import Seed, Tensor
from bayespanel.components.errors import ErrorStructure
from bayespanel.components.families import read_family
from bayespanel.components.initial import Heckman, Initial, as_terms, read_initial
from bayespanel.components.marginal import EffectDrawer, Integrator
from bayespanel.components.parameters import ParameterSpace, Values
from bayespanel.components.prior import Prior
from bayespanel.components.priors import Priors
from bayespanel.data.panel import Panel, require_panel
from bayespanel.data.sample import Sample
from bayespanel.exceptions import BayespanelError, warn
from bayespanel.inference.protocol import Start
from bayespanel.models.base import PanelModel
from bayespanel.models.starting import refuse_or_keep_unseen_levels
from bayespanel.models.threshold.design import Design
from bayespanel.models.threshold.graphs import add_latent_likelihood, error_bounds
from bayespanel.models.threshold.simulate import Simulator
from bayespanel.models.threshold.start import pooled_start
from bayespanel.ops.rules import Exact, Rule


class ThresholdModel(PanelModel):
    """A binary or ordered outcome that is the category of a latent utility.

        y*_it = x_it' beta + alpha_i + shock_it,    y_it = k if cut[k] < y*_it <= cut[k + 1]

    A binary outcome has one cut, at zero; an ordered one has cuts in place of an intercept. The
    shock is standard normal or standard logistic.

    Parameters
    ----------
    formula
        Such as "union ~ lag(union) + married + C(year)". A lagged ordered outcome gives dummies.
    panel
        The data.
    family
        "probit", "logit", "ordered_probit" or "ordered_logit".
    errors
        "iid"; "re", a normal effect per unit; "state" and "re+state", with a latent AR(1) state
        beside the shock; or, for probit, "ar1" and "re+ar1", where the shock itself is AR(1).
    initial
        `Heckman(...)`, `Wooldridge(...)` or "exogenous": how a unit's first outcome is treated.
    absorbing
        A value of the outcome, such as death, that ends a unit's time at risk. Its later rows play
        no part, and may be absent.
    mundlak
        Regressors whose unit means are added, as "x1 + x2" or a list. True takes all that vary
        both over time and between units.
    priors
        A `Prior` for each label, such as "beta[married]", or block, such as "beta", to replace.
    integration
        The rule that integrates the latent variables out. By default its accuracy is chosen by
        trial against a finer one.
    """

    def __init__(
        self,
        formula: str,
        panel: Panel,
        family: str = "probit",
        errors: str = "re",
        initial: Initial = None,
        *,
        absorbing: Any = None,
        mundlak: str | Sequence[str] | bool | None = None,
        priors: Mapping[str, Prior] | None = None,
        integration: Rule | None = None,
    ) -> None:
        require_panel(panel)
        self.formula, self.panel, self.family = formula, panel, family
        self.initial = read_initial(initial)
        self._mundlak = mundlak if isinstance(mundlak, bool) else as_terms("mundlak", mundlak or "")
        theta = self.initial.theta if isinstance(self.initial, Heckman) else 1.0
        self._errors = ErrorStructure(errors, read_family(family), theta)
        self.absorbing = absorbing
        self.errors = self._errors.name

        self._design = Design(
            formula, panel, self._errors.family, self.initial, self._mundlak, absorbing
        )
        self._rows, self._outcome = self._design.rows, self._design.outcome
        self._grid, self._categories = panel, self._outcome
        self._observed = Sample.from_codes(self._outcome.codes)
        self._involved, self._regressors = self._design.involved, self._design.regressors
        self._errors.require_identified(self._rows)
        scale = self._errors.family.shock_sd
        blocks = [block for equation in self._design.equations for block in equation.blocks(scale)]
        if not any(block.labels for block in blocks + self._errors.blocks(self._rows)):
            raise BayespanelError(f"{formula!r} has no parameters. Write 'y ~ 1' for an intercept.")
        self._space = ParameterSpace(blocks + self._errors.blocks(self._rows))
        self.priors = Priors(self._space, priors)
        self._integrator = Integrator(self._errors, self._rows, self._design.row_kinds())
        self._rule = self._integrator.choose(integration)
        if self._design.lags and self.errors != "iid" and self.initial is None:
            warn(
                "With a lagged outcome and persistent errors, taking the first outcome as "
                "exogenous biases the lag's coefficient, as a rule upwards. Pass "
                'initial=bp.Heckman(...) or bp.Wooldridge(), or "exogenous" if it is.'
            )

    @property
    def left_out(self) -> dict[str, int]:
        """The number of the panel's rows that the model does not explain, by reason."""
        return dict(self._design.sample.left_out)

    def simulate(self, params: Mapping[str, float], *, random_seed: Seed = None) -> pd.DataFrame:
        """The panel's data frame with a new outcome in the rows that the model explains.

        Lags of the outcome are regenerated wave by wave. Other rows keep their outcome.
        """
        values, design = self._space.split(self._space.vector(params)), self._design
        draw = (
            Simulator(design, self._errors, outlive=True) if design.absorption else self._simulator
        )
        codes, data = draw(values, np.random.default_rng(random_seed)), self.panel.data.copy()
        data[self._outcome.name] = self.panel._as_given(self._outcome.decode(codes)).array
        return data

    def _describe(self) -> list[str]:
        initial = self.initial if isinstance(self.initial, str) else type(self.initial).__name__
        settings = f"{self.family}, errors {self.errors}"
        if self.initial is not None:
            settings += f", initial {initial}"
        return [f"Model: {self.formula} ({settings})", *self._design.describe()]

    def _unit_loglik(self, values: Values, rule: Rule) -> Tensor:
        return self._integrator.loglik(partial(error_bounds, self._design, values), values, rule)

    def _add_latent_likelihood(self, values: Values) -> None:
        add_latent_likelihood(self._design, self._errors, values)

    def _effect_drawer(self, values: Values) -> tuple[list[Tensor], EffectDrawer]:
        return self._integrator.drawer(*error_bounds(self._design, values), values)

    def _state_inputs(self, values: Values) -> list[Tensor]:
        return self._integrator.state_inputs(*error_bounds(self._design, values), values)

    def _start(self, method: str, fixed: Mapping[int, float]) -> Start:
        unseen = " ".join(self._design.unseen_levels())
        if unseen:
            refuse_or_keep_unseen_levels(unseen, method)
        return pooled_start(self._design, self._errors, self._space, fixed, method != "ML")

    def _derived(self, values: Values) -> dict[str, Tensor]:
        return self._errors.derived(values)

    @cached_property
    def _simulator(self) -> Simulator:
        return Simulator(self._design, self._errors)

    def _replicate(self, values: Values, rng: np.random.Generator) -> tuple[Sample, Sample | None]:
        drawn = self._simulator(values, rng)
        ended = self._involved & (drawn < 0)
        # Absorption ends the data and the replication in different rows.
        matched = (
            Sample.from_codes(np.where(ended, -1, self._outcome.codes)) if ended.any() else None
        )
        return Sample.from_codes(drawn), matched

    def _specification(self) -> tuple[dict[str, Any], set[str]]:
        arguments = {
            "formula": self.formula,
            "family": self.family,
            "errors": self.errors,
            "initial": self.initial,
            "absorbing": self.absorbing,
            "mundlak": self._mundlak,
            "priors": dict(self.priors),
            "integration": None if isinstance(self._rule, Exact) else self._rule,
        }
        return arguments, self._design.columns

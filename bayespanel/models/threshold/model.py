"""The public class for one outcome."""

from collections.abc import Mapping, Sequence
from typing import Any

from bayespanel.components.error_names import Errors, read_errors
from bayespanel.components.errors import ErrorStructure
from bayespanel.components.families import FamilySetting, read_family
from bayespanel.components.identification import require_identified_errors
from bayespanel.components.initial import (
    BhargavaSargan,
    Heckman,
    Initial,
    as_terms_or_all,
    read_initial,
)
from bayespanel.components.marginal import Integrator
from bayespanel.components.parameters import Values
from bayespanel.components.prior import Prior
from bayespanel.data.panel import Panel, require_panel
from bayespanel.data.parsing import split_formula
from bayespanel.models.threshold.base import StructuralModel
from bayespanel.models.threshold.description import describe_design
from bayespanel.models.threshold.design import Design
from bayespanel.models.threshold.intervals import DesignIntervals
from bayespanel.models.threshold.variable import Specification
from bayespanel.ops.rules import Exact, Rule


class ThresholdModel(StructuralModel):
    """An outcome that is what an observation rule shows of a latent variable.

        y*_it = x_it' beta + alpha_i + shock_it,    y_it = k if cut[k] < y*_it <= cut[k + 1]

    A binary outcome has one cut, at zero; an ordered one has cuts in place of an intercept. Their
    shock is standard normal or standard logistic. Other outcomes have the scale sigma_eps.

    Parameters
    ----------
    formula
        Such as "union ~ lag(union) + married + C(year)". A lagged ordered outcome gives dummies.
        duration(y) is the length of the spell so far, and lag(latent(y)) is y* a wave earlier.
    panel
        The data.
    family
        "probit", "logit", "ordered_probit", "ordered_logit", "gaussian", `Tobit(...)` or
        `Interval(...)`.
    errors
        Terms joined by "+". Persistent: "re", a normal effect per unit; "state", a latent AR(1)
        state; "factor(k)". The shock: "iid" or, if it is normal, "ar1", "ar(p)", "ma1",
        "unstructured" or a `Covariance`, which goes in a list with any other terms.
    initial
        `Heckman(...)`, `Wooldridge(...)`, `BhargavaSargan(...)` or "exogenous": how a unit's first
        outcome is treated.
    absorbing
        A value of the outcome, such as death, that ends a unit's time at risk. Its later rows play
        no part, and may be absent.
    mundlak
        Regressors whose unit means are added, as "x1 + x2" or a list. True takes all that vary
        both over time and between units.
    varying
        Terms that have a coefficient for each wave, as "x1 + x2" or a list. True takes all that
        vary between units.
    heteroskedastic
        Whether the shock's scale varies by wave, under common cuts.
    cuts_by_wave
        Whether an ordered outcome has cuts of its own in each wave, such as cut[1@1981].
    priors
        A `Prior` for each label, such as "beta[married]", or block, such as "beta", to replace.
    integration
        The rule that integrates the latent variables out. By default its accuracy is chosen by
        trial against a finer one.
    """

    _errors: ErrorStructure
    _integrator: Integrator

    def __init__(
        self,
        formula: str,
        panel: Panel,
        family: FamilySetting = "probit",
        errors: Errors = "re",
        initial: Initial = None,
        *,
        absorbing: Any = None,
        mundlak: str | Sequence[str] | bool | None = None,
        varying: str | Sequence[str] | bool | None = None,
        heteroskedastic: bool = False,
        cuts_by_wave: bool = False,
        priors: Mapping[str, Prior] | None = None,
        integration: Rule | None = None,
    ) -> None:
        require_panel(panel)
        names, kind = read_errors(errors), read_family(family)
        self.formula, self.panel, self.family, self.absorbing = formula, panel, family, absorbing
        self.errors, self.heteroskedastic = names.setting, bool(heteroskedastic)
        self.cuts_by_wave = bool(cuts_by_wave)
        self._mundlak, self._varying = (
            as_terms_or_all("mundlak", mundlak),
            as_terms_or_all("varying", varying),
        )
        stationary = str(names) in ("re", "iid") and not heteroskedastic
        outcome, regressors = split_formula(formula)
        self._design = design = Design(
            [Specification(outcome, regressors, family)],
            panel,
            read_initial(initial),
            mundlak=self._mundlak,
            absorbing=absorbing,
            varying=self._varying,
            cuts_by_wave=self.cuts_by_wave,
            by_wave=names.by_wave or self.heteroskedastic,
            habit_start=BhargavaSargan() if stationary else Heckman(),
        )
        (variable,) = design.variables
        self._categories = variable.categories
        self._errors = ErrorStructure(
            names,
            kind,
            design.cells,
            variable.size,
            design.initial,
            heteroskedastic=self.heteroskedastic,
            anchored=variable.anchored,
            habit=design.links.each[0].position if design.links else None,
        )
        self._integrator = Integrator(self._errors, DesignIntervals(design))
        self._assemble(priors, integration)
        if design.links or (heteroskedastic and not kind.scaled):
            self._require_identified_structure("Add waves or regressors, or simplify the errors.")
        else:
            require_identified_errors(self._errors)
        self._warn_of_exogenous_start(persistent=bool(names.terms))

    def _describe(self) -> list[str]:
        settings = f"{self.family}, errors {self._errors.name}{self._initial_setting()}"
        settings += (
            ", heteroskedastic" * self.heteroskedastic + ", cuts by wave" * self.cuts_by_wave
        )
        span = self._rows.describe_span("rho") if "rho" in self.labels else []
        return [f"Model: {self.formula} ({settings})", *describe_design(self._design), *span]

    def _persistent_variance(self, values: Values) -> float | None:
        """In a model with one variance and no latent lag, what persistent terms add to it."""
        if self._errors.by_wave or self._design.links or not self._errors.standard:
            return None
        return float(sum(values[term.scale] ** 2 for term in self._errors.persistent))

    def _specification(self) -> tuple[dict[str, Any], set[str]]:
        arguments = {
            "formula": self.formula,
            "family": self.family,
            "errors": self.errors,
            "initial": self.initial,
            "absorbing": self.absorbing,
            "mundlak": self._mundlak,
            "varying": self._varying,
            "heteroskedastic": self.heteroskedastic,
            "cuts_by_wave": self.cuts_by_wave,
            "priors": dict(self.priors),
            "integration": None if isinstance(self._rule, Exact) else self._rule,
        }
        return arguments, self._design.columns

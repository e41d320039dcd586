"""The class for several outcomes."""

from collections.abc import Mapping, Sequence

from bayespanel.data.panel import Panel
from bayespanel.families.registry import FamilySetting
from bayespanel.inference.protocol import Recipe
from bayespanel.latents.initial import Initial
from bayespanel.model.model import Model
from bayespanel.model.specification import SomeTerms
from bayespanel.ops.rules import Rule
from bayespanel.parameters.prior import Prior


class SystemModel(Model):
    """A `Model` of several outcomes over time, with equations among their latent variables.

        y*_it = B y*_it + A y*_i,t-1 + Gamma x_it + alpha_i + shock_it

    Parameters
    ----------
    equations
        A formula for each outcome. latent(y) is another's latent variable in the same wave, and
        lag(latent(y)) any one's a wave earlier; lag(y) is the outcome that was seen.
    panel
        The data. A row counts if it has all the regressors and at least one outcome.
    family
        One for all outcomes, or a dict with each one's: "gaussian", "probit", "ordered_probit",
        `Tobit(...)` or `Interval(...)`.
    errors
        Any of "re", "state" and "factor(k)", and a shock that is "iid", "ar1" or "unstructured",
        joined by "+". They are for all but the indicators of factors, which have "iid". In a dict,
        any variable can have its own.
    initial, factors, correlated, varying, heteroskedastic, cuts_by_wave, priors, integration
        As in `Model`.

    Examples
    --------
    >>> families = {"union": "probit", "lwage": "gaussian"}
    >>> bp.SystemModel(["union ~ educ", "lwage ~ educ"], panel, families).labels[-2:]
    ['rho_effects[lwage, union]', 'rho_shocks[lwage, union]']
    """

    def __init__(
        self,
        equations: Sequence[str],
        panel: Panel,
        family: FamilySetting | Mapping[str, FamilySetting] = "gaussian",
        errors: str | Mapping[str, str] | None = None,
        initial: Initial = None,
        *,
        factors: Mapping[str, Sequence[str]] | None = None,
        correlated: bool | Sequence[str] = True,
        varying: SomeTerms = None,
        heteroskedastic: bool | Sequence[str] = False,
        cuts_by_wave: bool = False,
        priors: Mapping[str, Prior] | None = None,
        integration: Rule | None = None,
    ) -> None:
        self.equations = [equations] if isinstance(equations, str) else list(equations)
        super().__init__(
            self.equations,
            panel,
            family,
            errors,
            initial,
            factors=factors,
            correlated=correlated,
            varying=varying,
            heteroskedastic=heteroskedastic,
            cuts_by_wave=cuts_by_wave,
            priors=priors,
            integration=integration,
        )
        self.factors = self.specification.factors
        self.correlated = correlated
        self.heteroskedastic = heteroskedastic
        self.cuts_by_wave = bool(cuts_by_wave)

    def recipe(self) -> Recipe:
        arguments, columns = super().recipe()
        del arguments["formula"], arguments["absorbing"], arguments["mundlak"]
        return Recipe({"equations": self.equations, **arguments}, columns)

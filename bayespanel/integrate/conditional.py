"""A logit with fixed effects, by conditioning on each unit's count (Chamberlain 1980)."""

from typing import NoReturn

from bayespanel._types import Tensor
from bayespanel.exceptions import BayespanelError
from bayespanel.integrate.base import Integrator
from bayespanel.latents.fixed import USE_MUNDLAK
from bayespanel.ops.base import as_data
from bayespanel.ops.conditional import ConditionalLogitOp
from bayespanel.ops.rules import Exact, Rule
from bayespanel.parameters.space import Values


class ConditionalLogit(Integrator):
    """The count is sufficient for the effect, so the likelihood given it is free of the effect."""

    title = "none needed, as the likelihood is conditional on each unit's number of events"
    rules = (Exact,)

    def applies(self) -> bool:
        return self._errors.is_conditional

    def loglik(self, values: Values, rule: Rule) -> Tensor:
        is_event = self._evidence.latent_bounds(values).open_above
        index = self._evidence.mean(values)
        return ConditionalLogitOp()(index, as_data(1.0 * is_event), as_data(self._rows.starts))

    def effect_drawer(self, values: Values) -> NoReturn:
        self._refuse_effects()

    def given_data(self, values: Values) -> NoReturn:
        self._refuse_effects()

    def standard_effects(self, values: Values) -> NoReturn:
        self._refuse_effects()

    def _refuse_effects(self) -> NoReturn:
        raise BayespanelError(
            'errors="fe" conditions the unit effects away, so they cannot be drawn. Use '
            f"{USE_MUNDLAK}."
        )

"""Outcomes that are all normal and seen exactly, whose density needs no integral."""

from bayespanel._types import Tensor
from bayespanel.integrate.effect import EffectQuadrature
from bayespanel.integrate.several import SeveralEffectsKernel
from bayespanel.integrate.simulated import SimulatedIntegral
from bayespanel.ops.rules import Exact, Rule
from bayespanel.parameters.space import Values


class ClosedForm(SimulatedIntegral):
    """GHK has nothing left to simulate. With a few effects, sums replace its factor."""

    title = "none needed"
    rules = (Exact,)

    def applies(self) -> bool:
        return self.integrand.is_gaussian

    def loglik(self, values: Values, rule: Rule) -> Tensor:
        for quicker in EffectQuadrature(self.integrand), SeveralEffectsKernel(self.integrand):
            if quicker.applies():
                return quicker.loglik(values, rule)
        return super().loglik(values, rule)

"""Outcomes that are all normal and seen exactly, whose density needs no integral."""

from bayespanel._types import Tensor
from bayespanel.integrate.effect import EffectQuadrature
from bayespanel.integrate.simulated import SimulatedIntegral
from bayespanel.ops.rules import Exact, Rule
from bayespanel.parameters.space import Values


class ClosedForm(SimulatedIntegral):
    """GHK has nothing left to simulate. With one effect, sums replace its Cholesky factor."""

    title = "none needed"
    rules = (Exact,)

    def applies(self) -> bool:
        return self.integrand.is_gaussian

    def loglik(self, values: Values, rule: Rule) -> Tensor:
        by_sums = EffectQuadrature(self.integrand)
        return by_sums.loglik(values, rule) if by_sums.applies() else super().loglik(values, rule)

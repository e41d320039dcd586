"""What the engine makes of a design and its errors."""

from collections.abc import Callable
from dataclasses import dataclass

from bayespanel._types import Tensor
from bayespanel.integrate.base import Integrand
from bayespanel.integrate.planner import Plan, choose_integrator
from bayespanel.latents.errors import CellErrors
from bayespanel.model.design.design import Design
from bayespanel.model.design.evidence import DesignEvidence
from bayespanel.model.design.known_lags import KnownLags, with_known_lags
from bayespanel.ops.rules import Rule
from bayespanel.parameters.parameterisation import Parameterisation
from bayespanel.parameters.space import Values


@dataclass(frozen=True, eq=False)
class Parts:
    """The likelihood is that of `known_lags`, by the `plan`."""

    design: Design
    errors: CellErrors
    parameterisation: Parameterisation
    known_lags: KnownLags
    plan: Plan

    @classmethod
    def assemble(
        cls,
        design: Design,
        errors: CellErrors,
        parameterisation: Parameterisation,
        rule: Rule | None,
        rough_values: Callable[[], Values],
    ) -> "Parts":
        """`rough_values` gives the engine's values from the data alone."""
        known_lags = with_known_lags(design)
        integrand = integrand_of(known_lags, errors, rough_values=rough_values)
        return cls(design, errors, parameterisation, known_lags, choose_integrator(integrand, rule))


def integrand_of(
    known_lags: KnownLags,
    errors: CellErrors,
    *,
    index: Tensor = None,
    rough_values: Callable[[], Values] | None = None,
    ordered_like: Integrand | None = None,
) -> Integrand:
    """A graph may give each cell's linear `index`, in place of the one that the design computes."""
    design = known_lags.design
    return Integrand(
        errors.on(design.cells),
        DesignEvidence(design, index),
        rough_values=rough_values,
        ordered_like=ordered_like,
        copies=known_lags.copies,
    )

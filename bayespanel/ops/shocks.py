"""The Op for AR(1) shocks beside at most one normal effect per unit, and its rule."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from bayespanel.kernels.shock_filter import shock_loglik
from bayespanel.ops.base import UnitLikelihoodOp
from bayespanel.ops.rules import GHK, Quadrature, Rule


@dataclass(frozen=True, repr=False)
class ShockLattice(Quadrature):
    """`Quadrature` for AR(1) shocks. The work grows as the fifth power of 1 / step, or so.

    So its rules lie close together. Each still has a tenth of the last one's error, or less.
    """

    # Whether all units have few rows. GHK's cost grows with their square, but not with rho.
    has_short_units: bool = False

    @property
    def outer_step(self) -> float:
        return min(max(1.3 * (self.definite_step / 1.3) ** 2.5, 0.1), 100.0)

    def ladder(self) -> list[Self]:
        steps = (1.3, 1.15, 1.0, 0.85) if self.step is None else (self.step,)
        return [replace(self, step=step) for step in steps]

    def shortcuts(self) -> list[Any]:
        if self.step is not None:
            return []
        simulated = GHK().shortcuts() if self.has_short_units else []
        return [*simulated, *(replace(self, step=step) for step in (2.1, 1.8, 1.55))]

    def fallback(self) -> Rule | None:
        return GHK() if self.step is None else None

    def reference(self) -> Rule:
        return replace(self, step=max(min(self.definite_step, 1.3) / 1.2, 0.01))

    def __str__(self) -> str:
        return f"a filter over the shocks, step {self.definite_step:.3g}"

    def __repr__(self) -> str:
        return repr(Quadrature(self.step))


class ShockFilterOp(UnitLikelihoodOp):
    """Each unit's log L, as `kernels.shock_filter` defines it."""

    signature = (
        *((name, "float64", 1) for name in ("lower", "upper", "loading", "carry")),
        ("exact", "bool", 1),
        ("starts", "int64", 1),
        ("has_effect", "bool", 0),
        ("step", "float64", 0),
        ("table", "float64", 2),
    )
    n_differentiable = 4

    def nanoseconds(self, inputs: Sequence[Any]) -> float:
        return 2000.0 * inputs[0].size

    def implementation(self) -> Callable[..., tuple[Any, ...]]:
        def shock_filter(*v: Any) -> tuple[Any, ...]:
            rows = v[0].copy(), v[1].copy(), v[2].copy(), v[3].copy()
            rule = v[6].item(), v[7].item(), v[8].copy()
            loglik, by = shock_loglik(rows, v[4].copy(), v[5].copy(), *rule)
            return loglik, by[0], by[1], by[2], by[3]

        return shock_filter

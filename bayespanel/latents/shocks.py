"""Serially correlated normal shocks. Their covariances are in units of the shock's scale."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass

import numpy as np
from pytensor.graph.basic import Variable

from bayespanel._types import Bools, Ints, Tensor
from bayespanel.data.cells import Pairs
from bayespanel.data.rows import Rows
from bayespanel.exceptions import BayespanelError
from bayespanel.latents.terms import (
    ErrorTerm,
    correlation_block,
    decay_block,
    over_typical_gap,
)
from bayespanel.ops.compiling import interpreted
from bayespanel.ops.state import decay
from bayespanel.parameters.algebra import backend, joined
from bayespanel.parameters.prior import Prior
from bayespanel.parameters.space import Block, Values

_MOST_UNSTRUCTURED = 30
_MOST_STEPS = 1000


@dataclass(frozen=True)
class Covariance:
    """A covariance of the shocks that you write, to pass as `errors` or in a list with "re".

    Parameters
    ----------
    function
        `function(params, t, s)` is the covariance between the times t >= s. They are arrays that
        count waves from the panel's first, or elapsed time if that is continuous. `params` maps
        each name to a number or a PyTensor scalar, so use operators and `pytensor.tensor`. For an
        outcome with a scale of its own, the result is multiplied by sigma_eps squared.
    priors
        A `Prior` for each parameter's name. Its range is the parameter's range, also under ML.
    start
        Values to search from. By default a point well inside each range.

    Examples
    --------
    >>> def fading(params, t, s):
    ...     return 1 / (1 + params["rate"] * (t - s))
    >>> shock = bp.Covariance(fading, {"rate": bp.Prior("Gamma", alpha=2, beta=2)})
    >>> bp.Model("union ~ married", panel, errors=["re", shock]).labels[-2:]
    ['sigma_alpha', 'rate']
    """

    function: Callable[[Mapping[str, Tensor], np.ndarray, np.ndarray], Tensor]
    priors: Mapping[str, Prior]
    _: KW_ONLY
    start: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        valid = isinstance(self.priors, Mapping) and all(
            str(name).isidentifier() and isinstance(prior, Prior)
            for name, prior in self.priors.items()
        )
        if not (callable(self.function) and valid):
            raise BayespanelError(
                "Covariance takes a function(params, t, s) and a dict from plain names to priors, "
                'such as {"length": bp.Prior("Gamma", alpha=2, beta=1)}.'
            )
        for name, value in (self.start or {}).items():
            low, high = self.priors[name].support if name in self.priors else (0, 0)
            if not low < value < high:
                raise BayespanelError(f"start[{name!r}] must be inside the range of its prior.")


class AR1Shock(ErrorTerm):
    """u_t = rho u_(t-1) + innovation."""

    name = "ar1"

    def __init__(self, rows: Rows, size: float) -> None:
        super().__init__(rows, size)
        rows.warn_of_fine_steps()

    def derived(self, values: Values) -> dict[str, Tensor]:
        return over_typical_gap(values, self.rows)

    def blocks(self) -> list[Block]:
        return [decay_block(self.rows, typical_start=0.2)]

    def covariance(self, values: Values, pairs: Pairs) -> Tensor:
        return decay(values["rho"], pairs.distance) + pairs.same


class ARShock(ErrorTerm):
    """An autoregression by its partial autocorrelations, any values of which keep it stationary."""

    def __init__(self, rows: Rows, size: float, order: int) -> None:
        super().__init__(rows, size)
        self.name = f"ar({order})"
        self._order = order
        if np.ptp(rows.clock) > _MOST_STEPS:
            raise BayespanelError(
                f"{self.name} is limited to {_MOST_STEPS:,} waves. Count time in longer steps, or "
                'make the Panel with spacing="waves".'
            )

    def blocks(self) -> list[Block]:
        return [correlation_block("pacf", [str(k + 1) for k in range(self._order)], 0.15)]

    def _recursion(self, values: Values, reach: int) -> tuple[list[Tensor], list[Tensor]]:
        """The coefficients and the autocorrelations, by Durbin and Levinson's recursion."""
        slopes: list[Tensor] = []
        found: list[Tensor] = [np.float64(1)]
        rest = 1.0
        for lag in range(max(reach, self._order)):
            found.append(sum(slope * found[-1 - k] for k, slope in enumerate(slopes)))
            if lag < self._order:
                partial = values["pacf"][..., lag]
                found[-1] = found[-1] + partial * rest
                rest = rest * (1 - partial**2)
                slopes = [a - partial * b for a, b in zip(slopes, slopes[::-1], strict=True)]
                slopes.append(partial)
        return slopes, found

    def covariance(self, values: Values, pairs: Pairs) -> Tensor:
        steps = pairs.distance.astype(int)
        return joined(*self._recursion(values, steps.max(initial=0))[1])[steps]

    def derived(self, values: Values) -> dict[str, Tensor]:
        return {f"ar[{k + 1}]": slope for k, slope in enumerate(self._recursion(values, 0)[0])}


class MA1Shock(ErrorTerm):
    """u_t = innovation_t + ma * innovation_(t-1)."""

    name = "ma1"

    def blocks(self) -> list[Block]:
        return [correlation_block("ma", None, 0.2)]

    def covariance(self, values: Values, pairs: Pairs) -> Tensor:
        return values["ma"] / (1 + values["ma"] ** 2) * (pairs.distance == 1) + pairs.same


class FreeCorrelations:
    """A correlation for each pair of places, such as waves, that some unit has both of.

    `present` is by unit and place. Pairs that are not `allowed` have none.
    """

    def __init__(self, present: Bools, names: list[str], allowed: Bools | bool = True) -> None:
        self._names = names
        counts = present.astype(float)
        self._pairs = np.argwhere(np.tril((counts.T @ counts) * allowed, -1))
        self._table = np.eye(len(names), dtype=int)
        for pair in self._pairs.T, self._pairs.T[::-1]:
            self._table[tuple(pair)] = 2 + np.arange(len(self._pairs))

    def block(self, start: float) -> Block:
        entries = [", ".join(self._names[at] for at in pair) for pair in self._pairs]
        return correlation_block("correlation", entries, start)

    def between(self, values: Values, one: Ints, other: Ints) -> Tensor:
        vector = joined(np.array([0.0, 1.0]), values.get("correlation", np.empty(0)))
        return vector[self._table[one, other]]


def require_few_places(count: int, what: str, remedy: str) -> None:
    if count > _MOST_UNSTRUCTURED:
        raise BayespanelError(
            f"An unstructured covariance over {count:,} {what} has {count * (count - 1) // 2:,} "
            f"parameters; the limit is {_MOST_UNSTRUCTURED} {what}. Use a structure such as "
            f"{remedy}."
        )


class UnstructuredShock(ErrorTerm):
    """A correlation for each pair of waves that some unit has."""

    name = "unstructured"
    by_wave = True

    def __init__(self, rows: Rows, size: float) -> None:
        super().__init__(rows, size)
        require_few_places(len(rows.times), "waves", '"re+ar1" or "factor(2)"')
        present = np.zeros((len(rows.units), len(rows.times)), dtype=bool)
        present[rows.unit, rows.wave] = True
        self._correlations = FreeCorrelations(present, rows.times)

    def blocks(self) -> list[Block]:
        return [self._correlations.block(0.4)]

    def covariance(self, values: Values, pairs: Pairs) -> Tensor:
        return self._correlations.between(values, pairs.later.wave, pairs.earlier.wave)


class UserShock(ErrorTerm):
    name = "custom"
    by_wave = True

    def __init__(self, rows: Rows, size: float, setting: Covariance) -> None:
        super().__init__(rows, size)
        self.setting = setting

    def blocks(self) -> list[Block]:
        start = self.setting.start or {}
        return [
            Block(
                name, (prior,), support=prior.support, start=start.get(name, prior.inside_range())
            )
            for name, prior in self.setting.priors.items()
        ]

    def covariance(self, values: Values, pairs: Pairs) -> Tensor:
        own = {name: values[name] for name in self.setting.priors}
        span = self.rows.span
        found = self.setting.function(own, span * pairs.later.clock, span * pairs.earlier.clock)
        if isinstance(found, Variable) and backend(*values.values()) is np:
            found = interpreted([], [found])()[0]
        if np.ndim(found) != 1:
            raise BayespanelError("A Covariance's function must return one value for each t and s.")
        return found

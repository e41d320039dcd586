"""The filter for a latent AR(1) state with any measurement that the user writes."""

from collections.abc import Callable, Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from bayespanel._types import Tensor
from bayespanel.exceptions import BayespanelError, require_count
from bayespanel.kernels.filter import measured_loglik
from bayespanel.kernels.lanes import WIDTH
from bayespanel.ops.base import UnitLikelihoodOp, as_data
from bayespanel.ops.state import carried, order_in_time, scalar_or_in_order

type Measurement = Callable[[Tensor], Tensor]

_MOST_REFINEMENT = 6


class _MeasuredFilterOp(UnitLikelihoodOp):
    signature = (
        ("log_measure", "float64", 2),
        ("carry", "float64", 1),
        ("starts", "int64", 1),
        ("reach", "float64", 0),
    )
    n_differentiable = 2

    def implementation(self) -> Callable[..., tuple[Any, ...]]:
        def measured(log_measure: Any, carry: Any, starts: Any, reach: Any) -> tuple[Any, ...]:
            return measured_loglik(log_measure.copy(), carry.copy(), starts.copy(), reach.item())

        return measured


def filter_loglik(
    measurement: Measurement | Sequence[Measurement],
    rho: Tensor,
    unit: Any,
    time: Any,
    *,
    nodes: int = 48,
    reach: float = 6.5,
) -> Tensor:
    """Each unit's log-likelihood when its rows are independent given a latent AR(1) state.

    This is the general class of Heiss (2006). The state z is standard normal.

    Parameters
    ----------
    measurement
        A function from z, a column with one value for each node, to the log probability or density
        of each row's data given z, as (nodes, rows). Vectors with a value for each row broadcast
        against z. Several functions share the state, and are independent given it. Return 0 for
        a row that lacks that measurement.
    rho, unit, time
        As in `state_loglik`. Rows may be in any order.
    nodes, reach
        The state's lattice covers (-reach, reach) with at least this many nodes, and with up to
        six times as many as rho nears 1 or -1. The accuracy is not checked here: the spacing
        should be below the width in z of the sharpest measurement.

    Returns
    -------
    TensorVariable
        One log-likelihood for each unit, in the order of their sorted labels.

    Examples
    --------
    >>> import pytensor.tensor as pt
    >>> def both_zero(z):
    ...     return -pt.exp(z) * np.ones(2)  # Poisson counts
    >>> loglik = bp.ops.filter_loglik(both_zero, 0.5, unit=[7, 7], time=[1, 2])
    >>> np.exp(loglik.eval(mode="FAST_COMPILE")).round(3).tolist()
    [0.18]
    """
    require_count("nodes", nodes, least=WIDTH)
    if not 1 <= reach <= 36:
        raise BayespanelError(f"reach must be between 1 and 36, not {reach!r}.")
    order, starts, gap = order_in_time(unit, time)
    carry = carried(scalar_or_in_order(rho, order), gap)
    innovation = pt.sqrt(1 - disconnected_grad(carry**2).max() + 1e-12)
    # The comparison also catches the NaN of an impossible rho, which the kernel then reports.
    most = _MOST_REFINEMENT * nodes
    wanted = pt.maximum(2 * reach / innovation, nodes)
    size = WIDTH * pt.ceil(pt.switch(wanted < most, wanted, most) / WIDTH).astype("int64")
    z = ((pt.arange(size) + 0.5) * (2 * reach / size) - reach)[:, None]

    functions = [measurement] if callable(measurement) else list(measurement)
    parts = [pt.as_tensor_variable(function(z)) for function in functions]
    if not parts or any(p.ndim != 2 or p.type.shape[1] not in (None, order.size) for p in parts):
        raise BayespanelError(
            f"Each measurement must return a matrix with a row for each node and {order.size} "
            "columns, one for each row of the data."
        )
    # As an input, so that the compiled code serves any number of rows.
    n_rows = as_data(order.size)
    total = pt.broadcast_to(pt.specify_shape(sum(parts), (None, n_rows)), (size, n_rows))
    return _MeasuredFilterOp()(
        total.T[as_data(order)], carry, as_data(starts), as_data(float(reach))
    )

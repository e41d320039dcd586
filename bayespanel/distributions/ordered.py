"""A prior for the cuts of an ordered outcome."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import rv_size_is_none

from bayespanel._types import Tensor
from bayespanel.exceptions import BayespanelError


class OrderedNormal(pm.Distribution):
    """Independent normal values, sorted.

    A `pm.Normal` with the ordered transform has the same posterior, but its prior draws are out of
    order, which spoils a prior predictive check. Give the number of values by `dims` or `shape`.

    Parameters
    ----------
    mu, sigma
        Scalars.
    shape
        The number of values, unless `dims` gives it.
    **options
        PyMC's own, such as `dims`.

    Examples
    --------
    >>> import pymc as pm
    >>> cuts = bp.distributions.OrderedNormal.dist(0, 5, shape=4)
    >>> bool(np.all(np.diff(pm.draw(cuts, random_seed=1, mode="FAST_COMPILE")) > 0))
    True
    """

    def __new__(cls, name: str, *arguments: Any, **options: Any) -> Tensor:
        options.setdefault("default_transform", pm.distributions.transforms.ordered)
        return super().__new__(cls, name, *arguments, **options)

    @classmethod
    def dist(
        cls, mu: Tensor = 0.0, sigma: Tensor = 1.0, *, shape: Any = None, **options: Any
    ) -> Tensor:
        if shape is None or pt.as_tensor_variable(mu).ndim or pt.as_tensor_variable(sigma).ndim:
            raise BayespanelError("OrderedNormal takes a scalar mu and sigma, and dims or shape.")
        count = shape[-1] if isinstance(shape, tuple | list) else shape
        return pm.CustomDist.dist(
            pt.full((count,), mu, dtype="float64"),
            sigma,
            dist=_draw,
            logp=_logp,
            support_point=_spread_out,
            signature="(k),()->(k)",
            class_name="OrderedNormal",
            shape=shape,
            **options,
        )


def _logp(value: Tensor, mu: Tensor, sigma: Tensor) -> Tensor:
    # All k! orders of the independent values give the same sorted ones.
    orders = pt.gammaln(value.shape[-1] + 1.0)
    logp = pm.logp(pm.Normal.dist(mu, sigma), value).sum(axis=-1) + orders
    return pt.switch(pt.all(pt.diff(value) > 0, axis=-1), logp, -float("inf"))


def _draw(mu: Tensor, sigma: Tensor, size: Tensor) -> Tensor:
    shape = mu.shape if rv_size_is_none(size) else (*tuple(size), mu.shape[-1])
    return pt.sort(pm.Normal.dist(mu, sigma, size=shape), axis=-1)


def _spread_out(variable: Tensor, size: Tensor, mu: Tensor, sigma: Tensor) -> Tensor:
    count = mu.shape[-1]
    steps = (pt.arange(count) - (count - 1) / 2) / count
    return pt.broadcast_to(mu + sigma * steps, variable.shape)

"""A normal outcome that is seen only where a correlated probit says so."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.shape_utils import rv_size_is_none

from bayespanel._types import Tensor
from bayespanel.distributions.base import PartlySeen, below
from bayespanel.families.shocks import log_normal_cdf


class SelectedNormal(PartlySeen):
    """A normal outcome given the response that reveals it.

        y = mu + sigma e,    seen if index + eta > 0,    corr(e, eta) = rho

    It is NaN where the response is 0. The response is a variable of its own, a `Probit` with the
    same index, so in predictive draws the outcome follows the replicated response.

    Parameters
    ----------
    mu, sigma
        Of the outcome among all rows, whether they respond or not.
    index
        The response equation's index, with any unit effect in it.
    rho
        The correlation of the two shocks.
    response
        The variable for the response, 1 or 0.
    **options
        PyMC's own, such as `observed` and `dims`.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model():
    ...     r = bp.distributions.Probit("r", np.zeros(5))
    ...     y = bp.distributions.SelectedNormal("y", 0.0, 1.0, index=0.0, rho=0.5, response=r)
    >>> pm.draw(y, random_seed=1, mode="FAST_COMPILE").shape
    (5,)
    """

    takes_seen = False

    @classmethod
    def dist(
        cls,
        mu: Tensor,
        sigma: Tensor,
        *,
        index: Tensor,
        rho: Tensor,
        response: Tensor,
        **options: Any,
    ) -> Tensor:
        return pm.CustomDist.dist(
            *pt.broadcast_arrays(mu, sigma, index, rho, response),
            dist=_draw,
            logp=_logp,
            class_name="SelectedNormal",
            **options,
        )


def _logp(
    value: Tensor, mu: Tensor, sigma: Tensor, index: Tensor, rho: Tensor, response: Tensor
) -> Tensor:
    is_seen = ~pt.isnan(value)
    shock = (pt.switch(is_seen, value, 0.0) - mu) / sigma
    log_density = -(shock**2) / 2 - pt.log(np.sqrt(2 * np.pi) * sigma)
    # Bayes' rule: the density, times P(response | shock), over P(response).
    given_shock = log_normal_cdf((index + rho * shock) / pt.sqrt(1 - rho**2))
    logp = pt.switch(is_seen, log_density + given_shock - log_normal_cdf(index), 0.0)
    logp = pt.switch(pt.eq(is_seen, pt.neq(response, 0)), logp, -np.inf)
    return check_parameters(logp, sigma > 0, pt.abs(rho) < 1, msg="sigma > 0, -1 < rho < 1")


def _draw(
    mu: Tensor, sigma: Tensor, index: Tensor, rho: Tensor, response: Tensor, size: Tensor
) -> Tensor:
    shape = mu.shape if rv_size_is_none(size) else size
    eta = -below(log_normal_cdf(index), pm.Normal.dist(size=shape))
    shock = rho * eta + pt.sqrt(1 - rho**2) * pm.Normal.dist(size=shape)
    return pt.switch(response, mu + sigma * shock, np.nan)

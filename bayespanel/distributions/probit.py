"""Binary outcomes: one at a time, or as a path that depends on its own past."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.raise_op import Assert

from bayespanel._types import Tensor
from bayespanel.distributions.base import PartlySeen, below, count_waves, seen_in, standard_normals
from bayespanel.exceptions import BayespanelError
from bayespanel.families.shocks import log_normal_cdf


class Probit(pm.Distribution):
    """1 with the probability Phi(index), and otherwise 0.

    In `pm.Bernoulli`, that probability rounds to 1 from an index of about 8, where NUTS diverges.

    Parameters
    ----------
    index
        The mean of the latent outcome.
    **options
        PyMC's own, such as `observed` and `dims`.

    Examples
    --------
    >>> import pymc as pm
    >>> certain = bp.distributions.Probit.dist(40.0)
    >>> round(float(pm.logp(certain, 0).eval(mode="FAST_COMPILE")))
    -805
    """

    def __new__(cls, name: str, *arguments: Any, observed: Any = None, **options: Any) -> Tensor:
        is_array = observed is not None and not isinstance(observed, pt.TensorVariable)
        if is_array and not np.isin(np.asarray(observed, dtype=float), (0, 1)).all():
            raise BayespanelError(
                "A Probit's observed values must be 0 or 1. Leave out the rows that have none."
            )
        return super().__new__(cls, name, *arguments, observed=observed, **options)

    @classmethod
    def dist(cls, index: Tensor, **options: Any) -> Tensor:
        def draw(index: Tensor, size: Tensor) -> Tensor:
            return pt.cast(pm.Normal.dist(index, size=size) > 0, "int64")

        def logp(value: Tensor, index: Tensor) -> Tensor:
            is_binary = pt.eq(value, 0) | pt.eq(value, 1)
            return pt.switch(is_binary, log_normal_cdf((2 * value - 1) * index), -np.inf)

        return pm.CustomDist.dist(index, dist=draw, logp=logp, class_name="Probit", **options)


class DynamicProbit(PartlySeen):
    """A unit's path of zeros and ones, with state dependence, habit and AR(1) shocks.

        y*_t = index_t + gamma y_(t-1) + delta y*_(t-1) + sigma_t u_t,    y_t = 1 if y*_t > 0

    The shock u_t is standard normal, and has the correlation rho with the one before. The first
    wave has no lagged terms. Draws make new shocks, and regenerate the lags wave by wave.

    Parameters
    ----------
    index
        By unit and wave, with any unit effect in it.
    position
        A standard normal variable of the same shape, which you add to the model. It places each y*
        on the side of zero that was seen. The log density is that of the path given it.
    gamma, delta, rho
        Scalars, or one for each unit.
    sigma
        A scalar, or one for each wave.
    seen
        By unit and wave; by default, where `observed` is not NaN. A unit may leave, but not return.
    **options
        PyMC's own, such as `observed` and `dims`.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model():
    ...     position = pm.Normal("position", shape=(5, 3))
    ...     y = bp.distributions.DynamicProbit("y", np.zeros((5, 3)), position, gamma=1.0)
    >>> pm.draw(y, random_seed=1, mode="FAST_COMPILE").shape
    (5, 3)
    """

    @classmethod
    def dist(
        cls,
        index: Tensor,
        position: Tensor,
        *,
        gamma: Tensor = 0.0,
        delta: Tensor = 0.0,
        rho: Tensor = 0.0,
        sigma: Tensor = 1.0,
        seen: Any = True,
        **options: Any,
    ) -> Tensor:
        index = pt.as_tensor_variable(index)
        position = pt.as_tensor_variable(position)
        waves = count_waves(index, position, sigma=sigma, gamma=gamma, delta=delta, rho=rho)
        if np.ndim(seen) and np.any(np.diff(np.asarray(seen, dtype=int)) > 0):
            raise BayespanelError(
                "A unit is seen after a wave in which it was not, so its lag is unknown. Count "
                "each unit's waves from its own first, and end it at its first gap."
            )
        by_wave = pt.broadcast_arrays(index, position, np.asarray(seen, dtype=float), sigma)
        return pm.CustomDist.dist(
            *(*by_wave, gamma, delta, rho),
            dist=partial(_draw, waves),
            logp=partial(_logp, waves),
            signature="(t),(t),(t),(t),(),(),()->(t)",
            class_name="DynamicProbit",
            **options,
        )

    @classmethod
    def check_observed(cls, values: np.ndarray, *arguments: Any, **options: Any) -> None:
        if not np.isin(values[~np.isnan(values)], (0, 1)).all():
            raise BayespanelError("A DynamicProbit's observed values must be 0, 1 or NaN.")


class _Past(NamedTuple):
    """What the wave before leaves to this one."""

    # gamma y + delta y*, and the shock's mean and standard deviation given the last shock.
    lags: Tensor = 0.0
    shock_mean: Tensor = 0.0
    shock_sd: Tensor = 1.0


def _logp(
    waves: int,
    value: Tensor,
    index: Tensor,
    position: Tensor,
    seen: Tensor,
    sigma: Tensor,
    gamma: Tensor,
    delta: Tensor,
    rho: Tensor,
) -> Tensor:
    seen = seen_in(value, seen)
    outcomes = pt.switch(seen, value, 0.0)
    is_path = pt.all(pt.eq(outcomes**2, outcomes))
    if waves > 1:
        is_path &= pt.all(seen[..., 1:] <= seen[..., :-1])
    outcomes = Assert("A DynamicProbit's values must be 0 or 1, and NaN only at the end.")(
        outcomes, is_path
    )
    past = _Past()
    total = 0.0
    for wave in range(waves):
        outcome = outcomes[..., wave]
        sign = 2 * outcome - 1
        mean = index[..., wave] + past.lags
        standard = (mean / sigma[..., wave] + past.shock_mean) / past.shock_sd
        log_probability = log_normal_cdf(sign * standard)
        total += seen[..., wave] * log_probability

        innovation = -sign * below(log_probability, -sign * position[..., wave])
        shock = past.shock_mean + past.shock_sd * innovation
        latent = mean + sigma[..., wave] * shock
        past = _Past(gamma * outcome + delta * latent, rho * shock, pt.sqrt(1 - rho**2))
    return check_parameters(total, pt.abs(rho) < 1, sigma > 0, msg="-1 < rho < 1, sigma > 0")


def _draw(
    waves: int,
    index: Tensor,
    position: Tensor,
    seen: Tensor,
    sigma: Tensor,
    gamma: Tensor,
    delta: Tensor,
    rho: Tensor,
    size: Tensor,
) -> Tensor:
    innovations = standard_normals(index, size)
    past = _Past()
    outcomes = []
    for wave in range(waves):
        shock = past.shock_mean + past.shock_sd * innovations[..., wave]
        latent = index[..., wave] + past.lags + sigma[..., wave] * shock
        outcomes.append(pt.cast(latent > 0, "float64"))
        past = _Past(gamma * outcomes[-1] + delta * latent, rho * shock, pt.sqrt(1 - rho**2))
    return pt.switch(seen, pt.stack(outcomes, axis=-1), np.nan)

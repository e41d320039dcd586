"""An autoregression that is seen only above a limit."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters

from bayespanel._types import Tensor
from bayespanel.distributions.base import PartlySeen, below, count_waves, seen_in, standard_normals
from bayespanel.exceptions import BayespanelError
from bayespanel.families.shocks import log_normal_cdf


class CensoredAR1(PartlySeen):
    """A unit's path of an autoregression in the latent outcome, censored from below.

        y*_t = index_t + alpha y*_(t-1) + sigma_t v_t,    y_t = max(y*_t, lower)

    The shocks v_t are independent and standard normal. The first wave has no lag. Draws make new
    shocks, and regenerate the lag wave by wave.

    Parameters
    ----------
    index
        By unit and wave, with any unit effect in it.
    position
        A standard normal variable of the same shape, which you add to the model. It places each y*
        that is censored or not seen. The log density is that of the path given it.
    alpha
        A scalar, or one for each unit.
    sigma
        A scalar, or one for each wave.
    lower
        A number.
    seen
        By unit and wave; by default, where `observed` is not NaN. Gaps are allowed.
    **options
        PyMC's own, such as `observed` and `dims`.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model():
    ...     position = pm.Normal("position", shape=(5, 3))
    ...     y = bp.distributions.CensoredAR1("y", np.zeros((5, 3)), position, alpha=0.5, sigma=1.0)
    >>> pm.draw(y, random_seed=1, mode="FAST_COMPILE").shape
    (5, 3)
    """

    @classmethod
    def dist(
        cls,
        index: Tensor,
        position: Tensor,
        *,
        alpha: Tensor,
        sigma: Tensor,
        lower: float = 0.0,
        seen: Any = True,
        **options: Any,
    ) -> Tensor:
        index = pt.as_tensor_variable(index)
        position = pt.as_tensor_variable(position)
        waves = count_waves(index, position, sigma=sigma, alpha=alpha)
        by_wave = pt.broadcast_arrays(index, position, np.asarray(seen, dtype=float), sigma)
        return pm.CustomDist.dist(
            *(*by_wave, alpha),
            dist=partial(_draw, waves, float(lower)),
            logp=partial(_logp, waves, float(lower)),
            signature="(t),(t),(t),(t),()->(t)",
            class_name="CensoredAR1",
            **options,
        )

    @classmethod
    def check_observed(cls, values: np.ndarray, *arguments: Any, **options: Any) -> None:
        lower = options.get("lower", 0.0)
        if count := np.sum(values < lower):
            raise BayespanelError(
                f"{count:,} observed values are below lower={lower:g}. Set censored values to the "
                "limit, or correct lower=."
            )


def _logp(
    waves: int,
    lower: float,
    value: Tensor,
    index: Tensor,
    position: Tensor,
    seen: Tensor,
    sigma: Tensor,
    alpha: Tensor,
) -> Tensor:
    seen = seen_in(value, seen)
    outcomes = pt.switch(seen, value, lower)
    latent = 0.0
    total = 0.0
    for wave in range(waves):
        outcome = outcomes[..., wave]
        sd = sigma[..., wave]
        mean = index[..., wave] + alpha * latent
        standard = (outcome - mean) / sd
        is_exact = outcome > lower
        log_density = -(standard**2) / 2 - pt.log(np.sqrt(2 * np.pi) * sd)
        # A value that is not seen may lie anywhere: its "tail" has the probability 1.
        log_probability = seen[..., wave] * log_normal_cdf(standard)
        total += pt.switch(is_exact, log_density, log_probability)

        hidden = mean + sd * below(log_probability, position[..., wave])
        latent = pt.switch(is_exact, outcome, hidden)
    return check_parameters(total, sigma > 0, msg="sigma > 0")


def _draw(
    waves: int,
    lower: float,
    index: Tensor,
    position: Tensor,
    seen: Tensor,
    sigma: Tensor,
    alpha: Tensor,
    size: Tensor,
) -> Tensor:
    shocks = sigma * standard_normals(index, size)
    latent = 0.0
    path = []
    for wave in range(waves):
        latent = index[..., wave] + alpha * latent + shocks[..., wave]
        path.append(latent)
    return pt.switch(seen, pt.maximum(pt.stack(path, axis=-1), lower), np.nan)

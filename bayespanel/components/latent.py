"""Observed categories given the latent variables, in plain PyTensor.

Nothing here uses the kernels, so agreement with the marginal form is a test of both.
"""

import math

import numpy as np
import pytensor.tensor as pt

from bayespanel._types import Floats, Ints, Tensor
from bayespanel.components.families import Family
from bayespanel.data.rows import Rows
from bayespanel.ops.state import decay

_ROOT_2 = math.sqrt(2)


def log_normal_cdf(x: Tensor) -> Tensor:
    # Each branch sees only its own half line, which keeps the other's gradient finite.
    left, right = pt.switch(x < 0, x, 0.0), pt.switch(x < 0, 0.0, x)
    below = pt.log(pt.erfcx(-left / _ROOT_2) / 2) - left**2 / 2
    return pt.switch(x < 0, below, pt.log1p(-pt.erfc(right / _ROOT_2) / 2))


def _log_cdf(x: Tensor, family: Family) -> Tensor:
    return -pt.softplus(-x) if family.logistic else log_normal_cdf(x)


def _in_lower_tail(
    codes: Tensor, location: Tensor, cuts: Tensor, family: Family, scale: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Each shock's interval, mirrored if need be so that it does not lie in the upper tail.

    The cuts are one vector, or one for each row. Returns the sign that mirrors the interval, log F
    at its upper end, and the log of the share of that F which is below its lower end.
    """

    def standard(edge: Tensor) -> Tensor:
        return edge - location if scale is None else (edge - location) / scale

    if not (family.ordered or family.scaled):
        sign = 1.0 - 2.0 * codes
        return sign, _log_cdf(sign * standard(0.0), family), None
    first, last = pt.eq(codes, 0), pt.eq(codes, cuts.shape[-1])
    # The end categories get a finite stand-in for their open side, which is masked below.
    edges = pt.concatenate([cuts[..., :1] - 1, cuts, cuts[..., -1:] + 1], axis=-1)
    own = (pt.arange(codes.shape[0]),) * (cuts.ndim - 1)
    lower, upper = standard(edges[*own, codes]), standard(edges[*own, codes + 1])
    mirrored = last | (~first & (lower + upper > 0))
    near = _log_cdf(pt.switch(mirrored, -lower, upper), family)
    far = _log_cdf(pt.switch(mirrored, -upper, lower), family)
    return 1.0 - 2.0 * mirrored, near, pt.switch(first | last, -1e3, far - near)


def observe_independent(
    name: str, codes: Ints, location: Tensor, cuts: Tensor, family: Family, scale: Tensor = None
) -> None:
    """Add the outcome, with independent shocks, as an observed variable."""
    import pymc as pm

    by_row = cuts.ndim > 1

    def logp(value: Tensor, location: Tensor, cuts: Tensor, scale: Tensor = None) -> Tensor:
        cuts = cuts if by_row else cuts.ravel()
        _, near, excluded = _in_lower_tail(value, location, cuts, family, scale)
        return near if excluded is None else near + pt.log1mexp(excluded)

    def random(
        location: Floats, cuts: Floats, *scale: Floats, rng: np.random.Generator, size: tuple
    ) -> Ints:
        shape = np.shape(location) if size is None else size
        utility = location + family.shocks(math.prod(shape), rng).reshape(shape) * math.prod(scale)
        return np.sum(utility[..., None] > cuts, axis=-1)

    scales = [] if scale is None else [scale]
    pm.CustomDist(
        name,
        location,
        cuts,
        *scales,
        logp=logp,
        random=random,
        signature=f"(),(k){',()' * len(scales)}->()",
        dtype="int64",
        observed=codes,
    )


def truncated_shocks(
    name: str, codes: Ints, location: Tensor, cuts: Tensor, family: Family, scale: Tensor = None
) -> Tensor:
    """Add standard normal shocks that are confined to give the observed categories.

    Each is a smooth function of a free normal variable, its position in the interval, so the
    sampler meets no walls. The interval's probability enters as a potential.
    """
    import pymc as pm

    position = pm.Normal(f"{name}_position", shape=codes.size)
    sign, near, excluded = _in_lower_tail(
        pt.as_tensor_variable(codes), location, cuts, family, scale
    )
    share = log_normal_cdf(sign * position)
    probability = near
    if excluded is not None:
        # Not logaddexp, whose inner graph would tie the compiled code to this number of rows.
        share += pt.softplus(excluded + log_normal_cdf(-sign * position) - share)
        probability = near + pt.log1mexp(excluded)
    pm.Potential(name, probability.sum())
    return sign * pt.ndtri_exp(near + share)


def correlate_shocks(shocks: Tensor, rho: Tensor, rows: Rows) -> None:
    """Replace the shocks' independent density by that of an AR(1) process."""
    import pymc as pm

    later = np.flatnonzero(rows.rank > 0)
    carried = decay(rho, rows.gap[later])
    serial = pm.Normal.dist(carried * shocks[later - 1], pt.sqrt(1 - carried**2))
    ratio = pm.logp(serial, shocks[later]) - pm.logp(pm.Normal.dist(), shocks[later])
    pm.Potential("shock_autocorrelation", ratio.sum())

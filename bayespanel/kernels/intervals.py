"""The probability that a standard normal or logistic shock lies in an interval.

A probability is returned as `mantissa * exp(-decay)`. The mantissa stays near one however far
out the interval lies, so products need no logarithm per factor, and nothing underflows. The
slopes are derivatives of the log probability with respect to the bounds.
"""

import math

from bayespanel.kernels.jit import inlined
from bayespanel.kernels.lanes import Lanes, absolute, broadcast, if_less
from bayespanel.kernels.special import NORMAL_PEAK, exp, scaled_normal_tail

# A product of this many mantissas cannot underflow.
SAFE_FACTORS = 16


@inlined
def normal_below(bound: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Mantissa, decay and slope of P(Z < bound)."""
    half_square = 0.5 * bound * bound
    tail = scaled_normal_tail(absolute(bound))
    height = exp(-half_square)
    mantissa = if_less(bound, 0.0, tail, 1.0 - tail * height)
    slope = NORMAL_PEAK * if_less(bound, 0.0, 1.0, height) / mantissa
    return mantissa, if_less(bound, 0.0, half_square, 0.0), slope


@inlined
def normal_between(far: Lanes, near: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
    """P(far < Z < near) for finite bounds with far + near <= 0.

    Returns the mantissa, the decay, the sizes of the two slopes, and the mantissa of P(Z < far).
    """
    decay = if_less(near, 0.0, 0.5 * near * near, 0.0)
    far_height = exp(decay - 0.5 * far * far)
    near_height = exp(decay - 0.5 * near * near)
    outside = scaled_normal_tail(absolute(far)) * far_height
    near_tail = scaled_normal_tail(absolute(near)) * near_height
    mantissa = if_less(near, 0.0, near_tail, 1.0 - near_tail) - outside
    scale = NORMAL_PEAK / mantissa
    return mantissa, decay, far_height * scale, near_height * scale, outside


@inlined
def _logistic_below(bound: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    odds = exp(-absolute(bound))
    mantissa = 1.0 / (1.0 + odds)
    return mantissa, if_less(bound, 0.0, -bound, 0.0), if_less(bound, 0.0, 1.0, odds) * mantissa


@inlined
def shifted_interval(
    lower: float, upper: float, shift: Lanes, logistic: bool
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Mantissa, decay, lower slope and upper slope of P(lower < shift + shock < upper)."""
    zero = broadcast(0.0)
    if lower == -math.inf or upper == math.inf:
        below = lower == -math.inf
        bound = upper - shift if below else shift - lower
        mantissa, decay, slope = _logistic_below(bound) if logistic else normal_below(bound)
        return (mantissa, decay, zero, slope) if below else (mantissa, decay, -slope, zero)

    return lanes_between(lower - shift, upper - shift, broadcast(upper - lower), logistic)


@inlined
def lanes_between(
    low: Lanes, high: Lanes, width: Lanes, logistic: bool
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The same for finite bounds, which may differ between the lanes. They are `width` apart."""
    if logistic:
        # F(high) - F(low) = F(high) F(-low) (1 - exp(low - high)), with no cancellation.
        low_mantissa, low_decay, low_slope = _logistic_below(-low)
        high_mantissa, high_decay, high_slope = _logistic_below(high)
        overlap = exp(-width)
        width_slope = overlap / (1.0 - overlap)
        mantissa = low_mantissa * high_mantissa * (1.0 - overlap)
        return mantissa, low_decay + high_decay, -low_slope - width_slope, high_slope + width_slope

    side = low + high
    mantissa, decay, far_slope, near_slope, _ = normal_between(
        if_less(side, 0.0, low, -high), if_less(side, 0.0, high, -low)
    )
    low_slope = if_less(side, 0.0, far_slope, near_slope)
    return mantissa, decay, -low_slope, if_less(side, 0.0, near_slope, far_slope)


@inlined
def log_density_slope(bound: Lanes, logistic: bool) -> Lanes:
    """The derivative of the shock's log density."""
    return 2.0 * _logistic_below(bound)[2] - 1.0 if logistic else -bound

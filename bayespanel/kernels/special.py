"""Elementary and normal functions on lanes.

The polynomials are Chebyshev interpolants of SciPy's functions, fitted at import.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from bayespanel._types import Floats
from bayespanel.kernels import lanes
from bayespanel.kernels.jit import inlined
from bayespanel.kernels.lanes import Lanes, if_less, polynomial

NORMAL_PEAK = 1 / math.sqrt(2 * math.pi)
LOG_NORMAL_PEAK = math.log(NORMAL_PEAK)

_LOG_2 = math.log(2)
_SQRT_2 = math.sqrt(2)
_SMALLEST = float(np.finfo(float).tiny)


def _interpolant(function: Callable[..., Any], degree: int) -> tuple[float, ...]:
    """Power-series coefficients that approximate a function on [-1, 1]."""
    return tuple(chebyshev.cheb2poly(chebyshev.chebinterpolate(function, degree)).tolist())


_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13))
_ATANH_SERIES = tuple(2 / (2 * k + 1) for k in range(10))


@inlined
def exp(x: Lanes) -> Lanes:
    """exp(x) for x below 709; results under 1e-308 come out as zero."""
    x = if_less(x, -1023 * _LOG_2, -1023 * _LOG_2, x)
    doublings = lanes.floor(x * (1 / _LOG_2) + 0.5)
    return polynomial(_EXP_SERIES, x - doublings * _LOG_2) * lanes.power_of_two(doublings)


@inlined
def log(x: Lanes) -> Lanes:
    """log(x) for x below 1e307; minus infinity under 1e-308."""
    doublings = lanes.binary_exponent(x * _SQRT_2)
    near_one = x * lanes.power_of_two(-doublings)
    ratio = (near_one - 1.0) / (near_one + 1.0)
    value = doublings * _LOG_2 + ratio * polynomial(_ATANH_SERIES, ratio * ratio)
    return if_less(x, _SMALLEST, -math.inf, value)


# t = knee / (knee + x) maps the half line onto (0, 1], where the scaled tail over t is very smooth.
_TAIL_KNEE = 5.0


def _tail_over_t(s: Floats) -> Floats:
    t = (s + 1) / 2
    return special.erfcx(_TAIL_KNEE * (1 / t - 1) / _SQRT_2) / (2 * t)


_TAIL_SERIES = _interpolant(_tail_over_t, 18)


@inlined
def scaled_normal_tail(x: Lanes) -> Lanes:
    """P(Z > x) * exp(x^2 / 2) for x >= 0, to a relative 1e-13."""
    t = _TAIL_KNEE / (_TAIL_KNEE + x)
    return t * polynomial(_TAIL_SERIES, 2.0 * t - 1.0)


# The quantile is (2p - 1) times a smooth function of depth = -log(4p(1 - p)), fitted here in
# v = (depth + knee)^-1/2 down to p of about 1e-16.
_QUANTILE_KNEE = 6.0
_FITTED_DEPTH = 36.0
_V_LOW = (_FITTED_DEPTH + _QUANTILE_KNEE) ** -0.5
_V_HIGH = _QUANTILE_KNEE**-0.5
_V_CENTRE = (_V_HIGH + _V_LOW) / 2
_V_RADIUS = (_V_HIGH - _V_LOW) / 2


def _quantile_factor(s: Floats) -> Floats:
    v = _V_CENTRE + _V_RADIUS * s
    depth = v**-2 - _QUANTILE_KNEE
    spread = np.sqrt(-np.expm1(-depth))
    return -special.ndtri_exp(-depth - np.log(2 * (1 + spread))) / spread * v


_QUANTILE_SERIES = _interpolant(_quantile_factor, 24)


@inlined
def normal_quantile(mantissa: Lanes, decay: Lanes) -> Lanes:
    """The standard normal quantile of p = mantissa * exp(-decay), to a relative 1e-10."""
    p = mantissa * exp(-decay)
    depth = decay - log(4.0 * mantissa * (1.0 - p))
    root = lanes.sqrt(depth + _QUANTILE_KNEE)
    factor = polynomial(_QUANTILE_SERIES, (1 / _V_RADIUS) / root - _V_CENTRE / _V_RADIUS)
    quantile = (2.0 * p - 1.0) * factor * root
    if lanes.largest(depth) > _FITTED_DEPTH:
        # Out here each pass of this fixed-point iteration gains two digits.
        minus_log_p = depth + 2 * _LOG_2
        distance = lanes.sqrt(2.0 * minus_log_p)
        for _ in range(6):
            distance = lanes.sqrt(2.0 * (minus_log_p + log(scaled_normal_tail(distance))))
        quantile = if_less(_FITTED_DEPTH, depth, -distance, quantile)
    return quantile

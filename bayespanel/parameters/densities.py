"""The priors' log densities inside their supports, up to a constant, under PyMC's names.

With these, MAP and the marginal form's NUTS need not import PyMC. A test holds them to its `logp`.
"""

from collections.abc import Callable

import pytensor.tensor as pt

from bayespanel._types import Tensor


def _normal(x: Tensor, sigma: Tensor, mu: Tensor = 0.0, **_: Tensor) -> Tensor:
    return -0.5 * pt.square((x - mu) / sigma)


def _student(x: Tensor, nu: Tensor, sigma: Tensor, mu: Tensor = 0.0) -> Tensor:
    return -0.5 * (nu + 1.0) * pt.log1p(pt.square((x - mu) / sigma) / nu)


def _times_log(power: Tensor, x: Tensor) -> Tensor:
    """With the power zero, the end of the support has a density too."""
    return power * pt.log(pt.switch(pt.eq(power, 0), 1.0, x))


LOG_DENSITIES: dict[str, Callable[..., Tensor]] = {
    "Normal": _normal,
    "HalfNormal": _normal,
    "TruncatedNormal": _normal,
    "StudentT": _student,
    "HalfStudentT": _student,
    "Cauchy": lambda x, alpha, beta: _student(x, 1.0, beta, alpha),
    "HalfCauchy": lambda x, beta: _student(x, 1.0, beta),
    "Laplace": lambda x, mu, b: -pt.abs(x - mu) / b,
    "Logistic": lambda x, mu, s: (mu - x) / s - 2 * pt.softplus((mu - x) / s),
    "Exponential": lambda x, lam: -lam * x,
    "Gamma": lambda x, alpha, beta: _times_log(alpha - 1, x) - beta * x,
    "InverseGamma": lambda x, alpha, beta: -(alpha + 1) * pt.log(x) - beta / x,
    "LogNormal": lambda x, mu, sigma: _normal(pt.log(x), sigma, mu) - pt.log(x),
    "Beta": lambda x, alpha, beta: _times_log(alpha - 1, x) + _times_log(beta - 1, 1 - x),
    "LKJ": lambda x, eta: _times_log(eta - 1, (1 - x) * (1 + x)),
    "Uniform": lambda x, **_: 0.0 * x,
}

"""The prior of one parameter."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

from bayespanel._types import internal
from bayespanel.exceptions import BayespanelError, listing, unknown_name

_REAL = {
    "Normal": ("mu", "sigma"),
    "StudentT": ("nu", "mu", "sigma"),
    "Cauchy": ("alpha", "beta"),
    "Laplace": ("mu", "b"),
    "Logistic": ("mu", "s"),
}
_POSITIVE = {
    "HalfNormal": ("sigma",),
    "HalfStudentT": ("nu", "sigma"),
    "HalfCauchy": ("beta",),
    "Exponential": ("lam",),
    "Gamma": ("alpha", "beta"),
    "InverseGamma": ("alpha", "beta"),
    "LogNormal": ("mu", "sigma"),
}
_BOUNDED = {
    "Beta": ("alpha", "beta"),
    "LKJ": ("eta",),
    "Uniform": ("lower", "upper"),
    "TruncatedNormal": ("mu", "sigma", "lower", "upper"),
}
_PARAMETERS = _REAL | _POSITIVE | _BOUNDED


@dataclass(frozen=True, init=False, repr=False)
class Prior:
    """A PyMC distribution by name, such as `Prior("Normal", mu=0, sigma=1)`.

    It is truncated to the values that the parameter can take.

    Parameters
    ----------
    family
        Normal, StudentT, Cauchy, Laplace, Logistic, HalfNormal, HalfStudentT, HalfCauchy,
        Exponential, Gamma, InverseGamma, LogNormal, Beta, Uniform or TruncatedNormal. For a
        correlation also LKJ, whose `eta` of 1 makes all correlation matrices equally likely.
    centred
        For an intercept or a cut: the prior is on its value with the regressors at their means.
    correlated
        For slopes with a Normal prior around 0: those of one equation that have this setting are
        jointly normal, and correlated as their least-squares estimates are.
    **parameters
        Numbers, under PyMC's names. `mu` is 0 unless given.

    Examples
    --------
    >>> narrow = {"beta[educ]": bp.Prior("Normal", mu=0, sigma=0.1)}
    >>> bp.Model("union ~ educ", panel, priors=narrow).priors["beta[educ]"]
    Normal(mu=0, sigma=0.1)
    """

    family: str
    parameters: tuple[tuple[str, float], ...]
    centred: bool
    correlated: bool

    def __init__(
        self, family: str, *, centred: bool = False, correlated: bool = False, **parameters: float
    ) -> None:
        if family not in _PARAMETERS:
            raise unknown_name("prior family", family, _PARAMETERS)
        names = _PARAMETERS[family]
        given = ({"mu": 0.0} if "mu" in names else {}) | parameters
        if family == "TruncatedNormal":
            given = {"lower": -math.inf, "upper": math.inf} | given
        if set(given) != set(names):
            raise BayespanelError(
                f"A {family} prior takes {listing(names)}, but got {listing(parameters) or 'none'}."
            )
        for name in names:
            _check(family, name, given[name])
        object.__setattr__(self, "family", family)
        object.__setattr__(self, "parameters", tuple((name, float(given[name])) for name in names))
        object.__setattr__(self, "centred", bool(centred))
        object.__setattr__(self, "correlated", bool(correlated))
        if correlated and (family != "Normal" or given["mu"] or centred):
            raise BayespanelError("A correlated prior must be a Normal with mu=0, and not centred.")
        if not self.support[0] < self.support[1]:
            raise BayespanelError(f"lower must be below upper in the prior {self}.")
        if centred and family not in _REAL:
            raise BayespanelError(f"A centred prior must be one of {listing(_REAL)}.")

    @property
    def arguments(self) -> dict[str, Any]:
        """Those that make the same prior again."""
        flags = {"centred": self.centred, "correlated": self.correlated}
        return {"family": self.family, **flags, **dict(self.parameters)}

    @property
    def support(self) -> tuple[float, float]:
        if self.family == "LKJ":
            return -1.0, 1.0
        if self.family in _BOUNDED:
            values = dict(self.parameters)
            return values.get("lower", 0.0), values.get("upper", 1.0)
        return 0.0 if self.family in _POSITIVE else -math.inf, math.inf

    @internal
    def inside_range(self) -> float:
        """A value well inside its support."""
        low, high = self.support
        if math.isfinite(low) and math.isfinite(high):
            return low + 0.6 * (high - low)
        if math.isfinite(low):
            return low + 1
        return high - 1 if math.isfinite(high) else 0.5

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.4g}" for name, value in self.parameters)
        if self.correlated:
            return f"{self.family}({values}), correlated"
        return f"{self.family}({values})" + (" at the regressors' means" if self.centred else "")


def _check(family: str, name: str, value: object) -> None:
    signed = name in ("mu", "lower", "upper") or (family, name) == ("Cauchy", "alpha")
    open_ended = family == "TruncatedNormal" and name in ("lower", "upper")
    if not isinstance(value, Real) or not (
        (open_ended or math.isfinite(value)) and (signed or float(value) > 0)
    ):
        kind = "a finite number" if signed else "a positive number"
        raise BayespanelError(f"{name} of a {family} prior must be {kind}, not {value!r}.")

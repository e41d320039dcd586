"""Treatments of the initial conditions problem."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real

from bayespanel.exceptions import BayespanelError, unknown_name


@dataclass(frozen=True)
class Heckman:
    """Heckman's (1981) approach: a unit's first wave has an equation of its own.

        y*_i1 = z_i' initial + theta * alpha_i + shock_i1

    With several lags of the outcome, as many waves follow it.

    Parameters
    ----------
    formula
        Its regressors, such as "age + educ". By default the main equation's, without the lags.
    theta
        A number to hold theta at. By default it is estimated.
    gaps
        After a gap the lag is unknown. "drop" leaves that row out and takes its outcome as given
        for the next; "restart" explains it by this equation. A latent lag cannot be taken as
        given, so there "drop" leaves out all of the unit's later rows.
    correlation
        "effect": the initial error is related to the later ones through theta. "free": it has a
        correlation of its own with each later wave's (Arminger 1992, eq. 32).

    Examples
    --------
    >>> bp.Model("union ~ lag(union) + married", panel, initial=bp.Heckman("educ")).labels[-4:]
    ['initial[Intercept]', 'initial[educ]', 'sigma_alpha', 'theta']
    """

    formula: str | None = None
    _: KW_ONLY
    theta: float | None = None
    gaps: str = "drop"
    correlation: str = "effect"

    def __post_init__(self) -> None:
        _check_equation(self)
        if self.correlation not in ("effect", "free"):
            raise unknown_name("correlation", self.correlation, ["effect", "free"])
        if self.correlation == "free" and (self.theta is not None or self.gaps == "restart"):
            raise BayespanelError(
                'correlation="free" has no theta, and only one start: leave theta and gaps out.'
            )
        if self.theta is not None:
            if not isinstance(self.theta, Real) or not math.isfinite(self.theta):
                raise BayespanelError(f"theta must be a number or None, not {self.theta!r}.")
            object.__setattr__(self, "theta", float(self.theta))


@dataclass(frozen=True)
class BhargavaSargan:
    """For lag(latent(y)): the first wave comes from the same process, begun long before.

        y*_i1 = z_i' initial + alpha_i / (1 - gamma) + (all past shocks) + u_i

    z predicts what past regressors contributed, and u is that prediction's error.

    Parameters
    ----------
    formula
        The regressors z. By default the main equation's, with the later values of those that
        vary, or in an unbalanced panel with their means.
    gaps
        As for `Heckman`.

    Examples
    --------
    >>> start = bp.BhargavaSargan("educ")
    >>> bp.Model("union ~ lag(latent(union))", panel, initial=start).labels[-2:]
    ['sigma_alpha', 'sigma_u']
    """

    formula: str | None = None
    _: KW_ONLY
    gaps: str = "drop"

    def __post_init__(self) -> None:
        _check_equation(self)


def _check_equation(initial: Heckman | BhargavaSargan) -> None:
    if not isinstance(initial.formula, str | None):
        raise BayespanelError(
            f"Write the initial regressors as 'x1 + x2', not {initial.formula!r}."
        )
    if initial.gaps == "integrate":
        raise BayespanelError('gaps="integrate" is an argument of bp.Model, not of its start.')
    if initial.gaps not in ("drop", "restart"):
        raise unknown_name("treatment of gaps", initial.gaps, ["drop", "restart"])


@dataclass(frozen=True)
class Wooldridge:
    """Wooldridge's (2005) approach: condition on the first outcome, which shifts the unit effect.

        alpha_i = a * y_i0 + (summary of x_i)' b + normal rest

    Parameters
    ----------
    variables
        The regressors to summarise, as "x1 + x2" or a list; "" for none. By default those of the
        main equation that vary both over time and between units.
    method
        "history": their values in every wave after the first, which needs a balanced panel.
        "means": their means over those waves and their initial values (Rabe-Hesketh and
        Skrondal 2013). "auto": the history if the panel is balanced, and otherwise the means.

    Examples
    --------
    >>> start = bp.Wooldridge("married", method="means")
    >>> bp.Model("union ~ lag(union) + married", panel, initial=start).labels[3:5]
    ['beta[initial(union)]', 'beta[mean(married)]']
    """

    variables: str | Sequence[str] | None = None
    _: KW_ONLY
    method: str = "auto"

    def __post_init__(self) -> None:
        if self.method not in ("auto", "history", "means"):
            raise unknown_name("Wooldridge method", self.method, ["auto", "history", "means"])
        if self.variables is not None:
            object.__setattr__(self, "variables", as_terms("variables", self.variables))


type Initial = Heckman | BhargavaSargan | Wooldridge | str | None


def read_initial(initial: Initial) -> Initial:
    """The setting, with the short names of the classes expanded."""
    if isinstance(initial, Heckman | BhargavaSargan | Wooldridge | None):
        return initial
    choices: dict[str, Initial] = {
        "exogenous": "exogenous",
        "heckman": Heckman(),
        "bhargava_sargan": BhargavaSargan(),
        "wooldridge": Wooldridge(),
    }
    if not isinstance(initial, str) or initial not in choices:
        raise unknown_name("initial condition", initial, choices)
    return choices[initial]


def as_terms(argument: str, variables: object) -> str:
    """A formula's right-hand side from text or a list of terms."""
    if isinstance(variables, str):
        return variables
    if not isinstance(variables, Sequence) or not all(isinstance(v, str) for v in variables):
        raise BayespanelError(f"{argument} must be like 'x1 + x2' or a list, not {variables!r}.")
    return " + ".join(variables)


def as_terms_or_all(argument: str, variables: object) -> str | bool:
    """The same, where True stands for all terms, and False or None for none."""
    return variables if isinstance(variables, bool) else as_terms(argument, variables or "")

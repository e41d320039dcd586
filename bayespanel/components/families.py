"""Observation rules: what is seen of a latent outcome."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from bayespanel._types import Floats
from bayespanel.exceptions import BayespanelError, unknown_name


@dataclass(frozen=True)
class Family:
    """The shock's distribution, and which of the cuts and the scale are to be estimated."""

    name: str
    link: str
    ordered: bool
    # Whether the outcome has a scale of its own, so that sigma_eps is a parameter.
    scaled: bool = False

    @property
    def logistic(self) -> bool:
        return self.link == "logit"

    @property
    def shock_sd(self) -> float:
        return math.pi / math.sqrt(3) if self.logistic else 1.0

    def shocks(self, size: int, rng: np.random.Generator) -> Floats:
        return rng.logistic(size=size) if self.logistic else rng.standard_normal(size)


@dataclass(frozen=True)
class Tobit:
    """A metric outcome that is censored: a value at a limit means "there or beyond".

    Parameters
    ----------
    lower, upper
        The limits. Leave one out for censoring on one side. A column's name gives each row its
        own, such as a ceiling that changes by year; -inf or inf there stands for none.
    """

    lower: float | str | None = None
    upper: float | str | None = None

    def __post_init__(self) -> None:
        for name, open_end in ("lower", -math.inf), ("upper", math.inf):
            value = getattr(self, name)
            if isinstance(value, str):
                continue
            if value not in (None, open_end) and not (
                isinstance(value, Real) and math.isfinite(value)
            ):
                raise BayespanelError(
                    f"Tobit's {name} must be a number, a column's name or None, not {value!r}."
                )
            object.__setattr__(self, name, None if value in (None, open_end) else float(value))
        if not self.limits or (not self._columns and sorted({*self.limits}) != [*self.limits]):
            raise BayespanelError("Tobit needs a limit, such as lower=0, and lower below upper.")

    @property
    def limits(self) -> tuple[float | str, ...]:
        return tuple(limit for limit in (self.lower, self.upper) if limit is not None)

    @property
    def _columns(self) -> set[str]:
        return {limit for limit in self.limits if isinstance(limit, str)}


@dataclass(frozen=True)
class Interval:
    """A metric outcome of which only the class is seen, such as income in brackets.

    Parameters
    ----------
    limits
        The increasing values that separate the classes; the first and last class are open. The
        outcome is the class: an ordered Categorical, or numbers that take one value for each.
    """

    limits: Sequence[float]

    def __post_init__(self) -> None:
        try:
            limits = np.asarray(self.limits, dtype=float)
            valid = limits.ndim == 1 and np.all(np.diff(limits) > 0)
        except (TypeError, ValueError):
            valid = False
        if not valid or np.isfinite(limits).sum() < 2:
            raise BayespanelError(
                f"Interval needs two or more increasing limits, not {self.limits!r}. With one, "
                'the outcome has no scale: use family="probit".'
            )
        object.__setattr__(self, "limits", tuple(limits[np.isfinite(limits)].tolist()))


_FAMILIES = {
    prefix + link: Family(prefix + link, link, ordered=bool(prefix))
    for prefix in ("", "ordered_")
    for link in ("probit", "logit")
}


type FamilySetting = str | Tobit | Interval


def read_family(family: object) -> Family:
    if isinstance(family, Tobit | Interval) or family in ("gaussian", "tobit"):
        return Family(str(family), "probit", ordered=False, scaled=True)
    if not isinstance(family, str) or family not in _FAMILIES:
        others = "gaussian", "tobit", "bp.Tobit(...)", "bp.Interval(...)"
        raise unknown_name("family", family, [*_FAMILIES, *others])
    return _FAMILIES[family]


def read_normal_family(family: FamilySetting) -> FamilySetting:
    if read_family(family).logistic:
        raise BayespanelError(
            f"Correlated shocks must be normal: use family={str(family)[:-5] + 'probit'!r}."
        )
    return Tobit(0.0) if family == "tobit" else family


def limit_columns(family: object) -> set[str]:
    """The columns that an observation rule takes its limits from."""
    return family._columns if isinstance(family, Tobit) else set()

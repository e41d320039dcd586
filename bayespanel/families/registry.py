"""Reading the `family` argument."""

import pkgutil
from collections.abc import Mapping

from bayespanel.exceptions import BayespanelError, unknown_name
from bayespanel.families.base import Family
from bayespanel.families.threshold import ThresholdFamily
from bayespanel.families.tobit import Tobit
from bayespanel.parameters.prior import Prior

type FamilySetting = str | Family

# By name, where each is in this package.
_HOMES = {
    "probit": "binary:PROBIT",
    "logit": "binary:LOGIT",
    "ordered_probit": "ordered:PROBIT",
    "ordered_logit": "ordered:LOGIT",
    "multinomial_logit": "multinomial:LOGIT",
    "gaussian": "gaussian:GAUSSIAN",
    "tobit": "tobit:AT_ZERO",
    "cloglog": "cloglog:CLOGLOG",
    "poisson": "poisson:POISSON",
    "negative_binomial": "negative_binomial:NEGATIVE_BINOMIAL",
}
FAMILIES: dict[str, Family] = {
    name: pkgutil.resolve_name(f"bayespanel.families.{home}") for name, home in _HOMES.items()
}


def read_family(family: object) -> Family:
    if isinstance(family, type) and issubclass(family, Family):
        raise BayespanelError(f"Pass a family, not its class: write {family.__name__}(...).")
    if isinstance(family, Family):
        _require_priors(family)
        return family
    if not isinstance(family, str) or family not in FAMILIES:
        raise unknown_name("family", family, [*FAMILIES, "bp.Tobit(...)", "bp.Interval(...)"])
    return FAMILIES[family]


def read_normal_family(setting: FamilySetting) -> ThresholdFamily:
    """For a shock that correlates with others."""
    family = read_family(setting)
    if isinstance(family, ThresholdFamily) and family.normal:
        return family
    raise BayespanelError(f"Correlated shocks must be normal{nearest_normal(family)}")


def nearest_normal(family: Family) -> str:
    """The end of a sentence that says what to use in its place."""
    if family.ordered or family.binary:
        return f": use family={'ordered_probit' if family.ordered else 'probit'!r}."
    return f", and the family {family} has no shock. Model it alone, or use a family that has one."


def limit_columns(family: object) -> frozenset[str]:
    """The columns that a family takes its limits from."""
    return family.columns if isinstance(family, Tobit) else frozenset()


def _require_priors(family: Family) -> None:
    parameters = family.parameters
    if not isinstance(parameters, Mapping) or not all(
        str(name).isidentifier() and isinstance(prior, Prior) for name, prior in parameters.items()
    ):
        raise BayespanelError(
            f"{family}.parameters must be a dict from plain names to priors, such as "
            '{"shape": bp.Prior("Gamma", alpha=2, beta=1)}.'
        )

"""One equation of a model, as its user writes it."""

from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

from bayespanel.exceptions import BayespanelError
from bayespanel.families.registry import FamilySetting, read_family
from bayespanel.formula.parsing import split_formula


class Condition(NamedTuple):
    """That a binary outcome has this code: 1 for its event, or 0."""

    outcome: str
    code: int


@dataclass(frozen=True)
class Equation:
    """A formula with its family, for `Model`.

    Parameters
    ----------
    formula
        Such as "union ~ lag(union) + married".
    family
        As in `Model`. By default that of the model.
    seen_if
        The binary outcome of another equation, such as "works". This one is seen only in the rows
        in which that has its event; or with "not dies", in which it does not.
    ends_unit
        For a binary outcome such as death: the row with the event is the unit's last. A missing
        value in a unit's last row means censoring.

    Examples
    --------
    >>> wage = bp.Equation("lwage ~ educ", "gaussian")
    >>> member = bp.Equation("union ~ educ", "probit")
    >>> bp.Model([wage, member], panel).outcomes
    ['lwage', 'union']
    """

    formula: str
    family: FamilySetting | None = None
    _: KW_ONLY
    seen_if: str | None = None
    ends_unit: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.formula, str):
            raise BayespanelError(
                f'Write a formula as text, such as "y ~ x", not {self.formula!r}.'
            )
        split_formula(self.formula)
        if self.family is not None:
            read_family(self.family)
        if not isinstance(self.seen_if, str | None) or self.seen_if == "":
            raise BayespanelError(
                f'seen_if names another equation\'s outcome, such as "works", not {self.seen_if!r}.'
            )
        if not isinstance(self.ends_unit, bool):
            raise BayespanelError(f"ends_unit must be True or False, not {self.ends_unit!r}.")


def read_condition(seen_if: str | None) -> Condition | None:
    if seen_if is None:
        return None
    text = seen_if.strip()
    if text.startswith("not "):
        return Condition(plain_name(text.removeprefix("not ").strip()), code=0)
    return Condition(plain_name(text), code=1)


def plain_name(outcome: str) -> str:
    """Without the backticks that a formula may have around it."""
    is_quoted = outcome.count("`") == 2 and outcome[0] == outcome[-1] == "`"
    return outcome[1:-1] if is_quoted else outcome

"""One equation of a model, as its user writes it."""

from dataclasses import dataclass

from bayespanel.exceptions import BayespanelError
from bayespanel.families.registry import FamilySetting, read_family
from bayespanel.formula.parsing import split_formula


@dataclass(frozen=True)
class Equation:
    """A formula with its family, for `Model`.

    Parameters
    ----------
    formula
        Such as "union ~ lag(union) + married".
    family
        As in `Model`. By default that of the model.

    Examples
    --------
    >>> wage = bp.Equation("lwage ~ educ", "gaussian")
    >>> member = bp.Equation("union ~ educ", "probit")
    >>> bp.Model([wage, member], panel).outcomes
    ['lwage', 'union']
    """

    formula: str
    family: FamilySetting | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.formula, str):
            raise BayespanelError(
                f'Write a formula as text, such as "y ~ x", not {self.formula!r}.'
            )
        split_formula(self.formula)
        if self.family is not None:
            read_family(self.family)

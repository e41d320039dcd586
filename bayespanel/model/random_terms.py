"""What a specification's random terms mean, once the panel's unit is known."""

from collections.abc import Mapping
from dataclasses import replace

from bayespanel.exceptions import BayespanelError
from bayespanel.latents.initial import BhargavaSargan, Initial
from bayespanel.latents.names import ErrorNames, read_errors
from bayespanel.model.specification import Declaration, Specification


def with_unit_effects(specification: Specification, unit: str, is_default: bool) -> Specification:
    """With "re" among the errors of each formula that has (1 | unit).

    If the errors are the default, the other formulas that have a random term lose theirs.
    """
    declarations = specification.declarations
    if not any(each.random for each in declarations):
        return specification
    given = specification.errors

    def errors_of(declaration: Declaration) -> ErrorNames:
        default = "iid" if declaration.measures or declaration.random else "re"
        setting = given.get(declaration.key, default) if isinstance(given, Mapping) else given
        names = read_errors(default if is_default or declaration.measures else setting)
        has_intercept = any(term.by == unit and term.intercept for term in declaration.random)
        return names.with_effect() if has_intercept else names

    if specification.shared and any(each.random for each in declarations[1:]):
        raise BayespanelError(
            "With shared=True the other outcomes load on the first one's terms, so only the first "
            "formula can have a ( | ) term. Move it there, or leave shared out."
        )
    settings = {each.key: errors_of(each).setting for each in declarations}
    first = settings[declarations[0].key]
    is_common = not specification.factors and all(own == first for own in settings.values())
    if not specification.is_system or specification.shared or is_common:
        return replace(specification, errors=first)
    return replace(specification, errors={key: str(own) for key, own in settings.items()})


def require_compatible_start(specification: Specification, initial: Initial) -> None:
    """For a model with slopes, groups or mass points."""
    if isinstance(initial, BhargavaSargan):
        raise BayespanelError(
            "The stationary start of BhargavaSargan holds for one normal effect per unit. With "
            "random slopes, groups or mass points, pass initial=bp.Heckman()."
        )
    if specification.has_free_start:
        raise BayespanelError(
            "With random slopes, groups or mass points, the first wave loads on each of them. "
            'Leave correlation="free" out.'
        )

"""Which of a model's parameters tie an outcome to its being seen."""

from typing import NamedTuple

from bayespanel.formula.parsing import split_formula
from bayespanel.inference.protocol import Estimable
from bayespanel.model.equation import Equation, plain_name, read_condition

# The blocks that can hold them. Those that the data say least about come first.
_BLOCKS = (
    *("rho_shocks", "selection", "loading", "rho_states"),
    *("rho_effects", "rho_factors", "rho_initial", "theta", "theta_xi"),
)


class Roles(NamedTuple):
    """A joint model's outcomes: the events that hide others or end a unit, and the rest."""

    events: list[str]
    hidden: list[str]


def selection_links(model: Estimable) -> list[list[str]]:
    """The labels that are all zero if selection is ignorable, in a list for each block."""
    roles = _roles(model)
    if roles.events:
        labels = [label for label in model.labels if _ties(label, roles, model.outcomes[0])]
    else:
        labels = list(model.null_hypothesis)
    groups = [[label for label in labels if _block(label) == block] for block in _BLOCKS]
    return [group for group in groups if group]


def outcome_coefficients(model: Estimable) -> list[str]:
    """The labels of beta, but for those in the equations of events."""
    of_events = tuple(f"beta[{event}, " for event in _roles(model).events)
    labels = [label for label in model.labels if _block(label) == "beta"]
    return [label for label in labels if not label.startswith(of_events)]


def _roles(model: Estimable) -> Roles:
    lists = [each for each in model.recipe().arguments.values() if isinstance(each, list | tuple)]
    equations = [each for given in lists for each in given if isinstance(each, Equation)]
    events = set()
    for equation in equations:
        if equation.ends_unit:
            events.add(plain_name(split_formula(equation.formula)[0]))
        if condition := read_condition(equation.seen_if):
            events.add(condition.outcome)
    return Roles(
        events=[name for name in model.outcomes if name in events],
        hidden=[name for name in model.outcomes if name not in events],
    )


def _ties(label: str, roles: Roles, first: str) -> bool:
    """Whether this parameter relates an event's error to a hidden outcome's."""
    entry = label.partition("[")[2].removesuffix("]")
    if _block(label) == "loading":
        # A shared term is the first outcome's.
        return entry in (roles.hidden if first in roles.events else roles.events)
    if _block(label) == "rho_factors":
        entry = ", ".join(term.rpartition(":")[0] or term for term in entry.split(", "))
    return any(
        f"{entry}, ".startswith((f"{event}, {outcome}, ", f"{outcome}, {event}, "))
        for event in roles.events
        for outcome in roles.hidden
    )


def _block(label: str) -> str:
    return label.partition("[")[0]

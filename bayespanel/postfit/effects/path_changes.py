"""From a user's `variables` to the pairs of scenarios that a path compares."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bayespanel._types import Ints
from bayespanel.exceptions import BayespanelError, listing, unknown_name
from bayespanel.formula.known_column import is_number
from bayespanel.formula.terms import Source
from bayespanel.model.design.variable import Variable
from bayespanel.model.model import Model
from bayespanel.model.prediction import Surface
from bayespanel.postfit.effects.derivatives import central_difference


class Setting(NamedTuple):
    """A column's value in the rows of a change: one for all, or one for each."""

    label: str
    value: Any


class Change(NamedTuple):
    """Each of the `others` is compared with the `base`."""

    column: str
    base: Setting
    others: list[Setting]

    @property
    def labels(self) -> list[str]:
        arrow = f"{self.base.label} → " if self.base.label else ""
        return [f"{self.column}: {arrow}{other.label}" for other in self.others]


def read_changes(
    model: Model, variables: str | Sequence[str] | Mapping[str, Any], rows: Ints
) -> list[Change]:
    """`rows` are those that are changed, of the design's panel."""
    names = [variables] if isinstance(variables, str) else variables
    if not isinstance(names, Sequence | Mapping) or not names:
        raise BayespanelError('Name what to change, as in variables="married".')
    design = model.design
    surface = model.surface(None)
    # A column that enters at several lags is known by its nearest.
    nearest_last = sorted(surface.inputs(), key=lambda source: -abs(source.depth))
    sources = {source.column: source for source in nearest_last}
    outcomes = {outcome.name: outcome for outcome in design.outcomes}

    changes = []
    for name in dict.fromkeys(names):
        _require_changeable(model, name, sources)
        given: Any = names[name] if isinstance(names, Mapping) else None
        is_pair = not isinstance(given, str) and np.shape(given) == (2,)
        if not (given is None or is_pair or is_number(given)):
            raise BayespanelError(
                f"Give two values of {name}, such as {{{name!r}: (0, 1)}}, or a number to add."
            )
        if name in outcomes:
            base, *others = _outcome_settings(outcomes[name], given)
        else:
            base, *others = _regressor_settings(surface, sources[name], given, rows)
        if not others:
            raise BayespanelError(
                f"{name} has one value only. Give variables={{{name!r}: (a, b)}}."
            )
        changes.append(Change(name, base, others))
    return changes


def _require_changeable(model: Model, name: str, sources: Mapping[str, Source]) -> None:
    keys = (model.panel.unit, model.panel.time)
    if name in keys:
        raise BayespanelError(f"{name} says which row is which, so a path cannot change it.")
    if name in model.outcomes and name not in sources:
        raise BayespanelError(
            f"No formula has lag({name}), so setting {name} changes nothing later: it leaves any "
            f"latent({name}) as it is. Change a regressor."
        )
    if name not in sources:
        raise unknown_name("column to change", name, (own for own in sources if own not in keys))


def _regressor_settings(surface: Surface, source: Source, given: Any, rows: Ints) -> list[Setting]:
    known = surface.inputs()[source]
    name = source.column
    if np.ndim(given):
        return [Setting(str(end), known.chosen(end)) for end in given]
    if not (known.is_metric and central_difference(surface, source)):
        if given is not None:
            raise BayespanelError(
                f"{name} has levels, so nothing can be added to it. Give two of them, as in "
                f"{{{name!r}: (a, b)}}."
            )
        return [Setting(str(known.shown(level)), level) for level in known.levels]
    step = 1.0 if given is None else float(given)
    if not np.isfinite(step):
        raise BayespanelError(f"Give a finite number to add to {name}, not {given!r}.")
    observed = surface.grid.sorted_column(name).iloc[rows].to_numpy(float, na_value=np.nan)
    return [Setting("", observed), Setting(f"{step:+g}", observed + step)]


def _outcome_settings(outcome: Variable, given: Any) -> list[Setting]:
    """As scores."""
    name = outcome.name
    if outcome.categories and not is_number(given):
        levels = list(outcome.categories.levels)
        ends = levels if given is None else list(given)
        if wrong := [end for end in ends if end not in levels]:
            raise BayespanelError(f"{name} cannot be {wrong[0]!r}. Use {listing(levels, 12)}.")
        return [Setting(str(end), levels.index(end)) for end in ends]
    if not np.ndim(given):
        raise BayespanelError(
            f"{name} is an outcome, so give the two values to set it to: {{{name!r}: (a, b)}}."
        )
    for end in given:
        is_finite = is_number(end) and np.isfinite(end)
        if not (is_finite and np.all(outcome.family.possible(np.array([float(end)])))):
            raise BayespanelError(f"{name} cannot be {end!r}. Use a value that it can take.")
    return [Setting(str(end), end) for end in given]

"""Write docs/reference.md from the docstrings."""

import inspect
import pkgutil
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import bayespanel as bp

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
# What functions return, beside the results that `bayespanel` itself names.
_RETURNED = [
    "postfit.selection_table:SelectionSensitivity",
    "inference.accuracy:IntegrationCheck",
    "inference.results.loo:Loo",
    "display.tabular:Tabular",
    "postfit.comparison.side_by_side:Comparison",
    "postfit.checks.predictive:PredictiveCheck",
    "postfit.effects.quantities:Quantities",
    "postfit.comparison.ranking:Ranking",
    "postfit.comparison.sensitivity:PriorSensitivity",
    "postfit.checks.selectivity_table:SelectivityTests",
    "postfit.checks.patterns:ResponsePatterns",
    "postfit.effects.states:States",
    "postfit.effects.unit_effects:UnitEffects",
    "postfit.effects.dynamics:Dynamics",
    "studies.bootstrap:Bootstrap",
    "studies.calibration:Calibration",
]
# The examples take these for granted.
SETUP = """\
import numpy as np
import pandas as pd

import bayespanel as bp

df = bp.examples.wagepan()
panel = bp.Panel(df, unit="nr", time="year")
model = bp.Model("union ~ married + educ", panel)
fit = model.fit_ml()
post = model.sample(random_seed=1, progressbar=False)
"""


def _call(name: str, function: Any) -> str:
    parameters = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(function).parameters.values()
        if each.name not in ("self", "cls")
    ]
    return f"{name}{inspect.Signature(parameters)}"


def _prose(item: Any) -> str:
    """The docstring, with its NumPy sections as lists, and its examples as code."""
    text, _, examples = inspect.cleandoc(item.__doc__ or "").partition("Examples\n--------\n")
    lines = text.strip().splitlines()
    written: list[str] = []
    in_section = False
    for line, following in zip(lines, [*lines[1:], ""], strict=False):
        if in_section or not line.startswith("    "):
            line = line.replace("*", r"\*")
        if following.startswith("---"):
            in_section = True
            written += [f"*{line}*", ""]
        elif in_section and line.startswith(" "):
            written[-1] += " " + line.strip()
        elif not line.startswith("---"):
            written.append(f"- `{line.replace('\\', '')}`:" if in_section and line else line)
    if examples:
        written += ["", "```pycon", re.sub(r" +# doctest:.*", "", examples), "```"]
    return "\n".join(written)


def _function(member: Any) -> Any:
    """Behind a property or a class method."""
    for name in "fget", "func", "__func__":
        member = getattr(member, name, member)
    return member


def members(kind: Any) -> dict[str, Any]:
    """A class's public methods and properties."""
    if not inspect.isclass(kind) or hasattr(kind, "dist"):
        return {}
    public = {}
    for name in sorted(name for name in dir(kind) if not name.startswith("_")):
        owners = [owner for owner in kind.__mro__ if name in vars(owner)]
        functions = [_function(vars(owner)[name]) for owner in owners]
        is_ours = owners and owners[0].__module__.startswith("bayespanel")
        is_internal = any(hasattr(function, "is_internal") for function in functions)
        if (
            is_ours
            and not is_internal
            and inspect.isfunction(functions[0])
            and functions[0].__doc__
        ):
            public[name] = functions[0]
    return public


def is_property(kind: type, name: str) -> bool:
    return isinstance(inspect.getattr_static(kind, name), property | cached_property)


def _entry(name: str, item: Any, made_by_users: bool, seen: dict[Any, str]) -> Iterator[str]:
    yield f"### {name}"
    if made_by_users and not (inspect.isclass(item) and issubclass(item, Exception)):
        call = _call(name, getattr(item, "dist", item))
        # A distribution takes its variable's name, and then the arguments of its `dist`.
        yield f"`{call.replace('(', '(name, ', 1) if hasattr(item, 'dist') else call}`"
    yield _prose(item)
    shared: dict[str, list[str]] = {}
    for member, function in members(item).items():
        if seen.setdefault(function, name) != name:
            shared.setdefault(seen[function], []).append(f"`{member}`")
            continue
        title = member if is_property(item, member) else _call(member, function)
        yield f"**`.{title}`**\n\n{_prose(function)}"
    yield from (f"As in `{home}`: {', '.join(own)}." for home, own in shared.items())


def _is_result(item: Any) -> bool:
    return inspect.isclass(item) and issubclass(item, bp.Result)


def called() -> dict[str, Any]:
    """The most used class comes first, so that the methods that it shares are described there."""
    public = {f"bp.{name}": getattr(bp, name) for name in bp.__all__}
    for module in "ops", "distributions":
        own = getattr(bp, module)
        public |= {f"bp.{module}.{name}": getattr(own, name) for name in own.__all__}
    public |= {
        f"bp.examples.{name}": item
        for name, item in vars(bp.examples).items()
        if inspect.isfunction(item) and not name.startswith("_")
    }
    names = sorted(public, key=lambda name: (name != "bp.Model", name.count("."), name))
    return {n: public[n] for n in names if callable(public[n]) and not _is_result(public[n])}


def returned() -> dict[str, Any]:
    results = [getattr(bp, name) for name in bp.__all__ if _is_result(getattr(bp, name))]
    results.sort(key=lambda kind: len(kind.__mro__))
    others = [pkgutil.resolve_name(f"bayespanel.{place}") for place in _RETURNED]
    return {f"bp.{kind.__name__}": kind for kind in results} | {k.__name__: k for k in others}


def text() -> str:
    parts = [
        "# Reference",
        "`scripts/run python scripts/reference.py` writes this from the docstrings. It lists all "
        "that is public. The examples begin with:",
        f"```python\n{SETUP}```",
        "## What you call",
    ]
    seen: dict[Any, str] = {}
    for name, item in called().items():
        parts += _entry(name, item, True, seen)
    parts.append("## What they return")
    for name, kind in returned().items():
        parts += _entry(name, kind, False, seen)
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(text(), encoding="utf-8")

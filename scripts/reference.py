"""Write docs/reference.md from the docstrings."""

import inspect
import pkgutil
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import bayespanel as bp

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
_RETURNED = [
    "inference.result:Result",
    "inference.fit:Fit",
    "inference.posterior:Posterior",
    "inference.estimates:Estimates",
    "inference.distance_results:ReducedForm",
    "inference.distance_results:DistanceEstimates",
    "models.autoregression.result:ALSEstimates",
    "models.gee.result:GEEEstimates",
    "inference.accuracy:IntegrationCheck",
    "inference.loo:Loo",
    "inference.tabular:Tabular",
    "analysis.comparison:Comparison",
    "analysis.predictive:PredictiveCheck",
    "analysis.quantities:Quantities",
    "analysis.ranking:Ranking",
    "analysis.sensitivity:PriorSensitivity",
    "analysis.selectivity_table:SelectivityTests",
    "analysis.patterns:ResponsePatterns",
    "analysis.states:States",
    "analysis.dynamics:Dynamics",
    "studies.bootstrap:Bootstrap",
    "studies.calibration:Calibration",
]


def _call(name: str, function: Any) -> str:
    parameters = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(function).parameters.values()
        if each.name not in ("self", "cls")
    ]
    return f"{name}{inspect.Signature(parameters)}"


def _prose(item: Any) -> str:
    """The docstring, with its NumPy sections as lists."""
    lines, found, listing = inspect.cleandoc(item.__doc__ or "").splitlines(), [], False
    for line, following in zip(lines, [*lines[1:], ""], strict=False):
        line = line if line.startswith("    ") and not listing else line.replace("*", r"\*")
        if following.startswith("---"):
            listing, found = True, [*found, f"*{line}*", ""]
        elif listing and line.startswith(" "):
            found[-1] += " " + line.strip()
        elif not line.startswith("---"):
            found.append(f"- `{line.replace('\\', '')}`:" if listing and line else line)
    return "\n".join(found)


def _entry(name: str, item: Any, made_by_users: bool, seen: dict[Any, str]) -> Iterator[str]:
    yield f"### {name}"
    if made_by_users and not (inspect.isclass(item) and issubclass(item, Exception)):
        call = _call(name, getattr(item, "dist", item))
        # A distribution takes its variable's name, and then the arguments of its `dist`.
        yield f"`{call.replace('(', '(name, ', 1) if hasattr(item, 'dist') else call}`"
    yield _prose(item)
    shared: dict[str, list[str]] = {}
    for member in sorted(dir(item)) if inspect.isclass(item) else []:
        owner = next((kind for kind in item.__mro__ if member in vars(kind)), object)
        own = vars(owner).get(member)
        function = getattr(own, "fget", getattr(own, "func", getattr(own, "__func__", own)))
        ours = owner.__module__.startswith("bayespanel") and inspect.isfunction(function)
        if member.startswith("_") or hasattr(item, "dist") or not ours or not function.__doc__:
            continue
        if seen.setdefault(function, name) != name:
            shared.setdefault(seen[function], []).append(f"`{member}`")
            continue
        plain = isinstance(own, property | cached_property)
        yield f"**`.{member if plain else _call(member, function)}`**\n\n{_prose(function)}"
    yield from (f"As in `{home}`: {', '.join(members)}." for home, members in shared.items())


def text() -> str:
    public = {f"bp.{name}": getattr(bp, name) for name in bp.__all__}
    public |= {f"bp.ops.{name}": getattr(bp.ops, name) for name in bp.ops.__all__}
    public |= {
        f"bp.distributions.{name}": getattr(bp.distributions, name)
        for name in bp.distributions.__all__
    }
    public |= {
        f"bp.examples.{name}": item
        for name, item in vars(bp.examples).items()
        if inspect.isfunction(item) and not name.startswith("_")
    }
    # The most used class comes first, so that the methods that it shares are described there.
    names = sorted(public, key=lambda name: (name != "bp.ThresholdModel", name.count("."), name))
    parts = [
        "# Reference",
        "`scripts/run python scripts/reference.py` writes this from the docstrings.",
    ]
    seen: dict[Any, str] = {}
    parts.append("## What you call")
    for name in (name for name in names if callable(public[name])):
        parts += _entry(name, public[name], True, seen)
    parts.append("## What they return")
    for place in _RETURNED:
        kind = pkgutil.resolve_name(f"bayespanel.{place}")
        parts += _entry(kind.__name__, kind, False, seen)
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(text(), encoding="utf-8")

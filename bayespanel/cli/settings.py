"""From the options that several commands share to the library's objects."""

import runpy
from argparse import Namespace
from pathlib import Path
from typing import Any

import bayespanel as bp
from bayespanel.cli.messages import say
from bayespanel.exceptions import BayespanelError, unknown_name
from bayespanel.families.base import Family
from bayespanel.families.registry import FAMILIES, FamilySetting


def _by_column(flag: str, given: list[list[str]]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for column, *values in given:
        if not values:
            raise BayespanelError(f"{flag} takes a column and then its values, apart by spaces.")
        found.setdefault(column, []).extend(values)
    return found


def read_panel(options: Namespace) -> bp.Panel:
    if options.missing and options.missing_in:
        raise BayespanelError("Use --missing for all columns, or --missing-in for each, not both.")
    names = "sheet", "header", "encoding", "sep", "decimal", "dayfirst", "text", "numeric"
    reading: dict[str, Any] = {name: getattr(options, name) for name in names}
    # A longer number, such as a year, is a sheet's name.
    if options.sheet and options.sheet.isdecimal() and len(options.sheet) < 3:
        reading["sheet"] = int(options.sheet)
    if options.sep == r"\t":
        reading["sep"] = "\t"
    panel = bp.read_panel(
        options.file,
        options.unit,
        options.time,
        options.spacing,
        wide=options.wide is not None and (options.wide or True),
        missing=options.missing or _by_column("--missing-in", options.missing_in),
        categories=_by_column("--categories", options.categories),
        **reading,
    )
    for note in panel.notes:
        say(f"note: {note}")
    return panel


def read_family(options: Namespace, default: str) -> FamilySetting:
    censored = options.lower is not None or options.upper is not None
    name = options.family or ("tobit" if censored else "interval" if options.limits else default)
    if censored and name != "tobit":
        raise BayespanelError(f"--lower and --upper are for --family tobit, not {name}.")
    if bool(options.limits) != (name == "interval"):
        raise BayespanelError(
            "--limits and --family interval need each other. For bounds by row, as in "
            '"interval(low, high) ~ x", leave both out.'
        )
    if options.base is not None:
        if name != "multinomial_logit":
            raise BayespanelError(f"--base is for --family multinomial_logit, not {name}.")
        return bp.Multinomial(options.base)
    if name == "tobit":
        return bp.Tobit(options.lower, options.upper) if censored else bp.Tobit(0.0)
    if options.limits:
        return bp.Interval(options.limits)
    if ".py:" in name:
        return _users_family(*name.rsplit(":", 1))
    if name not in FAMILIES:
        raise unknown_name("family", name, [*FAMILIES, "interval", "FILE.py:CLASS"])
    return name


def _users_family(file: str, name: str) -> Family:
    """From a script that the user names, and so means to run."""
    path = Path(file).expanduser()
    if not path.is_file():
        raise BayespanelError(f"There is no file {file!r} to take the family {name} from.")
    kind = runpy.run_path(str(path)).get(name)
    if not (isinstance(kind, type) and issubclass(kind, Family)):
        raise BayespanelError(f"{file} defines no subclass of bp.Family with the name {name!r}.")
    return kind()

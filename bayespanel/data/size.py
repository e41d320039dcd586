"""Refusing what cannot fit in memory, before it is allocated."""

import ast
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import pandas as pd
import psutil
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from bayespanel._types import Ints
from bayespanel.data.formula import Terms
from bayespanel.exceptions import BayespanelError

_MOST_LEVELS = 1000
# Building and factorising a matrix takes several copies of it.
_COPIES = 4
_LONGEST_UNIT = 1000
_MEMBERSHIPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def require_room(n_numbers: float, what: str, remedy: str) -> None:
    if (size := 8 * n_numbers) > (room := _memory() / 2):
        raise BayespanelError(
            f"{what} would need {size / 1e9:,.1f} GB. The limit is {room / 1e9:,.1f} GB, half of "
            f"this computer's memory. {remedy}"
        )


def refuse_oversized(terms: Terms, frame: pd.DataFrame, context: Mapping[str, Any]) -> None:
    """`frame` has a column for each of the terms' sources, and `context` their functions."""
    factors = {factor.expr: factor for term in terms.formula for factor in term.factors}
    levels = {
        expression: _n_levels(factor, frame, context) for expression, factor in factors.items()
    }
    for expression, count in levels.items():
        if count > _MOST_LEVELS:
            raise BayespanelError(
                f"{terms.restore(expression)} has {count:,} levels, and a categorical regressor "
                f"may have at most {_MOST_LEVELS:,}. If it identifies units, leave it out: "
                "errors='re' gives each unit an effect. Otherwise group its levels."
            )
    widths = {str(t): math.prod(levels[f.expr] for f in t.factors) for t in terms.formula}
    # The search for collinear columns needs a square, however few the rows.
    width, room = sum(widths.values()), _memory() / _COPIES
    size = 8 * width * max(len(frame), width)
    if size > room and max(widths.values()) > 1:
        widest = max(widths, key=widths.__getitem__)
        raise BayespanelError(
            f"{terms.restore(widest)} gives up to {widths[widest]:,} dummies for {len(frame):,} "
            f"rows, which need {size / 1e9:,.1f} GB. The limit is {room / 1e9:,.1f} GB, a quarter "
            "of this computer's memory. Group its levels, or leave it out."
        )


def _n_levels(factor: Factor, frame: pd.DataFrame, context: Mapping[str, Any]) -> int:
    if factor.expr in frame:
        column = frame[factor.expr]
        return len(column.cat.categories) if column.dtype == "category" else 1
    if not factor.expr.startswith("C("):
        return 1
    call = ast.parse(factor.expr, mode="eval").body
    if not isinstance(call, ast.Call) or not call.args:
        return 1
    try:
        with np.errstate(all="ignore"):
            known = {**TRANSFORMS, **context, **dict(frame.items())}
            values = stateful_eval(ast.unparse(call.args[0]), known, None, {}, None)
        return int(pd.Series(values).nunique())
    except Exception:
        # Evaluating the whole formula will meet the same fault, and explain it.
        return 1


def require_short_units(sizes: Ints) -> None:
    """For errors whose likelihood factorises a matrix with a row for each of a unit's."""
    if (longest := int(sizes.max(initial=0))) > _LONGEST_UNIT:
        raise BayespanelError(
            f"A unit has {longest:,} rows. With these errors the time grows with the cube of that, "
            f'and the limit is {_LONGEST_UNIT:,}. Use errors="state" or "re", whose time is linear '
            "in the rows, or split the long units."
        )


def _memory() -> float:
    """The least of the machine's memory, a container's limit and the process's own."""
    limits = [psutil.virtual_memory().total, *_container_limits()]
    if hasattr(psutil, "RLIMIT_AS"):
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    return float(min(limit for limit in limits if limit > 0))


def _container_limits() -> Iterator[int]:
    """Linux's, from the process's control group and all those above it. psutil reads none."""
    try:
        memberships = _MEMBERSHIPS.read_text().splitlines()
    except OSError:
        return
    for line in memberships:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        root = _GROUPS / "memory" if controllers else _GROUPS
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        own = PurePosixPath(group.lstrip("/"))
        for folder in own, *own.parents:
            # A group without a limit has the word "max" there.
            with suppress(OSError, ValueError):
                yield int((root / folder / name).read_text())

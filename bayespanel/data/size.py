"""Refusing what cannot fit in memory, before it is allocated."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from bayespanel._types import Ints
from bayespanel.exceptions import BayespanelError

_LONGEST_UNIT = 1000
_MEMBERSHIPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def require_room(n_numbers: float, what: str, remedy: str) -> None:
    size = 8 * n_numbers
    room = memory() / 2
    if size > room:
        raise BayespanelError(
            f"{what} would need {size / 1e9:,.1f} GB. The limit is {room / 1e9:,.1f} GB, half of "
            f"this computer's memory. {remedy}"
        )


def require_short_units(sizes: Ints) -> None:
    """For errors whose likelihood factorises a matrix with a row for each of a unit's."""
    if (longest := int(sizes.max(initial=0))) > _LONGEST_UNIT:
        raise BayespanelError(
            f"A unit has {longest:,} rows. With these errors the time grows with the cube of that, "
            f'and the limit is {_LONGEST_UNIT:,}. Use errors="state" or "re", whose time is linear '
            "in the rows, or split the long units."
        )


def memory() -> float:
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

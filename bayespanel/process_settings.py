"""Changing a setting of the whole process for a while, safely among threads.

A context that restores what it found leaves another thread's change behind. So here the first
thread to enter makes the change, and the last to leave undoes it.
"""

import threading
import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import Any, Literal

_LOCK = threading.RLock()
_USERS: Counter[Hashable] = Counter()
_CHANGES: dict[Hashable, ExitStack] = {}


@contextmanager
def shared_change(
    key: Hashable, change: Callable[[], AbstractContextManager[Any]]
) -> Iterator[None]:
    with _LOCK:
        if not _USERS[key]:
            _CHANGES[key] = ExitStack()
            _CHANGES[key].enter_context(change())
        _USERS[key] += 1
    try:
        yield
    finally:
        with _LOCK:
            _USERS[key] -= 1
            if not _USERS[key]:
                _CHANGES.pop(key).close()


def filtering_warnings(
    message: str = "",
    category: type[Warning] = Warning,
    action: Literal["ignore", "error"] = "ignore",
) -> AbstractContextManager[None]:
    """One more filter, for another library's warning. The user's filters are left alone."""

    @contextmanager
    def added() -> Iterator[None]:
        # The comment keeps it apart from an equal filter of the user's.
        warnings.filterwarnings(action, f"{message}(?#bayespanel)", category)
        filters: Any = warnings.filters
        entry = filters[0]
        try:
            yield
        finally:
            # Another thread's catch_warnings may have put a copy in the list's place.
            lists: list[Any] = [filters, warnings.filters]
            for own in lists:
                with suppress(ValueError):
                    own.remove(entry)

    return shared_change(f"{action} {category} {message}", added)

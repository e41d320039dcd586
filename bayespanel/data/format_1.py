"""Rebuilding a model as it was when a file of format 1 stored its estimates.

Such a model computed its formulas in the columns' storage types, and took a value as censored only
if it reached the limit exactly. Its estimates belong to those numbers, so it keeps them.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_ACTIVE: ContextVar[bool] = ContextVar("format_1", default=False)


@contextmanager
def format_1_arithmetic(active: bool) -> Iterator[None]:
    token = _ACTIVE.set(active)
    try:
        yield
    finally:
        _ACTIVE.reset(token)


def uses_format_1_arithmetic() -> bool:
    return _ACTIVE.get()

"""Spreading an Op's units over threads, or over an executor's workers.

A unit's results do not depend on its block, and all sums over units are taken afterwards. So every
way of spreading them gives the same numbers.
"""

import itertools
import math
import os
import sys
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, ClassVar, Protocol

import numpy as np
from threadpoolctl import ThreadpoolController

from bayespanel._types import Ints
from bayespanel.exceptions import BayespanelError, require_count
from bayespanel.process_settings import shared_change

# Less work than this, in nanoseconds, is not worth a thread's waking.
_SMALLEST_BLOCK = 400_000
# Ctrl-C is heard only between blocks, so none takes much longer than this.
_LARGEST_BLOCK = 100_000_000
# Dask warns of larger tasks.
_MOST_BYTES_SENT = 8_000_000

_WORKERS: ContextVar[tuple[int | None, Executor | None]] = ContextVar("workers", default=(1, None))
_SHARE: ContextVar[int | None] = ContextVar("share", default=None)


class Divisible(Protocol):
    n_differentiable: ClassVar[int]

    def unit_starts(self, inputs: Sequence[Any]) -> Ints: ...
    def nanoseconds(self, inputs: Sequence[Any]) -> float: ...
    def block(self, inputs: Sequence[Any], first: int, last: int) -> list[Any]: ...
    def run(self, inputs: Sequence[Any]) -> tuple[Any, ...]: ...


def available_cores() -> int:
    own = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    return _SHARE.get() or own


def as_executor(executor: Any) -> Executor:
    """A Dask client stands for its executor."""
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    if not isinstance(executor, Executor):
        raise BayespanelError(
            f"executor must be a concurrent.futures.Executor or a Dask Client, not {executor!r}."
        )
    return executor


@contextmanager
def working_on(cores: int | None = None, executor: Any = None) -> Iterator[None]:
    """Within it, Ops use these workers. BLAS is held to one thread, or its idle ones would spin."""
    if cores is not None:
        require_count("cores", cores)
    token = _WORKERS.set((cores, None if executor is None else as_executor(executor)))
    try:
        with shared_change("blas", _one_blas_thread):
            yield
    finally:
        _WORKERS.reset(token)


@contextmanager
def on_one_core() -> Iterator[None]:
    """For a task that runs beside others: by default, nothing in it starts more threads."""
    token = _SHARE.set(1)
    try:
        yield
    finally:
        _SHARE.reset(token)


def run_in_blocks(op: Divisible, inputs: Sequence[Any]) -> Sequence[Any]:
    cores, executor = _WORKERS.get()
    work = op.nanoseconds(inputs)
    cores = cores or available_cores()
    if executor is not None and work:
        count = max(4 * cores, sum(each.nbytes for each in inputs) // _MOST_BYTES_SENT + 1)
        blocks = [executor.submit(op.run, op.block(inputs, *s)) for s in _spans(op, inputs, count)]
        return [np.concatenate(parts) for parts in zip(*(b.result() for b in blocks), strict=True)]
    fewest = math.ceil(work / _LARGEST_BLOCK)
    if cores > 1 and work > 2 * _SMALLEST_BLOCK:
        # Several blocks for each thread even out the units' unequal costs.
        rounds = int(np.clip(work / (3 * cores * _SMALLEST_BLOCK), 1, 16))
        count = min(rounds * cores, int(work / _SMALLEST_BLOCK))
        return _on_threads(op, inputs, max(count, fewest), cores)
    return _on_threads(op, inputs, fewest, 1) if fewest > 1 else op.run(inputs)


def _spans(op: Divisible, inputs: Sequence[Any], count: int) -> list[tuple[int, int]]:
    """The first and the last unit of blocks with about equal numbers of rows."""
    starts = op.unit_starts(inputs)
    edges = np.unique(np.searchsorted(starts, np.linspace(0, starts[-1], count + 1))).tolist()
    return list(itertools.pairwise([*edges[:-1], starts.size - 1]))


def _on_threads(op: Divisible, inputs: Sequence[Any], count: int, cores: int) -> list[Any]:
    size = op.n_differentiable
    spans = _spans(op, inputs, count)
    loglik = np.empty(spans[-1][1])
    partials = [np.empty(each.shape) for each in inputs[:size]]
    waiting = iter(spans)

    def work() -> None:
        for first, last in waiting:
            loglik[first:last], *found = op.run(op.block(inputs, first, last))
            places = op.block([*partials, *inputs[size:]], first, last)
            for place, part in zip(places, found, strict=False):
                place[...] = part

    others = [_threads(cores - 1).submit(work) for _ in range(cores - 1)]
    try:
        work()
    finally:
        # After Ctrl-C, the other threads find nothing more to do.
        deque(waiting, maxlen=0)
    for each in others:
        if not each.cancel():
            each.result()
    return [loglik, *partials]


@cache
def _threads(count: int) -> Executor:
    return ThreadPoolExecutor(count, "bayespanel")


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Any thread may leave it. threadpoolctl's own context obeys only the one that entered."""
    libraries = _libraries().select(user_api="blas").lib_controllers

    def set_threads(counts: Sequence[int]) -> None:
        for library, count in zip(libraries, counts, strict=True):
            library.set_num_threads(count)
            if hasattr(library, "clear_controlling_thread"):
                library.clear_controlling_thread()

    before = [library.num_threads for library in libraries]
    set_threads([1] * len(libraries))
    try:
        yield
    finally:
        set_threads(before)


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (it brings a second BLAS)

    return ThreadpoolController()


if hasattr(os, "register_at_fork"):
    # A child has none of its parent's threads.
    os.register_at_fork(after_in_child=_threads.cache_clear)

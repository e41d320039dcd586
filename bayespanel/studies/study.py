"""Replications of one function, in any number of processes, with the same results."""

import functools
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import closing, nullcontext
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from rich.console import Console
from rich.progress import Progress

from bayespanel._types import Seed
from bayespanel.display.files import FilePath
from bayespanel.exceptions import BayespanelError, collecting_warnings, require_count, warn
from bayespanel.ops.parallel import as_executor, on_one_core
from bayespanel.studies.checkpoint import Checkpoint

type Replicator = Callable[[np.random.Generator], Any]
type Record = dict[str, Any]

REMARKS = ["warnings", "error"]
# So that a long study does not hold a copy of its data for every replication at once.
_MOST_PENDING = 256


def study(
    function: Replicator,
    replications: int,
    *,
    random_seed: Seed = None,
    executor: Any = None,
    checkpoint: FilePath | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Call a function many times, each with its own random numbers. Returns a row for each call.

    The columns are its values, then `warnings` and `error`. A `BayespanelError`, such as a sample
    that has no estimate, leaves its row empty and is counted in a warning. Other errors stop it.

    Parameters
    ----------
    function
        From a NumPy generator to a number, or to a dict or Series of numbers.
    replications
        The number of calls.
    random_seed
        A number or a NumPy generator, for the same draws each time.
    executor
        A Dask `Client` or any `concurrent.futures` executor. By default they run here, in turn.
    checkpoint
        A file that keeps each replication as it ends. Run again with it to resume, or to add more.
    progressbar
        Whether to show how many are done.

    Returns
    -------
    DataFrame
        A row for each replication.

    Examples
    --------
    >>> rows = bp.study(lambda rng: {"z": rng.normal()}, 5, random_seed=1, progressbar=False)
    >>> list(rows.columns)
    ['z', 'warnings', 'error']
    """
    settings = {"function": name_of(function)}
    return replicate(
        function, replications, settings, random_seed, executor, checkpoint, progressbar
    )


def name_of(function: Any) -> str:
    named = function.func if isinstance(function, functools.partial) else function
    return getattr(named, "__qualname__", type(named).__qualname__)


def replicate(
    function: Replicator,
    count: int,
    settings: dict[str, Any],
    seed: Seed,
    executor: Any,
    path: FilePath | None,
    progressbar: bool,
) -> pd.DataFrame:
    """A checkpoint is resumed only if it has the same `settings`."""
    require_count("replications", count)
    executor = None if executor is None else as_executor(executor)
    store = None if path is None else Checkpoint(path)
    entropy = int(np.random.default_rng(seed).integers(2**62))
    records = {}
    if store:
        if seed is None and store.settings:
            entropy = store.settings["random_seed"]
        store.begin(settings | {"random_seed": entropy})
        records = {at: record for at, record in store.finished.items() if at < count}

    wanted = [at for at in range(count) if at not in records]
    task = functools.partial(_attempt, function, entropy, executor is not None)
    ends = _in_turn(task, wanted) if executor is None else _spread(task, wanted, executor)
    with closing(ends), Progress(console=Console(stderr=True), disable=not progressbar) as progress:
        bar = progress.add_task("Replications", total=count, completed=len(records))
        for at, record in ends:
            records[at] = record
            if store:
                store.add(at, record)
            progress.advance(bar)
    return _tabulated([records[at] for at in range(count)])


def _in_turn(task: Callable[[int], Record], wanted: list[int]) -> Generator[tuple[int, Record]]:
    for at in wanted:
        yield at, task(at)


def _spread(
    task: Callable[[int], Record], wanted: list[int], executor: Executor
) -> Generator[tuple[int, Record]]:
    waiting = iter(wanted)
    pending = dict[Future[Record], int]()
    try:
        while True:
            for at in islice(waiting, _MOST_PENDING - len(pending)):
                pending[executor.submit(task, at)] = at
            if not pending:
                return
            done = wait(pending, return_when=FIRST_COMPLETED).done
            # What succeeded is kept before a failure is raised.
            for future in sorted(done, key=lambda each: each.exception() is not None):
                yield pending.pop(future), future.result()
    finally:
        for future in pending:
            future.cancel()


def _attempt(function: Replicator, entropy: int, beside_others: bool, at: int) -> Record:
    rng = np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(at,)))
    with collecting_warnings() as messages, on_one_core() if beside_others else nullcontext():
        try:
            found = function(rng)
        except BayespanelError as error:
            return {"values": {}, "warnings": " ".join(messages), "error": str(error)}
    return {"values": as_numbers(found), "warnings": " ".join(messages), "error": ""}


def as_numbers(found: Any) -> dict[str, float]:
    items = found.items() if isinstance(found, Mapping | pd.Series) else [("value", found)]
    try:
        numbers = {str(name): float(value) for name, value in items}
    except (TypeError, ValueError):
        raise BayespanelError(
            f"A replication must give a number, or a dict or Series of them, not {found!r:.80}."
        ) from None
    if taken := numbers.keys() & REMARKS:
        raise BayespanelError(f"The study has its own column {taken.pop()!r}. Rename your value.")
    return numbers


def _tabulated(records: list[Record]) -> pd.DataFrame:
    table = pd.DataFrame([each["values"] for each in records], range(len(records)), dtype=float)
    for name in REMARKS:
        table[name] = [each[name] for each in records]
    if len(errors := table["error"][table["error"] != ""]) == len(table):
        raise BayespanelError(f"Every replication failed. The first: {errors.iloc[0]}")
    if len(errors):
        warn(f"{len(errors):,} of {len(table):,} replications failed. The first: {errors.iloc[0]}")
    return table.rename_axis("replication")

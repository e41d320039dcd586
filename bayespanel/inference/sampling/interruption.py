"""What is kept when Ctrl-C stops a sampler."""

import signal
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from bayespanel._types import Ints
from bayespanel.exceptions import plural

# The diagnostics split each chain, and need a variance of each half.
FEWEST_DRAWS = 4


def largest_block(lengths: Sequence[int] | Ints) -> tuple[Ints, int]:
    """The chains and the common length that keep the most draws."""
    counts = np.asarray(lengths)
    usable = np.unique(counts[counts >= FEWEST_DRAWS])
    if not usable.size:
        raise KeyboardInterrupt
    length = int(max(usable, key=lambda each: each * np.sum(counts >= each)))
    return np.flatnonzero(counts >= length), length


def describe(lengths: Sequence[int], wanted: int, chains: int, length: int) -> str:
    dropped = sum(lengths) - chains * length
    loss = f", and drops {dropped:,} since chains must be equally long" if dropped > 0 else ""
    return (
        f"Sampling was interrupted when the chains had {', '.join(map(str, lengths))} of "
        f"{wanted} draws. The result keeps {chains} {plural('chain', chains)} of {length:,} "
        f"draws{loss}."
    )


class Watch:
    """A callback for `pm.sample`, which alone would go on to the next chain after Ctrl-C."""

    def __init__(self, callback: Callable[..., Any] | None, in_process: bool) -> None:
        self._callback = callback
        self._in_process = in_process
        self._begun = False
        self.interrupted = False
        self.lengths: Counter[int] = Counter()

    def __call__(self, trace: Any, draw: Any) -> None:
        self._begun = True
        self.lengths[draw.chain] += not draw.tuning
        if self.interrupted:
            raise KeyboardInterrupt
        if self._callback:
            self._callback(trace=trace, draw=draw)

    @contextmanager
    def listening(self) -> Iterator[None]:
        ours = threading.current_thread() is threading.main_thread()
        ours = ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if ours:
            signal.signal(signal.SIGINT, self._handle)
        try:
            yield
        finally:
            if ours:
                signal.signal(signal.SIGINT, signal.default_int_handler)

    def _handle(self, *_: Any) -> None:
        # Compiled code cannot pass an exception on safely, so wait for the end of this draw.
        wait = self._in_process and self._begun and not self.interrupted
        self.interrupted = True
        if not wait:
            raise KeyboardInterrupt

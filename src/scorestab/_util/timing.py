"""A stopwatch for comparing schemes, which leaves out what a long run would not notice.

Compiling, and the start-up and messages of workers, happen far below the code that times a run. So
a stopwatch is in force for a `with` block of one thread, and the code in that block reports to it.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass(eq=False)
class Stopwatch:
    """The `seconds` that a block took, without its overheads. They are complete when it ends."""

    seconds: float = 0.0


_stopwatches: ContextVar[tuple[Stopwatch, ...]] = ContextVar("stopwatches", default=())


@contextmanager
def stopwatch() -> Iterator[Stopwatch]:
    """Time a block, apart from any `uncounted_time` in it."""
    watch = Stopwatch()
    token = _stopwatches.set((*_stopwatches.get(), watch))
    started = time.perf_counter()
    try:
        yield watch
    finally:
        watch.seconds += time.perf_counter() - started
        _stopwatches.reset(token)


@contextmanager
def uncounted_time() -> Iterator[None]:
    """Leave a block out of the stopwatches that enclose it."""
    token = _stopwatches.set(())  # so that an overhead within this one is not taken off twice
    started = time.perf_counter()
    try:
        yield
    finally:
        _stopwatches.reset(token)
        add_time(started - time.perf_counter())


def add_time(seconds: float) -> None:
    """Add work that was timed elsewhere, such as in a worker, to the enclosing stopwatches."""
    for watch in _stopwatches.get():
        watch.seconds += seconds

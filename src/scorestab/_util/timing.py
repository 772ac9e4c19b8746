"""A clock for comparing schemes, which leaves out what a long run would not notice."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

_left_out = 0.0


def clock() -> float:
    return time.perf_counter() - _left_out


@contextmanager
def uncounted_time() -> Iterator[list[float]]:
    """For compiling, and for workers' start-up and messages. Seconds put in the list do count."""
    global _left_out
    started, counted = clock(), list[float]()
    try:
        yield counted
    finally:
        _left_out += clock() - started - sum(counted)

"""Counts of what costs time on a GPU, by the line of code that caused each."""

import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

Cost = Literal["launches", "waits", "uploads"]
"""A kernel that is queued, a result that the host waits for, or a copy to the device."""

_PASSED_OVER = ("torch", "pretend_gpu.device", "pretend_gpu.tally")


class Tally:
    """What a block of code has cost.

    Attributes:
        launches: How many each line caused, by its name, as "scorestab.grid.grid:12".
        waits: The same.
        uploads: The same.
    """

    def __init__(self) -> None:
        self.launches: Counter[str] = Counter()
        self.waits: Counter[str] = Counter()
        self.uploads: Counter[str] = Counter()


_open_tallies: list[Tally] = []


@contextmanager
def counting() -> Iterator[Tally]:
    """Count the costs of a block, those of its backward passes included."""
    tally = Tally()
    _open_tallies.append(tally)
    try:
        yield tally
    finally:
        _open_tallies.remove(tally)


def charge(cost: Cost, count: int = 1) -> None:
    """Charge a cost to the nearest caller that is outside PyTorch and this device."""
    if not _open_tallies:
        return
    frame = sys._getframe()
    while frame.f_back and frame.f_globals["__name__"].startswith(_PASSED_OVER):
        frame = frame.f_back
    for tally in _open_tallies:
        getattr(tally, cost)[f"{frame.f_globals['__name__']}:{frame.f_lineno}"] += count

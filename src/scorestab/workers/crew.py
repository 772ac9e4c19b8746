"""The workers that several pools share, and how threads borrow them."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from scorestab.workers.launch import launch_under
from scorestab.workers.process import Worker


class Crew:
    """The workers under one interpreter. Each has a seat, which one thread holds at a time.

    Args:
        interpreter: The path of their Python. By default it is this process's.

    Attributes:
        function: For pools that have no workers, the function that they call in this process.
    """

    def __init__(self, interpreter: str | None = None) -> None:
        self.function: Callable[[Any], Any] | None = None
        self._interpreter = interpreter
        self._workers: dict[int, Worker] = {}  # by the number of the seat
        self._held: set[int] = set()
        self._released = threading.Condition()

    @contextmanager
    def seats(self, wanted: int, size: int) -> Iterator[list[int]]:
        """Hold up to `wanted` of `size` seats for the length of a block, as soon as one is free."""
        seats: list[int] = []
        try:
            with self._released:
                self._released.wait_for(lambda: not self._held.issuperset(range(size)))
                seats = [seat for seat in range(size) if seat not in self._held][:wanted]
                self._held.update(seats)
            yield seats
        except BaseException:
            for worker in filter(None, map(self._workers.get, seats)):
                if worker.is_busy:  # or else its answer would go to the next task
                    worker.kill()
            raise
        finally:
            with self._released:
                self._held.difference_update(seats)
                self._released.notify_all()

    def workers(self, seats: list[int], count: int) -> list[Worker]:
        """The workers in `count` of those seats. New ones start only if too few are in service."""
        occupied = [x for x in seats if x in self._workers and self._workers[x].is_in_service()]
        vacant = [seat for seat in seats if seat not in occupied][: max(count - len(occupied), 0)]
        for seat in vacant:
            self._workers[seat] = Worker(launch_under(self._interpreter))
        return [self._workers[seat] for seat in (occupied + vacant)[:count]]

    def close(self) -> None:
        """Stop the workers, once no thread is using them."""
        with self._released:
            self._released.wait_for(lambda: not self._held)
            for worker in self._workers.values():  # so that they all exit at the same time
                worker.pipe.close()
            while self._workers:
                self._workers.popitem()[1].stop()

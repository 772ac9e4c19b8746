"""The steps that one solver has made for many domains, which a worker keeps between their turns."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

Item = TypeVar("Item")

# Making a step again may cost a factorisation, and keeping it costs that factorisation's memory.
_LEAST_KEPT = 16  # of any size: the domains of training and of testing, and their references'
_MOST_KEPT = 128  # dozens of training meshes, each at a few time steps
_MOST_VALUES = 2 * 10**6  # in their domains together: some gigabytes of factors in 2D


class Recent(Generic[Item]):
    """The items that were used most recently, of which more are kept if their domains are small."""

    def __init__(self) -> None:
        self._entries: dict[str, tuple[Item, int]] = {}  # with the latest at the end

    def find(self, key: str) -> Item | None:
        """The item under that key, if it is still here. It then counts as the latest."""
        if key not in self._entries:
            return None
        item, _ = self._entries[key] = self._entries.pop(key)
        return item

    def add(self, key: str, item: Item, size: int) -> None:
        """Keep an item for a domain of `size` values, and drop the oldest to make room."""
        self._entries[key] = item, size
        while len(self._entries) > _LEAST_KEPT and self._is_overfull():
            del self._entries[next(iter(self._entries))]

    def clear(self) -> None:
        """Drop all the items."""
        self._entries.clear()

    def _is_overfull(self) -> bool:
        values = sum(size for _, size in self._entries.values())
        return len(self._entries) > _MOST_KEPT or values > _MOST_VALUES


class TakeStep(NamedTuple):
    """The task to turn to the step under `key`. The answer says whether the shelf had it."""

    key: str


class MakeStep(NamedTuple):
    """The task to make a step from `settings`, for a domain of `size` values, and turn to it."""

    key: str
    size: int
    settings: Any


class Shelf:
    """A pool's function that holds many steps, and passes each call to the one whose turn it is.

    Args:
        make: Makes a step from its settings, and from a function that forgets all earlier steps.
    """

    def __init__(self, make: Callable[[Any, Callable[[], None]], Callable[[Any], Any]]) -> None:
        self._make = make
        self._steps: Recent[Callable[[Any], Any]] = Recent()
        self._current: Any = None

    def __call__(self, task: Any) -> Any:
        if isinstance(task, TakeStep):
            self._current = self._steps.find(task.key)
            return self._current is not None
        if isinstance(task, MakeStep):
            self._current = self._make(task.settings, self._steps.clear)
            self._steps.add(task.key, self._current, task.size)
            return True
        return self._current(task)

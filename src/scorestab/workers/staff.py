"""The pools of this process, one for each solver and grid, and the count of calls that failed."""

import io
import os
import pickle
import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from scorestab.errors import InputError
from scorestab.workers.pool import Build, Pool

_MOST_AWAKE = 4
_pools: dict[Hashable, Pool] = {}
_in_command = False


@dataclass
class Failures:
    count: int = 0
    first: str | None = None
    _counting: bool = True
    _error: str | None = None

    @contextmanager
    def uncounted(self, error: str | None = None) -> Iterator[None]:
        """For probes. With `error`, a failure raises InputError, which begins so."""
        self._counting, self._error = False, error
        try:
            yield
        finally:
            self._counting, self._error = True, None

    def add(self, text: str) -> None:
        if self._error:
            raise InputError(f"{self._error}:\n{text}")
        if not self._counting:
            return
        self.count += 1
        if self.first is None:
            self.first = text
        if self.count == 1 or not _in_command:  # where Python shows each different one once
            message = f"scorestab: the solver failed on a sample, which counts as diverged.\n{text}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)


failures = Failures()


@contextmanager
def for_a_command() -> Iterator[None]:
    """Within it every step runs in workers by default, and after it none of them is left."""
    global _in_command
    _in_command, failures.count, failures.first = True, 0, None
    try:
        yield
    finally:
        _in_command = False
        while _pools:
            _pools.popitem()[1].close()


def default_size(build: Build, plain_step: bool) -> int:
    """One worker a core, but none for a program's plain step, which may read its variables."""
    import torch

    return 0 if (plain_step and not _in_command) or _why_stuck(build) else torch.get_num_threads()


def pool_for(key: Hashable, build: Build, size: int, timeout: float | None) -> Pool:
    """The same pool for the same key. Workers of those that were used longest ago are let go."""
    if (pool := _pools.pop(key := (key, size, timeout), None)) is None:
        if size and (reason := _why_stuck(build)):
            raise InputError(f"The solver cannot run in workers: {reason}. Set processes to 0.")
        pool = Pool(build, size, timeout)
    _pools[key] = pool
    for old in list(_pools)[:-_MOST_AWAKE]:
        _pools.pop(old).close()
    return pool


def _why_stuck(build: Build) -> str | None:
    """Why a worker could not be given `build`."""

    class Pickler(pickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            if getattr(value, "__module__", None) == "__main__":
                raise pickle.PicklingError("it is defined in the main script, not in a module")
            return NotImplemented

    try:
        Pickler(io.BytesIO()).dump(build)
    except Exception as error:
        return str(error)
    return None if os.name == "posix" else "they need Linux or macOS"

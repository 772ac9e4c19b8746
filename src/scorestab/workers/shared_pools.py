"""The pools of this process, one for each solver and grid, and the count of calls that failed."""

import threading
from collections import deque
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from weakref import WeakValueDictionary

from scorestab._util.caller import warn
from scorestab._util.fingerprint import Survey
from scorestab.errors import InputError
from scorestab.workers.parcel import WHAT_DIFFERS, Parcel, UnsendableError
from scorestab.workers.pool import Build, Pool

# A pool's workers end when nothing holds it. A run holds its own, and these are held for the next:
# enough for a solver and its reference, each on the grids of training and of testing.
_MOST_KEPT = 4
_latest: deque[Pool] = deque(maxlen=_MOST_KEPT)
_pools: WeakValueDictionary[Hashable, Pool] = WeakValueDictionary()
_hiring = threading.RLock()
_in_command = False

_counting = ContextVar("counting", default=True)
_error: ContextVar[str | None] = ContextVar("error", default=None)


@dataclass
class Failures:
    """How many calls of the user's step have failed, and the text of the first."""

    count: int = 0
    first: str | None = None

    @contextmanager
    def uncounted(self, error: str | None = None) -> Iterator[None]:
        """Ignore this thread's failures or, with `error`, raise an InputError that begins so."""
        counting, raising = _counting.set(False), _error.set(error)
        try:
            yield
        finally:
            _counting.reset(counting)
            _error.reset(raising)

    def add(self, text: str) -> None:
        if _error.get():
            raise InputError(f"{_error.get()}:\n{text}")
        if not _counting.get():
            return
        self.count += 1
        if self.first is None:
            self.first = text
        if self.count == 1 or not _in_command:  # where Python shows each different one once
            warn(f"the solver failed on a sample, which counts as diverged.\n{text}")


failures = Failures()


@contextmanager
def for_a_job() -> Iterator[None]:
    """Within it failures are counted from zero, and after it none of its workers is left."""
    earlier, failures.count, failures.first = set(_pools), 0, None
    try:
        yield
    finally:
        _latest.clear()
        for key in set(_pools) - earlier:
            if pool := _pools.pop(key, None):
                pool.close()


@contextmanager
def for_a_command() -> Iterator[None]:
    """As `for_a_job`, and every step runs in workers by default."""
    global _in_command
    _in_command = True
    try:
        with for_a_job():
            yield
    finally:
        _in_command = False


def runs_here(processes: int | None, is_factory: bool) -> bool:
    """Whether a solver gets no workers. By default a program's plain step gets none."""
    return processes == 0 or (processes is None and not is_factory and not _in_command)


def pool_for(
    solver: Survey, setting: Hashable, build: Build, processes: int | None, timeout: float | None
) -> Pool:
    """The pool that calls what `build` makes: the same one for the same solver and setting.

    With `processes` None it has a worker for each core, or none if they cannot have this solver.
    """
    import torch  # which a worker should not have to import

    size = torch.get_num_threads() if processes is None else processes
    # Workers hold copies, which serve any equal solver. This process holds the objects themselves.
    in_workers = solver.digest, setting, size, timeout
    here = solver.token, setting, processes
    with _hiring:
        pool = _pools.get(here) or _pools.get(in_workers)
        if pool is None and size:
            pool = _with_workers(solver, build, size, timeout, asked=processes is not None)
        pool = pool or Pool(build, 0)
        _pools[in_workers if pool.size else here] = pool
        if pool in _latest:
            _latest.remove(pool)
        _latest.append(pool)
    return pool


def _with_workers(
    solver: Survey, build: Build, size: int, timeout: float | None, asked: bool
) -> Pool | None:
    """A pool whose workers have the script's solver, or None if this process must run it."""
    try:
        pool = Pool(Parcel(build, solver.variables), size, timeout)
    except UnsendableError as error:
        if asked:
            message = f"The solver cannot run in workers: {error}. Set processes to 0."
            raise InputError(message) from error
        return None
    differing = pool.ask(WHAT_DIFFERS)
    if differing and not (asked or _in_command):
        pool.close()
        return None
    if differing:
        warn(
            f"the workers could not be given this program's {', '.join(differing)}, and use what "
            "the module's file defines. To use this program's, set processes to 0."
        )
    elif solver.unseen and not (asked or _in_command):
        kinds = ", ".join(sorted(set(solver.unseen.values())))
        warn(
            f"the solver's module holds an object ({kinds}) that cannot be copied, so each worker "
            "makes its own. If this program has changed it, set processes to 0. If not, set "
            "processes to the number of workers."
        )
    return pool

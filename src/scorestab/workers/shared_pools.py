"""Where a solver runs, and the reuse of its pool from one rollout to the next.

Setting up a solver may take far longer than a rollout, and a fit makes thousands of rollouts. So
equal solvers share a pool. A command or a call of `fit` opens a `scope`, which owns the pools that
are made in it. Outside any scope they belong to the user's script.
"""

import threading
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

from scorestab._util.caller import warn
from scorestab._util.fingerprint import Survey, fingerprint, steady_survey
from scorestab.errors import InputError
from scorestab.workers.failures import FailureLog
from scorestab.workers.named import NamedSolver, SolverName
from scorestab.workers.parcel import Parcel, UnsendableError, differing_variables
from scorestab.workers.pool import Build, Pool
from scorestab.workers.program.shelf import Shelf
from scorestab.workers.program.step import StepSettings, UserStep

# Enough for a solver and its reference, each on the grids of training and of testing.
_MOST_IDLE_POOLS = 4


class _SharedPools:
    """The pools of one scope.

    A pool's workers end when nothing holds it. A rollout holds the one that it uses, and this holds
    the latest few for the next rollout.

    Args:
        outer: The pools of the enclosing scope, which may be used here but are not closed here.
        is_command: Whether the solver comes from a config, so that no script has changed it.
    """

    def __init__(self, outer: "_SharedPools | None" = None, is_command: bool = False) -> None:
        self.outer, self.is_command = outer, is_command
        self._pools: WeakValueDictionary[Hashable, Pool] = WeakValueDictionary()
        self._latest: deque[Pool] = deque(maxlen=_MOST_IDLE_POOLS)
        self._named: dict[SolverName, NamedSolver] = {}
        self._lock = threading.RLock()

    def find(self, key: Hashable) -> Pool | None:
        """The pool that this scope, or one that encloses it, has under `key`."""
        pool = self._pools.get(key)
        if pool is None and self.outer:
            return self.outer.find(key)
        return pool

    def find_or_start(
        self,
        build: Build,
        solver: Survey,
        build_key: Hashable,
        processes: int | None,
        timeout: float | None,
    ) -> Pool:
        """The pool for a solver. With `processes` None it has a worker a core, if that can work."""
        size = _default_size() if processes is None else processes
        # Workers hold copies, which serve any equal solver. This process holds the objects
        # themselves, which serve only the solver that was surveyed.
        key_in_workers = solver.digest, build_key, size, timeout
        key_in_process = solver.token, build_key, processes
        with self._lock:
            pool = self.find(key_in_process) or self.find(key_in_workers)
            if pool is None:
                pool = self._start(build, solver, size, timeout, size_stated=processes is not None)
                self._pools[key_in_workers if pool.size else key_in_process] = pool
            return self.keep(pool)

    def keep(self, pool: Pool) -> Pool:
        """Hold a pool for the next rollout, and return it."""
        with self._lock:
            if pool in self._latest:
                self._latest.remove(pool)
            self._latest.append(pool)
        return pool

    def named(self, name: SolverName) -> NamedSolver:
        """The solver with that name, whose workers start if it has none.

        Between a script's calls, an edit to its files makes it another solver. A command or a fit
        keeps the one that it began with.
        """
        with self._lock:
            solver = self._named.pop(name, None)
            if solver is None:
                solver = NamedSolver(name)
            elif self.outer is None:
                solver = solver.renewed()
            self._named[name] = solver
            for oldest in list(self._named)[:-_MOST_IDLE_POOLS]:
                del self._named[oldest]
        return solver

    def close(self) -> None:
        """Stop the workers of every pool that was made in this scope."""
        with self._lock:
            for pool in list(self._pools.values()):
                pool.close()
            for solver in self._named.values():
                solver.close()
            self._pools.clear()
            self._named.clear()
            self._latest.clear()

    def _start(
        self, build: Build, solver: Survey, size: int, timeout: float | None, size_stated: bool
    ) -> Pool:
        """Start a pool. A solver that cannot be sent runs here, unless workers were asked for."""
        if size == 0:
            return Pool(build, 0)
        try:
            pool = Pool(Parcel(build, solver.variables), size, timeout)
            differing = differing_variables(pool)
        except UnsendableError as error:
            if size_stated:
                message = f"The solver cannot run in workers: {error}. Set processes to 0."
                raise InputError(message) from error
            return Pool(build, 0)

        workers_are_optional = not (size_stated or self.is_command)
        if differing and workers_are_optional:
            pool.close()
            return Pool(build, 0)
        if differing:
            warn(
                f"the workers could not be given this program's {', '.join(differing)}, and use "
                "what the module's file defines. To use this program's, set processes to 0."
            )
        elif solver.unseen and workers_are_optional:
            kinds = ", ".join(sorted(set(solver.unseen.values())))
            warn(
                f"the solver's module holds an object ({kinds}) that cannot be copied, so each "
                "worker makes its own. If this program has changed it, set processes to 0. If "
                "not, set processes to the number of workers."
            )
        return pool


# A script that calls `solve` in a loop opens no scope, and yet its factory must be called only
# once. So its pools last as long as the process. They are a cache, keyed by the solver's content.
_SCRIPT_POOLS = _SharedPools()
_pools_in_force: ContextVar[_SharedPools] = ContextVar("pools_in_force", default=_SCRIPT_POOLS)


@contextmanager
def scope(*, is_command: bool = False) -> Iterator[FailureLog]:
    """Run a block whose workers end with it, and yield the log of its solver's failures.

    Under a command even a plain step runs in workers by default, and only the first failure is
    shown.
    """
    pools = _SharedPools(_pools_in_force.get(), is_command)
    log = FailureLog(warns_once=is_command)
    token = _pools_in_force.set(pools)
    try:
        with log.recording():
            yield log
    finally:
        _pools_in_force.reset(token)
        pools.close()


def pool_for(
    source: Callable[..., Any], settings: StepSettings, processes: int | None, timeout: float | None
) -> Pool:
    """The pool that calls the user's step: the same one as before, if nothing has changed.

    Each grid has workers of its own, so that a solver may keep a grid's data in a compiled
    library's globals. Meshes come in dozens, and so share theirs.

    Args:
        source: The user's step or factory.
        settings: All else that the step is made from.
        processes: The number of workers. With None, a script's plain step gets none, and any other
            solver gets one a core if it can be sent to them.
        timeout: Seconds after which a worker's call has hung.
    """
    is_factory, offered, arguments, values, fixed = settings
    build = partial(UserStep, source, *settings)
    pools = _pools_in_force.get()
    if processes is None and not is_factory and not pools.is_command:
        processes = 0
    if processes == 0 and not is_factory:
        return Pool(build, 0)  # there is nothing to set up, and so nothing to share
    solver = steady_survey(source, arguments)
    # A module that is reloaded, or run in another folder, may find other files.
    origin = id(source), Path.cwd()
    key = origin, is_factory, tuple(values), fixed
    if "mesh" not in offered:
        return pools.find_or_start(build, solver, (key, *offered.items()), processes, timeout)
    shelf = partial(Shelf, partial(_step_with, source, settings._replace(offered={})))
    pool = pools.find_or_start(shelf, solver, key, processes, timeout)
    return pool.for_step(fingerprint(offered), offered["mesh"].size, lambda: offered)


def _step_with(
    source: Callable[..., Any],
    settings: StepSettings,
    offered: Mapping[str, Any],
    forget_others: Callable[[], None],
) -> UserStep:
    """Make the step for one mesh and time step, which `offered` holds."""
    return UserStep(source, *settings._replace(offered=offered), forget_others=forget_others)


def named_solver(name: SolverName) -> NamedSolver:
    """The solver with that name, in the workers of its own interpreter."""
    return _pools_in_force.get().named(name)


def pool_for_named(
    name: SolverName, settings: StepSettings, processes: int | None, timeout: float | None
) -> Pool:
    """The pool that calls a named solver. With `processes` None, it has a worker a core."""
    pool = named_solver(name).pool(settings, processes or _default_size(), timeout)
    return _pools_in_force.get().keep(pool)


def _default_size() -> int:
    """As many workers as PyTorch has threads, which follows the cores and OMP_NUM_THREADS."""
    import torch  # late, so that importing this package stays quick

    return torch.get_num_threads()

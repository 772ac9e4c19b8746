"""Surveys of a solver that stay the same while it changes its own buffers and counters.

Between two of our calls a script may change anything, and that makes another solver. During one of
them the script is not running, so whatever changes then is the solver's own doing.
"""

import threading
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any

from scorestab._util.fingerprint.code import package_of
from scorestab._util.fingerprint.walk import Survey, survey

_MOST_REMEMBERED = 8  # each keeps a solver's arguments alive, which may be large


@dataclass
class _Solver:
    """A function with its arguments: its first survey, and its fingerprint as we last left it."""

    function: Callable[..., Any]
    look: Callable[[], Survey]
    first: Survey
    left_as: str


_remembered: dict[Hashable, _Solver] = {}
_remembering = threading.Lock()
_at_work: ContextVar[dict[Hashable, _Solver] | None] = ContextVar("at_work", default=None)


@contextmanager
def script_paused() -> Iterator[None]:
    """Mark a block, or a function, in which the user's script cannot change a solver.

    Each solver is surveyed once in it, and once more at its end.
    """
    if _at_work.get() is not None:
        yield
        return
    solvers: dict[Hashable, _Solver] = {}
    outside = _at_work.set(solvers)
    try:
        yield
    finally:
        _at_work.reset(outside)
    # Beside any other thread, the script has been running all along.
    if threading.current_thread() is threading.main_thread():
        for solver in solvers.values():
            solver.left_as = solver.look().fingerprint


def steady_survey(function: Callable[..., Any], arguments: Mapping[str, Any]) -> Survey:
    """The same survey as before, for as long as the script leaves the solver alone.

    Take a solver that counts its calls. Its `first` survey sees a count of 0, and a run leaves it
    at 50, which `left_as` records. If the next run finds 50, only the solver itself has changed
    it, so the first survey still stands for it. If it finds anything else, the script has.
    """
    key = id(function), *((name, _identity(value)) for name, value in arguments.items())
    at_work = _at_work.get()
    if at_work is not None and key in at_work:
        return at_work[key].first
    # An installed solver has variables that a script may set, like any other.
    named = function.func if isinstance(function, partial) else function
    package = package_of(getattr(named, "__module__", None))
    look = partial(survey, function, dict(arguments), packages=[package])
    now = look()
    with _remembering:
        solver = _remembered.pop(key, None)
        if solver is None or solver.left_as != now.fingerprint:
            if twin := _twin(function, now):
                return twin.first
            solver = _Solver(function, look, now, now.fingerprint)
        _remembered[key] = solver
        for oldest in list(_remembered)[:-_MOST_REMEMBERED]:
            del _remembered[oldest]
    if at_work is not None:
        at_work[key] = solver
    return solver.first


def _twin(function: Callable[..., Any], now: Survey) -> _Solver | None:
    """A known solver with this function, whose arguments are other objects of the same content."""
    for solver in _remembered.values():
        was_alike = solver.function is function and solver.left_as == now.fingerprint
        if was_alike and solver.look().fingerprint == now.fingerprint:
            return solver
    return None


def _identity(value: object) -> Hashable:
    """An id is safe here, since `_Solver.look` keeps its object alive."""
    return repr(value) if type(value) in (int, float, complex, str) else id(value)

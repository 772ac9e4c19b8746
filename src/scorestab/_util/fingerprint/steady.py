"""Surveys of a solver that stay the same while it changes its own buffers and counters.

Between two calls of scorestab a script may change anything, and that makes another solver. During
one of them the script is paused, so whatever changes then is the solver's own doing.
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
    """A function with its arguments, as scorestab has seen it.

    Attributes:
        function: The user's step or factory.
        survey_again: Surveys the function and its arguments as they are at that moment.
        first_survey: The survey that stands for the solver until the script changes it.
        last_fingerprint: Its fingerprint when scorestab last returned to the script.
    """

    function: Callable[..., Any]
    survey_again: Callable[[], Survey]
    first_survey: Survey
    last_fingerprint: str


class _RecentSolvers:
    """The solvers that were surveyed most recently, by the identity of function and arguments."""

    def __init__(self) -> None:
        self._solvers: dict[Hashable, _Solver] = {}
        self._lock = threading.Lock()

    def recognise(self, key: Hashable, candidate: _Solver) -> tuple[_Solver, bool]:
        """The solver that stands for a newly surveyed one, and whether it holds the same objects.

        That is the one under `key` if the script has left it alone, or else an equal one under
        another key. If there is neither, it is `candidate`, which is then remembered.
        """
        with self._lock:
            solver = self._solvers.pop(key, None)
            if solver is None or solver.last_fingerprint != candidate.last_fingerprint:
                if twin := self._twin_of(candidate):
                    return twin, False
                solver = candidate
            self._solvers[key] = solver
            for oldest in list(self._solvers)[:-_MOST_REMEMBERED]:
                del self._solvers[oldest]
            return solver, True

    def _twin_of(self, candidate: _Solver) -> _Solver | None:
        """A solver with the same function, whose arguments are other objects of equal content."""
        wanted = candidate.last_fingerprint
        for solver in self._solvers.values():
            was_equal = solver.function is candidate.function and solver.last_fingerprint == wanted
            if was_equal and solver.survey_again().fingerprint == wanted:
                return solver
        return None


# This cache spans a script's calls of scorestab, so no one call can own it. A solver that it has
# forgotten is merely set up again.
_RECENT_SOLVERS = _RecentSolvers()
_surveyed_in_pause: ContextVar[dict[Hashable, _Solver] | None] = ContextVar(
    "surveyed_in_pause", default=None
)


@contextmanager
def script_paused() -> Iterator[None]:
    """Mark a block, or a function, in which the user's script cannot change a solver.

    Each solver is surveyed once in it, and once more at its end.
    """
    if _surveyed_in_pause.get() is not None:
        yield
        return
    solvers: dict[Hashable, _Solver] = {}
    token = _surveyed_in_pause.set(solvers)
    try:
        yield
    finally:
        _surveyed_in_pause.reset(token)
    # Beside any other thread, the script has been running all along.
    if threading.current_thread() is threading.main_thread():
        for solver in solvers.values():
            solver.last_fingerprint = solver.survey_again().fingerprint


def steady_survey(function: Callable[..., Any], arguments: Mapping[str, Any]) -> Survey:
    """Survey a solver, with the same result for as long as the script leaves that solver alone.

    Take a solver that counts its calls. Its first survey sees a count of 0, and a run leaves it at
    50, which `script_paused` records. If the next run finds 50, only the solver itself has changed
    it, so the first survey still stands for it. If it finds anything else, the script has.
    """
    key = id(function), *((name, _identity(value)) for name, value in arguments.items())
    surveyed = _surveyed_in_pause.get()
    if surveyed is not None and key in surveyed:
        return surveyed[key].first_survey
    # An installed solver has variables that a script may set, like any other.
    named = function.func if isinstance(function, partial) else function
    package = package_of(getattr(named, "__module__", None))
    survey_again = partial(survey, function, dict(arguments), packages=[package])
    latest = survey_again()
    candidate = _Solver(function, survey_again, latest, latest.fingerprint)
    solver, has_same_objects = _RECENT_SOLVERS.recognise(key, candidate)
    if surveyed is not None and has_same_objects:
        surveyed[key] = solver
    return solver.first_survey


def _identity(value: object) -> Hashable:
    """What tells one argument from another: the value of a number or text, and else the object.

    An id is safe here, since `_Solver.survey_again` keeps its object alive.
    """
    return repr(value) if type(value) in (int, float, complex, str) else id(value)

"""What happens when the user's step raises, crashes or hangs on a sample.

The sample counts as diverged in any case. By default the failure is also a warning. The code that
knows what a failure means lies far above the time loop, so it chooses another response for the
length of a `with` block, in its own thread.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from scorestab._util.caller import warn
from scorestab.errors import InputError

Handler = Callable[[str], None]
"""A response to a failure. It is given the traceback, or a sentence on how the worker ended."""


def _warn_of(failure: str) -> None:
    warn(f"the solver failed on a sample, which counts as diverged.\n{failure}")


_handler: ContextVar[Handler] = ContextVar("failure_handler", default=_warn_of)


@dataclass
class FailureLog:
    """A handler that counts failures for the report, and warns of them.

    Attributes:
        warns_once: Whether only the first failure is a warning. Otherwise each is, and Python's
            own filter hides those that repeat.
        count: How many calls have failed.
        first: The text of the first failure.
    """

    warns_once: bool = False
    count: int = 0
    first: str | None = None

    def __call__(self, failure: str) -> None:
        self.count += 1
        if self.count == 1:
            self.first = failure
        if self.count == 1 or not self.warns_once:
            _warn_of(failure)

    def recording(self) -> AbstractContextManager[None]:
        """Send the failures of a block to this log."""
        return _handled_by(self)


def ignoring_failures() -> AbstractContextManager[None]:
    """Neither count nor show the failures of a block, in which the solver may rightly refuse."""
    return _handled_by(lambda failure: None)


def raising_failures(heading: str) -> AbstractContextManager[None]:
    """Turn a failure in a block into an `InputError`, whose message begins with `heading`."""

    def refuse(failure: str) -> None:
        raise InputError(f"{heading}:\n{failure}")

    return _handled_by(refuse)


def current_failure_log() -> FailureLog:
    """The log that is recording, or a new and empty one if none is."""
    handler = _handler.get()
    return handler if isinstance(handler, FailureLog) else FailureLog()


def report_failure(failure: str) -> None:
    """Pass a failure to the handler that is in force."""
    _handler.get()(failure)


@contextmanager
def _handled_by(handler: Handler) -> Iterator[None]:
    token = _handler.set(handler)
    try:
        yield
    finally:
        _handler.reset(token)

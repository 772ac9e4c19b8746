"""The worker's side of a pool: it builds one function, and then answers calls of it."""

import ctypes
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

from scorestab.errors import InputError

_PR_SET_PDEATHSIG = 1  # from <linux/prctl.h>: the signal that a process gets when its parent dies
_SECONDS_BETWEEN_PARENT_CHECKS = 0.2  # how long an orphan may live, against the cost of waking


class Answer(NamedTuple):
    """The outcome of one call.

    Attributes:
        value: What the call returned.
        failure: The text of what went wrong, if anything did.
        fatal: Whether the failure is bad input, which ends the run and not just one sample.
        seconds: How long the call took.
    """

    value: Any = None
    failure: str | None = None
    fatal: bool = False
    seconds: float = 0.0


def answer(function: Callable[..., Any], *arguments: Any, in_worker: bool = False) -> Answer:
    """Call `function`, and return its value or its failure.

    An exit is a failure only in a worker. In the main process it is how a signal ends the run.
    """
    caught = (Exception, SystemExit) if in_worker else Exception
    started = time.perf_counter()
    try:
        return Answer(function(*arguments), seconds=time.perf_counter() - started)
    except InputError as error:
        return Answer(failure=str(error), fatal=True)
    except caught as error:
        return Answer(failure=_users_traceback(error), seconds=time.perf_counter() - started)


def serve(descriptor: int, parent: int) -> None:
    """Answer the messages on a pipe until it closes.

    The first message is a function of no arguments, which builds the function to call. Each later
    one is an argument for that.

    Args:
        descriptor: The file descriptor of the worker's end of the pipe.
        parent: The id of the process that the worker must not outlive.
    """
    _die_with(parent)
    # A scheduler signals every process of a job. The parent decides when work ends.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2):
        signal.signal(number, signal.SIG_IGN)
    with Connection(descriptor) as pipe:
        # Receiving imports the user's modules, which may fail as the building may.
        built = answer(lambda: pipe.recv()(), in_worker=True)
        pipe.send(built._replace(value=None))
        if built.failure is not None:
            return
        while True:
            try:
                task = pipe.recv()
            except (EOFError, ConnectionError):
                return
            pipe.send(answer(built.value, task, in_worker=True))


def _users_traceback(error: BaseException) -> str:
    """The traceback as Python prints it, without the frames that lie in scorestab."""
    report = traceback.TracebackException.from_exception(error)
    package = f"{Path(__file__).parents[1]}{os.sep}"
    report.stack[:] = [frame for frame in report.stack if not frame.filename.startswith(package)]
    return "".join(report.format())


def _die_with(parent: int) -> None:
    """Arrange for this process to be killed when its parent ends, however that happens."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_SECONDS_BETWEEN_PARENT_CHECKS)
        os.killpg(0, signal.SIGKILL)

    # Unlike the thread, the kernel also reaches a call that hangs with the interpreter's lock.
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    threading.Thread(target=watch, daemon=True).start()

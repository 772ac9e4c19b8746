"""A worker: it builds one function, and then answers calls of it."""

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

_PR_SET_PDEATHSIG = 1


class Answer(NamedTuple):
    """A call's `value`, or else the text of its `failure`. Bad input is `fatal`."""

    value: Any = None
    failure: str | None = None
    fatal: bool = False
    seconds: float = 0.0


def answer(function: Callable[..., Any], *arguments: Any, in_worker: bool = False) -> Answer:
    """In the main process an exit is no failure, since that is how a signal ends the run."""
    failures = (Exception, SystemExit) if in_worker else Exception
    started = time.perf_counter()
    try:
        return Answer(function(*arguments), seconds=time.perf_counter() - started)
    except InputError as error:
        return Answer(failure=str(error), fatal=True)
    except failures as error:
        report = traceback.TracebackException.from_exception(error)
        ours = f"{Path(__file__).parents[1]}{os.sep}"
        report.stack[:] = [frame for frame in report.stack if not frame.filename.startswith(ours)]
        return Answer(failure="".join(report.format()), seconds=time.perf_counter() - started)


def _die_with(parent: int) -> None:
    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os.killpg(0, signal.SIGKILL)

    if sys.platform == "linux":  # which also reaches a call that hangs with the interpreter's lock
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    threading.Thread(target=watch, daemon=True).start()


def main(descriptor: int, parent: int) -> None:
    _die_with(parent)
    # A scheduler signals every process of a job. The parent decides when work ends.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2):
        signal.signal(number, signal.SIG_IGN)
    with Connection(descriptor) as pipe:
        built = answer(lambda: pipe.recv()(), in_worker=True)
        pipe.send(built._replace(value=None))
        while built.failure is None:
            try:
                task = pipe.recv()
            except (EOFError, ConnectionError):
                return
            pipe.send(answer(built.value, task, in_worker=True))


if __name__ == "__main__":
    from scorestab.workers import serve  # so that answers are of a class that the parent knows

    serve.main(*map(int, sys.argv[1:]))

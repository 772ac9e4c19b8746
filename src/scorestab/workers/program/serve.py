"""The worker's side of a pool: it builds a function, and then answers calls of it."""

from __future__ import annotations

import io
import os
import signal
import sys
import time
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from scorestab.errors import InputError
from scorestab.workers.program.messages import BUILD, Answer, packed, unpacked


def serve(pipe: Connection) -> None:
    """Answer the requests on a pipe until it closes."""
    os.set_inheritable(pipe.fileno(), False)  # or the solver's programs would hide a crash
    _leave_signals_to_the_parent()
    # Output is unbuffered, so that a crash loses none. Whole lines keep the workers' prints apart.
    streams = [x for x in (sys.stdout, sys.stderr) if isinstance(x, io.TextIOWrapper)]
    for stream in streams:
        stream.reconfigure(line_buffering=True, write_through=False)

    function: Any = None
    while True:
        try:
            request, content = unpacked(pipe.recv_bytes())
        except (EOFError, ConnectionError):
            return
        if request == BUILD:
            reply = answer(_built, content, in_worker=True)
            function, reply = reply.value, reply._replace(value=None)
        else:
            reply = answer(function, content, in_worker=True)
        for stream in streams:
            if not stream.closed:
                stream.flush()
        pipe.send_bytes(packed(tuple(reply)))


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
        return Answer(failure=users_traceback(error), seconds=time.perf_counter() - started)


def users_traceback(error: BaseException) -> str:
    """The traceback as Python prints it, without the frames that lie in scorestab."""
    report = traceback.TracebackException.from_exception(error)
    package = f"{Path(__file__).parents[2]}{os.sep}"
    report.stack[:] = [frame for frame in report.stack if not frame.filename.startswith(package)]
    return "".join(report.format())


def _built(build: bytes) -> Any:
    """Unpack a build and run it. The unpacking imports the user's modules, so it may fail too."""
    return unpacked(build)()


def _leave_signals_to_the_parent() -> None:
    """Survive the signals that a scheduler sends to every process of a job.

    The parent decides when work ends. The processes that the solver starts must still obey those
    signals, and would inherit SIG_IGN, so this sets a handler that does nothing.
    """
    numbers = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2)

    def restore_defaults() -> None:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)

    for number in numbers:
        signal.signal(number, lambda *_: None)
        signal.siginterrupt(number, False)  # compiled code may not retry a system call
    os.register_at_fork(after_in_child=restore_defaults)

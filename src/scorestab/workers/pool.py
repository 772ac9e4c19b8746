"""A pool in which a worker that dies or hangs loses one task, and is replaced."""

import os
import signal
import subprocess
import sys
import threading
import time
import weakref
from collections import defaultdict
from collections.abc import Callable, Container, Sequence
from concurrent.futures import Future
from contextlib import suppress
from multiprocessing.connection import Pipe, wait
from typing import Any

from scorestab._util.timing import uncounted_time
from scorestab.errors import InputError
from scorestab.workers.serve import Answer, answer

Build = Callable[[], Callable[[Any], Any]]

_FIRST_PATIENCE, _LEAST_PATIENCE, _PATIENCE_IN_CALLS = 600.0, 30.0, 100
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Pool:
    """Calls the function that `build` makes, which each worker does once. Threads take turns.

    Args:
        size: The most workers. With 0, calls are made in this process.
        timeout: Seconds after which a call has hung. By default, far beyond the slowest so far.
    """

    def __init__(self, build: Build, size: int, timeout: float | None = None) -> None:
        self._build, self.size, self._timeout = build, size, timeout
        self._workers: list[_Worker] = []
        self._function: Callable[[Any], Any] | None = None
        self._slowest = 0.0
        self._turn = threading.RLock()

    def map(self, tasks: Sequence[Any]) -> list[Answer]:
        """The first task always goes to the first worker."""
        busy = defaultdict[int, float](float)
        with self._turn, uncounted_time() as counted:
            try:
                answers = self._shared(tasks, busy) if self.size else self._here(tasks, busy)
            except BaseException:
                self.close()  # or else answers that are on their way would go to the next tasks
                raise
            counted.append(max(busy.values(), default=0))
        if fatal := next((a for a in answers if a.fatal), None):
            raise InputError(fatal.failure)
        return answers

    def ask(self, question: Any) -> Any:
        """The answer to a task that is no step, and so says nothing of how long a step may take."""
        with self._turn:
            slowest = self._slowest
            (reply,) = self.map([question])
            self._slowest = slowest
        return reply.value

    def close(self) -> None:
        with self._turn:
            while self._workers:
                self._workers.pop().stop()

    def _here(self, tasks: Sequence[Any], busy: dict[int, float]) -> list[Answer]:
        self._function = self._function or _built(answer(self._build))
        answers = [answer(self._function, task) for task in tasks]
        busy[0] = sum(a.seconds for a in answers)
        return answers

    def _shared(self, tasks: Sequence[Any], busy: dict[int, float]) -> list[Answer]:
        waiting, answers = list(enumerate(tasks))[::-1], {}
        running: dict[_Worker, tuple[int, float]] = {}
        while waiting or running:
            self._staff(min(self.size, len(waiting) + len(running)), running)
            for worker in self._workers:
                if waiting and worker not in running:
                    index, task = waiting.pop()
                    with suppress(ConnectionError):  # its answer will say that it died
                        worker.pipe.send(task)
                    running[worker] = index, time.monotonic()
            patience, first = self._patience, min(since for _, since in running.values())
            wait([worker.pipe for worker in running], max(first + patience - time.monotonic(), 0))
            for worker, (index, since) in list(running.items()):
                if worker.pipe.poll() or time.monotonic() - since >= patience:
                    del running[worker]
                    answers[index] = found = worker.receive(patience)
                    busy[id(worker)] += found.seconds
                    self._slowest = max(self._slowest, found.seconds)
        return [answers[index] for index in range(len(tasks))]

    def _staff(self, count: int, running: Container["_Worker"]) -> None:
        self._workers = [w for w in self._workers if w in running or w.process.poll() is None]
        new = [_Worker(self._build) for _ in range(count - len(self._workers))]
        self._workers += new
        for worker in new:
            worker.pipe.poll(patience := max(self._timeout or 0, _FIRST_PATIENCE))
            _built(worker.receive(patience))

    @property
    def _patience(self) -> float:
        learned = self._slowest and max(_LEAST_PATIENCE, _PATIENCE_IN_CALLS * self._slowest)
        return self._timeout or learned or _FIRST_PATIENCE


def _built(result: Answer) -> Any:
    if result.failure:
        raise InputError("The solver could not be set up:\n" * (not result.fatal) + result.failure)
    return result.value


class _Worker:
    def __init__(self, build: Build) -> None:
        self.pipe, theirs = Pipe()
        # Not by multiprocessing, which would run the user's main script again.
        command = [sys.executable, "-P", "-m", "scorestab.workers.serve"]
        path = os.pathsep.join(entry or os.curdir for entry in sys.path)
        stopped = threading.Event()
        with theirs:
            self.process = _started(
                stopped,
                [*command, str(theirs.fileno()), str(os.getpid())],
                stdin=subprocess.DEVNULL,
                env=os.environ | _ONE_THREAD | {"PYTHONPATH": path},
                pass_fds=[theirs.fileno()],
                start_new_session=True,
            )
        self.stop = weakref.finalize(self, _kill, self.process, os.getpid(), stopped)
        self.pipe.send(build)

    def receive(self, waited: float) -> Answer:
        if not self.pipe.poll():
            self.stop()
            return Answer(failure=f"It gave no answer within {waited:.3g} s, and was stopped.")
        try:
            return self.pipe.recv()
        except (EOFError, ConnectionError):
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(1)
            self.stop()
        code = self.process.returncode
        how = f"by the signal “{signal.strsignal(-code)}”" if code < 0 else f"with status {code}"
        return Answer(failure=f"Its process ended {how}.")


def _started(stopped: threading.Event, command: list[str], **options: Any) -> subprocess.Popen:
    """Start a process from a thread of its own, which lives until `stopped` is set.

    On Linux a worker dies with the thread that started it, and the caller's thread may end while
    others still use the worker.
    """
    process: Future[subprocess.Popen] = Future()

    def start() -> None:
        try:
            process.set_result(subprocess.Popen(command, **options))
        except Exception as error:
            process.set_exception(error)
        else:
            stopped.wait()

    threading.Thread(target=start, daemon=True).start()
    return process.result()


def _kill(process: subprocess.Popen, owner: int, stopped: threading.Event) -> None:
    if os.getpid() == owner:  # and not a data loader's fork of it
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)  # with any program that the solver started
        process.wait()
        stopped.set()

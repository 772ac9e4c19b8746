"""A pool in which a worker that dies or hangs loses one task, and is replaced.

The pools of `concurrent.futures` and loky fail every task when one worker dies.
"""

import os
import signal
import subprocess
import sys
import threading
import time
import weakref
from collections import defaultdict, deque
from collections.abc import Callable, Container, Sequence
from concurrent.futures import Future
from contextlib import suppress
from multiprocessing.connection import Pipe, wait
from typing import Any, NamedTuple

from scorestab._util.timing import add_time, uncounted_time
from scorestab.errors import InputError
from scorestab.workers.serve import Answer, answer

Build = Callable[[], Callable[[Any], Any]]
"""A function of no arguments that sets up, and returns, the function that a pool calls."""

# The patience is the time after which a call has hung. Too little would make a slow sample look
# diverged, while too much only delays the run, so all three are generous.
_FIRST_PATIENCE = 600.0  # seconds, for the set-up and until one call has been timed
_PATIENCE_IN_CALLS = 100  # from then on, in multiples of the slowest call
_LEAST_PATIENCE = 30.0  # seconds, since a busy machine can stall even a quick call

# The workers fill the cores between them, and results must not depend on how many there are.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class _Assignment(NamedTuple):
    """The number of the task that a worker has, and when it was sent, by `time.monotonic`."""

    task: int
    sent: float


class Pool:
    """Calls one function on many tasks, in workers that start when they are first needed.

    Threads that share a pool take turns.

    Args:
        build: Makes the function. Each worker calls it once.
        size: The most workers. With 0, calls are made in this process.
        timeout: Seconds after which a call has hung. By default, far beyond the slowest so far.
    """

    def __init__(self, build: Build, size: int, timeout: float | None = None) -> None:
        self._build, self.size, self._timeout = build, size, timeout
        self._workers: list[_Worker] = []
        self._function: Callable[[Any], Any] | None = None
        self._slowest_call = 0.0
        self._lock = threading.RLock()

    def map(self, tasks: Sequence[Any]) -> list[Answer]:
        """Answer each task, in order. The first task always goes to the first worker.

        A stopwatch counts only the time that the busiest worker spent in the function.

        Raises:
            InputError: The function could not be built, or raised an `InputError` itself.
        """
        run = self._map_in_workers if self.size else self._map_in_process
        with uncounted_time(), self._lock:
            try:
                answers, busiest_seconds = run(tasks)
            except BaseException:
                self.close()  # or else answers that are on their way would go to the next tasks
                raise
        add_time(busiest_seconds)
        for reply in answers:
            if reply.fatal:
                raise InputError(reply.failure)
        return answers

    def ask(self, question: Any) -> Any:
        """The answer to a task that is no step, and so says nothing of how long a step may take."""
        with self._lock:
            slowest_call = self._slowest_call
            (reply,) = self.map([question])
            self._slowest_call = slowest_call
        return reply.value

    def close(self) -> None:
        """Stop the workers. A later task starts new ones."""
        with self._lock:
            while self._workers:
                self._workers.pop().stop()

    def _map_in_process(self, tasks: Sequence[Any]) -> tuple[list[Answer], float]:
        """The answers, and the seconds that they took together."""
        if self._function is None:
            self._function = _require_built(answer(self._build))
        answers = [answer(self._function, task) for task in tasks]
        return answers, sum(reply.seconds for reply in answers)

    def _map_in_workers(self, tasks: Sequence[Any]) -> tuple[list[Answer], float]:
        """The answers, and the seconds that the busiest worker spent on its share."""
        waiting = deque(range(len(tasks)))
        running: dict[_Worker, _Assignment] = {}
        answers: dict[int, Answer] = {}
        busy_seconds: dict[_Worker, float] = defaultdict(float)
        while waiting or running:
            self._ensure_workers(min(self.size, len(waiting) + len(running)), running)
            for worker in self._workers:
                if waiting and worker not in running:
                    task = waiting.popleft()
                    worker.send(tasks[task])
                    running[worker] = _Assignment(task, time.monotonic())
            patience = self._patience()
            for worker in _finished_or_hung(running, patience):
                reply = worker.receive(patience)
                answers[running.pop(worker).task] = reply
                busy_seconds[worker] += reply.seconds
                self._slowest_call = max(self._slowest_call, reply.seconds)
        return [answers[task] for task in range(len(tasks))], max(busy_seconds.values(), default=0)

    def _ensure_workers(self, count: int, running: Container["_Worker"]) -> None:
        """Drop the idle workers that have died, and start new ones until there are `count`."""
        self._workers = [w for w in self._workers if w in running or w.is_alive()]
        new_workers = [_Worker(self._build) for _ in range(count - len(self._workers))]
        self._workers += new_workers
        patience = max(self._timeout or 0, _FIRST_PATIENCE)
        for worker in new_workers:
            worker.pipe.poll(patience)
            _require_built(worker.receive(patience))

    def _patience(self) -> float:
        """The seconds after which a call has hung."""
        if self._timeout:
            return self._timeout
        if not self._slowest_call:
            return _FIRST_PATIENCE
        return max(_LEAST_PATIENCE, _PATIENCE_IN_CALLS * self._slowest_call)


def _finished_or_hung(running: dict["_Worker", _Assignment], patience: float) -> list["_Worker"]:
    """Wait until a worker has answered, died or had `patience` seconds. Return all that have."""
    deadline = min(assignment.sent for assignment in running.values()) + patience
    wait([worker.pipe for worker in running], max(deadline - time.monotonic(), 0))
    return [
        worker
        for worker, assignment in running.items()
        if worker.pipe.poll() or time.monotonic() - assignment.sent >= patience
    ]


def _require_built(reply: Answer) -> Any:
    """The value that a `Build` returned. If it failed, no sample can run, so that is bad input."""
    if reply.fatal:
        raise InputError(reply.failure)
    if reply.failure:
        raise InputError(f"The solver could not be set up:\n{reply.failure}")
    return reply.value


class _Worker:
    """One process, and the pipe to it. It is killed by `stop`, or once nothing holds it."""

    def __init__(self, build: Build) -> None:
        self.pipe, workers_end = Pipe()
        # Not by multiprocessing, which would run the user's main script again.
        command = [sys.executable, "-P", "-m", "scorestab.workers"]
        path = os.pathsep.join(entry or os.curdir for entry in sys.path)
        stopped = threading.Event()
        with workers_end:
            self._process = _start_process(
                stopped,
                [*command, str(workers_end.fileno()), str(os.getpid())],
                stdin=subprocess.DEVNULL,
                env=os.environ | _ONE_THREAD | {"PYTHONPATH": path},
                pass_fds=[workers_end.fileno()],
                start_new_session=True,
            )
        self.stop = weakref.finalize(self, _kill, self._process, os.getpid(), stopped)
        self.pipe.send(build)

    def is_alive(self) -> bool:
        return self._process.poll() is None

    def send(self, task: Any) -> None:
        with suppress(ConnectionError):  # `receive` will say that it died
            self.pipe.send(task)

    def receive(self, waited: float) -> Answer:
        """The worker's answer, after a wait of `waited` seconds. If it has none, it is stopped."""
        if not self.pipe.poll():
            self.stop()
            return Answer(failure=f"It gave no answer within {waited:.3g} s, and was stopped.")
        try:
            return self.pipe.recv()
        except (EOFError, ConnectionError):
            return Answer(failure=f"Its process ended {self._how_it_ended()}.")

    def _how_it_ended(self) -> str:
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(1)  # for its own status, which killing it would replace
        self.stop()
        status = self._process.returncode
        if status < 0:
            return f"by the signal “{signal.strsignal(-status)}”"
        return f"with status {status}"


def _start_process(
    stopped: threading.Event, command: list[str], **options: Any
) -> subprocess.Popen:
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
    """Kill a worker, with any program that the solver started, and release its thread."""
    if os.getpid() != owner:  # a data loader's fork holds copies of the owner's workers
        return
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()
    stopped.set()

"""A pool in which a worker that dies or hangs loses one task, and is replaced.

The pools of `concurrent.futures` and loky fail every task when one worker dies.
"""

import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from multiprocessing.connection import wait
from typing import Any, NamedTuple
from weakref import WeakSet

from scorestab._util.timing import add_time, uncounted_time
from scorestab.errors import InputError
from scorestab.workers.launch import launch_under
from scorestab.workers.process import Worker
from scorestab.workers.program.messages import BUILD, CALL, Answer, packed
from scorestab.workers.program.serve import answer

Build = Callable[[], Callable[[Any], Any]]
"""A function of no arguments that sets up, and returns, the function that a pool calls."""

# The patience is the time after which a call has hung. Too little would make a slow sample look
# diverged, while too much only delays the run, so all three are generous.
_FIRST_PATIENCE = 600.0  # seconds, for the set-up and until one call has been timed
_PATIENCE_IN_CALLS = 100  # from then on, in multiples of the slowest call
_LEAST_PATIENCE = 30.0  # seconds, since a busy machine can stall even a quick call

_SECONDS_OF_A_COMPILATION = 0.1  # at the least, for a just-in-time compiler such as numba


class SetUpError(InputError):
    """A build raised, crashed or hung. `failure` says how."""

    def __init__(self, failure: str) -> None:
        super().__init__(failure)
        self.failure = failure

    def __str__(self) -> str:
        return f"The solver could not be set up:\n{self.failure}"


class _Assignment(NamedTuple):
    """The number of the task that a worker has, and when it was sent, by `time.monotonic`."""

    task: int
    sent: float


class Crew:
    """The workers under one interpreter, which several pools may use in turn.

    Args:
        interpreter: The path of their Python. By default it is this process's.
    """

    def __init__(self, interpreter: str | None = None) -> None:
        self._interpreter = interpreter
        self._workers: list[Worker] = []
        self._lock = threading.RLock()

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Keep the workers from other threads for the length of a block."""
        with self._lock:
            try:
                yield
            except BaseException:
                for worker in self._workers:
                    if worker.is_busy:  # or else its answer would go to the next task
                        worker.kill()
                raise

    def first(self, count: int) -> list[Worker]:
        """The first `count` workers. New ones take the place of those that have ended."""
        self._workers = [w for w in self._workers if w.is_in_service()]
        while len(self._workers) < count:
            self._workers.append(Worker(launch_under(self._interpreter)))
        return self._workers[:count]

    def close(self) -> None:
        """Stop the workers."""
        with self._lock:
            for worker in self._workers:  # so that they all exit at the same time
                worker.pipe.close()
            while self._workers:
                self._workers.pop().stop()


class Pool:
    """Calls one function on many tasks, in workers that start when they are first needed.

    Threads that share a pool take turns.

    Args:
        build: Makes the function. A worker calls it when it joins the pool, or comes back to it.
        size: The most workers. With 0, calls are made in this process.
        timeout: Seconds after which a call has hung. By default, far beyond the slowest so far.
        crew: The workers, if they are shared with other pools.
        warms_up: Whether a worker repeats its first call if that is slow. Only the second is
            timed, since the first may have compiled the solver.
    """

    def __init__(
        self,
        build: Build,
        size: int,
        timeout: float | None = None,
        crew: Crew | None = None,
        warms_up: bool = False,
    ) -> None:
        self._build, self.size, self._timeout = build, size, timeout
        self._crew = crew or Crew()
        self._warms_up = warms_up
        self._warm_workers: WeakSet[Worker] = WeakSet()
        self._function: Callable[[Any], Any] | None = None
        self._slowest_call = 0.0

    def map(self, tasks: Sequence[Any]) -> list[Answer]:
        """Answer each task, in order. The first task always goes to the first worker.

        A stopwatch counts only the time that the busiest worker spent in the function.

        Raises:
            InputError: The function could not be built, or raised an `InputError` itself.
        """
        run = self._map_in_workers if self.size else self._map_in_process
        with uncounted_time(), self._crew.turn():
            answers, busiest_seconds = run(tasks)
        add_time(busiest_seconds)
        for reply in answers:
            if reply.fatal:
                raise InputError(reply.failure)
        return answers

    def ask(self, question: Any) -> Any:
        """The answer to a task that is no step, and so says nothing of how long a step may take.

        Raises:
            SetUpError: The function failed on it, or its worker died.
        """
        with self._crew.turn():
            timings = self._slowest_call, self._warm_workers.copy()
            (reply,) = self.map([question])
            self._slowest_call, self._warm_workers = timings
        return _require_success(reply)

    def close(self) -> None:
        """Stop the workers. A later task starts new ones."""
        self._crew.close()

    def _map_in_process(self, tasks: Sequence[Any]) -> tuple[list[Answer], float]:
        """The answers, and the seconds that they took together."""
        if self._function is None:
            self._function = _require_success(answer(self._build))
        answers = [answer(self._function, task) for task in tasks]
        return answers, sum(reply.seconds for reply in answers)

    def _map_in_workers(self, tasks: Sequence[Any]) -> tuple[list[Answer], float]:
        """The answers, and the seconds that the busiest worker spent on its share."""
        waiting = deque(range(len(tasks)))
        running: dict[Worker, _Assignment] = {}
        answers: dict[int, Answer] = {}
        busy_seconds: dict[Worker, float] = defaultdict(float)
        while waiting or running:
            for worker in self._ready_workers(min(self.size, len(waiting) + len(running))):
                if waiting and worker not in running:
                    task = waiting.popleft()
                    worker.send(CALL, tasks[task])
                    running[worker] = _Assignment(task, time.monotonic())
            patience = self._patience()
            for worker in _finished_or_hung(running, patience):
                reply = worker.receive(patience)
                task = running.pop(worker).task
                if self._was_warming_up(worker, reply):
                    waiting.appendleft(task)
                    continue
                answers[task] = reply
                busy_seconds[worker] += reply.seconds
                self._slowest_call = max(self._slowest_call, reply.seconds)
        return [answers[task] for task in range(len(tasks))], max(busy_seconds.values(), default=0)

    def _ready_workers(self, count: int) -> list[Worker]:
        """That many workers, each of which has built this pool's function."""
        workers = self._crew.first(count)
        newcomers = [worker for worker in workers if worker.built is not self._build]
        for worker in newcomers:
            worker.built = None
            worker.send(BUILD, packed(self._build))
        patience = max(self._timeout or 0, _FIRST_PATIENCE)
        replies = []
        for worker in newcomers:
            worker.pipe.poll(patience)
            replies.append(worker.receive(patience))
        for worker, reply in zip(newcomers, replies, strict=True):
            _require_success(reply)
            worker.built = self._build
        return workers

    def _was_warming_up(self, worker: Worker, reply: Answer) -> bool:
        """Note that a worker has answered, and say whether that call is to be made again."""
        was_first = worker not in self._warm_workers
        self._warm_workers.add(worker)
        return self._warms_up and was_first and reply.seconds > _SECONDS_OF_A_COMPILATION

    def _patience(self) -> float:
        """The seconds after which a call has hung."""
        if self._timeout:
            return self._timeout
        if not self._slowest_call:
            return _FIRST_PATIENCE
        return max(_LEAST_PATIENCE, _PATIENCE_IN_CALLS * self._slowest_call)


def _finished_or_hung(running: dict[Worker, _Assignment], patience: float) -> list[Worker]:
    """Wait until a worker has answered, died or had `patience` seconds. Return all that have."""
    deadline = min(assignment.sent for assignment in running.values()) + patience
    wait([worker.pipe for worker in running], max(deadline - time.monotonic(), 0))
    return [
        worker
        for worker, assignment in running.items()
        if worker.pipe.poll() or time.monotonic() - assignment.sent >= patience
    ]


def _require_success(reply: Answer) -> Any:
    """The value from a part of the set-up. If that failed, no sample can run: it is bad input."""
    if reply.fatal:
        raise InputError(reply.failure)
    if reply.failure:
        raise SetUpError(reply.failure)
    return reply.value

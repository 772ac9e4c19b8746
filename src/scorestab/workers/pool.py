"""A pool in which a worker that dies or hangs loses one task, and is replaced.

The pools of `concurrent.futures` and loky fail every task when one worker dies.
"""

import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from multiprocessing.connection import wait
from typing import Any, NamedTuple
from weakref import WeakSet

from scorestab._util.timing import add_time, uncounted_time
from scorestab.errors import InputError
from scorestab.workers.crew import Crew
from scorestab.workers.process import Worker
from scorestab.workers.program.messages import BUILD, CALL, Answer, packed
from scorestab.workers.program.serve import answer
from scorestab.workers.program.shelf import MakeStep, Recent, TakeStep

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


class Pool:
    """Calls one function on many tasks, in workers that start when they are first needed.

    Threads that share a pool take turns. Pools that only share a crew run at once, as far as it has
    workers to spare.

    Args:
        build: Makes the function. A worker calls it when it joins the pool, or comes back to it.
        size: The most workers. With 0, calls are made in this process.
        timeout: Seconds after which a call has hung. By default, far beyond the slowest so far.
        crew: The workers, if they are shared with other pools.
        warms_up: Whether a worker repeats its first call if that is slow. Only the second is
            timed, since the first may have compiled the solver.
        step: If the function is a `Shelf`, how to make the one of its steps that the tasks are for.
    """

    def __init__(
        self,
        build: Build,
        size: int,
        timeout: float | None = None,
        crew: Crew | None = None,
        warms_up: bool = False,
        step: MakeStep | None = None,
    ) -> None:
        self._build, self.size, self._timeout = build, size, timeout
        self._crew = crew or Crew()
        self._warms_up, self._step = warms_up, step
        self._warm_workers: WeakSet[Worker] = WeakSet()
        self._slowest_call = 0.0
        self._pools_of_steps: Recent[Pool] = Recent()
        self._lock = threading.RLock()

    def for_step(self, key: str, size: int, settings: Callable[[], Any]) -> "Pool":
        """The pool for one step of this pool's `Shelf`. It has the same workers.

        Args:
            key: What tells this step from the others.
            size: The number of values in its domain.
            settings: Gives what the step is made from, which goes only to a worker that lacks it.
        """
        with self._lock:
            pool = self._pools_of_steps.find(key)
            if pool is None:
                step = MakeStep(key, size, settings())
                pool = Pool(self._build, self.size, self._timeout, self._crew, self._warms_up, step)
                self._pools_of_steps.add(key, pool, size)
            return pool

    def map(self, tasks: Sequence[Any]) -> list[Answer]:
        """Answer each task, in order. The first task goes to the first worker that is free.

        A stopwatch counts only the time that the busiest worker spent in the function.

        Raises:
            InputError: The function could not be built, or raised an `InputError` itself.
        """
        # Without workers, this process counts as the crew's one seat.
        with uncounted_time(), self._lock, self._crew.seats(len(tasks), self.size or 1) as seats:
            if self.size:
                answers, busiest_seconds = self._map_in_workers(tasks, seats)
            else:
                answers, busiest_seconds = self._map_in_process(tasks)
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
        with self._lock:
            timings = self._slowest_call, self._warm_workers.copy()
            (reply,) = self.map([question])
            self._slowest_call, self._warm_workers = timings
        return _require_success(reply)

    def close(self) -> None:
        """Stop the workers. A later task starts new ones."""
        self._crew.close()

    def _map_in_process(self, tasks: Sequence[Any]) -> tuple[list[Answer], float]:
        """The answers, and the seconds that they took together."""
        if self._crew.function is None:
            self._crew.function = _require_success(answer(self._build))
        function = self._crew.function
        if self._step and not function(TakeStep(self._step.key)):
            _require_success(answer(function, self._step))
        answers = [answer(function, task) for task in tasks]
        return answers, sum(reply.seconds for reply in answers)

    def _map_in_workers(self, tasks: Sequence[Any], seats: list[int]) -> tuple[list[Answer], float]:
        """The answers, and the seconds that the busiest worker spent on its share."""
        waiting = deque(range(len(tasks)))
        running: dict[Worker, _Assignment] = {}
        answers: dict[int, Answer] = {}
        busy_seconds: dict[Worker, float] = defaultdict(float)
        while waiting or running:
            workers = self._crew.workers(seats, len(waiting) + len(running))
            self._prepare(workers)
            for worker in workers:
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

    def _prepare(self, workers: list[Worker]) -> None:
        """Have each worker build this pool's function, and turn to its step, unless it has."""
        if newcomers := [worker for worker in workers if worker.built is not self._build]:
            for worker in newcomers:
                worker.built = worker.step = None
            self._set_up(newcomers, BUILD, packed(self._build))
            for worker in newcomers:
                worker.built = self._build
        if self._step:
            self._turn_to(self._step, [w for w in workers if w.step != self._step.key])

    def _turn_to(self, step: MakeStep, workers: list[Worker]) -> None:
        """Have each worker take a step from its shelf, or else make it."""
        for worker in workers:
            worker.step = None
        had_it = self._set_up(workers, CALL, TakeStep(step.key))
        if lacking := [worker for worker, had in zip(workers, had_it, strict=True) if not had]:
            self._set_up(lacking, CALL, step)
        for worker in workers:
            worker.step = step.key

    def _set_up(self, workers: list[Worker], request: str, content: object) -> list[Any]:
        """Send one part of the set-up to those workers at once, and return their answers."""
        for worker in workers:
            worker.send(request, content)
        patience = max(self._timeout or 0, _FIRST_PATIENCE)
        replies = []
        for worker in workers:
            worker.pipe.poll(patience)
            replies.append(worker.receive(patience))
        return [_require_success(reply) for reply in replies]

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

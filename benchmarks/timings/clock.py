"""Timing by interleaved repeats, so that a slow spell of the machine hits every rival alike."""

import statistics
import time
from collections import deque
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from scorestab import Problem, Scheme
from scorestab.core.compiled_steps import Compiler
from scorestab.core.rollout import rollout

Work = Callable[[], object]


def medians(works: Mapping[str, Work], repeats: int = 7) -> dict[str, float]:
    """The median seconds of each, after a round that warms up."""
    seconds: dict[str, list[float]] = {name: [] for name in works}
    for _ in range(repeats + 1):
        for name, work in works.items():
            started = time.perf_counter()
            work()
            seconds[name].append(time.perf_counter() - started)
    return {name: statistics.median(times[1:]) for name, times in seconds.items()}


def ratio(first: Work, second: Work, repeats: int = 7) -> float:
    """How many times as long `first` takes as `second`."""
    a, b = medians({"first": first, "second": second}, repeats).values()
    return a / b


def stepping(problem: Problem, scheme: Scheme, u0: Tensor, steps: int) -> Work:
    return torch.no_grad()(lambda: deque(rollout(problem, scheme, u0, [steps]), maxlen=0))


def stepping_compiled(
    problem: Problem, scheme: Scheme, u0: Tensor, steps: int, solver: bool = True
) -> Work:
    """Each call takes `steps` more of one run, so that only the first call compiles."""
    frames = rollout(problem, scheme, u0, range(steps, 100 * steps, steps), Compiler(steps=solver))

    @torch.no_grad()
    def work() -> None:
        if next(frames).u.isnan().any():
            raise RuntimeError("A sample diverged, so the time would not be a step's.")

    return work

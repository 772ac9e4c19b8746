"""Timing by interleaved repeats, so that a slow spell of the machine hits every rival alike."""

import math
import statistics
import time
from collections import deque
from collections.abc import Callable, Mapping
from importlib.util import find_spec

import torch
from torch import Tensor

from scorestab import Problem, Scheme
from scorestab.core.compiled_steps import Compiler
from scorestab.core.rollout import rollout

Work = Callable[[], object]
_MOST_CALLS = 100  # of compiled work, which is more than any section makes


class MissingPackage(Exception):
    """A section cannot run without a package that is not installed."""


def require(*packages: str, extra: str) -> None:
    """Raise MissingPackage unless these packages, which that extra brings, are installed."""
    if not all(map(find_spec, packages)):
        raise MissingPackage(f"pip install '.[{extra}]'")


def median_seconds(works: Mapping[str, Work], repeats: int = 7) -> dict[str, float]:
    """Return the median time of each work, after a round that warms up."""
    seconds: dict[str, list[float]] = {name: [] for name in works}
    for _ in range(repeats + 1):
        for name, work in works.items():
            began = time.perf_counter()
            work()
            seconds[name].append(time.perf_counter() - began)
    return {name: statistics.median(times[1:]) for name, times in seconds.items()}


def least_cpu_seconds(works: Mapping[str, Work], repeats: int) -> dict[str, float]:
    """Return the least CPU time of each work in this thread, which other processes barely move."""
    seconds = dict.fromkeys(works, math.inf)
    for _ in range(repeats):
        for name, work in works.items():
            began = time.thread_time()
            work()
            seconds[name] = min(seconds[name], time.thread_time() - began)
    return seconds


def time_ratio(first: Work, second: Work, repeats: int = 7) -> float:
    """Return how many times as long `first` takes as `second`."""
    seconds = median_seconds({"first": first, "second": second}, repeats)
    return seconds["first"] / seconds["second"]


def stepping(problem: Problem, scheme: Scheme, u0: Tensor, steps: int) -> Work:
    """Return the work of taking that many steps from `u0` in PyTorch."""

    @torch.no_grad()
    def work() -> None:
        deque(rollout(problem, scheme, u0, [steps]), maxlen=0)

    return work


def compiled_stepping(
    problem: Problem, scheme: Scheme, u0: Tensor, steps: int, solver_too: bool = True
) -> Work:
    """Return the work of taking that many steps with the correction, and the solver, in C.

    Each call goes on with one run, so that only the first call compiles.
    """
    frame_steps = range(steps, _MOST_CALLS * steps, steps)
    frames = rollout(problem, scheme, u0, frame_steps, Compiler(steps=solver_too))

    @torch.no_grad()
    def work() -> None:
        if next(frames).u.isnan().any():
            raise RuntimeError("A sample diverged, so the time would not be a step's.")

    return work

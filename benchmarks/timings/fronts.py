"""The C of a corrector for fronts: its speed, and what each of the generator's hints saves."""

import math
import os
import tempfile
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from unittest import mock

import torch
from recorder import Figures
from torch import Tensor
from torch.utils.flop_counter import FlopCounterMode

from scorestab import Grid, Problem
from scorestab.codegen.function import NativeFunction
from scorestab.codegen.tracer import TensorFunction
from scorestab.equations import Unknown
from scorestab.networks import Architecture, build_denoiser, increments
from scorestab.problem import State
from scorestab.stabilizers import ScoreStep
from timings.clock import least_cpu_seconds

# Each grid's points, with the network's `channels`.
_CASES = [((64, 64), [24, 24]), ((64, 64), [16]), ((192, 192), [24, 24]), ((48, 48, 8), [24])]
_MOVING_SHARES = {"all": 1, "a quarter": 1 / 4, "a sixteenth": 1 / 16, "none": 0}
_STATE_CHANNELS = 8
_CELLS_TO_TIME = 400_000  # which sets the repeats, so that each case takes about as long


@torch.no_grad()
def fronts() -> Figures:
    """The network's step on several grids, with and without each hint."""
    return {
        f"{' × '.join(map(str, points))}, {channels}": _case(points, channels)
        for points, channels in _CASES
    }


def _case(points: Sequence[int], channels: list[int]) -> Figures:
    torch.manual_seed(0)
    previous = torch.randn(1, _STATE_CHANNELS, *points, dtype=torch.float64)
    step = _untrained_step(previous, channels)
    moved = {name: _moved(previous, share) for name, share in _MOVING_SHARES.items()}
    example = [moved["all"], previous]

    compiled, compile_seconds = _compiled_afresh(step, example)
    with mock.patch.object(increments, "only_where", lambda mask, x: x.where(mask, 0)):
        unskipped = NativeFunction(step, example)
        with mock.patch.object(increments, "uneven_rounding", nullcontext):
            direct = NativeFunction(step, example)
    works = {name: partial(compiled, u, previous) for name, u in moved.items()}
    works |= {"unskipped": partial(unskipped, *example), "direct": partial(direct, *example)}
    for name, u in moved.items():
        torch.testing.assert_close(works[name](), direct(u, previous), rtol=0, atol=1e-5)

    cells = math.prod(points)
    seconds = least_cpu_seconds(works, repeats=_CELLS_TO_TIME // cells)
    with FlopCounterMode(display=False) as counter:
        step(*example)
    return {
        "microseconds_a_cell": 1e6 * seconds["all"] / cells,
        "gflops": counter.get_total_flops() / seconds["all"] / 1e9,
        "winograd_speedup": seconds["direct"] / seconds["unskipped"],
        "time_over_unskipped": {name: seconds[name] / seconds["unskipped"] for name in moved},
        "compile_seconds": compile_seconds,
    }


def _untrained_step(example: Tensor, channels: list[int]) -> TensorFunction:
    """The network's step as a function of (u, previous). Random weights cost as much as any."""
    grid = Grid(list(example.shape[2:]), length=1, boundary="wall")
    problem = Problem(equation=Unknown(channels=_STATE_CHANNELS), grid=grid, dt=1)
    architecture = Architecture(
        kind="local",
        predicts="increment",
        channels=channels,
        kernel=3,
        previous=True,
        keeps_still=True,
    )
    denoiser = build_denoiser(problem.equation, grid, architecture)
    denoiser.calibrate([example], scale=None)
    for weight in denoiser.parameters():
        weight.normal_(0, 0.05)
    apply = ScoreStep(denoiser=denoiser, sigma=0.1, eta=0.01).bind(problem, example)
    return lambda u, previous: [apply(State(u, previous)).u]


def _moved(u: Tensor, share: float) -> Tensor:
    """`u` changed on that share of its cells: a square in the middle of the first two axes."""
    sides = [round(n * math.sqrt(share)) for n in u.shape[2:4]]
    square = [slice((n - m) // 2, (n + m) // 2) for n, m in zip(u.shape[2:4], sides, strict=True)]
    moved = u.clone()
    moved[:, :, *square] += 0.5
    return moved


def _compiled_afresh(step: TensorFunction, example: list[Tensor]) -> tuple[NativeFunction, float]:
    """The step in C, and the CPU seconds that it took to trace and compile with an empty cache."""

    def cpu_seconds() -> float:
        times = os.times()
        return times.user + times.system + times.children_user + times.children_system

    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, XDG_CACHE_HOME=cache):
        began = cpu_seconds()
        return NativeFunction(step, example), cpu_seconds() - began

"""Reference solutions from a family of initial conditions."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from scorestab import registry
from scorestab.compiling import Compiler
from scorestab.data import cache
from scorestab.data.probe import probe
from scorestab.data.settings import Data
from scorestab.data.splits import InMemory, Splits, TrainingSet, Truth, reported_steps, thinned
from scorestab.errors import InputError
from scorestab.files import require_memory
from scorestab.grid import in_double
from scorestab.initial import InitialCondition
from scorestab.integrators import FTCS, WENO5, FiniteVolume, ForwardEuler
from scorestab.metrics.errors import field_error
from scorestab.parallel import shared_map, world_size
from scorestab.problem import Problem
from scorestab.progress import Progress
from scorestab.rollout import Scheme, rollout

_CHUNK_POINTS = 2**16  # fits the processor's cache, and is little to lose when interrupted
_SAMPLES_OF_A_CASE = 8
_CHECKED_SAMPLES = 2
_PURE = (FiniteVolume, ForwardEuler, FTCS, WENO5)
_UPDATES_IN_A_CALL = 30  # of finite volumes
_WORTH_COMPILING, _SAMPLES_FOR_THREADS = 1e8, 4


def plan_generation(
    problem: Problem, training: Problem, data: Data, reference: Scheme | None, interval: int
) -> Callable[[torch.device], Splits]:
    """Check the settings and draw the initial conditions. The result does the long work.

    The training trajectories are those of the problem `training`, whose grid may be smaller.
    """
    if data.initial is None or data.times is None:
        raise InputError("Set data.path to your files, or data.initial and data.times.")
    if reference is None:
        raise InputError(
            f"ETDRK4 cannot solve {type(problem.equation).__name__} here: it needs the form "
            "Semilinear, and a periodic grid. "
            "Set data.reference to a scheme that can, or data.path to your own solutions."
        )
    stride = data.frame_steps or interval

    def steps_until(time: float) -> int:
        step = problem.step_at(time)
        return min(step, data.max_frames * stride) if data.max_frames else step

    horizon = steps_until(max(data.times))
    train_frames = steps_until(data.train_until or max(data.times)) // stride + 1
    if min(horizon, train_frames - 1) < 1 or problem.step_at(min(data.times)) < 1:
        raise InputError(
            f"data.times and data.train_until must reach at least one frame, which is "
            f"{stride} step(s) of {problem.dt:g}."
        )
    frame_bytes = math.prod(training.shape) * problem.dtype.itemsize
    require_memory(2 * data.train * train_frames * frame_bytes, "The training set")
    reported = reported_steps(data.times, problem.dt, horizon)
    steps = thinned(range(0, horizon + 1, stride), list(reported.values()))

    def draw(family: InitialCondition, count: int, stream: int, on: Problem = problem) -> Tensor:
        u0 = family.sample(on.grid, count, data.seed, stream)
        # Rounded now, so that the reference starts from exactly what the solver is given.
        u0 = on.as_batch(u0).to(on.dtype)
        on.require_admissible(u0)
        return u0

    wider = data.train_initial or data.initial
    train = draw(wider, data.train, 0, training)
    held_out = [draw(wider, data.validation, 1), draw(data.initial, data.test, 2)]
    if (draw(wider, 2, 0)[:, None] == held_out[0]).all():
        raise InputError(
            "data.initial gives one and the same state every time, so there is nothing to hold "
            "out. Give one of its arguments a range, such as [0.8, 1.2]."
        )
    for family in data.cases.values():
        u0 = draw(family, _SAMPLES_OF_A_CASE, 3)
        held_out.append(u0[:1] if (u0 == u0[0]).all() else u0)

    def generate(device: torch.device) -> Splits:
        warmup = steps_until(data.warmup)
        start = warmup * problem.dt

        def solve(on: Problem, u0: Tensor, steps: list[int], label: str) -> Tensor:
            if warmup:
                scheme = (data.warmup_scheme or reference).rescaled(problem, on)
                u0 = _solve(on, scheme, device, u0, [warmup], "Warm-up")[:, 0]
            return _solve(on, reference.rescaled(problem, on), device, u0, steps, label, start)

        evaluation = solve(problem, torch.cat(held_out), steps, "Validation and test data")
        error = _halving_error(problem, data, reference, Truth(evaluation, steps, start), device)
        u = solve(training, train, [n * stride for n in range(train_frames)], "Training data")
        parts = evaluation.split([len(u0) for u0 in held_out])
        validation, test, *cases = (Truth(part, steps, start) for part in parts)
        frames = TrainingSet(InMemory(u), range(len(u)), train_frames, (1, stride), start)
        named = dict(zip(data.cases, cases, strict=True))
        return Splits(frames, validation, test, reported, named, error)

    return generate


def _halving_error(
    problem: Problem, data: Data, reference: Scheme, truth: Truth, device: torch.device
) -> float | None:
    """The largest change that half the step makes, on the roughest of the samples."""
    if not reference.integrator.adjustable:
        return None
    u, steps, start = truth.first(
        until_step=problem.step_at(data.check_until) if data.check_until else None
    )
    roughness = (
        (u - problem.grid.neighbour(u.flatten(0, 1), -1, problem.grid.ndim - 1).view_as(u))
        .abs()
        .flatten(1)
        .amax(1)
    )
    u = u[roughness.argsort(descending=True, stable=True)[:_CHECKED_SAMPLES]]
    halved = replace(reference, dt=reference.own_dt(problem, truth.steps) / 2)
    finer = _solve(problem, halved, device, u[:, 0], steps, "Checking at half the step", start)
    observe = problem.equation.observable
    error = (
        field_error(problem.equation, *(observe(v.flatten(0, 1)) for v in (u, finer))).max().item()
    )
    if error > data.tolerance:
        raise InputError(
            f"Halving the reference's step changes its solutions by {error:.1e}, more than "
            f"data.tolerance ({data.tolerance:g}). Lower data.reference.dt or, if the equation "
            "is chaotic, set data.check_until."
        )
    return error


def _updates(problem: Problem, scheme: Scheme, steps: list[int]) -> float:
    """Roughly, the work for one sample that may be compiled, in steps of one point."""
    own, count = scheme.own_grid(problem), steps[-1] * problem.dt / scheme.own_dt(problem, steps)
    if not isinstance(scheme.integrator, _PURE):
        return 0  # other people's steps may remember their calls, which compiled code would not
    if scheme.integrator.takes_own_steps:
        count *= _UPDATES_IN_A_CALL * own.points[0] / problem.grid.points[0]
    return count * math.prod(own.points)


@torch.no_grad()
def _solve(
    problem: Problem,
    scheme: Scheme,
    device: torch.device,
    u0: Tensor,
    steps: list[int],
    label: str,
    start: float = 0.0,
) -> Tensor:
    """[sample, frame, channel, *space], solved in float64 and in cached chunks."""
    chunk_size = max(_CHUNK_POINTS // math.prod(scheme.own_grid(problem).points), 1)
    compiler = None
    if _updates(problem, scheme, steps) * len(u0) > _WORTH_COMPILING:
        compiler, chunk_size = Compiler(quiet=True), max(chunk_size, _SAMPLES_FOR_THREADS)
    chunks = u0.tensor_split(math.ceil(len(u0) / chunk_size))
    parts = (problem.equation, scheme.integrator, *scheme.stabilizers)
    description = [registry.describe(problem), registry.describe(scheme), steps, start]
    description += [cache.fingerprint(part) for part in parts]

    def solve_chunk(chunk: Tensor) -> Tensor:
        frames = []
        for frame in rollout(problem, scheme, in_double(chunk.to(device)), steps, compiler, start):
            frames.append(frame.u.to("cpu", problem.dtype))
            progress.advance()
        return torch.stack(frames, dim=1)

    def cached_chunk(chunk: Tensor) -> Tensor:
        def behaviour(u: Tensor) -> Tensor:
            u = torch.cat([chunk[:, None], u], 1) if steps[0] else u
            frames = Truth(in_double(u.to(device)), sorted({0, *steps}), start)
            return probe(problem, scheme, frames)

        return cache.cached(description, chunk, partial(solve_chunk, chunk), behaviour)

    with Progress(label, math.ceil(len(chunks) / world_size()) * len(steps)) as progress:
        solved = shared_map(cached_chunk, chunks)
    u = torch.cat(solved)
    if lost := int(u[:, -1].isnan().flatten(1).any(1).sum()):
        raise InputError(
            f"The reference solver blew up on {lost} of {len(u)} initial conditions. "
            "Lower data.reference.dt, or raise data.reference.points."
        )
    return u

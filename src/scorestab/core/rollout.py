"""The time loop."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import starmap
from typing import NamedTuple

import torch
from torch import Tensor

from scorestab.core.compiled_steps import Compiler
from scorestab.core.divergence import Survival
from scorestab.core.scheme import Scheme, bound_step
from scorestab.equations.fixed import resampled
from scorestab.equations.positivity import is_positive
from scorestab.grid import Grid
from scorestab.integrators.spectral import SpectralStep
from scorestab.problem import Problem, State, applied
from scorestab.problem.fixed_fields import cleaned, with_fixed
from scorestab.problem.setting import NOTHING, Given, merged
from scorestab.workers.shared_pools import failures

_STEPS_BETWEEN_WAITS = 64

# glibc returns each step's arrays to the system, and faults their pages back in at the next step,
# until it has once seen a larger block freed. This is that block. Its pages are never touched.
torch.empty(30 * 2**20, dtype=torch.uint8, device="cpu")


class Frame(NamedTuple):
    """A run at one of the problem's steps.

    Attributes:
        u: The field [sample, channel, *space], NaN where a sample has blown up.
        blowup_time: When each did, counted from the run's start.
        step: The steps taken, in units of the problem's dt.
        state: What the loop carries, on the scheme's own grid.
    """

    u: Tensor
    blowup_time: Tensor
    step: int
    state: State


def rollout(
    problem: Problem,
    scheme: Scheme,
    u0: Tensor,
    steps: Sequence[int],
    compiler: Compiler | None = None,
    given: Given = NOTHING,
    after: Frame | None = None,
) -> Iterator[Frame]:
    """Yield a frame at each of `steps`, which ascend and count in units of `problem.dt`.

    With `after`, a frame of that run, go on from there. The frames are differentiable where
    gradients are on. Samples that share their values run together.
    """
    groups, runs = given.groups(), []
    for index, values in groups:
        own = problem._at(values)
        own_steps = given.own_steps(steps, problem.dt, own.dt)
        compiled = compiler and compiler.at(values)
        runs.append(_run(own, scheme, u0[index], own_steps, compiled, given[index], after))
    for step, frames in zip(steps, zip(*runs, strict=True), strict=True):
        u, blowup_time = (merged([frame[n] for frame in frames], groups) for n in (0, 1))
        yield Frame(u, blowup_time, step, frames[0].state)


def _run(
    problem: Problem,
    scheme: Scheme,
    u0: Tensor,
    steps: Sequence[int],
    compiler: Compiler | None,
    given: Given,
    after: Frame | None,
) -> Iterator[Frame]:
    scheme.integrator.check(problem.equation)
    own = replace(problem, grid=scheme.own_grid(problem), dt=scheme.own_dt(problem, steps))
    fixed = {name: x.to(u0.device, u0.dtype.to_real()) for name, x in given.fixed.items()}
    own = with_fixed(own, resampled(fixed, problem.grid, own.grid.points))
    problem, start = with_fixed(problem, fixed), given.start + given.skipped * problem.dt
    drawn_on, u0 = problem, cleaned(problem, u0)
    if given.detail is not None and own.grid != problem.grid:
        drawn_on = replace(problem, grid=problem.grid.with_points(given.detail.shape[2:]))
        u0 = given.detail.to(u0.device, u0.dtype)
    u0 = cleaned(own, _start_on(own.grid, drawn_on, u0, scheme.truncate))
    compiler = compiler if u0.is_cpu and not torch.is_grad_enabled() else None
    advance = bound_step(scheme.integrator, own, u0, compiler)
    length = round((max(steps, default=0) - (after.step if after else 0)) * problem.dt / own.dt)
    stabilizers = [
        (s.every, compiler.stabilizer(s, n, own, u0, length) if compiler else s.bind(own, u0))
        for n, s in enumerate(scheme.stabilizers)
    ]

    # With nothing to do between its steps, a spectral integrator can stay in Fourier space.
    bare = not (stabilizers or torch.is_grad_enabled() or u0.is_meta)
    leap = advance if bare and isinstance(advance, SpectralStep) else None

    state = after.state if after else State(u0.clone(), u0.clone())
    done = round(after.step * problem.dt / own.dt) if after else 0
    survival = Survival(problem.equation, u0, given.scales and given.scales.state)
    if after:
        survival.resume(state.u, done, after.blowup_time)

    def take_steps(count: int, overtime: bool = False) -> None:
        nonlocal state, done
        if leap and survival.holds((ahead := leap(state, start + done * own.dt, count)).u):
            state = ahead
            survival.record(state.u, count)
        else:  # also after a leap that lost a sample, to find the step at which it did
            for number in range(done + 1, done + count + 1):
                state = advance(state, t=start + (number - 1) * own.dt)
                state = applied(stabilizers, state, number, start)
                survival.record(state.u)
                if torch.is_grad_enabled():
                    state = state._replace(u=survival.without_lost(state.u))
        done += count
        survival.review(done, overtime)

    def frame(step: int, state: State) -> Frame:
        u = cleaned(problem, own.grid.resample(state.u, problem.grid.points, scheme.truncate))
        return Frame(*survival.as_of(round(step * problem.dt / own.dt), own.dt, u), step, state)

    # Frames wait here while it is undecided whether a sample in them has blown up.
    waiting: list[tuple[int, State]] = []
    all_lost = False
    for step in steps:
        target = round(step * problem.dt / own.dt)
        while done < target and not all_lost:
            take_steps(min(target - done, _STEPS_BETWEEN_WAITS))
            all_lost = not (torch.is_grad_enabled() or u0.is_meta) and survival.all_lost
        waiting.append((step, _copied(state) if survival.undecided else state))
        if not survival.undecided:
            yield from starmap(frame, waiting)
            waiting = []
    while survival.undecided:
        # The user's code need not work past the last time, as when it reads a table of values.
        try:
            with failures.uncounted():
                take_steps(1, overtime=True)
        except Exception:
            survival.adjourn(done)
    yield from starmap(frame, waiting)


def _copied(state: State) -> State:
    """The state in memory of its own, since a step may reuse its buffers."""
    return State(state.u.clone(), state.previous.clone(), tuple(u.clone() for u in state.history))


def _start_on(grid: Grid, problem: Problem, u0: Tensor, truncate: bool) -> Tensor:
    u = problem.grid.resample(u0, grid.points, truncate)
    if grid == problem.grid or not problem.equation.positive_quantities(u):
        return u
    # Slopes that are safe channel by channel may still make a pressure negative.
    sound = is_positive(problem.equation, u).all(grid.dims, keepdim=True)
    return u.where(sound, problem.grid.resample(u0, grid.points, truncate, flat=True))

"""The time loop."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from scorestab import workers
from scorestab.core.compiled_steps import Compiler
from scorestab.core.divergence import DivergenceMonitor
from scorestab.core.scheme import Scheme, bound_step
from scorestab.equations.positivity import is_positive
from scorestab.integrators.spectral import SpectralStep
from scorestab.problem import Problem, State, Update, applied, with_values
from scorestab.problem.ranges import Values
from scorestab.problem.setting import DEFAULT_SETTING, Setting, ungroup

# Asking whether every sample is lost makes the host wait for the device. Asking less often wastes
# more steps on a run that has already failed.
_STEPS_BETWEEN_REVIEWS = 64


class Frame(NamedTuple):
    """A run at one of the problem's steps.

    Attributes:
        u: The field [sample, channel, *space], NaN where a sample has blown up.
        blowup_time: [sample], when each blew up, counted from the run's start, or NaN.
        step: The steps taken, in units of the problem's dt.
        state: What the loop carries, on the scheme's own grid. If the samples differ in their
            values, it is that of the first group alone.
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
    setting: Setting = DEFAULT_SETTING,
    after: Frame | None = None,
) -> Iterator[Frame]:
    """Run a scheme, and yield a frame at each of `steps`.

    The frames are differentiable where gradients are on. They hold the filler in any obstacles,
    which `setting.restore` replaces. Samples that share their values run together.

    Args:
        problem: The equation, the grid of the frames, and the unit of `steps`.
        scheme: The integrator and its stabilizers.
        u0: The initial conditions [sample, channel, *space].
        steps: They ascend, and count in units of `problem.dt`.
        compiler: Turns the updates into C, in a run on the CPU that needs no gradients.
        setting: All else that the samples have.
        after: A frame of the run from `u0`, to go on from. All samples must share their values.
    """

    def run_group(samples: Any, values: Values) -> Iterator[Frame]:
        at_values = with_values(problem, values)
        frame_steps = setting.frame_steps(steps, problem.dt, at_values.dt)
        group_compiler = compiler.at(values) if compiler else None
        run = _GroupRollout(
            at_values, scheme, u0[samples], frame_steps, group_compiler, setting[samples], after
        )
        yield from run.frames()

    groups = setting.groups()
    runs = [run_group(samples, values) for samples, values in groups]
    for step, frames in zip(steps, zip(*runs, strict=True), strict=True):
        u = ungroup([frame.u for frame in frames], groups)
        blowup_time = ungroup([frame.blowup_time for frame in frames], groups)
        yield Frame(u, blowup_time, step, frames[0].state)


class _GroupRollout:
    """A scheme's run of samples that share their values. The arguments are those of `rollout`.

    There are two problems here. Frames belong to the caller's, and the steps are taken on the
    `inner` one, which has the scheme's own grid and time step.
    """

    def __init__(
        self,
        problem: Problem,
        scheme: Scheme,
        u0: Tensor,
        steps: Sequence[int],
        compiler: Compiler | None,
        setting: Setting,
        after: Frame | None,
    ) -> None:
        scheme.integrator.check(problem.equation)
        inner = replace(problem, grid=scheme.own_grid(problem), dt=scheme.own_dt(problem, steps))
        setting = setting.map_fixed(lambda x: x.to(u0.device, u0.dtype.to_real()))
        inner_setting = setting.resampled(problem.grid, inner.grid)
        self._problem, self._inner = setting.attach(problem), inner_setting.attach(inner)
        self._scheme, self._setting, self._steps = scheme, setting, steps
        self._start_time = setting.start + setting.skipped * problem.dt
        self._steps_taken = self._inner_steps(after.step) if after else 0

        u0 = inner_setting.prepare(self._inner, self._on_inner_grid(u0))
        self._has_values = not u0.is_meta
        if not u0.is_cpu or torch.is_grad_enabled():
            compiler = None
        bind = compiler.step if compiler else None
        self._step = bound_step(scheme.integrator, self._inner, u0, bind)
        length = self._inner_steps(max(steps, default=0) - (after.step if after else 0))
        self._stabilizers = self._bound_stabilizers(u0, compiler, length)

        # With nothing to do between its steps, a spectral integrator can stay in Fourier space.
        self._leap: SpectralStep | None = None
        if (
            isinstance(self._step, SpectralStep)
            and not self._stabilizers
            and self._may_take_shortcuts
        ):
            self._leap = self._step

        self._state = after.state if after else State(u0.clone(), u0.clone())
        scales = setting.scales.state if setting.scales else None
        self._monitor = DivergenceMonitor(self._problem.equation, u0, scales)
        if after:
            self._monitor.resume(self._state.u, self._steps_taken, after.blowup_time)
        self._all_lost = False

    def frames(self) -> Iterator[Frame]:
        """Take the steps, and yield each frame once it is known which of its samples blew up."""
        waiting: list[tuple[int, State]] = []
        for step in self._steps:
            self._advance_to(self._inner_steps(step))
            if self._monitor.undecided:
                waiting.append((step, _copied(self._state)))
            else:
                waiting.append((step, self._state))
                yield from (self._frame(*held) for held in waiting)
                waiting = []
        self._finish_trials()
        yield from (self._frame(*held) for held in waiting)

    @property
    def _may_take_shortcuts(self) -> bool:
        """Whether the run may leap or end early: it has values to judge, and no gradients."""
        return self._has_values and not torch.is_grad_enabled()

    def _inner_steps(self, steps: int) -> int:
        """Convert a number of the problem's steps to the scheme's."""
        return round(steps * self._problem.dt / self._inner.dt)

    def _on_inner_grid(self, u0: Tensor) -> Tensor:
        """The initial conditions on the scheme's grid, from any finer originals of them."""
        problem, fine = self._problem, self._setting.fine_initial
        grid, onto, truncate = problem.grid, self._inner.grid, self._scheme.truncate
        if fine is None or onto == grid:
            u0 = self._setting.prepare(problem, u0)
        else:
            grid, u0 = self._setting.grid_of_fine_initial(grid), fine.to(u0.device, u0.dtype)
        u = grid.reconstruct(u0, onto, truncate)
        if onto == grid or not problem.equation.positive_quantities(u):
            return u
        # Slopes that are safe channel by channel may still make a pressure negative.
        admissible = is_positive(problem.equation, u).all(grid.dims, keepdim=True)
        return u.where(admissible, grid.resample(u0, onto, truncate, flat=True))

    def _bound_stabilizers(
        self, u0: Tensor, compiler: Compiler | None, length: int
    ) -> list[tuple[int, Update]]:
        """Each stabilizer's interval and update, for a run of `length` steps."""
        updates = []
        for place, stabilizer in enumerate(self._scheme.stabilizers):
            if compiler:
                update = compiler.stabilizer(stabilizer, place, self._inner, u0, length)
            else:
                update = stabilizer.bind(self._inner, u0)
            updates.append((stabilizer.every, update))
        return updates

    def _advance_to(self, target: int) -> None:
        """Step until `target` of the scheme's steps are taken, or every sample is lost."""
        while self._steps_taken < target and not self._all_lost:
            self._advance(min(target - self._steps_taken, _STEPS_BETWEEN_REVIEWS))
            self._all_lost = self._may_take_shortcuts and self._monitor.all_lost

    def _advance(self, count: int, overtime: bool = False) -> None:
        """Take that many steps, and then have the monitor review the samples."""
        if not self._leap_over(count):
            for number in range(self._steps_taken + 1, self._steps_taken + count + 1):
                self._take_step(number)
        self._steps_taken += count
        self._monitor.review(self._steps_taken, overtime)

    def _leap_over(self, count: int) -> bool:
        """Try that many steps in Fourier space, and return whether their result was kept.

        A leap that loses a sample is discarded, so that single steps can find when it was lost.
        """
        if self._leap is None:
            return False
        ahead = self._leap(self._state, self._time_after(self._steps_taken), count)
        if not self._monitor.stays_within_limits(ahead.u):
            return False
        self._state = ahead
        self._monitor.record(ahead.u, count)
        return True

    def _take_step(self, number: int) -> None:
        """Take the step of that number, counted from 1, and apply the stabilizers that are due."""
        self._state = self._step(self._state, t=self._time_after(number - 1))
        self._state = applied(self._stabilizers, self._state, number, self._start_time)
        self._monitor.record(self._state.u)
        if torch.is_grad_enabled():
            self._state = self._state._replace(u=self._monitor.without_lost(self._state.u))

    def _time_after(self, inner_steps: int) -> float:
        return self._start_time + inner_steps * self._inner.dt

    def _finish_trials(self) -> None:
        """Step past the last frame until the monitor has decided on every sample."""
        while self._monitor.undecided:
            try:
                with workers.ignoring_failures():
                    self._advance(1, overtime=True)
            except Exception:  # the user's code may fail there, as when it reads a table of values
                self._monitor.adjourn(self._steps_taken)

    def _frame(self, step: int, state: State) -> Frame:
        """The frame that `state` makes at that step of the problem."""
        u = self._inner.grid.resample(state.u, self._problem.grid, self._scheme.truncate)
        u = self._setting.prepare(self._problem, u)
        u, blowup_time = self._monitor.as_of(self._inner_steps(step), self._inner.dt, u)
        return Frame(u, blowup_time, step, state)


def _copied(state: State) -> State:
    """The state in memory of its own, since a step may reuse its buffers."""
    return State(state.u.clone(), state.previous.clone(), tuple(u.clone() for u in state.history))

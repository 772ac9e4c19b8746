"""An integrator with its stabilizers, on a grid and step of its own."""

import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from scorestab._util.plain_numbers import plain
from scorestab.equations import Equation
from scorestab.equations.fixed import fluid_mask
from scorestab.errors import InputError, NotApplicableError, require_positive
from scorestab.grid import Grid
from scorestab.integrators import Integrator
from scorestab.integrators.base import TimedUpdate, with_time
from scorestab.problem import Problem, State, Update
from scorestab.problem.fixed_fields import with_plain_fields
from scorestab.problem.setting import Setting
from scorestab.stabilizers import Stabilizer

# A step that divides the time between frames, but for rounding, must not be shortened.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Scheme:
    """An integrator, and the stabilizers that follow its steps.

    Args:
        integrator: How to take a step.
        stabilizers: Applied in this order, each after every `every`-th step.
        dt: The scheme's own step, shortened where the frames need that. By default the problem's.
        points: The scheme's own grid. Frames come back on the problem's.
        truncate: Bring frames back by dropping modes, rather than by taking point values.

    Raises:
        InputError: The integrator is a bare function, or `dt`, `points` or a stabilizer's `every`
            is not positive.
    """

    integrator: Integrator
    stabilizers: list[Stabilizer] = field(default_factory=list)
    dt: float | None = None
    points: int | list[int] | None = None
    truncate: bool = False

    def __post_init__(self) -> None:
        vars(self).update(dt=plain(self.dt), points=plain(self.points))
        if inspect.isroutine(self.integrator):
            raise InputError(
                "A Scheme takes an integrator. Wrap your step: Function(step=my_step)."
            )
        require_positive(dt=self.dt, points=self.points)
        require_positive(every=[1, *(stabilizer.every for stabilizer in self.stabilizers)])

    def own_dt(self, problem: Problem, steps: Sequence[int]) -> float:
        """Find the time step that the scheme takes in a run.

        Args:
            problem: What is solved.
            steps: The frames of the run, in units of `problem.dt`.

        Returns:
            The longest step up to `dt` that lands on every frame. With no `dt`, the problem's.
        """
        if self.dt is None:
            return problem.dt
        between_frames = math.gcd(*steps) * problem.dt
        if not between_frames:
            return problem.dt
        return between_frames / math.ceil(between_frames / self.dt * (1 - _ROUNDING))

    def own_grid(self, problem: Problem) -> Grid:
        """Find the grid on which the scheme takes its steps.

        Args:
            problem: What is solved.

        Returns:
            The problem's domain with the scheme's `points`, if it has any.
        """
        return problem.grid if self.points is None else problem.grid.with_points(self.points)

    def check(self, problem: Problem) -> None:
        """Check that the scheme can run on a problem, by binding its parts to a made-up state.

        Args:
            problem: What is to be solved.

        Raises:
            NotApplicableError: The integrator or a stabilizer cannot run on it.
        """
        self.integrator.check(problem.equation)
        state = torch.ones(1, *problem.shape, dtype=problem.dtype)
        problem = with_plain_fields(problem, state)
        if self.integrator.needs_time(problem.equation) or not all(problem.grid.periodic):
            bound_step(self.integrator, problem, state)
        if self.dt is not None and not self.integrator.adjustable:
            raise NotApplicableError("The step function has no argument dt to take smaller steps.")
        for stabilizer in self.stabilizers:
            stabilizer.bind(problem, state)


def rescaled(scheme: Scheme, old: Problem, new: Problem) -> Scheme:
    """Return the scheme that refines the problem `new` as much as `scheme` refines `old`."""
    if old == new:
        return scheme
    spacings = zip(old.grid.spacing, scheme.own_grid(old).spacing, strict=True)
    factors = [coarse / fine for coarse, fine in spacings]
    points = list(new.grid.refined(*factors).points) if scheme.points else None
    dt = None if scheme.dt is None else scheme.dt * new.dt / old.dt
    return replace(scheme, points=points, dt=dt)


def bound_step(
    integrator: Integrator,
    problem: Problem,
    u0: Tensor,
    bind: Callable[[Integrator, Problem, Tensor], Update] | None = None,
) -> TimedUpdate:
    """Bind an integrator for the time loop: at the problem's values, and round its obstacles.

    Args:
        integrator: How to take a step.
        problem: It has the grid and dt of that step, and any fixed fields attached.
        u0: The initial conditions.
        bind: Takes the place of the integrator's own `bind`, as a compiler's does.

    Raises:
        NotApplicableError: The integrator cannot run on the problem.
    """
    left_to_solver = any(side.kind == "solver" for pair in problem.grid.sides for side in pair)
    if left_to_solver and integrator.form is not Equation:
        raise NotApplicableError(
            f"{type(integrator).__name__} has no boundary condition of its own, so it cannot run "
            "where the grid leaves the boundary to the solver."
        )
    integrator = integrator.with_argument_values(problem.values)
    update = bind(integrator, problem, u0) if bind else integrator.bind(problem, u0)
    step = with_time(update, integrator, problem.equation)
    if fluid_mask(problem.fixed) is None:
        return step
    setting = Setting.of(problem)

    def step_round_obstacles(state: State, t: float = 0.0) -> State:
        new = step(state, t=t)
        return new._replace(u=setting.prepare(problem, new.u))

    return step_round_obstacles

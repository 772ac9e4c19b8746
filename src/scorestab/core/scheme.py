"""An integrator with its stabilizers, on a grid and step of its own."""

import inspect
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from scorestab._util.plain_numbers import plain
from scorestab.core.compiled_steps import Compiler
from scorestab.equations import Equation
from scorestab.equations.fixed import MASK
from scorestab.errors import InputError, NotApplicableError, require_positive
from scorestab.grid import Grid
from scorestab.integrators import Integrator
from scorestab.integrators.base import TimedUpdate, with_time
from scorestab.problem import Problem, State
from scorestab.problem.fixed_fields import cleaned, with_plain_fields
from scorestab.stabilizers import Stabilizer


@dataclass(frozen=True)
class Scheme:
    """An integrator, and the stabilizers that follow its steps.

    Args:
        integrator: How to take a step.
        stabilizers: Applied in this order, each after every `every`-th step.
        dt: The scheme's own step, shortened where the frames need that. By default the problem's.
        points: The scheme's own grid. Frames come back on the problem's.
        truncate: Bring frames back by dropping modes, rather than by taking point values.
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
        """The longest step up to `dt` that lands on every one of the problem's `steps`."""
        if self.dt is None or not (span := math.gcd(*steps) * problem.dt):
            return problem.dt
        return span / math.ceil(span / self.dt * (1 - 1e-9))

    def own_grid(self, problem: Problem) -> Grid:
        return problem.grid if self.points is None else problem.grid.with_points(self.points)

    def _rescaled(self, old: Problem, new: Problem) -> "Scheme":
        """The scheme that refines the problem `new` as much as this one refines `old`."""
        if old == new:
            return self
        ratios = [
            dx / own for dx, own in zip(old.grid.spacing, self.own_grid(old).spacing, strict=True)
        ]
        points = list(new.grid.refined(*ratios).points) if self.points else None
        return replace(self, points=points, dt=self.dt and self.dt * new.dt / old.dt)

    def check(self, problem: Problem) -> None:
        """Raise NotApplicableError unless the scheme can run on `problem`."""
        self.integrator.check(problem.equation)
        state = torch.ones(1, *problem.shape, dtype=problem.dtype)
        problem = with_plain_fields(problem, state)
        if self.integrator.needs_time(problem.equation) or not all(problem.grid.periodic):
            bound_step(self.integrator, problem, state, None)
        if self.dt is not None and not self.integrator.adjustable:
            raise NotApplicableError("The step function has no argument dt to take smaller steps.")
        for stabilizer in self.stabilizers:
            stabilizer.bind(problem, state)


def bound_step(
    integrator: Integrator, problem: Problem, u0: Tensor, compiler: Compiler | None
) -> TimedUpdate:
    left_to_it = any(side.kind == "solver" for pair in problem.grid.sides for side in pair)
    if left_to_it and integrator.form is not Equation:
        raise NotApplicableError(
            f"{type(integrator).__name__} has no boundary condition of its own, so it cannot run "
            "where the grid leaves the boundary to the solver."
        )
    integrator = integrator._at(problem._arguments)
    bound = compiler.step(integrator, problem, u0) if compiler else integrator.bind(problem, u0)
    step = with_time(bound, integrator, problem.equation)
    if MASK not in problem._fixed:
        return step

    def round_obstacles(state: State, t: float = 0.0) -> State:
        new = step(state, t=t)
        return new._replace(u=cleaned(problem, new.u))

    return round_obstacles

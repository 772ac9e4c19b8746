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
from scorestab.grid import Domain, Grid, require_grid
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
        refine: In place of `points`, and for a mesh too: take the steps on
            `problem.grid.refined(refine)`.

    Raises:
        InputError: The integrator is a bare function, both `points` and `refine` are given, or
            one of them, `dt` or a stabilizer's `every` is not positive.
    """

    integrator: Integrator
    stabilizers: list[Stabilizer] = field(default_factory=list)
    dt: float | None = None
    points: int | list[int] | None = None
    truncate: bool = False
    refine: float | None = None

    def __post_init__(self) -> None:
        vars(self).update(dt=plain(self.dt), points=plain(self.points), refine=plain(self.refine))
        if inspect.isroutine(self.integrator):
            raise InputError(
                "A Scheme takes an integrator. Wrap your step: Function(step=my_step)."
            )
        require_positive(dt=self.dt, points=self.points, refine=self.refine)
        if self.points is not None and self.refine is not None:
            raise InputError("A Scheme takes `points` or `refine`, not both.")
        require_positive(every=[1, *(stabilizer.every for stabilizer in self.stabilizers)])

    @property
    def has_own_grid(self) -> bool:
        """Whether the scheme names a grid of its own, by `points` or by `refine`."""
        return self.points is not None or self.refine is not None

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

    def own_grid(self, problem: Problem) -> Domain:
        """Find the grid or mesh on which the scheme takes its steps.

        Args:
            problem: What is solved.

        Returns:
            The problem's domain, with the scheme's `points` or refined by `refine`.

        Raises:
            NotApplicableError: The scheme has `points`, and the problem is on a mesh.
        """
        if self.points is not None:
            grid = require_grid(problem.grid, "A scheme with `points`, in place of `refine`,")
            return grid.with_points(self.points)
        return problem.grid if self.refine is None else problem.grid.refined(self.refine)

    def check(self, problem: Problem) -> None:
        """Check that the scheme can run on a problem, by binding its parts to a made-up state.

        Args:
            problem: What is to be solved.

        Raises:
            NotApplicableError: The integrator or a stabilizer cannot run on it.
        """
        self.integrator.check(problem.equation)
        self.own_grid(problem)
        state = torch.ones(1, *problem.shape, dtype=problem.dtype)
        problem = with_plain_fields(problem, state)
        if self.integrator.needs_time(problem.equation) or not all(problem.grid.periodic):
            bound_step(self.integrator, problem, state)
        if self.dt is not None and not self.integrator.adjustable:
            raise NotApplicableError("The step function has no argument dt to take smaller steps.")
        for stabilizer in self.stabilizers:
            stabilizer.bind(problem, state)


def refined(scheme: Scheme, domain: Domain, *factors: float) -> Scheme:
    """Return the scheme on `domain.refined(*factors)`, or as near to that as a mesh can come.

    On a grid it has `points`, by which stored runs know it. On a mesh it has `refine`.
    """
    if isinstance(domain, Grid):
        return replace(scheme, points=list(domain.refined(*factors).points), refine=None)
    factor = domain.nearest_factor(max(factors, default=2))
    return replace(scheme, points=None, refine=None if factor == 1 else factor)


def refinement(scheme: Scheme, problem: Problem) -> tuple[float, ...]:
    """The factor by which the scheme refines the problem's domain, along each axis."""
    if scheme.points is None:
        return (scheme.refine or 1.0,) * problem.grid.ndim
    spacings = zip(problem.grid.spacing, scheme.own_grid(problem).spacing, strict=True)
    return tuple(coarse / fine for coarse, fine in spacings)


def rescaled(scheme: Scheme, old: Problem, new: Problem) -> Scheme:
    """Return the scheme that refines the problem `new` as much as `scheme` refines `old`."""
    if old == new:
        return scheme
    if scheme.has_own_grid:
        scheme = refined(scheme, new.grid, *refinement(scheme, old))
    return replace(scheme, dt=None if scheme.dt is None else scheme.dt * new.dt / old.dt)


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
    if integrator.form is not Equation:  # a form is written in a grid's differences and transforms
        name = type(integrator).__name__
        sides = require_grid(problem.grid, name).sides
        if any(side.kind == "solver" for pair in sides for side in pair):
            raise NotApplicableError(
                f"{name} has no boundary condition of its own, so it cannot run where the grid "
                "leaves the boundary to the solver."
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

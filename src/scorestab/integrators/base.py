"""The integrator interface, and explicit Runge–Kutta steps to build on."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any, Protocol, cast

import torch
from torch import Tensor

from scorestab.equations import Equation
from scorestab.equations.fixed import with_fields
from scorestab.equations.time import at_time, takes_time, timed_methods
from scorestab.errors import NotApplicableError
from scorestab.grid import Grid, Halo
from scorestab.problem import Problem, State, Update
from scorestab.ranges import Values, arguments_of, remade

_WIDEST_STENCIL = 4
Tendency = Callable[[Tensor], Tensor]
Step = Callable[[Tendency, Tensor, float], Tensor]


class TimedUpdate(Protocol):
    def __call__(self, state: State, /, t: float = 0.0) -> State:
        """The state one step after the time `t`."""


class Integrator(ABC):
    """A time stepper.

    Attributes:
        form: The protocol that the equation must meet.
        order: The order of accuracy in time, or None for a step that is exact or unknown.
        takes_own_steps: Whether it chooses steps of its own within dt, so that it does best in one
            long call.
    """

    form: type = Equation
    order: int | None = None
    takes_own_steps = False
    _pure = False  # other people's steps may remember their calls, which compiled code would not

    @abstractmethod
    def bind(self, problem: Problem, u0: Tensor) -> Update:
        """Return the function that takes one step, for states like `u0`."""

    @property
    def adjustable(self) -> bool:
        """Whether it can take steps other than the problem's own."""
        return True

    @property
    def takes_any_grid(self) -> bool:
        """Whether it can run on a finer grid than the problem's own."""
        return True

    def _argument(self, name: str) -> object:
        """The value of an argument of that name; None if it has none, and ... if that is open."""
        return arguments_of(self).get(name)

    def _at(self, values: Values) -> "Integrator":
        return remade(self, values)

    def needs_time(self, equation: Equation) -> bool:
        """Whether its steps differ from one time to another."""
        return bool(timed_methods(equation))

    def check(self, equation: Equation) -> None:
        if not isinstance(equation, self.form):
            meaning = (self.form.__doc__ or "").partition("\n")[0].rstrip(".")
            raise NotApplicableError(
                f"{type(self).__name__} needs the form {self.form.__name__} ({meaning}), which "
                f"{type(equation).__name__} does not offer."
            )


@dataclass
class OwnSteps:
    """An update by as many steps as each sample needs.

    Attributes:
        steps: Taken in turn. Each maps the field and the time that is left to their next values.
    """

    steps: Sequence[Callable[[Tensor, Tensor], Sequence[Tensor]]]
    dt: float

    def __call__(self, state: State) -> State:
        u = state.u
        left = u.new_full((len(u), *[1] * (u.ndim - 1)), self.dt)
        for step in cycle(self.steps):
            if u.is_meta:
                break
            if len(going := left.flatten().nonzero()[:, 0]) == len(u):
                u, left = step(u, left)
            elif len(going):
                new = step(u[going], left[going])
                u, left = (x.index_copy(0, going, y) for x, y in zip((u, left), new, strict=True))
            else:
                break
        return State(u, state.previous, state.history)


class MethodOfLines(Integrator):
    """Differences in space, then a Runge–Kutta step in time."""

    @abstractmethod
    def tendency(self, equation: Any, u: Tensor, grid: Grid) -> Tensor:
        """u_t, from an equation that offers `form`."""

    @staticmethod
    @abstractmethod
    def step(f: Tendency, u: Tensor, dt: float) -> Tensor: ...

    def bind(self, problem: Problem, u0: Tensor) -> Update:
        return runge_kutta(self.step, self.tendency, problem, u0)


def with_time(step: Update, integrator: Integrator, equation: Equation) -> TimedUpdate:
    """A bound step that can be told the time, whether or not it takes it."""
    if takes_time(step):
        return cast(TimedUpdate, step)
    if integrator.needs_time(equation):
        raise NotApplicableError(
            f"{type(equation).__name__} depends on time, and the step of "
            f"{type(integrator).__name__} has no argument t."
        )
    return lambda state, t=0.0: step(state)


def timed_tendency(
    tendency: Callable[[Any, Tensor, Grid], Tensor], problem: Problem, u0: Tensor
) -> Callable[[Tensor, float], Tensor]:
    """u_t from the state and the time, under the grid's boundary conditions."""
    if all((grid := problem.grid).periodic):
        equation = at_time(problem.equation, u0)
        return lambda u, t: tendency(equation(t), u, grid)
    halo, vectors = Halo(grid, _WIDEST_STENCIL), problem.equation.vectors
    mirrors = Halo(grid.mirrored, _WIDEST_STENCIL)
    fixed = {name: mirrors.extend(field) for name, field in problem._fixed.items()}
    equation = at_time(with_fields(problem.equation, fixed), u0)
    return lambda u, t: halo.crop(tendency(equation(t), halo.extend(u, vectors), halo))


def runge_kutta(
    step: Step, tendency: Callable[[Any, Tensor, Grid], Tensor], problem: Problem, u0: Tensor
) -> TimedUpdate:
    """`step` on `tendency(equation, u, grid)`, with the equation at the time of each stage."""
    rate, dt = timed_tendency(tendency, problem, u0), problem.dt
    nodes = _nodes(step) if timed_methods(problem.equation) else [0.0]

    def advance(state: State, t: float = 0.0) -> State:
        stages = cycle(nodes)
        u = step(lambda u: rate(u, t + next(stages) * dt), state.u, dt)
        return State(u, state.previous, state.history)

    return advance


def _nodes(step: Step) -> list[float]:
    """Where in a step each stage falls: the values at which it evaluates t' = 1."""
    nodes = []

    def clock(t: Tensor) -> Tensor:
        nodes.append(t.item())
        return torch.ones_like(t)

    step(clock, torch.zeros((), dtype=torch.float64), 1.0)
    return nodes


def euler(f: Tendency, u: Tensor, dt: float) -> Tensor:
    return torch.add(u, f(u), alpha=dt)


def midpoint(f: Tendency, u: Tensor, dt: float) -> Tensor:
    return torch.add(u, f(euler(f, u, dt / 2)), alpha=dt)


def ssp_rk2(f: Tendency, u: Tensor, dt: float) -> Tensor:
    return u.lerp(euler(f, euler(f, u, dt), dt), 1 / 2)


def ssp_rk3(f: Tendency, u: Tensor, dt: float) -> Tensor:
    stage = u.lerp(euler(f, euler(f, u, dt), dt), 1 / 4)
    return u.lerp(euler(f, stage, dt), 2 / 3)


def flux_balance(face_flux: Tensor, grid: Grid) -> Tensor:
    """-f_x in each cell j, from the flux through each face j + ½."""
    return (grid.neighbour(face_flux, -1) - face_flux) * (1 / grid.spacing[0])

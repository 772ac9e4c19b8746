"""The method of lines: differences in space, and explicit Runge–Kutta steps in time."""

from abc import abstractmethod
from collections.abc import Callable
from itertools import cycle
from typing import Any

import torch
from torch import Tensor

from scorestab.equations.fixed import with_fields
from scorestab.equations.time import at_time, timed_methods
from scorestab.grid import Grid, Halo
from scorestab.integrators.base import Integrator, TimedUpdate
from scorestab.problem import Problem, State, Update

_WIDEST_STENCIL = 4
Tendency = Callable[[Tensor], Tensor]
Step = Callable[[Tendency, Tensor, float], Tensor]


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


def timed_tendency(
    tendency: Callable[[Any, Tensor, Grid], Tensor], problem: Problem, u0: Tensor
) -> Callable[[Tensor, float], Tensor]:
    """u_t from the state and the time, under the grid's boundary conditions."""
    if all((grid := problem.grid).periodic):
        equation = at_time(problem.equation, u0)
        return lambda u, t: tendency(equation(t), u, grid)
    halo, vectors = Halo(grid, _WIDEST_STENCIL), problem.equation.vectors
    mirrors = Halo(grid._mirrored, _WIDEST_STENCIL)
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

"""The method of lines: differences in space, and explicit Runge–Kutta steps in time."""

from abc import abstractmethod
from collections.abc import Callable
from itertools import cycle
from typing import Any

import torch
from torch import Tensor

from scorestab.equations.fixed import pad_fixed, with_fields
from scorestab.equations.time import at_time, timed_methods
from scorestab.grid import Grid, Halo, require_grid
from scorestab.integrators.base import Integrator, TimedUpdate
from scorestab.problem import Problem, State, Update

# The ghost cells that a tendency gets on a bounded axis. WENO5, the widest built-in, reads three.
_WIDEST_STENCIL = 4

Tendency = Callable[[Tensor], Tensor]
Step = Callable[[Tendency, Tensor, float], Tensor]


class MethodOfLines(Integrator):
    """An explicit integrator, made of differences in space and a Runge–Kutta step in time.

    A subclass writes `tendency`, and sets `step` to one such as `staticmethod(ssp_rk3)`. This class
    sees to the boundaries, and to the time of each stage.
    """

    @abstractmethod
    def tendency(self, equation: Any, u: Tensor, grid: Grid) -> Tensor:
        """Give the time derivative.

        Args:
            equation: An equation that offers `form`.
            u: The states [sample, channel, *space].
            grid: Their grid, which is periodic: a bounded one comes with four ghost cells at each
                end, which are cropped afterwards.

        Returns:
            u_t, shaped like `u`.
        """

    @staticmethod
    @abstractmethod
    def step(f: Tendency, u: Tensor, dt: float) -> Tensor:
        """Return the state `u` after one step of `dt`, for the time derivative `f(u)`."""

    def bind(self, problem: Problem, u0: Tensor) -> Update:
        return runge_kutta(self.step, self.tendency, problem, u0)


def timed_tendency(
    tendency: Callable[[Any, Tensor, Grid], Tensor], problem: Problem, u0: Tensor
) -> Callable[[Tensor, float], Tensor]:
    """Return u_t as a function of the state and the time, under the grid's boundary conditions."""
    grid = require_grid(problem.grid, "The method of lines")
    if all(grid.periodic):
        equation = at_time(problem.equation, u0)
        return lambda u, t: tendency(equation(t), u, grid)
    halo, vectors = Halo(grid, _WIDEST_STENCIL), problem.equation.vectors
    fixed = {name: pad_fixed(field, grid, halo.widths) for name, field in problem.fixed.items()}
    equation = at_time(with_fields(problem.equation, fixed), u0)
    return lambda u, t: halo.crop(tendency(equation(t), halo.extend(u, vectors), halo))


def runge_kutta(
    step: Step, tendency: Callable[[Any, Tensor, Grid], Tensor], problem: Problem, u0: Tensor
) -> TimedUpdate:
    """Bind `step` to `tendency(equation, u, grid)`, with the equation at each stage's time."""
    rate, dt = timed_tendency(tendency, problem, u0), problem.dt
    nodes = _nodes(step) if timed_methods(problem.equation) else [0.0]

    def advance(state: State, t: float = 0.0) -> State:
        stages = cycle(nodes)
        u = step(lambda u: rate(u, t + next(stages) * dt), state.u, dt)
        return State(u, state.previous, state.history)

    return advance


def _nodes(step: Step) -> list[float]:
    """Find where in a step each stage falls, by letting the step solve t' = 1."""
    nodes = []

    def clock(t: Tensor) -> Tensor:
        nodes.append(t.item())
        return torch.ones_like(t)

    step(clock, torch.zeros((), dtype=torch.float64), 1.0)
    return nodes


def euler(f: Tendency, u: Tensor, dt: float) -> Tensor:
    """Take a step of forward Euler, which is first order.

    Args:
        f: The time derivative, as a function of the state.
        u: The state.
        dt: The time step.

    Returns:
        The state one step later.
    """
    return torch.add(u, f(u), alpha=dt)


def midpoint(f: Tendency, u: Tensor, dt: float) -> Tensor:
    """Take a step of the explicit midpoint rule, which is second order.

    Args:
        f: The time derivative, as a function of the state.
        u: The state.
        dt: The time step.

    Returns:
        The state one step later.
    """
    return torch.add(u, f(euler(f, u, dt / 2)), alpha=dt)


def ssp_rk2(f: Tendency, u: Tensor, dt: float) -> Tensor:
    """Take a step of Heun's method, which is second order and strong-stability-preserving.

    Args:
        f: The time derivative, as a function of the state.
        u: The state.
        dt: The time step.

    Returns:
        The state one step later.
    """
    return u.lerp(euler(f, euler(f, u, dt), dt), 1 / 2)


def ssp_rk3(f: Tendency, u: Tensor, dt: float) -> Tensor:
    """Take a step of Shu and Osher's third-order, strong-stability-preserving method.

    Args:
        f: The time derivative, as a function of the state.
        u: The state.
        dt: The time step.

    Returns:
        The state one step later.
    """
    stage = u.lerp(euler(f, euler(f, u, dt), dt), 1 / 4)
    return u.lerp(euler(f, stage, dt), 2 / 3)


def flux_balance(face_flux: Tensor, grid: Grid) -> Tensor:
    """Compute -f_x in each cell j, from the flux through each face j + ½."""
    return (grid.neighbour(face_flux, -1) - face_flux) * (1 / grid.spacing[0])

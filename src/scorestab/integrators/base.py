"""The integrator interface, and explicit Runge–Kutta steps to build on."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from scorestab.equations import Equation
from scorestab.errors import NotApplicableError
from scorestab.grid import Grid
from scorestab.problem import Problem, Update, on_field

Tendency = Callable[[Tensor], Tensor]


class Integrator(ABC):
    """A time stepper.

    Attributes:
        form: The protocol that the equation must meet.
        order: The order of accuracy in time, or None for a step that is exact or unknown.
    """

    form: type = Equation
    order: int | None = None

    @abstractmethod
    def bind(self, problem: Problem, u0: Tensor) -> Update:
        """Return the function that takes one step, for states like `u0`."""

    @property
    def adjustable(self) -> bool:
        """Whether it can take steps other than the problem's own."""
        return True

    def check(self, equation: Equation) -> None:
        if not isinstance(equation, self.form):
            meaning = (self.form.__doc__ or "").partition("\n")[0].rstrip(".")
            raise NotApplicableError(
                f"{type(self).__name__} needs the form {self.form.__name__} ({meaning}), which "
                f"{type(equation).__name__} does not offer."
            )


class MethodOfLines(Integrator):
    """Differences in space, then a Runge–Kutta step in time."""

    @abstractmethod
    def tendency(self, equation: Any, u: Tensor, grid: Grid) -> Tensor:
        """u_t, from an equation that offers `form`."""

    @staticmethod
    @abstractmethod
    def step(f: Tendency, u: Tensor, dt: float) -> Tensor: ...

    def bind(self, problem: Problem, u0: Tensor) -> Update:
        def f(u: Tensor) -> Tensor:
            return self.tendency(problem.equation, u, problem.grid)

        return on_field(lambda u: self.step(f, u, problem.dt))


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

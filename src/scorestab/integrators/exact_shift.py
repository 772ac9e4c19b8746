"""The exact step of linear advection."""

from typing import cast

from torch import Tensor

from scorestab.equations import Advection
from scorestab.grid import require_grid
from scorestab.integrators.base import Integrator
from scorestab.problem import Problem, Update, on_field


class ExactShift(Integrator):
    """The exact solution of linear advection, for the Fourier interpolant of the state."""

    form = Advection

    def bind(self, problem: Problem, u0: Tensor) -> Update:
        grid = require_grid(problem.grid, type(self).__name__)
        fourier = grid.fourier(u0)
        shift = (problem.dt * cast(Advection, problem.equation).symbol(fourier)).exp()
        return on_field(lambda u: fourier.inverse(shift * fourier.forward(u)))

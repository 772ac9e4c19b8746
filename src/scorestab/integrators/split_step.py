"""The split-step method."""

from typing import cast

from torch import Tensor

from scorestab.equations import Splitting
from scorestab.equations.time import at_time
from scorestab.grid import require_grid
from scorestab.integrators.base import Integrator
from scorestab.problem import Problem, State, Update


class SplitStep(Integrator):
    """Lie splitting: Crank–Nicolson on the three-point Laplacian, then the exact pointwise flow."""

    form = Splitting
    order = 1

    def bind(self, problem: Problem, u0: Tensor) -> Update:
        grid = require_grid(problem.grid, type(self).__name__)
        equation, fourier = cast(Splitting, problem.equation), grid.fourier(u0)
        # The periodic tridiagonal system is diagonal in Fourier space.
        laplacian = -sum(
            (2 / dx * (k * dx / 2).sin()).square()
            for k, dx in zip(fourier.k, grid.spacing, strict=True)
        )
        half_step = problem.dt / 2 * equation.laplacian_coefficient() * laplacian
        gain = (1 + half_step) / (1 - half_step)
        equation_at = at_time(problem.equation, u0)

        def step(state: State, t: float = 0.0) -> State:
            u = fourier.inverse(gain * fourier.forward(state.u))
            u = equation_at(t).pointwise_flow(u, problem.dt)
            return State(u, state.previous, state.history)

        return step

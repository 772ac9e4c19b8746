from typing import cast

from torch import Tensor

from scorestab.equations import Splitting
from scorestab.integrators.base import Integrator
from scorestab.problem import Problem, Update, on_field


class SplitStep(Integrator):
    """Lie splitting: Crank–Nicolson on the three-point Laplacian, then the exact pointwise flow."""

    form = Splitting
    order = 1

    def bind(self, problem: Problem, u0: Tensor) -> Update:
        equation, grid = cast(Splitting, problem.equation), problem.grid
        fourier = grid.fourier(u0)
        # The periodic tridiagonal system is diagonal in Fourier space.
        laplacian = -sum(
            (2 / dx * (k * dx / 2).sin()).square()
            for k, dx in zip(fourier.k, grid.spacing, strict=True)
        )
        half_step = problem.dt / 2 * equation.laplacian_coefficient() * laplacian
        gain = (1 + half_step) / (1 - half_step)

        def step(u: Tensor) -> Tensor:
            return equation.pointwise_flow(fourier.inverse(gain * fourier.forward(u)), problem.dt)

        return on_field(step)

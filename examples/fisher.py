"""A new PDE in one file."""

from dataclasses import dataclass

from torch import Tensor

from scorestab import Fourier, Grid
from scorestab.equations import Equation


@dataclass(kw_only=True)
class Fisher(Equation):
    """Fisher's equation, u_t = diffusivity u_xx + growth u (1 - u).

    A small population grows to 1, and spreads in fronts at the speed 2 √(diffusivity growth).
    """

    diffusivity: float = 1e-3
    growth: float = 5.0

    symmetries = ("shift_x",)

    # The form Semilinear, which gives ETDRK4 and so the reference data.
    def symbol(self, fourier: Fourier) -> Tensor:
        return self.growth - self.diffusivity * fourier.k_squared

    def nonlinear(self, u_hat: Tensor, fourier: Fourier) -> Tensor:
        return -self.growth * fourier.forward(fourier.inverse(u_hat).square())

    # The form FiniteDifference, which gives ForwardEuler, Midpoint and LeapFrog.
    def tendency(self, u: Tensor, grid: Grid) -> Tensor:
        return self.diffusivity * grid.second_difference(u) + self.growth * u * (1 - u)

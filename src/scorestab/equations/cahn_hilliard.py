from dataclasses import dataclass

from torch import Tensor

from scorestab.equations.base import Equation
from scorestab.errors import require_positive
from scorestab.grid import Fourier, Grid


@dataclass(kw_only=True)
class CahnHilliard(Equation):
    """The Cahn–Hilliard equation, c_t = diffusivity ∇²μ, with μ = c³ - c - width² ∇²c.

    A mixture separates into domains of c = ±1, which then coarsen ever more slowly.

    Args:
        diffusivity: The mobility of the mixture.
        width: That of an interface, whose profile is tanh(x / (√2 width)).
    """

    diffusivity: float = 1.0
    width: float = 1.0

    ndim = None
    symmetries = ("shift_x", "shift_y", "mirror_x", "mirror_y", "swap_xy")
    channel_names = ("concentration",)
    conserved = (0,)
    observable_name = "c"

    def __post_init__(self) -> None:
        require_positive(diffusivity=self.diffusivity, width=self.width)

    def tendency(self, u: Tensor, grid: Grid) -> Tensor:
        potential = u * (u * u - 1) - self.width**2 * _laplacian(u, grid)
        return self.diffusivity * _laplacian(potential, grid)

    def symbol(self, fourier: Fourier) -> Tensor:
        return self.diffusivity * fourier.k_squared * (1 - self.width**2 * fourier.k_squared)

    def nonlinear(self, u_hat: Tensor, fourier: Fourier) -> Tensor:
        cubed = fourier.forward(fourier.inverse(u_hat) ** 3)
        return -self.diffusivity * fourier.k_squared * cubed


def _laplacian(u: Tensor, grid: Grid) -> Tensor:
    first, *others = (grid.second_difference(u, axis) for axis in range(grid.ndim))
    return sum(others, first)

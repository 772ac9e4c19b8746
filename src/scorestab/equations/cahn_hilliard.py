"""The Cahn–Hilliard equation, in open space and round obstacles."""

from dataclasses import dataclass

from torch import Tensor

from scorestab.equations.base import Equation
from scorestab.equations.symmetries import ISOTROPIC
from scorestab.errors import require_positive
from scorestab.grid import Fourier, Grid


@dataclass(kw_only=True)
class BinaryMixture(Equation):
    """A Cahn–Hilliard equation, with or without obstacles."""

    diffusivity: float = 1.0
    width: float = 1.0

    ndim = None
    symmetries = ISOTROPIC
    channel_names = ("concentration",)
    conserved = (0,)
    observable_name = "c"

    def __post_init__(self) -> None:
        require_positive(diffusivity=self.diffusivity, width=self.width)


@dataclass(kw_only=True)
class CahnHilliard(BinaryMixture):
    """The Cahn–Hilliard equation, c_t = diffusivity ∇²μ, with μ = c³ - c - width² ∇²c.

    A mixture separates into domains of c = ±1, which then coarsen ever more slowly.

    Args:
        diffusivity: The mobility of the mixture.
        width: The width of an interface, whose profile is tanh(x / (√2 width)).
    """

    def tendency(self, u: Tensor, grid: Grid) -> Tensor:
        potential = u * (u * u - 1) - self.width**2 * _laplacian(u, grid)
        return self.diffusivity * _laplacian(potential, grid)

    def symbol(self, fourier: Fourier) -> Tensor:
        return self.diffusivity * fourier.k_squared * (1 - self.width**2 * fourier.k_squared)

    def nonlinear(self, u_hat: Tensor, fourier: Fourier) -> Tensor:
        cubed = fourier.forward(fourier.inverse(u_hat) ** 3)
        return -self.diffusivity * fourier.k_squared * cubed


@dataclass(kw_only=True)
class ObstructedCahnHilliard(BinaryMixture):
    """Cahn–Hilliard round obstacles, c_t = diffusivity ∇·(mobility ∇μ).

    Its fixed fields are `mobility` and the mask `fluid`. A face takes the mean mobility of its two
    cells, and is a wall if either is an obstacle.

    Args:
        diffusivity: A factor on the mobility.
        width: The width of an interface, whose profile is tanh(x / (√2 width)).
    """

    fixed = ("fluid", "mobility")

    def tendency(self, u: Tensor, grid: Grid, fluid: Tensor, mobility: Tensor) -> Tensor:
        axes = range(grid.ndim)
        passable = [fluid * grid.neighbour(fluid, 1, axis) for axis in axes]
        potential = u * (u * u - 1) - self.width**2 * _diffusion(u, grid, passable)
        means = [(mobility + grid.neighbour(mobility, 1, axis)) / 2 for axis in axes]
        conducting = [is_open * mean for is_open, mean in zip(passable, means, strict=True)]
        return self.diffusivity * _diffusion(potential, grid, conducting)


def _laplacian(u: Tensor, grid: Grid) -> Tensor:
    first, *others = (grid.second_difference(u, axis) for axis in range(grid.ndim))
    return sum(others, first)


def _diffusion(u: Tensor, grid: Grid, weights: list[Tensor]) -> Tensor:
    """Compute ∇·(w ∇u). For each axis, `weights` has w on the face ahead of each cell."""
    terms = []
    for axis, (weight, dx) in enumerate(zip(weights, grid.spacing, strict=True)):
        flux = weight * (grid.neighbour(u, 1, axis) - u)
        terms.append((flux - grid.neighbour(flux, -1, axis)) / dx**2)
    first, *others = terms
    return sum(others, first)

"""The viscous Burgers equation."""

from dataclasses import dataclass
from math import pi

from torch import Tensor

from scorestab.equations.base import Equation
from scorestab.equations.convection import convection_term
from scorestab.grid import Domain, Fourier, Grid


@dataclass(kw_only=True)
class Burgers(Equation):
    """Burgers' equation, u_t + convection u u_x = viscosity u_xx.

    Smooth data steepens into fronts about 4 viscosity / (convection × jump) wide, and decays.

    Args:
        viscosity: The diffusion coefficient. PDEBench's `Nu` is π times this.
        convection: The strength of the nonlinear term.
    """

    viscosity: float = 0.01 / pi
    convection: float = 1.0

    symmetries = ("shift_x",)

    def symbol(self, fourier: Fourier) -> Tensor:
        return -self.viscosity * fourier.k_squared

    def nonlinear(self, u_hat: Tensor, fourier: Fourier) -> Tensor:
        return convection_term(u_hat, fourier, self.convection)

    def flux(self, u: Tensor) -> Tensor:
        return self.convection / 2 * u * u

    def wave_speed(self, u: Tensor) -> Tensor:
        return self.convection * u

    def source(self, u: Tensor, grid: Grid) -> Tensor:
        return self.viscosity * grid.second_difference(u)

    def invariants(self, u: Tensor, grid: Domain) -> dict[str, Tensor]:
        """The `mass` ∫u, on a periodic grid."""
        return {"mass": grid.integrate(u)} if all(grid.periodic) else {}

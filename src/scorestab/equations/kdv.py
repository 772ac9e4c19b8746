"""The Korteweg–de Vries equation."""

from dataclasses import dataclass

import torch
from torch import Tensor

from scorestab.equations.base import Equation
from scorestab.equations.convection import convection_term
from scorestab.grid import Domain, Fourier, Grid, require_grid


@dataclass(kw_only=True)
class KdV(Equation):
    """The Korteweg–de Vries equation, u_t + convection u u_x + dispersion u_xxx = 0.

    Smooth data breaks up into solitons, which pass through each other. The defaults are those of
    Zabusky and Kruskal, for a period of 2.

    Args:
        convection: The strength of the nonlinear term.
        dispersion: The coefficient of the third derivative, δ².
    """

    convection: float = 1.0
    dispersion: float = 0.022**2

    symmetries = ("shift_x",)

    def symbol(self, fourier: Fourier) -> Tensor:
        return self.dispersion * fourier.ik[0] * fourier.k_squared

    def nonlinear(self, u_hat: Tensor, fourier: Fourier) -> Tensor:
        return convection_term(u_hat, fourier, self.convection)

    def flux(self, u: Tensor) -> Tensor:
        return self.convection / 2 * u * u

    def wave_speed(self, u: Tensor) -> Tensor:
        return self.convection * u

    def source(self, u: Tensor, grid: Grid) -> Tensor:
        return -self.dispersion * grid.second_difference(grid.central_difference(u))

    def tendency(self, u: Tensor, grid: Grid) -> Tensor:
        """Zabusky and Kruskal's differences, which conserve mass and energy in space."""
        (dx,) = grid.spacing
        ahead, behind = grid.neighbour(u, 1), grid.neighbour(u, -1)
        jump = ahead - behind
        dispersive = -self.dispersion / (2 * dx**3)
        speed = (ahead + u + behind) * (-self.convection / (6 * dx)) - 2 * dispersive
        outer_jumps = grid.neighbour(jump, 1) + grid.neighbour(jump, -1)
        return torch.add(speed * jump, outer_jumps, alpha=dispersive)

    def invariants(self, u: Tensor, grid: Domain) -> dict[str, Tensor]:
        """The `mass` ∫u, the `energy` ∫u², and the `hamiltonian` with a spectral derivative."""
        grid = require_grid(grid, type(self).__name__)
        return {
            "mass": grid.integrate(u),
            "energy": grid.integrate(u * u),
            "hamiltonian": self._hamiltonian(u, grid.derivative(u), grid),
        }

    def invariant_gradients(self, u: Tensor, grid: Domain) -> dict[str, Tensor]:
        grid = require_grid(grid, type(self).__name__)
        fourier = grid.fourier(u)
        u_xx = fourier.inverse(fourier.forward(u).mul_(fourier.ik[0]).mul_(fourier.ik[0]))
        return {
            "mass": torch.ones_like(u),
            "energy": u + u,
            "hamiltonian": (-self.dispersion * u_xx).addcmul_(u, u, value=-self.convection / 2),
        }

    def diagnostics(self, u: Tensor, grid: Domain) -> dict[str, Tensor]:
        """The Hamiltonian with central differences, as Gal, Haber and Ascher report it.

        It is called `hamiltonian_central`. The exact solution does not conserve it.
        """
        grid = require_grid(grid, type(self).__name__)
        return {"hamiltonian_central": self._hamiltonian(u, grid.central_difference(u), grid)}

    def _hamiltonian(self, u: Tensor, u_x: Tensor, grid: Grid) -> Tensor:
        bending = self.dispersion / 2 * u_x * u_x
        return grid.integrate(bending.addcmul(u * u, u, value=-self.convection / 6))

"""Linear advection."""

from dataclasses import dataclass

import torch
from torch import Tensor

from scorestab.equations.base import Equation
from scorestab.grid import Domain, Fourier, Grid


@dataclass(kw_only=True)
class Advection(Equation):
    """Linear advection, u_t + speed u_x = 0. A profile travels without changing its shape.

    Args:
        speed: Positive to the right.
    """

    speed: float = 1.0

    symmetries = ("shift_x",)

    def symbol(self, fourier: Fourier) -> Tensor:
        # Not `ik`: a shift by whole cells must move the Nyquist mode too.
        return -1j * self.speed * fourier.k[0]

    def nonlinear(self, u_hat: Tensor, fourier: Fourier) -> Tensor:
        return torch.zeros_like(u_hat)

    def flux(self, u: Tensor) -> Tensor:
        return self.speed * u

    def wave_speed(self, u: Tensor) -> Tensor:
        return torch.full_like(u, self.speed)

    def source(self, u: Tensor, grid: Grid) -> Tensor:
        return torch.zeros_like(u)

    def invariants(self, u: Tensor, grid: Domain) -> dict[str, Tensor]:
        """The `mass` ∫u and the `energy` ∫u², on a periodic grid."""
        totals = {"mass": grid.integrate(u), "energy": grid.integrate(u * u)}
        return totals if all(grid.periodic) else {}

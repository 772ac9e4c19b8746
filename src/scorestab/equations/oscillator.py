"""The harmonic oscillator: an ODE, and the smallest example."""

from dataclasses import dataclass

import torch
from torch import Tensor

from scorestab.equations.base import Equation
from scorestab.grid import Domain, Fourier, Grid


@dataclass(kw_only=True)
class Oscillator(Equation):
    """The harmonic oscillator, (x₁, x₂)' = frequency (-x₂, x₁), on a grid of one point.

    The state goes round a circle, from which forward Euler spirals outwards.

    Args:
        frequency: Radians in a unit of time.
    """

    frequency: float = 1.0

    channels = 2
    vectors = ((0, 1),)
    observable_name = "x"

    def symbol(self, fourier: Fourier) -> Tensor:
        return torch.zeros_like(fourier.k_squared)

    def nonlinear(self, u_hat: Tensor, fourier: Fourier) -> Tensor:
        return self.tendency(u_hat, fourier.grid)

    def tendency(self, u: Tensor, grid: Grid) -> Tensor:
        return self.frequency * torch.stack([-u[:, 1], u[:, 0]], dim=1)

    def invariants(self, u: Tensor, grid: Domain) -> dict[str, Tensor]:
        """The `energy`, (x₁² + x₂²) / 2."""
        return {"energy": grid.integrate(u * u) / 2}

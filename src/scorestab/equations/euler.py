"""Euler's equations of gas dynamics."""

from dataclasses import dataclass

import torch
from torch import Tensor

from scorestab.equations.fluid import Fluid
from scorestab.errors import InputError


@dataclass(kw_only=True)
class Euler(Fluid):
    """Euler's equations of an ideal gas, for the density, each momentum and the total energy.

    A jump splits into shocks, contacts and rarefactions. The primitive variables are (ρ, v, p).

    Args:
        gamma: The ratio of specific heats, above 1.
    """

    gamma: float = 1.4

    scalars = ("density", "energy")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.gamma > 1:
            raise InputError(f"gamma must be above 1, not {self.gamma}.")

    def pressure(self, u: Tensor) -> Tensor:
        # The square of a momentum would leave float32's range in astronomers' units.
        twice_kinetic = (u[:, 1:-1] * self.velocity(u)).sum(1, keepdim=True)
        return (self.gamma - 1) * u[:, -1:].sub(twice_kinetic, alpha=0.5)

    def sound_speed(self, u: Tensor) -> Tensor:
        return (self.gamma * self.pressure(u) / u[:, :1]).sqrt()

    def contact_indicator(self, u: Tensor) -> Tensor:
        """The entropy over the heat capacity at constant pressure, ln(p) / γ - ln(ρ)."""
        return self.pressure(u).log() / self.gamma - u[:, :1].log()

    def to_primitive(self, u: Tensor) -> Tensor:
        return torch.cat([u[:, :1], self.velocity(u), self.pressure(u)], dim=1)

    def from_primitive(self, w: Tensor) -> Tensor:
        momentum = w[:, :1] * w[:, 1:-1]
        kinetic = (momentum * w[:, 1:-1]).sum(1, keepdim=True) / 2
        return torch.cat(
            [w[:, :1], momentum, kinetic.add(w[:, -1:], alpha=1 / (self.gamma - 1))], 1
        )

    def positive_quantities(self, u: Tensor) -> dict[str, Tensor]:
        """The `density` and the `pressure`."""
        return {"density": u[:, 0], "pressure": self.pressure(u)[:, 0]}

"""What Euler's equations and shallow water share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from scorestab.equations.base import Equation
from scorestab.equations.symmetries import ISOTROPIC
from scorestab.grid.boundaries import AXES


@dataclass(kw_only=True)
class Fluid(Equation, ABC):
    """Channels that move with a flow and are pushed by its pressure: a density, then momenta.

    It has no scale of its own, so a solution in other units is again a solution.

    Args:
        ndim: The number of axes. By default the grid's.
    """

    ndim: int | None = None

    symmetries = ISOTROPIC
    scalars: ClassVar[tuple[str, ...]] = ("density",)
    unit_coefficients: ClassVar[tuple[str, ...]] = ()  # those that only choose the units
    positive = (0,)

    def __post_init__(self) -> None:
        axes = AXES[: self.ndim or 1]
        self.channel_names = [self.scalars[0], *(f"momentum_{x}" for x in axes), *self.scalars[1:]]
        self.channels = len(self.channel_names)
        self.vectors, self.conserved = [range(1, 1 + len(axes))], range(self.channels)

    @abstractmethod
    def pressure(self, u: Tensor) -> Tensor:
        """[sample, 1, *space]."""

    @abstractmethod
    def sound_speed(self, u: Tensor) -> Tensor:
        """[sample, 1, *space]."""

    def in_dimensions(self, ndim: int) -> Self:
        return replace(self, ndim=ndim) if self.ndim is None else self

    def velocity(self, u: Tensor) -> Tensor:
        return u[:, 1 : 1 + len(self.vectors[0])] / u[:, :1]

    def _entropy(self, u: Tensor) -> Tensor:
        """[sample, 1, *space]: what jumps at a contact, and is constant in a sound wave.

        It has no unit. Where the density alone sets the pressure, it is the same everywhere.
        """
        return torch.zeros_like(u[:, :1])

    def pressure_flux(self, pressure: Tensor, speed: Tensor, axis: int) -> Tensor:
        """The push on the momentum along `axis` and, at that speed, the work on any energy."""
        parts = [torch.zeros_like(pressure)] * (1 + len(self.vectors[0]))
        parts[1 + axis] = pressure
        return torch.cat(parts + [pressure * speed for _ in self.scalars[1:]], dim=1)

    def flux_along(self, u: Tensor, axis: int) -> Tensor:
        speed = u[:, 1 + axis, None] / u[:, :1]
        return self.pressure_flux(self.pressure(u), speed, axis).addcmul(u, speed)

    def wave_speeds(self, u: Tensor, axis: int) -> tuple[Tensor, Tensor]:
        speed, sound = u[:, 1 + axis, None] / u[:, :1], self.sound_speed(u)
        return speed - sound, speed + sound

"""The form of a compressible fluid, which Euler's equations and shallow water share."""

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
    """A system whose channels move with a flow and are pushed by its pressure.

    The channels are a density, the momentum along each axis, and optionally a total energy. A
    subclass gives the pressure, the speed of sound and the primitive variables, and gets the form
    `System` and the HLLC flux. Its local corrector holds at any spacing and in any units.

    That last is sound only if the fluid has no scale of its own: a solution in other units must be
    a solution again, with at most `unit_coefficients` changed. No method shows this, so this form
    is offered by subclassing. A stiffened gas has such a scale, and should be a plain `System`.

    Args:
        ndim: The number of axes. By default the grid's.

    Attributes:
        scalars: The name of the density, and then that of the energy if there is one.
        unit_coefficients: The names of the coefficients that only choose the units, such as
            gravity. `Corrector.on` accepts any value for them.
    """

    ndim: int | None = None

    symmetries = ISOTROPIC
    scalars: ClassVar[tuple[str, ...]] = ("density",)
    unit_coefficients: ClassVar[tuple[str, ...]] = ()
    positive = (0,)

    def __post_init__(self) -> None:
        axes = AXES[: self.ndim or 1]
        density, *energy = self.scalars
        self.channel_names = [density, *(f"momentum_{x}" for x in axes), *energy]
        self.channels = len(self.channel_names)
        self.vectors, self.conserved = [range(1, 1 + len(axes))], range(self.channels)

    @abstractmethod
    def pressure(self, u: Tensor) -> Tensor:
        """The pressure of the states `u`, as [sample, 1, *space]."""

    @abstractmethod
    def sound_speed(self, u: Tensor) -> Tensor:
        """The speed of small waves relative to the flow, as [sample, 1, *space]."""

    @abstractmethod
    def to_primitive(self, u: Tensor) -> Tensor:
        """The density, each velocity, and the pressure if there is an energy, shaped like `u`."""

    @abstractmethod
    def from_primitive(self, w: Tensor) -> Tensor:
        """The state whose primitive variables are `w`."""

    def in_dimensions(self, ndim: int) -> Self:
        return replace(self, ndim=ndim) if self.ndim is None else self

    def velocity(self, u: Tensor) -> Tensor:
        """The velocity of the states `u`, as [sample, axis, *space]."""
        return u[:, 1 : 1 + len(self.vectors[0])] / u[:, :1]

    def contact_indicator(self, u: Tensor) -> Tensor:
        """A quantity without a unit that jumps at a contact and is constant in a sound wave.

        Args:
            u: The states.

        Returns:
            [sample, 1, *space]. The default, zero, is right where density alone sets the pressure.
        """
        return torch.zeros_like(u[:, :1])

    def pressure_flux(self, pressure: Tensor, speed: Tensor, axis: int) -> Tensor:
        """The part of the flux that is due to the pressure.

        Args:
            pressure: [sample, 1, *space].
            speed: The flow's speed along `axis`, shaped like `pressure`.
            axis: The direction of the flux, 0 for x.

        Returns:
            The push on the momentum along `axis` and the work on any energy, shaped like a state.
        """
        parts = [torch.zeros_like(pressure)] * (1 + len(self.vectors[0]))
        parts[1 + axis] = pressure
        return torch.cat(parts + [pressure * speed for _ in self.scalars[1:]], dim=1)

    def flux_along(self, u: Tensor, axis: int) -> Tensor:
        """The flux along `axis`: what the flow carries, and what the pressure pushes."""
        speed = u[:, 1 + axis, None] / u[:, :1]
        return self.pressure_flux(self.pressure(u), speed, axis).addcmul(u, speed)

    def wave_speeds(self, u: Tensor, axis: int) -> tuple[Tensor, Tensor]:
        """The speeds of the two sound waves along `axis`, v - c and v + c."""
        speed, sound = u[:, 1 + axis, None] / u[:, :1], self.sound_speed(u)
        return speed - sound, speed + sound


def fastest_wave_speed(fluid: Fluid, u: Tensor) -> Tensor:
    """The speed |v| + c of the fastest wave along each axis, as [sample, axis, *space]."""
    return fluid.velocity(u).abs() + fluid.sound_speed(u)

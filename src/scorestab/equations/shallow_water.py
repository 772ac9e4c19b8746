"""The shallow-water equations."""

from dataclasses import dataclass

import torch
from torch import Tensor

from scorestab.equations.fluid import Fluid
from scorestab.errors import require_positive


@dataclass(kw_only=True)
class ShallowWater(Fluid):
    """The shallow-water equations on a flat bed, for the depth h and each discharge h v.

    A dam break gives a bore and a rarefaction. The primitive variables are (h, v).

    Args:
        gravity: The acceleration g. Small waves travel at √(g h).
    """

    gravity: float = 1.0

    scalars = ("depth",)
    unit_coefficients = ("gravity",)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(gravity=self.gravity)

    def pressure(self, u: Tensor) -> Tensor:
        return self.gravity / 2 * u[:, :1] * u[:, :1]

    def sound_speed(self, u: Tensor) -> Tensor:
        return (self.gravity * u[:, :1]).sqrt()

    def to_primitive(self, u: Tensor) -> Tensor:
        return torch.cat([u[:, :1], self.velocity(u)], dim=1)

    def from_primitive(self, w: Tensor) -> Tensor:
        return torch.cat([w[:, :1], w[:, :1] * w[:, 1:]], dim=1)

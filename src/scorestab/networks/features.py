"""What a local network sees of a state. None of it has units."""

from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor

from scorestab._util.devices import constant
from scorestab.equations import Equation, Fluid


class Features(NamedTuple):
    """A state as a local network sees it. Each part is [sample, field, *space].

    Attributes:
        levels: The fields whose values the network sees.
        variables: The fields whose jumps and change in time it sees, one for each channel.
        units: The unit of those jumps and changes.
        sizes: The unit of each channel's correction.
    """

    levels: Tensor
    variables: Tensor
    units: Tensor
    sizes: Tensor


def features(equation: Equation, u: Tensor, sizes: Tensor, cells_at_unit_speed: float) -> Features:
    """The features of any state. Positive channels are seen by their logarithms.

    Args:
        equation: It says which channels are positive, and whether they are a fluid's.
        u: The centred states.
        sizes: Each channel's size in the training data.
        cells_at_unit_speed: The cells that a speed of 1 crosses between two corrections.
    """
    if isinstance(equation, Fluid):
        return fluid_features(equation, u, cells_at_unit_speed)
    positive = _channel_mask(u, equation.positive)
    variables = _logarithm(u / sizes, positive)
    return Features(variables, variables, torch.ones_like(u), u.where(positive, sizes))


def fluid_features(fluid: Fluid, u: Tensor, cells_at_unit_speed: float = 1.0) -> Features:
    """A fluid's speeds in cells and its ratios between cells, which hold in any units."""
    is_scalar, sound = ~_channel_mask(u, fluid.vectors[0]), fluid.sound_speed(u)
    return Features(
        levels=torch.cat([fluid.velocity(u), sound], dim=1) * cells_at_unit_speed,
        variables=_logarithm(fluid.to_primitive(u), is_scalar),
        units=torch.where(is_scalar, 1, sound),
        sizes=u.where(is_scalar, u[:, :1] * sound),
    )


def _channel_mask(u: Tensor, channels: Collection[int]) -> Tensor:
    """A mask that is true in those channels, and broadcasts against `u`."""
    mask = [channel in channels for channel in range(u.shape[1])]
    return constant(mask, u, torch.bool).view(-1, *[1] * (u.ndim - 2))


def _logarithm(u: Tensor, where: Tensor) -> Tensor:
    """Take the logarithm where the mask is true, with a finite value and gradient everywhere."""
    return u.where(where, 1).clamp(min=torch.finfo(u.dtype).tiny).log().where(where, u)

"""What a local network sees of a state. None of it has units."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from scorestab.equations import Equation
from scorestab.equations.fluid import Fluid


class Features(NamedTuple):
    """Each is [sample, field, *space].

    Attributes:
        levels: Seen as they are.
        variables: Seen through their jumps and their change, one for each channel.
        units: What those are measured in.
        sizes: What each channel's correction is measured in.
    """

    levels: Tensor
    variables: Tensor
    units: Tensor
    sizes: Tensor


def features(equation: Equation, u: Tensor, sizes: Tensor, cells_per_length: float) -> Features:
    """`sizes` are the channels' in training. A speed of 1 crosses `cells_per_length` cells."""
    if isinstance(equation, Fluid):
        return of_a_fluid(equation, u, cells_per_length)
    positive = _channels(u, equation.positive)
    variables = _logarithm(u / sizes, positive)
    return Features(variables, variables, torch.ones_like(u), u.where(positive, sizes))


def of_a_fluid(fluid: Any, u: Tensor, cells_per_length: float = 1.0) -> Features:
    """Speeds in cells, and ratios between cells: the same at any spacing and in any units."""
    scalar, sound = ~_channels(u, fluid.vectors[0]), fluid.sound_speed(u)
    return Features(
        levels=torch.cat([fluid.velocity(u), sound], dim=1) * cells_per_length,
        variables=_logarithm(fluid.to_primitive(u), scalar),
        units=torch.where(scalar, 1, sound),
        sizes=u.where(scalar, u[:, :1] * sound),
    )


def _channels(u: Tensor, chosen: Any) -> Tensor:
    mask = [channel in chosen for channel in range(u.shape[1])]
    return torch.tensor(mask, device=u.device).view(-1, *[1] * (u.ndim - 2))


def _logarithm(u: Tensor, where: Tensor) -> Tensor:
    return u.where(where, 1).clamp(min=torch.finfo(u.dtype).tiny).log().where(where, u)

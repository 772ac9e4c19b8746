"""A few numbers that tell what kind of initial condition a fluid has."""

from typing import NamedTuple

import torch
from torch import Tensor

from scorestab.equations import Fluid
from scorestab.networks.features import fluid_features

_ORDER = 4  # of the differences that measure roughness
# A jump's fourth difference is 3 times its first, or about 2 times if it cuts a cell. That of a
# large wave of 8 cells is about as large as its first.
_ROUGHNESS_OF_A_JUMP = 1.4
_CELLS_AT_ONCE = 2**20  # since one state may fill much of the memory


class Outline(NamedTuple):
    """The largest value of a few measures in each sample, along any axis. None has a unit.

    Attributes:
        span: The range, along a line of cells, of a variable that a local network sees.
        step: The first difference of such a variable.
        roughness: Its fourth difference.
        collision: The speed at which two neighbours meet, over their larger speed of sound.
        parting: The same for two that move apart.
    """

    span: Tensor
    step: Tensor
    roughness: Tensor
    collision: Tensor
    parting: Tensor

    @property
    def has_jump(self) -> Tensor:
        """Which samples have a discontinuity, rather than smooth waves alone."""
        return self.roughness > _ROUGHNESS_OF_A_JUMP * self.step


def outline(fluid: Fluid, u: Tensor) -> Outline:
    """Measure the states `u` [sample, channel, *space]."""
    largest = u.new_zeros(len(Outline._fields), len(u))
    for axis, cells in enumerate(u.shape[2:]):
        if cells <= _ORDER:
            continue
        lines = u.movedim(2 + axis, -1)
        slab_count = u[:, 0].numel() // _CELLS_AT_ONCE + 1
        slabs = lines.chunk(slab_count, dim=2) if u.ndim > 3 else [lines]  # never cut along a line
        for slab in slabs:
            largest = largest.maximum(_along_lines(fluid, slab, axis))
    return Outline(*largest)


def _along_lines(fluid: Fluid, lines: Tensor, axis: int) -> Tensor:
    """Measure a state whose `axis` has been moved to the end. Returns [measure, sample]."""
    seen = fluid_features(fluid, lines)
    variables = seen.variables / seen.units.amax(-1, keepdim=True)
    sound = fluid.sound_speed(lines).unfold(-1, 2, 1).amax(-1)
    parting = fluid.velocity(lines).narrow(1, axis, 1).diff() / sound
    measures = [
        variables.amax(-1) - variables.amin(-1),
        variables.diff().abs(),
        variables.diff(n=_ORDER).abs(),
        -parting,
        parting,
    ]
    return torch.stack([x.flatten(1).amax(1) for x in measures])

"""The built-in local networks, whose answers depend on nearby cells alone."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from scorestab.equations import Equation
from scorestab.errors import InputError
from scorestab.grid import Grid
from scorestab.networks.network import Network


class LocalNetwork(Network):
    """A few gated convolutions, which hold on a grid of any extent.

    It has a stem, residual blocks, and a head that starts at zero. No layer pads its input.

    Args:
        channels: The width, once for each block.
        kernel: The size of the convolutions, in patches.
        patch: The stem's stride.
    """

    local = True
    reach: int

    def __init__(
        self,
        inputs: int,
        outputs: int,
        conditions: int,
        ndim: int,
        channels: Sequence[int],
        kernel: int,
        patch: int,
    ) -> None:
        super().__init__()
        width, blocks = channels[0], len(channels)
        convolution = getattr(nn, f"Conv{ndim}d")
        unpatching = getattr(nn, f"ConvTranspose{ndim}d") if patch > 1 else convolution
        self.patch, self.radius = patch, kernel // 2
        self.reach = patch * self.radius * (1 + blocks)
        self.embed = nn.Linear(conditions, width, bias=False)
        self.stem = convolution(inputs, width, kernel * patch, patch)
        self.wide = nn.ModuleList(self._widening(convolution, width, kernel) for _ in range(blocks))
        self.narrow = nn.ModuleList(convolution(width, width, 1) for _ in range(blocks))
        self.head = unpatching(width, outputs, patch, patch)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)

    @staticmethod
    def _widening(convolution: type[nn.Module], width: int, kernel: int) -> nn.Module:
        """The first part of a block, which reads the neighbours and gives a gate and its value."""
        return convolution(width, 2 * width, kernel)

    @classmethod
    def check(cls, arguments: Mapping[str, Any]) -> None:
        if len(set(arguments["channels"])) > 1:
            raise InputError("A local network has one width in `channels`, once for each block.")

    def forward(self, x: Tensor, conditions: Tensor) -> Tensor:
        shift = self.embed(conditions)
        result_cells = [slice(n - 2 * self.reach) for n in x.shape[2:]]
        x = self.stem(self._in_whole_patches(x)) + shift.view(*shift.shape, *[1] * (x.ndim - 2))
        for wide, narrow in zip(self.wide, self.narrow, strict=True):
            gate, value = wide(x).chunk(2, dim=1)
            x = trim(x, self.radius) + narrow(functional.silu(gate) * value)
        return self.head(x)[:, :, *result_cells]

    def _in_whole_patches(self, x: Tensor) -> Tensor:
        """Repeat the last cell of each axis until the axis is a whole number of patches long."""
        for dim, n in enumerate(x.shape[2:], start=2):
            missing = -n % self.patch
            if missing:
                x = torch.cat([x, *[x.narrow(dim, n - 1, 1)] * missing], dim)
        return x


class FrontNetwork(LocalNetwork):
    """A local network whose blocks have one more layer, and cost a third less.

    Finding a front's place from cell averages takes depth more than width.
    """

    @staticmethod
    def _widening(convolution: type[nn.Module], width: int, kernel: int) -> nn.Module:
        return nn.Sequential(
            convolution(width, width, kernel), nn.SiLU(), convolution(width, 2 * width, 1)
        )


def suits_a_local_network(equation: Equation, grid: Grid) -> bool:
    """Whether the field is real, and no point lies on a boundary."""
    return not equation.complex and (grid.centring == "cell" or all(grid.periodic))


def largest_nearby(x: Tensor, radius: int) -> Tensor:
    """The maximum over all channels and over a box of cells. Each end loses `radius` cells."""
    x = x.amax(1, keepdim=True)
    for dim in range(2, x.ndim):
        x = x.unfold(dim, 2 * radius + 1, 1).amax(-1)
    return x


def trim(x: Tensor, cells: int, but: int | None = None) -> Tensor:
    """Drop that many cells at each end of each axis, except the negative dimension `but`."""
    for dim in range(2 - x.ndim, 0):
        if dim != but:
            x = x.narrow(dim, cells, x.shape[dim] - 2 * cells)
    return x

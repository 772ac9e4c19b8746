"""A small convolutional network with no padding, whose answer depends on nearby cells alone."""

import torch
from torch import Tensor, nn
from torch.nn import functional


class LocalNetwork(nn.Module):
    """A stem, gated residual blocks, and a head that starts at zero.

    Attributes:
        reach: The cells that it uses up at each end of each axis.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        width: int,
        blocks: int,
        kernel: int,
        patch: int,
        ndim: int,
        conditions: int = 1,
    ) -> None:
        super().__init__()
        convolution = (nn.Conv1d, nn.Conv2d, nn.Conv3d)[ndim - 1]
        unpatching = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)[ndim - 1]
        self.patch, self.radius = patch, kernel // 2
        self.reach = patch * self.radius * (1 + blocks)
        self.embed = nn.Linear(conditions, width, bias=False)
        self.stem = convolution(inputs, width, kernel * patch, patch)
        self.wide = nn.ModuleList(convolution(width, 2 * width, kernel) for _ in range(blocks))
        self.narrow = nn.ModuleList(convolution(width, width, 1) for _ in range(blocks))
        self.head = (unpatching if patch > 1 else convolution)(width, outputs, patch, patch)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)

    def forward(self, x: Tensor, conditions: Tensor) -> Tensor:
        """`conditions` has a row for each sample, or one for all."""
        shift = self.embed(conditions)
        sizes = x.shape[2:]
        for dim, n in enumerate(sizes, start=2):
            if missing := -n % self.patch:
                x = torch.cat([x, *[x.narrow(dim, n - 1, 1)] * missing], dim)
        x = self.stem(x) + shift.view(*shift.shape, *[1] * (x.ndim - 2))
        for wide, narrow in zip(self.wide, self.narrow, strict=True):
            gate, value = wide(x).chunk(2, dim=1)
            x = trim(x, self.radius) + narrow(functional.silu(gate) * value)
        return self.head(x)[:, :, *(slice(n - 2 * self.reach) for n in sizes)]


def trim(x: Tensor, cells: int, but: int | None = None) -> Tensor:
    """Drop that many cells at each end of each axis, `but` one that is counted from the end."""
    for dim in range(2 - x.ndim, 0):
        x = x if dim == but else x.narrow(dim, cells, x.shape[dim] - 2 * cells)
    return x

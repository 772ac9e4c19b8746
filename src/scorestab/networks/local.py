"""A small convolutional network with no padding, whose answer depends on nearby cells alone."""

from torch import Tensor, nn
from torch.nn import functional


class LocalNetwork(nn.Module):
    """A stem, gated residual blocks, and a head that starts at zero.

    Attributes:
        reach: The cells that it uses up at each end of each axis.
    """

    def __init__(
        self, inputs: int, outputs: int, width: int, blocks: int, kernel: int, ndim: int
    ) -> None:
        super().__init__()
        convolution = {1: nn.Conv1d, 2: nn.Conv2d}[ndim]
        self.radius, self.reach = kernel // 2, kernel // 2 * (1 + blocks)
        self.embed = nn.Linear(1, width, bias=False)
        self.stem = convolution(inputs, width, kernel)
        self.wide = nn.ModuleList(convolution(width, 2 * width, kernel) for _ in range(blocks))
        self.narrow = nn.ModuleList(convolution(width, width, 1) for _ in range(blocks))
        self.head = convolution(width, outputs, 1)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)

    def forward(self, x: Tensor, level: Tensor) -> Tensor:
        """`level` is the noise level of each sample, or one for all."""
        shift = self.embed(level.log()[:, None] / 2 + 1)
        x = self.stem(x) + shift.view(*shift.shape, *[1] * (x.ndim - 2))
        for wide, narrow in zip(self.wide, self.narrow, strict=True):
            gate, value = wide(x).chunk(2, dim=1)
            x = trim(x, self.radius) + narrow(functional.silu(gate) * value)
        return self.head(x)


def trim(x: Tensor, cells: int, but: int | None = None) -> Tensor:
    """Drop that many cells at each end of each axis, `but` one that is counted from the end."""
    for dim in range(2 - x.ndim, 0):
        x = x if dim == but else x.narrow(dim, cells, x.shape[dim] - 2 * cells)
    return x

"""A periodic, noise-conditioned U-Net in one or two dimensions."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import cast

from torch import Tensor, nn
from torch.nn import functional

from scorestab.grid.tensors import wrap

Layer = Callable[[Tensor], Tensor]
_EMBEDDING_WIDTH = 16


def _pad(x: Tensor, rows: int, columns: int) -> Tensor:
    # With the channels last in name as well as in memory, the gradient keeps that layout too.
    return wrap(wrap(x.permute(0, 2, 3, 1), rows, 1), columns, 2).permute(0, 3, 1, 2)


class PeriodicConv(nn.Conv2d):
    """A convolution on [sample, channel, x, y]. One dimension is the case where x has one point."""

    def __init__(self, inputs: int, outputs: int, kernel: int, ndim: int, stride: int = 1) -> None:
        super().__init__(inputs, outputs, _per_axis(kernel, ndim), _per_axis(stride, ndim))

    def forward(self, input: Tensor) -> Tensor:
        rows, columns = self.kernel_size
        return super().forward(_pad(input, rows // 2, columns // 2))


class Block(nn.Module):
    """A residual block whose hidden layer is scaled and shifted according to the noise level."""

    def __init__(self, width: int, kernel: int, ndim: int) -> None:
        super().__init__()
        self.first = PeriodicConv(width, width, kernel, ndim)
        self.second = PeriodicConv(width, width, kernel, ndim)
        self.film = nn.Linear(_EMBEDDING_WIDTH, 2 * width)

    def at(self, embedding: Tensor) -> Layer:
        """The block at the embedded noise levels [sample, width], or at one level for all."""
        gain, shift = self.film(embedding).chunk(2, dim=1)
        gain = 1 + gain
        if len(embedding) == 1:  # one level folds into the weights, and then costs nothing
            weight = self.first.weight * gain.view(-1, 1, 1, 1)
            bias = (self.first.bias * gain + shift)[0]
            return lambda x: self._folded(x, weight, bias)
        gain, shift = gain[..., None, None], shift[..., None, None]
        return lambda x: x + self.second(functional.silu(self.first(x) * gain + shift))

    def _folded(self, x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        # With so few channels, copies cost as much as arithmetic: pad once, and work in place.
        rows, columns = self.first.kernel_size
        hidden = functional.conv2d(_pad(x, rows - 1, columns - 1), weight, bias)
        hidden = functional.silu(hidden, inplace=not hidden.requires_grad)
        return functional.conv2d(hidden, self.second.weight, self.second.bias).add_(x)


class UNet(nn.Module):
    """One residual block a level on the way down and on the way up, with no normalisation.

    The last layer starts at zero, so that an untrained correction does nothing.
    """

    def __init__(
        self, inputs: int, outputs: int, widths: Sequence[int], kernel: int, patch: int, ndim: int
    ) -> None:
        super().__init__()
        self.ndim, self.patch = ndim, _per_axis(patch, ndim)
        bottom = 2 ** (len(widths) - 1)
        self.reach = 2 * kernel * (bottom - 1) + (kernel - 1) * (bottom + 1)  # in patches
        self.embed = nn.Sequential(nn.Linear(1, _EMBEDDING_WIDTH), nn.SiLU())
        self.stem = PeriodicConv(inputs * patch**ndim, widths[0], kernel, ndim)
        self.blocks = nn.ModuleList(
            Block(width, kernel, ndim) for width in [*widths, *reversed(widths[:-1])]
        )
        self.down = nn.ModuleList(
            PeriodicConv(fine, coarse, 3, ndim, stride=2) for fine, coarse in pairwise(widths)
        )
        two = _per_axis(2, ndim)
        self.up = nn.ModuleList(
            nn.ConvTranspose2d(coarse, fine, two, two) for coarse, fine in pairwise(widths[::-1])
        )
        self.head = PeriodicConv(widths[0], outputs * patch**ndim, kernel, ndim)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)

    def condition(self, sigma: Tensor) -> list[Layer]:
        """The blocks at the noise levels [sample], or at one level for all."""
        embedding = self.embed(sigma.log()[:, None] / 2 + 1)
        return [cast(Block, block).at(embedding) for block in self.blocks]

    def forward(self, x: Tensor, condition: list[Layer]) -> Tensor:
        x = self.stem(_to_patches(x.unsqueeze(2) if self.ndim == 1 else x, *self.patch))
        blocks, skips = iter(condition), []
        for down in self.down:
            skips.append(next(blocks)(x))
            x = down(skips[-1])
        x = next(blocks)(x)
        for up, skip in zip(self.up, reversed(skips), strict=True):
            x = up(x)
            if x.shape != skip.shape:  # an odd size was rounded up on the way down
                x = x[:, :, : skip.shape[2], : skip.shape[3]]
            x = next(blocks)(skip + x)
        x = _from_patches(self.head(x), *self.patch)
        return x.squeeze(2) if self.ndim == 1 else x


def _to_patches(x: Tensor, rows: int, columns: int) -> Tensor:
    """Each patch's points become channels, last in memory, which is faster when there are few."""
    x = x.unflatten(3, (-1, columns)).unflatten(2, (-1, rows))
    return x.permute(0, 2, 4, 1, 3, 5).flatten(3).contiguous().permute(0, 3, 1, 2)


def _from_patches(x: Tensor, rows: int, columns: int) -> Tensor:
    return x.unflatten(1, (-1, rows, columns)).permute(0, 1, 4, 2, 5, 3).flatten(4).flatten(2, 3)


def _per_axis(size: int, ndim: int) -> tuple[int, int]:
    return (size if ndim == 2 else 1, size)

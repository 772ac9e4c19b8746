"""The built-in U-Net: periodic and noise-conditioned, in one to three dimensions."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, cast

from torch import Tensor, nn
from torch.nn import functional

from scorestab.codegen.branching import may_become_weights
from scorestab.grid.tensors import wrap
from scorestab.networks.network import Network

TensorMap = Callable[[Tensor], Tensor]
# The hidden width through which the conditions reach each block. Stored weights depend on it.
_EMBEDDING_WIDTH = 16


def _pad(x: Tensor, widths: Sequence[int]) -> Tensor:
    """Wrap that many cells round each axis."""
    # With the channels last in name as well as in memory, the gradient keeps that layout too.
    x = x.movedim(1, -1)
    for dim, width in enumerate(widths, start=1):
        x = wrap(x, width, dim)
    return x.movedim(-1, 1)


class _Periodic:
    """A mixin that pads a convolution's input periodically, so that the size is kept."""

    kernel_size: tuple[int, ...]

    def forward(self, input: Tensor) -> Tensor:
        return super().forward(_pad(input, [n // 2 for n in self.kernel_size]))  # type: ignore[misc]


class _PeriodicConv2d(_Periodic, nn.Conv2d):
    pass


class _PeriodicConv3d(_Periodic, nn.Conv3d):
    pass


def _periodic_convolution(
    inputs: int, outputs: int, kernel: int, ndim: int, stride: int = 1
) -> Any:
    """Make a periodic convolution. A line is treated as a plane whose first axis has one point."""
    convolution: Any = _PeriodicConv3d if ndim == 3 else _PeriodicConv2d
    return convolution(inputs, outputs, _per_axis(kernel, ndim), _per_axis(stride, ndim))


class Block(nn.Module):
    """A residual block whose hidden layer is scaled and shifted according to the noise level."""

    def __init__(self, width: int, kernel: int, ndim: int) -> None:
        super().__init__()
        self.first = _periodic_convolution(width, width, kernel, ndim)
        self.second = _periodic_convolution(width, width, kernel, ndim)
        self.film = nn.Linear(_EMBEDDING_WIDTH, 2 * width)

    def at(self, embedding: Tensor) -> TensorMap:
        """Return the block for the embedded conditions [sample, width], or for one row of them."""
        gain, shift = self.film(embedding).chunk(2, dim=1)
        gain, ones = 1 + gain, [1] * len(self.first.kernel_size)
        if len(embedding) == 1 and may_become_weights(embedding):  # and then costs nothing
            weight = self.first.weight * gain.view(-1, 1, *ones)
            bias = (self.first.bias * gain + shift)[0]
            return lambda x: self._folded(x, weight, bias)
        gain, shift = gain.view(*gain.shape, *ones), shift.view(*shift.shape, *ones)
        return lambda x: x + self.second(functional.silu(self.first(x) * gain + shift))

    def _folded(self, x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        """Apply the block, whose gain and shift are folded into the first `weight` and `bias`."""
        # With so few channels, copies cost as much as arithmetic: pad once, and work in place.
        convolve = functional.conv3d if x.ndim == 5 else functional.conv2d
        hidden = convolve(_pad(x, [n - 1 for n in self.first.kernel_size]), weight, bias)
        hidden = functional.silu(hidden, inplace=not hidden.requires_grad)
        return convolve(hidden, self.second.weight, self.second.bias).add_(x)


class UNet(Network):
    """A U-Net that sees the whole field, for one grid.

    It has one residual block a level on the way down and on the way up, and no normalisation. The
    last layer starts at zero, so that an untrained correction does nothing.

    Args:
        channels: The width at each level. Each level has half the points of the one above.
        kernel: The size of the convolutions.
        patch: This many points an axis become the channels of one, ahead of the first layer.
    """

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
        self.ndim, self.patch = ndim, _per_axis(patch, ndim)
        coarsest = 2 ** (len(channels) - 1)  # the patches that one point of the lowest level spans
        self.reach = patch * (2 * kernel * (coarsest - 1) + (kernel - 1) * (coarsest + 1))
        self.embed = nn.Sequential(nn.Linear(conditions, _EMBEDDING_WIDTH), nn.SiLU())
        self.stem = _periodic_convolution(inputs * patch**ndim, channels[0], kernel, ndim)
        self.blocks = nn.ModuleList(
            Block(width, kernel, ndim) for width in [*channels, *reversed(channels[:-1])]
        )
        self.down = nn.ModuleList(
            _periodic_convolution(fine, coarse, 3, ndim, stride=2)
            for fine, coarse in pairwise(channels)
        )
        two, spreading = _per_axis(2, ndim), getattr(nn, f"ConvTranspose{max(ndim, 2)}d")
        self.up = nn.ModuleList(
            spreading(coarse, fine, two, two) for coarse, fine in pairwise(channels[::-1])
        )
        self.head = _periodic_convolution(channels[0], outputs * patch**ndim, kernel, ndim)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)

    def forward(self, x: Tensor, conditions: Tensor) -> Tensor:
        return self.conditioned(conditions)(x)

    def conditioned(self, conditions: Tensor) -> TensorMap:
        embedding = self.embed(conditions)
        blocks = [cast(Block, block).at(embedding) for block in self.blocks]
        return lambda x: self._down_and_up(x, blocks)

    def _down_and_up(self, x: Tensor, conditioned_blocks: list[TensorMap]) -> Tensor:
        x = self.stem(_to_patches(x.unsqueeze(2) if self.ndim == 1 else x, self.patch))
        blocks, skips = iter(conditioned_blocks), []
        for down in self.down:
            skips.append(next(blocks)(x))
            x = down(skips[-1])
        x = next(blocks)(x)
        for up, skip in zip(self.up, reversed(skips), strict=True):
            x = up(x)
            if x.shape != skip.shape:  # an odd size was rounded up on the way down
                x = x[:, :, *map(slice, skip.shape[2:])]
            x = next(blocks)(skip + x)
        x = _from_patches(self.head(x), self.patch)
        return x.squeeze(2) if self.ndim == 1 else x


def _to_patches(x: Tensor, patch: Sequence[int]) -> Tensor:
    """Turn each patch's points into channels, last in memory, which is faster if they are few."""
    for dim, size in reversed([*enumerate(patch, start=2)]):
        x = x.unflatten(dim, (-1, size))
    x = x.permute(0, *range(2, x.ndim, 2), 1, *range(3, x.ndim, 2))
    return x.flatten(1 + len(patch)).contiguous().movedim(-1, 1)


def _from_patches(x: Tensor, patch: Sequence[int]) -> Tensor:
    """Undo `_to_patches`."""
    axes = range(2, 2 + len(patch))
    order = [0, 1]
    for dim in axes:  # each axis of patches is followed by the axis within them
        order += [dim + len(patch), dim]
    x = x.unflatten(1, (-1, *patch)).permute(order)
    for dim in axes:
        x = x.flatten(dim, dim + 1)
    return x


def _per_axis(size: int, ndim: int) -> tuple[int, ...]:
    """A kernel or a stride for each axis, where a line has a first axis of one point."""
    return (1, size) if ndim == 1 else (size,) * ndim

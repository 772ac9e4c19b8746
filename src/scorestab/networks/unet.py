"""A periodic, noise-conditioned U-Net in one to three dimensions."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, cast

from torch import Tensor, nn
from torch.nn import functional

from scorestab.grid.tensors import wrap

Layer = Callable[[Tensor], Tensor]
_EMBEDDING_WIDTH = 16


def _pad(x: Tensor, widths: Sequence[int]) -> Tensor:
    # With the channels last in name as well as in memory, the gradient keeps that layout too.
    x = x.movedim(1, -1)
    for dim, width in enumerate(widths, start=1):
        x = wrap(x, width, dim)
    return x.movedim(-1, 1)


class _Periodic:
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
    """One dimension is the case of two, where the first has one point."""
    kind: Any = _PeriodicConv3d if ndim == 3 else _PeriodicConv2d
    return kind(inputs, outputs, _per_axis(kernel, ndim), _per_axis(stride, ndim))


class Block(nn.Module):
    """A residual block whose hidden layer is scaled and shifted according to the noise level."""

    def __init__(self, width: int, kernel: int, ndim: int) -> None:
        super().__init__()
        self.first = _periodic_convolution(width, width, kernel, ndim)
        self.second = _periodic_convolution(width, width, kernel, ndim)
        self.film = nn.Linear(_EMBEDDING_WIDTH, 2 * width)

    def at(self, embedding: Tensor) -> Layer:
        """The block at the embedded noise levels [sample, width], or at one level for all."""
        gain, shift = self.film(embedding).chunk(2, dim=1)
        gain, ones = 1 + gain, [1] * len(self.first.kernel_size)
        if len(embedding) == 1:  # one level folds into the weights, and then costs nothing
            weight = self.first.weight * gain.view(-1, 1, *ones)
            bias = (self.first.bias * gain + shift)[0]
            return lambda x: self._folded(x, weight, bias)
        gain, shift = gain.view(*gain.shape, *ones), shift.view(*shift.shape, *ones)
        return lambda x: x + self.second(functional.silu(self.first(x) * gain + shift))

    def _folded(self, x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        # With so few channels, copies cost as much as arithmetic: pad once, and work in place.
        convolve = functional.conv3d if x.ndim == 5 else functional.conv2d
        hidden = convolve(_pad(x, [n - 1 for n in self.first.kernel_size]), weight, bias)
        hidden = functional.silu(hidden, inplace=not hidden.requires_grad)
        return convolve(hidden, self.second.weight, self.second.bias).add_(x)


class UNet(nn.Module):
    """One residual block a level on the way down and on the way up, with no normalisation.

    The last layer starts at zero, so that an untrained correction does nothing.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        widths: Sequence[int],
        kernel: int,
        patch: int,
        ndim: int,
        conditions: int = 1,
    ) -> None:
        super().__init__()
        self.ndim, self.patch = ndim, _per_axis(patch, ndim)
        bottom = 2 ** (len(widths) - 1)
        self.reach = 2 * kernel * (bottom - 1) + (kernel - 1) * (bottom + 1)  # in patches
        self.embed = nn.Sequential(nn.Linear(conditions, _EMBEDDING_WIDTH), nn.SiLU())
        self.stem = _periodic_convolution(inputs * patch**ndim, widths[0], kernel, ndim)
        self.blocks = nn.ModuleList(
            Block(width, kernel, ndim) for width in [*widths, *reversed(widths[:-1])]
        )
        self.down = nn.ModuleList(
            _periodic_convolution(fine, coarse, 3, ndim, stride=2)
            for fine, coarse in pairwise(widths)
        )
        two, spreading = _per_axis(2, ndim), getattr(nn, f"ConvTranspose{max(ndim, 2)}d")
        self.up = nn.ModuleList(
            spreading(coarse, fine, two, two) for coarse, fine in pairwise(widths[::-1])
        )
        self.head = _periodic_convolution(widths[0], outputs * patch**ndim, kernel, ndim)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)

    def condition(self, conditions: Tensor) -> list[Layer]:
        """The blocks for a row of numbers for each sample, or for one row for all."""
        embedding = self.embed(conditions)
        return [cast(Block, block).at(embedding) for block in self.blocks]

    def forward(self, x: Tensor, condition: list[Layer]) -> Tensor:
        x = self.stem(_to_patches(x.unsqueeze(2) if self.ndim == 1 else x, self.patch))
        blocks, skips = iter(condition), []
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
    """Each patch's points become channels, last in memory, which is faster when there are few."""
    for dim, size in reversed([*enumerate(patch, start=2)]):
        x = x.unflatten(dim, (-1, size))
    x = x.permute(0, *range(2, x.ndim, 2), 1, *range(3, x.ndim, 2))
    return x.flatten(1 + len(patch)).contiguous().movedim(-1, 1)


def _from_patches(x: Tensor, patch: Sequence[int]) -> Tensor:
    axes = range(2, 2 + len(patch))
    x = x.unflatten(1, (-1, *patch)).permute(0, 1, *(d for a in axes for d in (a + len(patch), a)))
    for dim in axes:
        x = x.flatten(dim, dim + 1)
    return x


def _per_axis(size: int, ndim: int) -> tuple[int, ...]:
    return (1, size) if ndim == 1 else (size,) * ndim

"""The denoiser: scaling, symmetry and conditioning round a U-Net."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

import torch
from torch import Tensor, nn

from scorestab.equations import Equation
from scorestab.errors import InputError, require_positive
from scorestab.grid import Grid, resample
from scorestab.networks.phase import FIELDS, PhaseFrame
from scorestab.networks.unet import UNet

_MAX_COARSENED_POINTS = 8192


@dataclass(kw_only=True)
class Architecture:
    """The network's shape, and what it sees.

    Args:
        channels: The U-Net's width at each level.
        kernel: The size of its convolutions, odd.
        patch: Treat this many points an axis as the channels of one. Wider layers on fewer points
            do more in the same time.
        points: Run it on a grid of this many points an axis, for fields that the solver's grid
            over-resolves. Modes beyond that grid count as noise.
        previous: Also show it the state after the previous correction.
        zero_mean: Leave the mean of each channel as it is.
        predicts: `state` makes it a denoising autoencoder, which gives the clean state directly.
    """

    channels: list[int] = field(default_factory=lambda: [16, 24, 32])
    kernel: int = 5
    patch: int = 1
    points: int | None = None
    previous: bool = False
    zero_mean: bool = False
    predicts: Literal["noise", "state"] = "noise"

    def __post_init__(self) -> None:
        require_positive(channels=self.channels, kernel=self.kernel, patch=self.patch)
        require_positive(points=self.points)
        if self.kernel % 2 == 0:
            raise InputError(f"kernel must be odd, not {self.kernel}.")


class Denoiser(nn.Module):
    """D(u, σ) = u - σ ε(u, σ), where ε estimates the noise. The score is -ε / σ.

    Attributes:
        scale: The size of the training data. The network sees u and σ in this unit.
    """

    scale: Tensor

    def __init__(self, equation: Equation, grid: Grid, architecture: Architecture) -> None:
        super().__init__()
        self.equation, self.grid, self.architecture = equation, grid, architecture
        self._unet_precision: Callable[[], AbstractContextManager] = nullcontext
        self.register_buffer("scale", torch.ones(()))
        self.phase = PhaseFrame(grid.ndim) if "phase" in equation.symmetries else None
        if self.phase and not equation.complex:
            raise InputError("The symmetry 'phase' needs a complex field.")

        dtype = torch.complex64 if equation.complex else torch.float32
        derived = equation.derived_fields(
            torch.zeros(1, equation.channels, *grid.points, dtype=dtype), grid
        )
        self.derived_channels = 0 if derived is None else derived.shape[1]
        outputs = equation.channels * (2 if equation.complex else 1) * (FIELDS if self.phase else 1)
        inputs = outputs * (2 if architecture.previous else 1) + self.derived_channels
        points = [architecture.points] if architecture.points else list(grid.points)
        if any(n % architecture.patch for n in points):
            raise InputError(f"network.patch ({architecture.patch}) must divide {points} points.")
        self.unet = UNet(
            inputs,
            outputs,
            architecture.channels,
            architecture.kernel,
            architecture.patch,
            grid.ndim,
        )
        self.coarsening = Coarsening(grid, architecture.points) if architecture.points else None

    def forward(self, u: Tensor, sigma: Tensor, previous: Tensor | None = None) -> Tensor:
        """ε at the noise levels `sigma` [sample]."""
        return self.at(sigma)(u, u if previous is None else previous)

    def at(self, sigma: Tensor | float) -> Callable[[Tensor, Tensor], Tensor]:
        """ε(u, previous), with all that depends on σ alone worked out once."""
        real_noise = self.on_real_channels(sigma)

        def noise(u: Tensor, previous: Tensor) -> Tensor:
            result = real_noise(
                real_channels(u).float(),
                real_channels(previous).float() if self.architecture.previous else None,
                self.equation.derived_fields(u, self.grid) if self.derived_channels else None,
            ).to(u.dtype.to_real())
            return torch.complex(*result.chunk(2, dim=1)) if u.is_complex() else result

        return noise

    def on_real_channels(
        self, sigma: Tensor | float
    ) -> Callable[[Tensor, Tensor | None, Tensor | None], Tensor]:
        """ε(u, previous, derived fields) in real arithmetic, as ONNX needs it."""
        level = (sigma / self.scale).reshape(-1).float()
        condition = self.unet.condition(level)
        size = (level * self.scale).view(-1, *[1] * (1 + self.grid.ndim))

        def estimate(u: Tensor, previous: Tensor | None, derived: Tensor | None) -> Tensor:
            x = (u if previous is None else self._pair(u, previous)) / self.scale
            fields, x = self.phase.split(x) if self.phase else (x, x)
            if derived is not None:
                x = torch.cat([x, derived.float() / self.scale], dim=1)
            with self._unet_precision():
                x = self.unet(x, condition).float()
            x = self.phase.combine(fields, x, self.equation.channels) if self.phase else x
            if self.architecture.predicts == "state":
                x = (u - self.scale * x) / size
            return x - x.mean(self.grid.dims, keepdim=True) if self.architecture.zero_mean else x

        if self.coarsening is None:
            return estimate
        down, up = self.coarsening.down, self.coarsening.up

        def on_coarse_grid(u: Tensor, previous: Tensor | None, derived: Tensor | None) -> Tensor:
            coarse = down(u)
            others = (None if x is None else down(x.float()) for x in (previous, derived))
            return (u - up(coarse - size * estimate(coarse, *others))) / size

        return on_coarse_grid

    def digest(self) -> bytes:
        """A hash of the weights."""
        weights = torch.cat([w.detach().flatten() for w in self.parameters()])
        return hashlib.sha256(weights.cpu().numpy().data).digest()

    @contextmanager
    def confining_autocast(self) -> Iterator[None]:
        """Let the surrounding mixed precision reach the U-Net, and nothing else in the block."""
        device = self.scale.device.type
        if torch.is_autocast_enabled(device):
            self._unet_precision = partial(torch.autocast, device, torch.get_autocast_dtype(device))
        try:
            with torch.autocast(device, enabled=False):
                yield
        finally:
            self._unet_precision = nullcontext

    def _pair(self, u: Tensor, previous: Tensor) -> Tensor:
        """u and its change, with all real parts still ahead of all imaginary parts."""
        parts = (2 if self.equation.complex else 1, -1)
        pair = [x.unflatten(1, parts) for x in (u, u - previous)]
        return torch.cat(pair, dim=2).flatten(1, 2)


class Coarsening(nn.Module):
    """Spectral truncation to a coarser grid and interpolation back, as one matrix an axis."""

    def __init__(self, grid: Grid, points: int) -> None:
        super().__init__()
        if points > min(grid.points):
            raise InputError(f"The network's {points} points are more than the grid has.")
        if max(grid.points) > _MAX_COARSENED_POINTS:
            raise InputError(f"network.points needs a grid of {_MAX_COARSENED_POINTS} or fewer.")
        self.dims = grid.dims
        for dim, n in zip(grid.dims, grid.points, strict=True):
            for name, old, new in (("down", n, points), ("up", points, n)):
                matrix = resample(torch.eye(old, dtype=torch.float64), [new], truncate=True)
                self.register_buffer(f"{name}{dim}", matrix.float(), persistent=False)

    def down(self, x: Tensor) -> Tensor:
        return self._multiply("down", x)

    def up(self, x: Tensor) -> Tensor:
        return self._multiply("up", x)

    def _multiply(self, name: str, x: Tensor) -> Tensor:
        for dim in self.dims:
            x = (x.transpose(dim, -1) @ self.get_buffer(f"{name}{dim}")).transpose(dim, -1)
        return x


def real_channels(u: Tensor) -> Tensor:
    """A complex state as twice the channels: all real parts, then all imaginary parts."""
    return torch.cat([u.real, u.imag], dim=1) if u.is_complex() else u

"""The denoiser: scaling, symmetry and conditioning round a U-Net."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from scorestab.equations import Equation
from scorestab.equations.fixed import MASK
from scorestab.errors import InputError
from scorestab.grid import Grid, Halo, resample
from scorestab.grid.tensors import times_each_axis
from scorestab.networks.architecture import Architecture
from scorestab.networks.base import NoiseEstimator
from scorestab.networks.phase import FIELDS, PhaseFrame
from scorestab.networks.unet import UNet

_MAX_COARSENED_POINTS = 8192
_REACH_OF_INPUTS = 10  # the phase frame's kernels, and derived fields


class Denoiser(NoiseEstimator):
    """A U-Net's estimate of the noise, on one grid."""

    def _build(self, equation: Equation, grid: Grid, architecture: Architecture) -> None:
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
        inputs += len(equation.fixed)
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
            1 + len(self.ranges),
        )
        self.coarsening = Coarsening(grid, architecture.points) if architecture.points else None
        reach = self.unet.reach + _REACH_OF_INPUTS // architecture.patch + 1
        self.halo = None if all(grid.periodic) else Halo(grid, reach * architecture.patch)

    def at(self, sigma: Tensor | float) -> Callable[[Tensor, Tensor], Tensor]:
        real_noise, halo = self.on_real_channels(sigma), self.halo
        fixed = [self.scale * x.float() for x in self._fixed_inputs()]  # as derived fields are
        if fixed and halo:
            fixed = list(map(Halo(self.grid._mirrored, max(halo.widths)).extend, fixed))

        def noise(u: Tensor, previous: Tensor) -> Tensor:
            derived = (
                self.equation.derived_fields(u, halo or self.grid)
                if self.derived_channels
                else None
            )
            if fixed:
                derived = torch.cat(fixed if derived is None else [derived.float(), *fixed], 1)
            result = real_noise(
                real_channels(u),
                real_channels(previous) if self.architecture.previous else None,
                derived,
            ).to(u.dtype.to_real())
            return torch.complex(*result.chunk(2, dim=1)) if u.is_complex() else result

        def within_boundaries(u: Tensor, previous: Tensor) -> Tensor:
            assert halo
            x = halo.crop(noise(*(halo.extend(v, self.equation.vectors) for v in (u, previous))))
            return x - x.mean(self.grid.dims, keepdim=True) if self.architecture.zero_mean else x

        whole, fluid = noise if halo is None else within_boundaries, self.fixed.get(MASK)
        return whole if fluid is None else lambda u, previous: fluid * whole(u, previous)

    def on_real_channels(
        self, sigma: Tensor | float
    ) -> Callable[[Tensor, Tensor | None, Tensor | None], Tensor]:
        """ε(u, previous, derived fields) in real arithmetic, as ONNX needs it."""
        estimate = self._in_one_unit(sigma)
        unit = self.relative.repeat(1 + self.equation.complex, *[1] * self.grid.ndim)

        def as_input(u: Tensor) -> Tensor:
            x = self.centred(u).float()  # in this order, to keep the digits of a small variation
            return x / unit if self.several_fields else x

        def noise(u: Tensor, previous: Tensor | None, derived: Tensor | None) -> Tensor:
            x = estimate(as_input(u), None if previous is None else as_input(previous), derived)
            return unit * x if self.several_fields else x

        return noise

    def _in_one_unit(
        self, sigma: Tensor | float
    ) -> Callable[[Tensor, Tensor | None, Tensor | None], Tensor]:
        level = (sigma / self.scale).reshape(-1).float()
        condition = self.unet.condition(self._conditions(level))
        size = (level * self.scale).view(-1, *[1] * (1 + self.grid.ndim))

        def estimate(u: Tensor, previous: Tensor | None, derived: Tensor | None) -> Tensor:
            x = (u if previous is None else self._pair(u, previous)) / self.scale
            fields, x = self.phase.split(x) if self.phase else (x, x)
            if derived is not None:
                x = torch.cat([x, derived.float() / self.scale], dim=1)
            with self.network_precision():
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

    def _pair(self, u: Tensor, previous: Tensor) -> Tensor:
        """u and its change, with all real parts still ahead of all imaginary parts."""
        parts = (2 if self.equation.complex else 1, -1)
        pair = [x.unflatten(1, parts) for x in (u, u - previous)]
        return torch.cat(pair, dim=2).flatten(1, 2)


class Coarsening(nn.Module):
    """Spectral truncation to a coarser grid and interpolation back, as one matrix an axis."""

    def __init__(self, grid: Grid, points: int) -> None:
        super().__init__()
        if not all(grid.periodic):
            raise InputError("network.points works by Fourier modes, so it needs a periodic grid.")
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
        return times_each_axis(x, [self.get_buffer(f"{name}{dim}") for dim in self.dims])


def real_channels(u: Tensor) -> Tensor:
    """A complex state as twice the channels: all real parts, then all imaginary parts."""
    return torch.cat([u.real, u.imag], dim=1) if u.is_complex() else u

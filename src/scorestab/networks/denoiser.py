"""The denoiser round a network that sees the whole field: scaling, symmetry and boundaries."""

import math

import torch
from torch import Tensor, nn

from scorestab.equations import Equation
from scorestab.equations.fixed import pad_fixed, zero_in_obstacles
from scorestab.errors import InputError
from scorestab.grid import Grid, Halo, resample
from scorestab.grid.tensors import times_each_axis
from scorestab.networks.architecture import Architecture
from scorestab.networks.base import NoiseEstimator, NoiseFunction, RealNoiseFunction
from scorestab.networks.phase import FIELDS, PhaseFrame
from scorestab.problem.ranges import Ranges

# Coarsening's matrices are made from a dense identity, which takes 512 MB at this size.
_MAX_COARSENED_POINTS = 8192
# The cells that the phase frame's kernels and the derived fields may read beyond the network.
_REACH_OF_INPUTS = 10


class Denoiser(NoiseEstimator):
    """A denoiser for one grid, whose network gives the noise itself.

    The network takes the field to be periodic. On a bounded grid it therefore runs on a halo that
    is wider than its reach.

    Attributes:
        unet: The network, of whichever class. Stored weights know it by this name.
        phase: Hides a complex field's phase from the network, if the equation has that symmetry.
        coarsening: Takes the state to the network's grid and back, if that is coarser.
        halo: The grid with its ghost cells, unless it is periodic.
    """

    grid: Grid

    def __init__(
        self,
        equation: Equation,
        grid: Grid,
        architecture: Architecture,
        ranges: Ranges | None = None,
    ) -> None:
        super().__init__(equation, grid, architecture, ranges)
        self.phase = PhaseFrame(grid.ndim) if "phase" in equation.symmetries else None
        if self.phase and not equation.complex:
            raise InputError("The symmetry 'phase' needs a complex field.")
        points = [architecture.points] if architecture.points else list(grid.points)
        if any(n % architecture.patch for n in points):
            raise InputError(f"network.patch ({architecture.patch}) must divide {points} points.")

        self.derived_channels = _count_derived_channels(equation, grid)
        outputs = equation.channels * self._parts * (FIELDS if self.phase else 1)
        states_seen = 2 if architecture.previous else 1
        self.unet = architecture.build(
            inputs=states_seen * outputs + self.derived_channels + len(equation.fixed),
            outputs=outputs,
            conditions=1 + len(self.ranges),
            ndim=grid.ndim,
        )
        self.coarsening = Coarsening(grid, architecture.points) if architecture.points else None
        self.halo = None if all(grid.periodic) else Halo(grid, self._halo_width())

    @property
    def _parts(self) -> int:
        """The real channels that each channel of the state makes."""
        return 2 if self.equation.complex else 1

    def _halo_width(self) -> int:
        """The ghost cells, in whole patches, that keep the wrapping round out of the domain."""
        if self.unet.reach is None:
            raise InputError(
                f"The network {self.architecture.kind} states no reach: it needs a periodic grid."
            )
        patches = math.ceil(self.unet.reach / self.patch) + _REACH_OF_INPUTS // self.patch + 1
        return patches * self.patch

    @property
    def exports_to_onnx(self) -> bool:
        return self.halo is None and not self.equation.fixed

    def at(self, sigma: Tensor | float) -> NoiseFunction:
        noise = self._as_if_periodic(sigma)
        if self.halo:
            noise = self._within_boundaries(noise, self.halo)
        return lambda u, previous: zero_in_obstacles(noise(u, previous), self.fixed)

    def _as_if_periodic(self, sigma: Tensor | float) -> NoiseFunction:
        """Return ε for states that already have any ghost cells. It adds the other inputs."""
        real_noise, halo = self.on_real_channels(sigma), self.halo
        # These are in the state's unit, as derived fields are.
        fixed = [self.scale * x.float() for x in self._fixed_inputs()]
        if halo:
            fixed = [pad_fixed(field, self.grid, halo.widths) for field in fixed]

        def noise(u: Tensor, previous: Tensor) -> Tensor:
            others = None
            if self.derived_channels:
                others = self.equation.derived_fields(u, halo or self.grid)
            if fixed:
                others = torch.cat(fixed if others is None else [others.float(), *fixed], 1)
            result = real_noise(
                real_channels(u), real_channels(previous) if self.sees_previous else None, others
            ).to(u.dtype.to_real())
            return torch.complex(*result.chunk(2, dim=1)) if u.is_complex() else result

        return noise

    def _within_boundaries(self, periodic_noise: NoiseFunction, halo: Halo) -> NoiseFunction:
        """Return ε that fills the ghost cells first, and crops them afterwards."""

        def noise(u: Tensor, previous: Tensor) -> Tensor:
            extended = (halo.extend(state, self.equation.vectors) for state in (u, previous))
            return self._keeping_the_mean(halo.crop(periodic_noise(*extended)))

        return noise

    def _keeping_the_mean(self, noise: Tensor) -> Tensor:
        """Take each channel's mean out of the noise, if `zero_mean` asks for that."""
        if not self.architecture.zero_mean:
            return noise
        return noise - noise.mean(self.grid.dims, keepdim=True)

    def on_real_channels(self, sigma: Tensor | float) -> RealNoiseFunction:
        estimate = self._in_one_unit(sigma)
        unit = self.relative.repeat(self._parts, *[1] * self.grid.ndim)

        def as_input(u: Tensor) -> Tensor:
            x = self.centred(u).float()  # in this order, to keep the digits of a small variation
            return x / unit if self.several_fields else x

        def noise(u: Tensor, previous: Tensor | None, derived: Tensor | None) -> Tensor:
            x = estimate(as_input(u), None if previous is None else as_input(previous), derived)
            return unit * x if self.several_fields else x

        return noise

    def _in_one_unit(self, sigma: Tensor | float) -> RealNoiseFunction:
        """Return ε for centred states whose channels are all in the first field's unit."""
        level = (sigma / self.scale).reshape(-1).float()
        network = self.unet.conditioned(self._conditions(level))
        size = (level * self.scale).view(-1, *[1] * (1 + self.grid.ndim))

        def estimate(u: Tensor, previous: Tensor | None, derived: Tensor | None) -> Tensor:
            x = (u if previous is None else self._with_change(u, previous)) / self.scale
            if self.phase:
                fields, x = self.phase.split(x)
            if derived is not None:
                x = torch.cat([x, derived.float() / self.scale], dim=1)
            with self.network_precision():
                x = network(x).float()
            if self.phase:
                x = self.phase.combine(fields, x, self.equation.channels)
            if self.architecture.predicts == "state":
                x = (u - self.scale * x) / size
            return self._keeping_the_mean(x)

        if self.coarsening is None:
            return estimate
        down, up = self.coarsening.down, self.coarsening.up

        def on_coarse_grid(u: Tensor, previous: Tensor | None, derived: Tensor | None) -> Tensor:
            coarse = down(u)
            others = (None if x is None else down(x.float()) for x in (previous, derived))
            return (u - up(coarse - size * estimate(coarse, *others))) / size

        return on_coarse_grid

    def _with_change(self, u: Tensor, previous: Tensor) -> Tensor:
        """Join `u` and its change, with all real parts still ahead of all imaginary parts."""
        pair = [x.unflatten(1, (self._parts, -1)) for x in (u, u - previous)]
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
        """Take a field to the coarse grid."""
        return self._multiply("down", x)

    def up(self, x: Tensor) -> Tensor:
        """Take a field back to the solver's grid."""
        return self._multiply("up", x)

    def _multiply(self, name: str, x: Tensor) -> Tensor:
        return times_each_axis(x, [self.get_buffer(f"{name}{dim}") for dim in self.dims])


def real_channels(u: Tensor) -> Tensor:
    """A complex state as twice the channels: all real parts, then all imaginary parts."""
    return torch.cat([u.real, u.imag], dim=1) if u.is_complex() else u


def _count_derived_channels(equation: Equation, grid: Grid) -> int:
    dtype = torch.complex64 if equation.complex else torch.float32
    zero = torch.zeros(1, equation.channels, *grid.points, dtype=dtype)
    derived = equation.derived_fields(zero, grid)
    return 0 if derived is None else derived.shape[1]

"""Periodic grids, and calculus on them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import torch
from torch import Tensor

from scorestab.errors import InputError, require_positive

MAX_POINTS = 2**26


@dataclass(frozen=True, init=False)
class Grid:
    """A uniform periodic grid in one or two dimensions. The end point is left out.

    Args:
        points: The number of points, or a list with one for each axis.
        length: The period, for all axes or for each.
        origin: The position of the first point, for all axes or for each.
    """

    points: tuple[int, ...]
    length: tuple[float, ...]
    origin: tuple[float, ...]

    def __init__(
        self,
        points: int | Sequence[int],
        length: float | Sequence[float] = 1.0,
        origin: float | Sequence[float] = 0.0,
    ) -> None:
        shape = tuple(points) if isinstance(points, Sequence) else (points,)
        if len(shape) not in (1, 2):
            raise InputError(f"A grid has one or two axes, not {len(shape)}.")
        require_positive(points=points, length=length)
        if math.prod(shape) > MAX_POINTS:
            raise InputError(f"A grid of {points} points is past the limit of {MAX_POINTS}.")
        object.__setattr__(self, "points", shape)
        for name, value in (("length", length), ("origin", origin)):
            values = value if isinstance(value, Sequence) else [value] * len(shape)
            if len(values) != len(shape):
                raise InputError(f"{name} {value} needs one entry for each axis of {points}.")
            object.__setattr__(self, name, tuple(map(float, values)))

    @cached_property
    def ndim(self) -> int:
        return len(self.points)

    @cached_property
    def dims(self) -> tuple[int, ...]:
        """The space axes of a state, counted from its end."""
        return tuple(range(-self.ndim, 0))

    @cached_property
    def spacing(self) -> tuple[float, ...]:
        return tuple(length / n for length, n in zip(self.length, self.points, strict=True))

    def with_points(self, points: int | Sequence[int]) -> "Grid":
        shape = points if isinstance(points, Sequence) else [points] * self.ndim
        return Grid(shape, self.length, self.origin)

    def coordinates(self, like: Tensor | None = None) -> tuple[Tensor, ...]:
        """x (and y), shaped to broadcast against a state; float64 unless `like` says otherwise."""
        dtype = torch.float64 if like is None else like.dtype.to_real()
        device = None if like is None else like.device
        return tuple(
            _along(origin + dx * torch.arange(n, dtype=dtype, device=device), dim)
            for n, dx, origin, dim in zip(
                self.points, self.spacing, self.origin, self.dims, strict=True
            )
        )

    def fourier(self, like: Tensor) -> "Fourier":
        """The transform for states with the dtype and device of `like`."""
        return _fourier(self, like.dtype, like.device)

    def integrate(self, density: Tensor) -> Tensor:
        """[sample, channel, *space] to [sample]: the integral, summed over channels."""
        return density.flatten(1).sum(1) * math.prod(self.spacing)

    def neighbour(self, u: Tensor, offset: int, axis: int = 0) -> Tensor:
        """u[j + offset] at each point j."""
        return u.roll(-offset, axis - self.ndim)

    def central_difference(self, u: Tensor, axis: int = 0) -> Tensor:
        ahead, behind = self.neighbour(u, 1, axis), self.neighbour(u, -1, axis)
        return (ahead - behind) * (0.5 / self.spacing[axis])

    def second_difference(self, u: Tensor, axis: int = 0) -> Tensor:
        ahead, behind = self.neighbour(u, 1, axis), self.neighbour(u, -1, axis)
        return torch.add(ahead + behind, u, alpha=-2) * self.spacing[axis] ** -2

    def derivative(self, u: Tensor, axis: int = 0) -> Tensor:
        """The first derivative, to spectral accuracy."""
        fourier = self.fourier(u)
        return fourier.inverse(fourier.ik[axis] * fourier.forward(u))


class Fourier:
    """The Fourier transform on a grid. Real states keep half of the last axis's modes.

    Attributes:
        k: The wavenumbers of each axis, shaped to broadcast against a spectrum.
        ik: The symbol of the first derivative along each axis. It is zero at the Nyquist mode,
            whose odd derivatives are not defined.
        k_squared: |k|².
        relative: |k| as a fraction of the Nyquist wavenumber.
    """

    def __init__(self, grid: Grid, dtype: torch.dtype, device: torch.device) -> None:
        self.grid, real = grid, not dtype.is_complex
        name = ("rfft" if real else "fft") + ("2" if grid.ndim == 2 else "")
        self._forward, self._inverse = getattr(torch.fft, name), getattr(torch.fft, f"i{name}")
        self._size = grid.points if grid.ndim == 2 else grid.points[0]
        self.k: list[Tensor] = []
        self.ik: list[Tensor] = []
        fractions = []
        for n, length, dim in zip(grid.points, grid.length, grid.dims, strict=True):
            modes = torch.arange(n, dtype=dtype.to_real(), device=device)
            modes = torch.where(2 * modes > n, modes - n, modes)
            modes = _along(modes[: n // 2 + 1] if real and dim == -1 else modes, dim)
            k = modes * (2 * math.pi / length)
            self.k.append(k)
            self.ik.append(1j * k * (2 * modes != n))
            fractions.append(2 * modes / n)
        self.k_squared = _sum_of_squares(self.k)
        self.relative = _sum_of_squares(fractions).sqrt()

    def forward(self, u: Tensor) -> Tensor:
        return self._forward(u)

    def inverse(self, u_hat: Tensor) -> Tensor:
        return self._inverse(u_hat, self._size)


def resample(u: Tensor, points: Sequence[int], truncate: bool = False) -> Tensor:
    """The Fourier interpolant of `u`, on a grid of `points` over the same period.

    Coarsening takes point values, as striding does. With `truncate`, modes that the new grid
    cannot hold are dropped instead of aliased.
    """
    real = not u.is_complex()
    for dim, new in zip(range(-len(points), 0), points, strict=True):
        old = u.shape[dim]
        if old % new == 0 and (new == old or not truncate):
            u = u.unfold(dim, 1, old // new).squeeze(-1)
            continue
        modes = torch.arange(-(old // 2), old // 2 + 1, device=u.device)
        # The Nyquist mode of an even grid is a cosine: half at +k, half at -k.
        weights = 1 - 0.5 * (2 * modes.abs() == old)
        if truncate:
            weights = weights * (2 * modes.abs() <= new)
        spectrum = torch.fft.fft(u, dim=dim, norm="forward").index_select(dim, modes % old)
        shape = list(spectrum.shape)
        shape[dim] = new
        folded = spectrum.new_zeros(shape).index_add(
            dim % u.ndim, modes % new, spectrum * _along(weights, dim)
        )
        u = torch.fft.ifft(folded, dim=dim, norm="forward")
        u = u.real if real else u
    return u.contiguous()


def in_double(u: Tensor) -> Tensor:
    """`u` as float64, or as complex128 if it is complex."""
    return u.to(torch.complex128 if u.is_complex() else torch.float64)


@lru_cache(maxsize=64)
def _fourier(grid: Grid, dtype: torch.dtype, device: torch.device) -> Fourier:
    with torch.inference_mode(False):  # the cached tensors may later meet autograd
        return Fourier(grid, dtype, device)


def _along(vector: Tensor, dim: int) -> Tensor:
    return vector.reshape(-1, *[1] * (-dim - 1))


def _sum_of_squares(terms: list[Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*terms)).square().sum(0)

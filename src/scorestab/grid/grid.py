"""Periodic grids, and calculus on them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import torch
from torch import Tensor

from scorestab.errors import InputError, require_positive
from scorestab.grid.fourier import Fourier
from scorestab.grid.tensors import along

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
            along(origin + dx * torch.arange(n, dtype=dtype, device=device), dim)
            for n, dx, origin, dim in zip(
                self.points, self.spacing, self.origin, self.dims, strict=True
            )
        )

    def fourier(self, like: Tensor) -> Fourier:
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


@lru_cache(maxsize=64)
def _fourier(grid: Grid, dtype: torch.dtype, device: torch.device) -> Fourier:
    with torch.inference_mode(False):  # the cached tensors may later meet autograd
        return Fourier(grid, dtype, device)

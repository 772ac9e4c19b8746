"""Uniform grids, and differences on them."""

import math
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import cycle
from typing import Literal

import torch
from torch import Tensor

from scorestab._util.plain_numbers import plain
from scorestab.errors import InputError, NotApplicableError, require_positive
from scorestab.grid import resampling
from scorestab.grid.boundaries import AXES, Boundary, Side, ghost_cells, read_sides
from scorestab.grid.fourier import Fourier
from scorestab.grid.tensors import along, wrap

MAX_POINTS = 2**26
Vectors = Sequence[Sequence[int]]


@dataclass(frozen=True, init=False, eq=False)
class Grid:
    """A uniform grid in one to three dimensions. A periodic axis leaves out its end point.

    Args:
        points: The number of points or cells, or a list with one for each axis.
        length: The extent, for all axes or for each.
        origin: Where each axis starts: at its first point or, for cells, at its first face.
        boundary: `periodic`, `wall`, `outflow`, {value: v}, {gradient: g}, {value: v, transfer: h},
            or `solver` for whatever your own step does there. Or a mapping to those from x, x-,
            x+, y … z+ and *.
        centring: `cell` for cell averages, `node` for point values. By default `cell`, unless
            every axis is periodic.
    """

    points: tuple[int, ...]
    length: tuple[float, ...]
    origin: tuple[float, ...]
    boundary: Boundary = field(default="periodic")
    centring: Literal["cell", "node"] = field(default="node")

    def __init__(
        self,
        points: int | Sequence[int],
        length: float | Sequence[float] = 1.0,
        origin: float | Sequence[float] = 0.0,
        boundary: Boundary = "periodic",
        centring: Literal["cell", "node"] | None = None,
    ) -> None:
        points, length, origin, boundary = map(plain, (points, length, origin, boundary))
        shape = tuple(points) if isinstance(points, Sequence) else (points,)
        if len(shape) not in (1, 2, 3):
            raise InputError(f"A grid has one to three axes, not {len(shape)}.")
        require_positive(points=points, length=length)
        if any(n != int(n) for n in shape):
            raise InputError(f"points takes whole numbers, not {points}.")
        shape = tuple(map(int, shape))
        if math.prod(shape) > MAX_POINTS:
            size = 8 * math.prod(shape) / 2**30
            raise InputError(
                f"A grid of {points} points is past the limit of {MAX_POINTS:,}. Each channel "
                f"would take {size:.3g} GB in float64, and correcting it {3 * size:.3g} GB."
            )
        vars(self).update(points=shape, boundary=deepcopy(boundary))
        for name, value in (("length", length), ("origin", origin)):
            values = value if isinstance(value, Sequence) else [value] * len(shape)
            if len(values) != len(shape):
                raise InputError(f"{name} {value} needs one entry for each axis of {points}.")
            vars(self)[name] = tuple(map(float, values))
        if centring not in (None, "cell", "node"):
            raise InputError(f"centring is 'cell' or 'node', not {centring!r}.")
        bounded = not all(self.periodic)
        vars(self)["centring"] = centring or ("cell" if bounded else "node")
        if min(self._intervals) < 1:
            raise InputError("A bounded axis of nodes holds both its ends, so it needs two points.")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and type(other) is type(self) and other._key == self._key

    def __hash__(self) -> int:
        return hash(self._key)

    @cached_property
    def _key(self) -> tuple[object, ...]:
        return self.points, self.length, self.origin, self.sides, self.centring

    def _fingerprinted(self, lasting: bool) -> object:
        return self._key

    @cached_property
    def ndim(self) -> int:
        return len(self.points)

    @cached_property
    def dims(self) -> tuple[int, ...]:
        """The space axes of a state, counted from its end."""
        return tuple(range(-self.ndim, 0))

    @cached_property
    def sides(self) -> tuple[tuple[Side, Side], ...]:
        return read_sides(self.boundary, self.ndim)

    @cached_property
    def periodic(self) -> tuple[bool, ...]:
        return tuple(lower.kind == "periodic" for lower, _ in self.sides)

    @cached_property
    def _intervals(self) -> tuple[int, ...]:
        on_nodes = self.centring == "node"
        return tuple(
            n - (on_nodes and not p) for n, p in zip(self.points, self.periodic, strict=True)
        )

    @cached_property
    def spacing(self) -> tuple[float, ...]:
        return tuple(length / n for length, n in zip(self.length, self._intervals, strict=True))

    _open = property(lambda self: self.with_boundary("outflow"))  # TRANSITION
    _mirrored = property(lambda self: self.with_boundary("wall"))  # TRANSITION

    def with_boundary(self, kind: Literal["wall", "outflow"]) -> "Grid":
        """Put one condition at every side that is not periodic.

        The grid's own conditions are those of the state. Use this to pad anything else.

        Args:
            kind: `wall` mirrors the values, as suits a fixed field. `outflow` repeats the last.

        Returns:
            A grid with the same points.
        """
        return _with_boundary(self, kind)

    def with_points(self, points: int | Sequence[int], same_spacing: bool = False) -> "Grid":
        """The same domain or, with `same_spacing`, a larger or smaller one."""
        points = plain(points)
        shape = points if isinstance(points, Sequence) else [points] * self.ndim
        grid = Grid(shape, self.length, self.origin, self.boundary, self.centring)
        if not same_spacing:
            return grid
        length = [n * dx for n, dx in zip(grid._intervals, self.spacing, strict=True)]
        return Grid(shape, length, self.origin, self.boundary, self.centring)

    def refined(self, *factors: float) -> "Grid":
        """With the spacing divided by one factor, or by one for each axis, as nearly as may be."""
        axes = zip(self.points, self._intervals, cycle(factors), strict=False)
        return self.with_points([n - gaps + round(factor * gaps) for n, gaps, factor in axes])

    def coordinates(self, like: Tensor | None = None) -> tuple[Tensor, ...]:
        """x, y and z, shaped to broadcast against a state; float64 unless `like` says otherwise."""
        dtype = torch.float64 if like is None else like.dtype.to_real()
        device, first = None if like is None else like.device, 0.5 * (self.centring == "cell")
        return tuple(
            along(origin + dx * (first + torch.arange(n, dtype=dtype, device=device)), dim)
            for n, dx, origin, dim in zip(
                self.points, self.spacing, self.origin, self.dims, strict=True
            )
        )

    def fourier(self, like: Tensor) -> Fourier:
        """The transform for states with the dtype and device of `like`."""
        if not all(self.periodic):
            axis = AXES[self.periodic.index(False)]
            raise NotApplicableError(
                f"Spectral methods need a periodic grid, and {axis} is bounded."
            )
        return _fourier(self, like.dtype, like.device)

    def integrate(self, density: Tensor) -> Tensor:
        """[sample, channel, *space] to [sample]: the integral, summed over channels."""
        for dim, n, gaps in zip(self.dims, self.points, self._intervals, strict=True):
            if gaps < n:  # the trapezoidal rule
                density = (density.narrow(dim, 0, gaps) + density.narrow(dim, 1, gaps)) / 2
        return density.flatten(1).sum(1) * math.prod(self.spacing)

    def pad(
        self, u: Tensor, width: int, axis: int, vectors: Vectors = (), filled: bool = False
    ) -> Tensor:
        """The state with `width` ghost cells at each end of `axis`.

        Args:
            vectors: The channels of each vector. A wall reverses the one along `axis`.
            filled: Ghost cells hold a fixed value themselves, rather than lead up to it.
        """
        dim = self.dims[axis]
        if self.periodic[axis]:
            return wrap(u, width, dim)
        normal = [vector[axis] for vector in vectors if axis < len(vector)]
        setting = dim, width, self.spacing[axis], self.centring == "node", normal, filled
        lower, upper = self.sides[axis]
        last = u.narrow(dim, max(u.shape[dim] - width - 1, 0), min(width + 1, u.shape[dim]))
        before, after = (
            ghost_cells(u, lower, *setting),
            ghost_cells(last.flip(dim), upper, *setting),
        )
        return torch.cat([before.flip(dim), u, after], dim)

    def neighbour(self, u: Tensor, offset: int, axis: int = 0) -> Tensor:
        """u[j + offset] at each point j."""
        if self.periodic[axis]:
            return u.roll(-offset, axis - self.ndim)
        padded = self.pad(u, abs(offset), axis)
        return padded.narrow(axis - self.ndim, abs(offset) + offset, self.points[axis])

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

    def resample(
        self, u: Tensor, points: Sequence[int], truncate: bool = False, flat: bool = False
    ) -> Tensor:
        """From this grid to one of `points` on the same domain. Cell averages keep their total.

        `truncate` drops the modes that would alias, and `flat` takes each cell as constant.
        """
        for axis, (dim, new) in enumerate(zip(self.dims, points, strict=True)):
            if new == self.points[axis]:
                continue
            if self.centring == "cell":
                u = resampling.by_averages(self.pad(u, 1, axis), dim, new, flat)
            elif self.periodic[axis]:
                u = resampling.by_modes(u, dim, new, truncate)
            else:
                u = resampling.by_cubics(u, dim, new)
        return u.contiguous()


@lru_cache(maxsize=64)
def _with_boundary(grid: Grid, kind: str) -> Grid:
    kinds = ["periodic" if periodic else kind for periodic in grid.periodic]
    boundary = dict(zip(AXES, kinds, strict=False))
    return Grid(grid.points, grid.length, grid.origin, boundary, grid.centring)


@lru_cache(maxsize=64)
def _fourier(grid: Grid, dtype: torch.dtype, device: torch.device) -> Fourier:
    with torch.inference_mode(False):  # the cached tensors may later meet autograd
        return Fourier(grid, dtype, device)

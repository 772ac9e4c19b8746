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
from scorestab.grid.domain import Domain
from scorestab.grid.fourier import Fourier
from scorestab.grid.tensors import along, wrap

MAX_POINTS = 2**26
"""The largest grid. One channel on it takes half a gigabyte in float64."""

Vectors = Sequence[Sequence[int]]
"""The channels of each vector in a state, in the order of the axes."""

_CACHED_GRIDS = 64  # a search over refinements meets many, and each transform holds tensors


@dataclass(frozen=True, init=False, eq=False)
class Grid(Domain):
    """A uniform grid in one to three dimensions. A periodic axis leaves out its end point.

    States on it are [sample, channel, *space], with the axes of space in the order x, y, z.

    Args:
        points: The number of points or cells, or a list with one for each axis.
        length: The extent, for all axes or for each.
        origin: Where each axis starts: at its first point or, for cells, at its first face.
        boundary: `periodic`, `wall`, `outflow`, {value: v}, {gradient: g}, {value: v, transfer: h},
            or `solver` for whatever your own step does there. Or a mapping to those from x, x-,
            x+, y … z+ and *.
        centring: `cell` for cell averages, `node` for point values. By default `cell`, unless
            every axis is periodic.

    Raises:
        InputError: The arguments describe no grid, or one of more than 2²⁶ points.

    Example:
        >>> Grid(4, length=2.0).coordinates()[0].tolist()
        [0.0, 0.5, 1.0, 1.5]
        >>> channel = Grid([8, 4], length=[2.0, 1.0], boundary={"y": "wall"})
        >>> channel.periodic, channel.centring, channel.spacing
        ((True, False), 'cell', (0.25, 0.25))
        >>> channel.refined(2).points
        (16, 8)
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
        shape = _checked_shape(points)
        require_positive(length=length)
        # The dataclass is frozen, so its fields are set through its dictionary.
        vars(self).update(points=shape, boundary=deepcopy(boundary))
        for name, value in (("length", length), ("origin", origin)):
            values = value if isinstance(value, Sequence) else [value] * len(shape)
            if len(values) != len(shape):
                raise InputError(f"{name} {value} needs one entry for each axis of {points}.")
            vars(self)[name] = tuple(map(float, values))
        if centring not in (None, "cell", "node"):
            raise InputError(f"centring is 'cell' or 'node', not {centring!r}.")
        usual_centring = "node" if all(self.periodic) else "cell"
        vars(self)["centring"] = centring or usual_centring
        if min(_intervals(self)) < 1:
            raise InputError("A bounded axis of nodes holds both its ends, so it needs two points.")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and type(other) is type(self) and other._key == self._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __str__(self) -> str:
        return f"{' × '.join(map(str, self.points))} points"

    def __fingerprint__(self, lasting: bool) -> object:
        return self._key

    @cached_property
    def _key(self) -> tuple[object, ...]:
        """What makes two grids the same, however their boundaries were spelled."""
        return self.points, self.length, self.origin, self.sides, self.centring

    @cached_property
    def ndim(self) -> int:
        """The number of axes of space."""
        return len(self.points)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The sizes of a state's axes of space, which are `points`."""
        return self.points

    @cached_property
    def size(self) -> int:
        """The number of points in all."""
        return math.prod(self.points)

    @cached_property
    def dims(self) -> tuple[int, ...]:
        """The positions of the axes of space in a state, counted from its end."""
        return tuple(range(-self.ndim, 0))

    @cached_property
    def sides(self) -> tuple[tuple[Side, Side], ...]:
        """The conditions at the lower and the upper end of each axis."""
        return read_sides(self.boundary, self.ndim)

    @cached_property
    def periodic(self) -> tuple[bool, ...]:
        """Whether each axis is periodic."""
        return tuple(lower.kind == "periodic" for lower, _ in self.sides)

    @cached_property
    def spacing(self) -> tuple[float, ...]:
        """The distance between neighbouring points along each axis."""
        return tuple(length / n for length, n in zip(self.length, _intervals(self), strict=True))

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
        """Change the number of points.

        Args:
            points: The new number, for all axes or for each.
            same_spacing: Keep the spacing and change the domain, rather than the other way round.

        Returns:
            A grid with the same origin, boundary and centring.
        """
        points = plain(points)
        shape = points if isinstance(points, Sequence) else [points] * self.ndim
        grid = Grid(shape, self.length, self.origin, self.boundary, self.centring)
        if not same_spacing:
            return grid
        length = [n * dx for n, dx in zip(_intervals(grid), self.spacing, strict=True)]
        return Grid(shape, length, self.origin, self.boundary, self.centring)

    def refined(self, *factors: float) -> "Grid":
        """Divide the spacing, as nearly as a whole number of points allows.

        Args:
            *factors: One factor, or one for each axis. A factor below 1 coarsens. By default 2.

        Returns:
            A grid on the same domain.
        """
        axes = zip(self.points, _intervals(self), cycle(factors or [2]), strict=False)
        return self.with_points([n - gaps + round(factor * gaps) for n, gaps, factor in axes])

    def nearest_factor(self, factor: float) -> float:
        """Give the factor nearest to `factor` that `refined` accepts. A grid accepts any."""
        return factor

    def coordinates(self, like: Tensor | None = None) -> tuple[Tensor, ...]:
        """Give the positions of the points, or of the cells' centres.

        Args:
            like: A state whose precision and device they take. By default float64, on the CPU.

        Returns:
            x, y and z, as far as the grid has them, each shaped to broadcast against a state.
        """
        dtype = torch.float64 if like is None else like.dtype.to_real()
        device = None if like is None else like.device
        first = 0.5 if self.centring == "cell" else 0.0
        return tuple(
            along(origin + dx * (first + torch.arange(n, dtype=dtype, device=device)), dim)
            for n, dx, origin, dim in zip(
                self.points, self.spacing, self.origin, self.dims, strict=True
            )
        )

    def fourier(self, like: Tensor) -> Fourier:
        """Give the grid's Fourier transform, with its wavenumbers.

        Args:
            like: A state with the dtype and device of those that are to be transformed.

        Returns:
            The transform. It is cached, so asking for it again costs little.

        Raises:
            NotApplicableError: An axis is not periodic.
        """
        if not all(self.periodic):
            axis = AXES[self.periodic.index(False)]
            raise NotApplicableError(
                f"Spectral methods need a periodic grid, and {axis} is bounded."
            )
        return _fourier(self, like.dtype, like.device)

    def weighted(self, density: Tensor) -> Tensor:
        """Weight values so that their plain mean is a mean by volume. On a grid all weigh alike."""
        return density

    def integrate(self, density: Tensor) -> Tensor:
        """Integrate over the domain, by the trapezoidal rule along a bounded axis of nodes.

        Args:
            density: [sample, channel, *space].

        Returns:
            The integral [sample], summed over the channels.
        """
        for dim, n, gaps in zip(self.dims, self.points, _intervals(self), strict=True):
            if gaps < n:
                density = (density.narrow(dim, 0, gaps) + density.narrow(dim, 1, gaps)) / 2
        return density.flatten(1).sum(1) * math.prod(self.spacing)

    def pad(
        self, u: Tensor, width: int, axis: int, vectors: Vectors = (), filled: bool = False
    ) -> Tensor:
        """Add the ghost cells that the boundary conditions imply, along one axis.

        Args:
            u: The state [sample, channel, *space].
            width: The number of ghost cells at each end.
            axis: 0 for x, 1 for y, 2 for z.
            vectors: The channels of each vector. A wall reverses the one along `axis`.
            filled: Ghost cells hold a fixed value themselves, rather than lead up to it.

        Returns:
            The state, longer by `2 * width` along that axis.
        """
        dim = self.dims[axis]
        if self.periodic[axis]:
            return wrap(u, width, dim)
        normal = [vector[axis] for vector in vectors if axis < len(vector)]

        def ghosts(inwards: Tensor, side: Side) -> Tensor:
            spacing, on_nodes = self.spacing[axis], self.centring == "node"
            return ghost_cells(inwards, side, dim, width, spacing, on_nodes, normal, filled)

        lower, upper = self.sides[axis]
        mirrored = min(width + 1, u.shape[dim])  # the most points that the ghosts can reflect
        end = u.narrow(dim, u.shape[dim] - mirrored, mirrored)
        before, after = ghosts(u, lower), ghosts(end.flip(dim), upper)
        return torch.cat([before.flip(dim), u, after], dim)

    def neighbour(self, u: Tensor, offset: int, axis: int = 0) -> Tensor:
        """Shift a state along an axis, bringing in ghost cells at a boundary.

        Args:
            u: The state [sample, channel, *space].
            offset: How many points ahead the neighbour lies. It may be negative.
            axis: 0 for x, 1 for y, 2 for z.

        Returns:
            `u[j + offset]` at each point j.
        """
        if self.periodic[axis]:
            return u.roll(-offset, self.dims[axis])
        padded = self.pad(u, abs(offset), axis)
        return padded.narrow(self.dims[axis], abs(offset) + offset, self.points[axis])

    def differences(self, u: Tensor, order: int = 1) -> list[Tensor]:
        """Take differences between neighbouring points, without dividing by the spacing.

        Args:
            u: Values [..., *space].
            order: How many times to take the difference.

        Returns:
            Those along each axis that has more than `order` points. None crosses a boundary.
        """
        return [u.diff(n=order, dim=dim) for dim in self.dims if u.shape[dim] > order]

    def central_difference(self, u: Tensor, axis: int = 0) -> Tensor:
        """Approximate the first derivative, to second order.

        Args:
            u: The state [sample, channel, *space].
            axis: 0 for x, 1 for y, 2 for z.

        Returns:
            `(u[j + 1] - u[j - 1]) / (2 dx)` at each point j.
        """
        ahead, behind = self.neighbour(u, 1, axis), self.neighbour(u, -1, axis)
        return (ahead - behind) * (0.5 / self.spacing[axis])

    def second_difference(self, u: Tensor, axis: int = 0) -> Tensor:
        """Approximate the second derivative, to second order.

        Args:
            u: The state [sample, channel, *space].
            axis: 0 for x, 1 for y, 2 for z.

        Returns:
            `(u[j + 1] - 2 u[j] + u[j - 1]) / dx²` at each point j.
        """
        ahead, behind = self.neighbour(u, 1, axis), self.neighbour(u, -1, axis)
        return torch.add(ahead + behind, u, alpha=-2) * self.spacing[axis] ** -2

    def derivative(self, u: Tensor, axis: int = 0) -> Tensor:
        """Take the first derivative, to spectral accuracy.

        Args:
            u: The state [sample, channel, *space].
            axis: 0 for x, 1 for y, 2 for z.

        Returns:
            The derivative of its Fourier interpolant, at each point.

        Raises:
            NotApplicableError: An axis is not periodic.
        """
        fourier = self.fourier(u)
        return fourier.inverse(fourier.ik[axis] * fourier.forward(u))

    def resample(
        self, u: Tensor, points: Sequence[int] | Domain, truncate: bool = False, flat: bool = False
    ) -> Tensor:
        """Move a state to another number of points on the same domain.

        Cell averages keep their total. Point values are interpolated by Fourier modes along a
        periodic axis, and by cubics along a bounded one.

        Args:
            u: The state [sample, channel, *space], on this grid.
            points: The new number along each axis, or a grid that has them.
            truncate: Of periodic point values, drop the modes that would alias.
            flat: Of cell averages, take each cell as constant rather than give it a slope.

        Returns:
            The state [sample, channel, *points].
        """
        if isinstance(points, Domain):
            points = require_grid(points, "Resampling from a grid").points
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


def require_grid(domain: Domain, subject: str) -> Grid:
    """Return `domain` if it is a uniform grid.

    Args:
        domain: A grid or a mesh.
        subject: What needs the grid, as the start of a sentence: "A spectral filter".

    Raises:
        NotApplicableError: It is a mesh.
    """
    if not isinstance(domain, Grid):
        raise NotApplicableError(f"{subject} needs a uniform grid, not a mesh.")
    return domain


def _checked_shape(points: int | Sequence[int]) -> tuple[int, ...]:
    """Check the argument `points`, and return it as one whole number for each axis."""
    shape = tuple(points) if isinstance(points, Sequence) else (points,)
    if len(shape) not in (1, 2, 3):
        raise InputError(f"A grid has one to three axes, not {len(shape)}.")
    require_positive(points=points)
    if any(n != int(n) for n in shape):
        raise InputError(f"points takes whole numbers, not {points}.")
    shape = tuple(map(int, shape))
    if math.prod(shape) > MAX_POINTS:
        gigabytes = 8 * math.prod(shape) / 2**30
        raise InputError(
            f"A grid of {points} points is past the limit of {MAX_POINTS:,}. Each channel "
            f"would take {gigabytes:.3g} GB in float64, and correcting it {3 * gigabytes:.3g} GB."
        )
    return shape


def _intervals(grid: Grid) -> Sequence[int]:
    """How many spacings long each axis is. A bounded axis of nodes has a point at both ends."""
    if grid.centring == "cell":
        return grid.points
    axes = zip(grid.points, grid.periodic, strict=True)
    return [n if periodic else n - 1 for n, periodic in axes]


@lru_cache(maxsize=_CACHED_GRIDS)
def _with_boundary(grid: Grid, kind: str) -> Grid:
    kinds = ["periodic" if periodic else kind for periodic in grid.periodic]
    boundary = dict(zip(AXES, kinds, strict=False))
    return Grid(grid.points, grid.length, grid.origin, boundary, grid.centring)


@lru_cache(maxsize=_CACHED_GRIDS)
def _fourier(grid: Grid, dtype: torch.dtype, device: torch.device) -> Fourier:
    with torch.inference_mode(False):  # the cached tensors may later meet autograd
        return Fourier(grid, dtype, device)

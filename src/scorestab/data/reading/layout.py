"""How a file holds a solution: which arrays, and what each of their axes means."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Self

import numpy as np

from scorestab.data.reading.axes import UNUSED
from scorestab.data.reading.contents import Array, Contents
from scorestab.data.reading.coordinates import Clues
from scorestab.errors import InputError
from scorestab.grid import Mesh
from scorestab.grid.axis_names import ROLES, SPACE, channel_order
from scorestab.grid.boundaries import Boundary


@dataclass
class Part:
    """An array that holds some of a solution's channels, and the meaning of each of its axes.

    Attributes:
        array: The stored values.
        axes: A name from `ROLES`, or `UNUSED`, for each of the array's axes. A name may be missing,
            and several axes may count samples or channels.
        labels: What the file calls each of the channels, if anything.
    """

    array: Array
    axes: tuple[str, ...]
    labels: Sequence[str] = ()

    @classmethod
    def of_tensor(cls, array: Array, axes: tuple[str, ...], rank: int, space: list[str]) -> Self:
        """Make a scalar, vector or tensor field, whose components are along `space` in turn."""
        part, components = cls(array, axes), list(product(space, repeat=rank))
        if rank and len(components) == part.size("channel"):
            part.labels = [f"{array.short_name}_{''.join(along)}" for along in components]
        return part

    def size(self, axis: str) -> int:
        """Return the product of the sizes of the axes of that name, which is 1 if there is none."""
        return math.prod(self._sizes(axis))

    def _sizes(self, axis: str) -> list[int]:
        return [n for n, name in zip(self.array.shape, self.axes, strict=True) if name == axis]

    @property
    def points(self) -> list[int]:
        """The size of each axis of space that the array has, in the order x, y, z."""
        return [self.size(axis) for axis in SPACE if axis in self.axes]

    @property
    def channel_names(self) -> Sequence[str]:
        """The file's labels, or else the array's name, with a number if it has several channels."""
        if self.labels:
            return self.labels
        name, count = self.array.short_name, self.size("channel")
        return [f"{name}_{n}" for n in range(count)] if count > 1 else [name]

    def sample_indices(self, sample: int) -> dict[int, int]:
        """Return a sample's index along each axis that counts samples, by that axis's position."""
        positions = [n for n, axis in enumerate(self.axes) if axis == "sample"]
        indices = np.unravel_index(sample % self.size("sample"), self._sizes("sample"))
        return dict(zip(positions, map(int, indices), strict=True))

    def read(self, sample: int, frames: slice, ndim: int) -> np.ndarray:
        """Return [frame, channel, *space], with one point along any axis that the array lacks."""
        by_position, by_name = self.sample_indices(sample), {"t": frames, UNUSED: 0}
        index = tuple(
            by_position.get(position, by_name.get(axis, slice(None)))
            for position, axis in enumerate(self.axes)
        )
        remaining = [axis for axis in self.axes if axis not in ("sample", UNUSED)]
        order = sorted(range(len(remaining)), key=lambda n: ROLES.index(remaining[n]))
        sizes = [self.size(axis) for axis in ("channel", *SPACE[:ndim])]
        return self.array.read(index).transpose(order).reshape(-1, *sizes)


@dataclass
class Layout:
    """One or more samples over one span of time, as a file or one of its groups holds them.

    Attributes:
        name: The name of the format.
        contents: All that the file holds.
        parts: The arrays that hold the channels. One that lacks an axis is the same all along it.
        clues: The coordinates, and where they came from.
        points: The grid's shape. By default that of the parts, which must then all have it.
        boundary: The boundary that the file states, if any.
        parameters: Numbers that describe the runs, one for each or for all, by name.
        warnings: What was assumed, or left out.
        label: What messages call the layout: its file, and its group if the file has many.
        samples: The number of samples.
        frames: The number of frames of each.
        order: Which of the parts' channels are read, in turn.
    """

    name: str
    contents: Contents
    parts: list[Part]
    clues: Clues
    points: list[int] = field(default_factory=list)
    boundary: Boundary | None = None
    parameters: dict[str, np.ndarray] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.label = str(self.parts[0].array.path)
        self.samples = max(part.size("sample") for part in self.parts)
        self.frames = max(part.size("t") for part in self.parts)
        self.order: Sequence[int] = range(sum(part.size("channel") for part in self.parts))
        points_are_given = bool(self.points)
        self.points = self.points or self.parts[0].points
        for part in self.parts:
            if not (self._broadcasts(part) and (points_are_given or part.points == self.points)):
                raise InputError("the chosen fields differ in shape.")

    def _broadcasts(self, part: Part) -> bool:
        sizes = {"sample": self.samples, "t": self.frames}
        sizes |= zip(SPACE, self.points, strict=False)
        return all(part.size(axis) in (1, size) for axis, size in sizes.items())

    @property
    def mesh(self) -> Mesh | None:
        """The mesh that the values lie on, if they do."""
        return self.contents.mesh

    @property
    def axes(self) -> list[str]:
        """The axes of the first part, as a user calls them."""
        for_user = {"x": self.mesh.centring} if self.mesh else {}
        return [for_user.get(axis, axis) for axis in self.parts[0].axes]

    @property
    def channels(self) -> list[tuple[str, Array]]:
        """The name of each channel that is read, and the array that holds it."""
        stored = [(name, part.array) for part in self.parts for name in part.channel_names]
        return [stored[n] for n in self.order]

    @property
    def channel_names(self) -> list[str]:
        return [name for name, _ in self.channels]

    def match_channels(self, names: Sequence[str]) -> None:
        """Read the channels of these names in this order, if the file calls them so."""
        self.order = channel_order(self.channel_names, names) or self.order

    def read(self, sample: int, frames: slice) -> np.ndarray:
        """Return a sample's frames as [frame, channel, *space], in the file's order of points."""
        count, channels = len(range(self.frames)[frames]), []
        for part in self.parts:
            stored = part.read(sample, frames if part.size("t") > 1 else slice(1), len(self.points))
            channels.append(np.broadcast_to(stored, (count, part.size("channel"), *self.points)))
        values = np.concatenate(channels, axis=1)
        is_in_stored_order = isinstance(self.order, range)
        return values if is_in_stored_order else values[:, self.order]

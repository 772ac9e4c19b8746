"""A solution as a file holds it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from scorestab.data.reading.contents import Array, Contents
from scorestab.data.reading.coordinates import Clues
from scorestab.errors import InputError
from scorestab.grid.axis_names import AXES, SPACE, channel_order
from scorestab.grid.boundaries import Boundary


@dataclass
class Part:
    """An array, and the meaning of each of its axes.

    An axis may be missing, and one of size 1 may be "_". Several may count samples or channels.

    Attributes:
        labels: What the file calls each of its channels, if anything.
    """

    array: Array
    axes: tuple[str, ...]
    labels: Sequence[str] = ()

    @classmethod
    def of_tensor(cls, array: Array, axes: tuple[str, ...], rank: int, space: list[str]) -> "Part":
        """A scalar, vector or tensor field, whose components are along `space` in turn."""
        part, components = cls(array, axes), list(product(space, repeat=rank))
        if rank and len(components) == part.size("channel"):
            part.labels = [f"{array.short_name}_{''.join(along)}" for along in components]
        return part

    def sizes(self, axis: str) -> list[int]:
        return [n for n, name in zip(self.array.shape, self.axes, strict=True) if name == axis]

    def size(self, axis: str) -> int:
        return math.prod(self.sizes(axis))

    @property
    def channel_names(self) -> Sequence[str]:
        name, count = self.array.short_name, self.size("channel")
        return self.labels or ([f"{name}_{n}" for n in range(count)] if count > 1 else [name])

    def place_of(self, sample: int) -> dict[int, int]:
        """The sample's index along each axis that counts samples, by that axis's position."""
        positions = [n for n, axis in enumerate(self.axes) if axis == "sample"]
        indices = np.unravel_index(sample % self.size("sample"), self.sizes("sample"))
        return dict(zip(positions, map(int, indices), strict=True))

    def read(self, sample: int, frames: slice, ndim: int) -> np.ndarray:
        """[t, channel, *space], with one point along an axis that it lacks."""
        place, chosen = self.place_of(sample), {"t": frames, "_": 0}
        index = [place.get(n, chosen.get(axis, slice(None))) for n, axis in enumerate(self.axes)]
        left = [axis for axis in self.axes if axis in AXES[1:]]
        order = sorted(range(len(left)), key=lambda n: AXES.index(left[n]))
        sizes = [self.size(axis) for axis in ("channel", *SPACE[:ndim])]
        return self.array.read(tuple(index)).transpose(order).reshape(-1, *sizes)


@dataclass
class Layout:
    """One or more samples over one span of time. Its parts are their channels.

    Attributes:
        name: That of the format.
        contents: All that its file holds.
        clues: Its coordinates, and where they came from.
        points: The grid's shape. By default that of the parts, which must then all have it.
        parameters: Numbers that describe the runs, one for each or for all, by name.
        label: Its file, and its group if the file has many.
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
        self.samples, self.frames = (max(p.size(a) for p in self.parts) for a in ("sample", "t"))
        self.order: Sequence[int] = range(sum(part.size("channel") for part in self.parts))
        shapes = [[part.size(axis) for axis in SPACE if axis in part.axes] for part in self.parts]
        alike = bool(self.points) or all(shape == shapes[0] for shape in shapes)
        self.points = self.points or shapes[0]
        sizes = zip(
            ("sample", "t", *SPACE), (self.samples, self.frames, *self.points), strict=False
        )
        if not alike or any(p.size(axis) not in (1, n) for axis, n in sizes for p in self.parts):
            raise InputError("the chosen fields differ in shape.")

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
        """[frame, channel, *space]."""
        count = len(range(self.frames)[frames])
        parts = [
            np.broadcast_to(
                part.read(sample, frames if part.size("t") > 1 else slice(1), len(self.points)),
                (count, part.size("channel"), *self.points),
            )
            for part in self.parts
        ]
        values = np.concatenate(parts, axis=1)
        return values if isinstance(self.order, range) else values[:, self.order]

"""A solution as a file holds it."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from scorestab.errors import InputError
from scorestab.grid.boundaries import Boundary
from scorestab.labels.names import AXES, SPACE
from scorestab.reading.contents import Array, Contents


@dataclass
class Part:
    """An array and the meaning of each of its axes. Some may be missing, or "_" and of size 1.

    Attributes:
        components: What each of its channels adds to its name, if it is a vector or a tensor.
    """

    array: Array
    axes: tuple[str, ...]
    components: tuple[str, ...] = ()

    def size(self, axis: str) -> int:
        return math.prod(
            n for n, name in zip(self.array.shape, self.axes, strict=True) if name == axis
        )

    @property
    def channel_names(self) -> list[str]:
        name, count = self.array.name.rpartition("/")[2], self.size("channel")
        endings = self.components or range(count) if count > 1 or self.components else ()
        return [f"{name}_{ending}" for ending in endings] or [name]

    def read(self, sample: int, frames: slice, ndim: int) -> np.ndarray:
        """[t, channel, *space], with one point along an axis that it lacks."""
        chosen = {"sample": sample if self.size("sample") > 1 else 0, "t": frames}
        index = tuple(chosen.get(axis, slice(None) if axis in AXES else 0) for axis in self.axes)
        left = [axis for axis in self.axes if axis in AXES[1:]]
        order = sorted(range(len(left)), key=lambda n: AXES.index(left[n]))
        sizes = [self.size(axis) for axis in ("channel", *SPACE[:ndim])]
        return self.array.read(index).transpose(order).reshape(-1, *sizes)


@dataclass
class Layout:
    """One or more samples over one span of time. Its parts are their channels.

    Attributes:
        label: Its file, and its group if the file has many.
        coordinates: `t`, `x`, `y` and `z`, where the file has them.
        sources: Where those and the order of the axes came from, in words.
        epoch: The date from which `t` counts.
        contents: All that its file holds.
        stored_points: The grid's shape, where a part may lack an axis.
    """

    name: str
    label: str
    parts: list[Part]
    coordinates: dict[str, np.ndarray]
    sources: dict[str, str]
    epoch: np.datetime64 | None = None
    centring: Any = None
    boundary: Boundary | None = None
    stored_points: list[int] | None = None
    warnings: list[str] = field(default_factory=list)
    contents: Contents | None = None

    def __post_init__(self) -> None:
        space = [[part.size(axis) for axis in SPACE if axis in part.axes] for part in self.parts]
        self.points = self.stored_points or space[0]
        self.samples, self.frames = (max(p.size(a) for p in self.parts) for a in ("sample", "t"))
        self.channels = sum(part.size("channel") for part in self.parts)
        whole = {"sample": self.samples, "t": self.frames} | dict(
            zip(SPACE, self.points, strict=False)
        )
        if (not self.stored_points and any(points != self.points for points in space)) or any(
            part.size(axis) not in (1, size) for part in self.parts for axis, size in whole.items()
        ):
            raise InputError("the chosen fields differ in shape.")

    def read(self, sample: int, frames: slice) -> np.ndarray:
        """[frame, channel, *space]."""
        count = len(range(self.frames)[frames])
        channels = [
            np.broadcast_to(
                part.read(sample, frames if part.size("t") > 1 else slice(1), len(self.points)),
                (count, part.size("channel"), *self.points),
            )
            for part in self.parts
        ]
        return np.concatenate(channels, axis=1)

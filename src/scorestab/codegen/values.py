"""Tensors as formulas: `Value`, and the two ways to index one, `Region` and `View`.

A short axis, such as the channels or the two parts of a complex number, is written out: each of its
indices has an expression of its own, called a *lane*. A long axis becomes a loop, so that one
expression serves for all of its points. A state [1, 3, 256] is thus three lanes in one loop.

Loops are known by the number of their axis from the end, which broadcasting leaves unchanged.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from scorestab.codegen.expressions import Buffer, Expression, Place, load, places, relocated

# The five channels of a gas in three dimensions still share one loop. More would lengthen the code.
_LONGEST_WRITTEN_OUT = 5

Shape = tuple[int, ...]


def loops_of(shape: Shape) -> dict[int, int]:
    """The size of each long axis, by its number from the end."""
    return {dim: shape[dim] for dim in range(-len(shape), 0) if shape[dim] > _LONGEST_WRITTEN_OUT}


def lane_shape(shape: Shape) -> Shape:
    """The shape of the lanes of a tensor: its own, with 1 for each long axis."""
    return tuple(size if size <= _LONGEST_WRITTEN_OUT else 1 for size in shape)


def lanes_of(shape: Shape, lane: Callable[[tuple[int, ...]], Any]) -> np.ndarray:
    """An array of `lane(index)` for each index of the short axes, with 0 for the long ones."""
    lanes = np.empty(lane_shape(shape), object)
    for index in np.ndindex(lanes.shape):
        lanes[index] = lane(index)
    return lanes


@dataclass(frozen=True, eq=False)
class Value:
    """A tensor, as formulas for its points.

    Attributes:
        shape: Its last axis holds a real number's one part, or a complex number's two.
        lanes: An `Expression` for each index of the short axes.
    """

    shape: Shape
    lanes: np.ndarray

    @property
    def type(self) -> str:
        return self.lanes.flat[0].type

    @property
    def loops(self) -> dict[int, int]:
        return loops_of(self.shape)

    @property
    def is_stored(self) -> bool:
        """Whether reading the value takes no arithmetic."""
        return not any(lane.operands for lane in self.lanes.flat)

    def main_load(self) -> Place | None:
        """The load from the largest varying array. One that is laid out by cells wins a tie."""
        varying = [place for place in places([self.lanes.flat[0]]) if place.buffer.data is None]
        return max(
            varying,
            key=lambda place: (len(place.strides), bool(place.buffer.cell_size)),
            default=None,
        )

    def loop_order(self) -> list[int]:
        """The long axes, outermost first, as they lie in the array of the main load."""
        main = self.main_load()
        strides = dict(main.strides) if main else {}
        return sorted(self.loops, key=lambda dim: -abs(strides.get(dim, math.inf)))

    def channel_loop(self) -> int | None:
        """The loop that runs through the channels of one cell, in the array of the main load."""
        main = self.main_load()
        if not main or not main.buffer.cell_size:
            return None
        return next((dim for dim, stride in main.strides if stride == 1), None)

    def region(self) -> "Region | None":
        """The value's place in memory, if it is evenly spaced in one buffer."""
        if not all(isinstance(lane.form, Place) for lane in self.lanes.flat):
            return None
        first, ndim = self.lanes.flat[0].form, len(self.shape)

        def stride(dim: int) -> int:
            if self.lanes.shape[dim] == 1:
                return dict(first.strides).get(dim - ndim, 0)
            second = self.lanes.take([1], dim).flat[0].form
            return second.offset - first.offset

        region = Region(first.buffer, first.offset, self.shape, tuple(map(stride, range(ndim))))
        return region if (region.value().lanes == self.lanes).all() else None


class Region(NamedTuple):
    """A tensor in memory, whose point i is buffer[offset + i @ strides]."""

    buffer: Buffer
    offset: int
    shape: Shape
    strides: Shape

    @classmethod
    def dense(cls, buffer: Buffer, shape: Shape, order: Sequence[int] | None = None) -> "Region":
        """All of `buffer`, with the axes in `order`, the outermost first. By default C order."""
        strides, size = [0] * len(shape), 1
        for dim in reversed(range(len(shape)) if order is None else order):
            strides[dim] = size
            size *= shape[dim]
        return cls(buffer, 0, shape, tuple(strides))

    @classmethod
    def by_cells(cls, type: str, shape: Shape) -> "Region":
        """New memory for [sample, channel, *space, part], with each cell's channels together."""
        buffer = Buffer(type, math.prod(shape), cell_size=shape[1] * shape[-1])
        return cls.dense(buffer, shape, order=[0, *range(2, len(shape) - 1), 1, -1])

    def value(self) -> Value:
        """The value that loads each point from this region."""
        loop_strides = tuple(
            (dim, self.strides[dim]) for dim in loops_of(self.shape) if self.strides[dim]
        )

        def lane(index: tuple[int, ...]) -> Expression:
            offset = sum(i * stride for i, stride in zip(index, self.strides, strict=True))
            return load(Place(self.buffer, self.offset + offset, loop_strides))

        return Value(self.shape, lanes_of(self.shape, lane))


class View(NamedTuple):
    """A way to index a tensor: point i of the view is point start + i @ steps of its source.

    Slices, transposes, flips and broadcasts are all of this form.

    Attributes:
        shape: The shape of the view.
        start: [axis of the source].
        steps: [axis of the view, axis of the source].
    """

    shape: Shape
    start: np.ndarray
    steps: np.ndarray

    @classmethod
    def along(cls, shape: Shape, dim: int, start: int, count: int, step: int = 1) -> "View":
        """The slice of `count` points along one axis of a source of `shape`."""
        sizes, steps = list(shape), np.eye(len(shape), dtype=int)
        origin = start * steps[dim]
        sizes[dim], steps[dim, dim] = count, step
        return cls(tuple(sizes), origin, steps)

    @classmethod
    def of_axes(cls, shape: Shape, axes: Sequence[int]) -> "View":
        """The view with those axes of a source of `shape`, at the first point of all others."""
        steps = np.eye(len(shape), dtype=int)[list(axes)]
        return cls(tuple(shape[axis] for axis in axes), np.zeros(len(shape), int), steps)

    def repeats_no_work(self, source: Value) -> bool:
        """Whether the view's loops are those of `source`, perhaps reordered or reversed.

        The source's arithmetic can then be left to the view's loops, and is still done just once.
        """
        loops = loops_of(self.shape)
        moves = abs(self.steps[list(loops)][:, list(source.loops)])
        return (
            sorted(loops.values()) == sorted(source.loops.values())
            and (moves.sum(0) == 1).all()
            and (moves.sum(1) == 1).all()
        )

    def of(self, source: Value) -> Value:
        """This view of `source`: the same arithmetic, on the places that the view picks."""
        keeps_places = self._leaves_loops_alone(source)
        is_written_out = np.array(source.lanes.shape) > 1

        def lane(index: tuple[int, ...]) -> Expression:
            point = self.start + np.array(index) @ self.steps
            expression = source.lanes[tuple(np.where(is_written_out, point, 0))]
            if keeps_places:
                return expression
            return relocated(expression, partial(self._place_in_view, point))

        return Value(self.shape, lanes_of(self.shape, lane))

    def _leaves_loops_alone(self, source: Value) -> bool:
        """Whether the view only chooses among the lanes of `source`."""
        has_several_points = np.array(self.shape) > 1
        return loops_of(self.shape) == source.loops and all(
            self.start[dim] == 0
            and self.steps[dim, dim] == 1
            and abs(self.steps[has_several_points, dim]).sum() == 1
            for dim in source.loops
        )

    def _place_in_view(self, point: np.ndarray, place: Place) -> Place:
        """A place of the source, in terms of the view's loops, for the lane from `point`."""

        def distance(move: np.ndarray) -> int:
            return sum(int(move[dim]) * stride for dim, stride in place.strides)

        strides = {dim: distance(self.steps[dim]) for dim in loops_of(self.shape)}
        moving = tuple((dim, stride) for dim, stride in strides.items() if stride)
        return Place(place.buffer, place.offset + distance(point), moving)

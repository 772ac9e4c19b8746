"""Tensors as expressions. Long axes are loops, and short ones are written out."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from scorestab.codegen.expressions import Buffer, Expression, Place, load, moved, places

_LONGEST_WRITTEN_OUT = 5

Shape = tuple[int, ...]


def loops_of(shape: Shape) -> dict[int, int]:
    """The size of each long axis, by its number from the end."""
    return {d: shape[d] for d in range(-len(shape), 0) if shape[d] > _LONGEST_WRITTEN_OUT}


def lanes_of(shape: Shape, lane: Callable[[tuple[int, ...]], Any]) -> np.ndarray:
    """`lane(index)` for each index of the short axes, with 0 for the long ones."""
    lanes = np.empty([n if n <= _LONGEST_WRITTEN_OUT else 1 for n in shape], object)
    for index in np.ndindex(lanes.shape):
        lanes[index] = lane(index)
    return lanes


@dataclass(frozen=True, eq=False)
class Value:
    """A tensor. Its last axis holds a real number's one part, or a complex number's two.

    Attributes:
        lanes: An expression for each index of the short axes.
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
        """Whether reading it takes no arithmetic."""
        return not any(lane.operands for lane in self.lanes.flat)

    def loop_order(self) -> list[int]:
        """Outermost first: as in memory, for the largest array that it reads."""
        loops = self.loops
        read = [p for p in places([self.lanes.flat[0]]) if p.buffer.data is None]
        strides = max((dict(place.strides) for place in read), key=len, default=dict[int, int]())
        return sorted(loops, key=lambda dim: -abs(strides.get(dim, math.inf)))

    def region(self) -> "Region | None":
        """Where it is, if it is evenly spaced in one buffer."""
        first, ndim = self.lanes.flat[0].form, len(self.shape)
        if not all(isinstance(lane.form, Place) for lane in self.lanes.flat):
            return None
        strides = [
            self.lanes[tuple(int(d == dim) for d in range(ndim))].form.offset - first.offset
            if self.lanes.shape[dim] > 1
            else dict(first.strides).get(dim - ndim, 0)
            for dim in range(ndim)
        ]
        region = Region(first.buffer, first.offset, self.shape, tuple(strides))
        return region if (region.value().lanes == self.lanes).all() else None


class Region(NamedTuple):
    buffer: Buffer
    offset: int
    shape: Shape
    strides: Shape

    @classmethod
    def dense(cls, buffer: Buffer, shape: Shape, order: Sequence[int] | None = None) -> "Region":
        """All of `buffer`, with the axes in that order, the outermost first."""
        strides, size = [0] * len(shape), 1
        for dim in reversed(range(len(shape)) if order is None else order):
            strides[dim], size = size, size * shape[dim]
        return cls(buffer, 0, shape, tuple(strides))

    def value(self) -> Value:
        moving = tuple((d, self.strides[d]) for d in loops_of(self.shape) if self.strides[d])

        def lane(index: tuple[int, ...]) -> Expression:
            offset = self.offset + sum(i * s for i, s in zip(index, self.strides, strict=True))
            return load(Place(self.buffer, offset, moving))

        return Value(self.shape, lanes_of(self.shape, lane))


class View(NamedTuple):
    """The tensor of `shape` whose point i is another's point start + i @ steps."""

    shape: Shape
    start: np.ndarray
    steps: np.ndarray

    @classmethod
    def along(cls, shape: Shape, dim: int, start: int, count: int, step: int = 1) -> "View":
        sizes, steps = list(shape), np.eye(len(shape), dtype=int)
        origin = start * steps[dim]
        sizes[dim], steps[dim, dim] = count, step
        return cls(tuple(sizes), origin, steps)

    @classmethod
    def of_axes(cls, shape: Shape, axes: Sequence[int | None]) -> "View":
        """Those axes in that order, and a new one for each None."""
        unit = np.eye(len(shape), dtype=int)
        steps = [0 * unit[0] if axis is None else unit[axis] for axis in axes]
        sizes = tuple(1 if axis is None else shape[axis] for axis in axes)
        return cls(sizes, 0 * unit[0], np.array(steps))

    def repeats_no_work(self, source: Value) -> bool:
        """Whether it has just the loops of `source`, so that the arithmetic may be left to it."""
        ours, theirs = list(loops_of(self.shape)), list(source.loops)
        steps = self.steps[ours][:, theirs]
        return (
            sorted(loops_of(self.shape).values()) == sorted(source.loops.values())
            and (abs(steps).sum(0) == 1).all()
            and (abs(steps).sum(1) == 1).all()
        )

    def of(self, source: Value) -> Value:
        loops, inner = loops_of(self.shape), source.loops

        def move(point: np.ndarray, place: Place) -> Place:
            offset = place.offset + sum(int(point[d]) * s for d, s in place.strides)
            strides = ((n, sum(int(self.steps[n, d]) * s for d, s in place.strides)) for n in loops)
            return Place(place.buffer, offset, tuple(pair for pair in strides if pair[1]))

        unmoved = loops == inner and all(
            self.start[d] == 0
            and self.steps[d, d] == 1
            and abs(self.steps[:, d] * (np.array(self.shape) > 1)).sum() == 1
            for d in loops
        )

        def lane(index: tuple[int, ...]) -> Expression:
            point = self.start + np.array(index) @ self.steps
            found = source.lanes[tuple(point * (np.array(source.lanes.shape) > 1))]
            return found if unmoved else moved(found, partial(move, point))

        return Value(self.shape, lanes_of(self.shape, lane))

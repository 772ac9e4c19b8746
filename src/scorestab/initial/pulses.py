"""Pulses along x: a Gaussian, and boxes."""

from dataclasses import dataclass

from numpy.random import Generator
from torch import Tensor

from scorestab.grid import Domain
from scorestab.initial.base import InitialCondition, Range, offset, uniform


@dataclass(kw_only=True)
class Gaussian(InitialCondition):
    """A Gaussian pulse: background + amplitude exp(-(x - centre)² / 2 width²).

    Args:
        centre: The position of its peak.
        width: Its standard deviation.
        amplitude: Its height above the background.
        background: The value far from it.
    """

    centre: Range = 0.5
    width: Range = 0.05
    amplitude: Range = 1.0
    background: Range = 0.0

    def draw(self, grid: Domain, rng: Generator) -> Tensor:
        z = offset(grid, uniform(self.centre, rng)) / uniform(self.width, rng)
        return uniform(self.amplitude, rng) * (-z * z / 2).exp() + uniform(self.background, rng)


@dataclass(kw_only=True)
class Box(InitialCondition):
    """A box: amplitude on [start, start + width), and 0 elsewhere.

    Args:
        start: The position of its left edge.
        width: The distance between its edges.
        amplitude: Its height.
    """

    start: Range = 0.25
    width: Range = 0.25
    amplitude: Range = 1.0

    def draw(self, grid: Domain, rng: Generator) -> Tensor:
        box = _indicator(grid, uniform(self.start, rng), uniform(self.width, rng))
        return uniform(self.amplitude, rng) * box


@dataclass(kw_only=True)
class TwoBoxes(InitialCondition):
    """A box of height 1 and, after a gap, one of height -1. Each draws its own width.

    Args:
        start: The position of the first box's left edge.
        width: The width of a box.
        gap: The distance between the boxes.
    """

    start: Range = 0.2
    width: Range = 0.15
    gap: Range = 0.15

    def draw(self, grid: Domain, rng: Generator) -> Tensor:
        start, width = uniform(self.start, rng), uniform(self.width, rng)
        second = start + width + uniform(self.gap, rng)
        return _indicator(grid, start, width) - _indicator(grid, second, uniform(self.width, rng))


def _indicator(grid: Domain, start: float, width: float) -> Tensor:
    """A field of 1 on [start, start + width) and 0 elsewhere, wrapped round a periodic axis."""
    z = grid.coordinates()[0] - start
    z = z % grid.length[0] if grid.periodic[0] else z
    return ((z >= 0) & (z < width)).double()

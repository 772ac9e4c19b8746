"""Random fields that do not evolve. Their sizes are lengths, so a larger domain holds more."""

import math
from dataclasses import dataclass

import torch
from numpy.random import Generator
from torch import Tensor

from scorestab.errors import InputError, require_positive
from scorestab.grid import Domain, require_grid
from scorestab.initial.base import InitialCondition, Range, uniform

_WAVES = 16  # in a smooth field: more make its values closer to Gaussian, and take longer
_MOST_SHAPES = 10**4  # ends the drawing if the shapes are too small ever to fill their share
_BAR_ASPECT = 4  # a bar's length over its thickness


@dataclass(kw_only=True)
class Obstacles(InitialCondition):
    """A mask: 0 in random discs and bars, or in 3D balls and rods, and 1 elsewhere.

    Args:
        share: Shapes are added until they fill this much of the domain.
        radius: The radius of a disc. By default, 2 to 5 cells. A bar is as thick as that, and 4
            times as long.

    Raises:
        InputError: `share` is not from 0 to below 1, or `radius` is not positive.
    """

    share: Range = 0.2
    radius: Range | None = None

    def __post_init__(self) -> None:
        require_positive(radius=self.radius)
        if not 0 <= torch.tensor(self.share).min() <= torch.tensor(self.share).max() < 1:
            raise InputError(f"share must be from 0 to below 1, not {self.share}.")

    def draw(self, grid: Domain, rng: Generator) -> Tensor:
        grid = require_grid(grid, type(self).__name__)
        solid, share = torch.zeros(grid.shape, dtype=torch.bool), uniform(self.share, rng)
        for _ in range(_MOST_SHAPES):
            if solid.double().mean() >= share:
                break
            radius = uniform(self.radius or (2 * min(grid.spacing), 5 * min(grid.spacing)), rng)
            offsets = torch.stack(torch.broadcast_tensors(*_offsets(grid, rng)))
            if rng.uniform() < 0.5:
                solid |= offsets.norm(dim=0) < radius
            else:
                offsets[rng.integers(grid.ndim)] /= _BAR_ASPECT
                solid |= offsets.abs().amax(0) < radius / 2
        return (~solid).double()


def _offsets(grid: Domain, rng: Generator) -> list[Tensor]:
    """Each axis's signed distance from a random point, the short way round if it is periodic."""
    offsets = []
    axes = zip(grid.coordinates(), grid.origin, grid.length, grid.periodic, strict=True)
    for x, origin, length, periodic in axes:
        z = x - origin - rng.uniform(0, length)
        offsets.append((z + length / 2) % length - length / 2 if periodic else z)
    return offsets


@dataclass(kw_only=True)
class SmoothField(InitialCondition):
    """A random coefficient that varies smoothly between two bounds.

    Args:
        low: The lower bound.
        high: The upper bound.
        wavelength: The shortest wavelength in the field. By default, 16 cells.
    """

    low: float = 0.3
    high: float = 1.0
    wavelength: float | None = None

    def __post_init__(self) -> None:
        require_positive(wavelength=self.wavelength)

    def draw(self, grid: Domain, rng: Generator) -> Tensor:
        wavelength = self.wavelength or 16 * min(grid.spacing)
        highest = 1 / wavelength / math.sqrt(grid.ndim)  # the frequency along any one axis
        field = torch.zeros(grid.shape, dtype=torch.float64)
        for _ in range(_WAVES):
            turns = field.new_tensor(rng.uniform())
            for x, length, periodic in zip(
                grid.coordinates(), grid.length, grid.periodic, strict=True
            ):
                frequency = rng.uniform(-highest, highest)
                if periodic:
                    frequency = round(frequency * length) / length
                turns = turns + x * frequency
            field += math.sqrt(2 / _WAVES) * (2 * math.pi * turns).sin()
        return self.low + (self.high - self.low) * (1 + field.tanh()) / 2

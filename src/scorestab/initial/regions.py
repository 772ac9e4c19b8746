"""Random initial conditions for fluids: regions of constant state, with jumps between them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from scorestab.equations import Euler, ShallowWater
from scorestab.equations.fluid import fastest_wave_speed
from scorestab.errors import require_positive
from scorestab.grid import Domain, Grid, require_grid
from scorestab.initial.base import InitialCondition, Range, uniform

# The share of draws with a wave in their first variable, so that not all are constant in pieces.
_SHARE_WITH_RIPPLES = 0.25


def unit_coordinates(grid: Domain) -> list[Tensor]:
    """The position along each axis, from 0 to 1, with the grid's shape."""
    axes = zip(grid.coordinates(), grid.origin, grid.length, strict=True)
    return list(torch.broadcast_tensors(*((x - origin) / length for x, origin, length in axes)))


def _regions(grid: Grid, rng: Generator, most: int, state: Callable[[], np.ndarray]) -> Tensor:
    """Lay up to `most` half spaces, quadrants and discs over each other, and at times ripples.

    Each region takes its primitive variables from a call of `state`. The result is those
    variables, as [1, channel, *space].
    """
    x = torch.stack(unit_coordinates(grid), dim=-1)
    primitive = torch.from_numpy(state()).expand(*grid.points, -1)
    for _ in range(rng.integers(1, most + 1)):
        # Centres keep clear of the boundary, so that each region's waves start inside.
        z = x - torch.from_numpy(rng.uniform(0.15, 0.85, grid.ndim))
        direction = torch.from_numpy(rng.normal(size=grid.ndim))
        shapes = (
            z @ direction > 0,
            (z * direction > 0).all(-1),
            z.norm(dim=-1) < rng.uniform(0.1, 0.3),
        )
        values = torch.from_numpy(state())
        inside = shapes[rng.integers(len(shapes))]
        primitive = values.where(inside[..., None], primitive)
    primitive = primitive.movedim(-1, 0).clone()
    if rng.uniform() < _SHARE_WITH_RIPPLES:
        signs = rng.choice([-1, 1], grid.ndim)
        radians_per_cell = signs * rng.uniform(0.05, 0.5, grid.ndim)  # waves of 13 to 126 cells
        wavenumber = torch.from_numpy(radians_per_cell * grid.points)
        amplitude, phase = rng.uniform(0, 0.3), rng.uniform(0, 7)
        primitive[0] *= 1 + amplitude * (x @ wavenumber + phase).sin()
    return primitive[None]


def speed_ratio(equation: Euler | ShallowWater, u: Tensor, speed: float) -> float:
    """The factor by which the fastest wave of the state `u` must speed up to reach `speed`."""
    return speed / fastest_wave_speed(equation, u).max().item()


def at_speed(equation: Euler, primitive: Tensor, speed: float) -> Tensor:
    """Build a state from primitive variables, in the unit of time that gives it that speed."""
    ratio = speed_ratio(equation, equation.from_primitive(primitive), speed)
    density, velocity, pressure = primitive[:, :1], primitive[:, 1:-1], primitive[:, -1:]
    return equation.from_primitive(torch.cat([density, ratio * velocity, ratio**2 * pressure], 1))


@dataclass(kw_only=True)
class EulerRegions(InitialCondition):
    """Gas in a few random regions of constant state.

    Args:
        regions: The most regions that are laid over the background.
        density_ratio: The largest ratio between two regions.
        pressure_ratio: The largest ratio between two regions. Most draws stay far below it.
        mach: The largest speed of a region, as a multiple of the typical speed of sound.
        speed: The speed of the state's fastest wave.
        gamma: The equation's ratio of specific heats.
    """

    regions: int = 3
    density_ratio: float = 20.0
    pressure_ratio: float = 1e4
    mach: float = 2.5
    speed: Range = (0.6, 1.2)
    gamma: float = 1.4

    def __post_init__(self) -> None:
        require_positive(**{name: value for name, value in vars(self).items() if name != "mach"})

    def draw(self, grid: Domain, rng: Generator) -> Tensor:
        grid = require_grid(grid, type(self).__name__)
        # Half the widths of the ranges of the logarithms. The squares favour mild flows.
        density_spread = math.log(self.density_ratio) / 2
        pressure_spread = math.log(self.pressure_ratio) / 2 * rng.uniform(0.35, 1) ** 2
        top_speed = self.mach * rng.uniform() ** 2 * math.sqrt(self.gamma)

        def state() -> np.ndarray:
            density, pressure = np.exp(rng.uniform(-1, 1, 2) * [density_spread, pressure_spread])
            return np.array([density, *(top_speed * rng.uniform(-1, 1, grid.ndim)), pressure])

        primitive = _regions(grid, rng, self.regions, state)
        return at_speed(
            Euler(gamma=self.gamma, ndim=grid.ndim), primitive, uniform(self.speed, rng)
        )[0]


@dataclass(kw_only=True)
class ShallowWaterRegions(InitialCondition):
    """Water in a few random regions of constant depth and velocity.

    Args:
        regions: The most regions that are laid over the background.
        depth_ratio: The largest ratio between two regions.
        froude: The largest speed of a region, as a multiple of its waves' speed.
        speed: The speed of the state's fastest wave.
        gravity: The equation's acceleration of gravity.
    """

    regions: int = 3
    depth_ratio: float = 5.0
    froude: float = 0.6
    speed: Range = (0.6, 1.2)
    gravity: float = 1.0

    def __post_init__(self) -> None:
        require_positive(**{name: value for name, value in vars(self).items() if name != "froude"})

    def draw(self, grid: Domain, rng: Generator) -> Tensor:
        grid = require_grid(grid, type(self).__name__)
        froude = self.froude * rng.uniform()
        water = ShallowWater(gravity=self.gravity, ndim=grid.ndim)

        def state() -> np.ndarray:
            depth = self.depth_ratio ** rng.uniform()
            velocity = froude * math.sqrt(self.gravity * depth) * rng.uniform(-1, 1, grid.ndim)
            return np.array([depth, *velocity])

        primitive = _regions(grid, rng, self.regions, state)
        ratio = speed_ratio(water, water.from_primitive(primitive), uniform(self.speed, rng))
        depth, velocity = primitive[:, :1], primitive[:, 1:]
        return water.from_primitive(torch.cat([ratio**2 * depth, ratio * velocity], 1))[0]

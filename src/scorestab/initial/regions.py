"""Random starts for fluids: regions of constant state, with jumps between them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from scorestab.equations import Euler, ShallowWater
from scorestab.errors import require_positive
from scorestab.grid import Grid
from scorestab.initial.base import InitialCondition, Range, uniform

_WITH_RIPPLES = 0.25


def unit_coordinates(grid: Grid) -> list[Tensor]:
    """The position along each axis, from 0 to 1, with the grid's shape."""
    axes = zip(grid.coordinates(), grid.origin, grid.length, strict=True)
    return list(torch.broadcast_tensors(*((x - origin) / length for x, origin, length in axes)))


def _regions(grid: Grid, rng: Generator, most: int, state: Callable[[], np.ndarray]) -> Tensor:
    """Half spaces, quadrants and discs, laid over each other, and at times ripples."""
    x = torch.stack(unit_coordinates(grid), dim=-1)
    w = torch.from_numpy(state()).expand(*grid.points, -1)
    for _ in range(rng.integers(1, most + 1)):
        z = x - torch.from_numpy(rng.uniform(0.15, 0.85, grid.ndim))
        direction = torch.from_numpy(rng.normal(size=grid.ndim))
        shapes = (
            z @ direction > 0,
            (z * direction > 0).all(-1),
            z.norm(dim=-1) < rng.uniform(0.1, 0.3),
        )
        w = torch.from_numpy(state()).where(shapes[rng.integers(3)][..., None], w)
    w = w.movedim(-1, 0).clone()
    if rng.uniform() < _WITH_RIPPLES:
        wavenumber = (
            rng.choice([-1, 1], grid.ndim) * rng.uniform(0.05, 0.5, grid.ndim) * grid.points
        )
        w[0] *= (
            1 + rng.uniform(0, 0.3) * (x @ torch.from_numpy(wavenumber) + rng.uniform(0, 7)).sin()
        )
    return w[None]


def speed_ratio(equation: Euler | ShallowWater, u: Tensor, speed: float) -> float:
    """What brings the fastest wave of a state to `speed`."""
    return speed / (equation.velocity(u).abs() + equation.sound_speed(u)).max().item()


def at_speed(equation: Euler, w: Tensor, speed: float) -> Tensor:
    """The state with these primitive variables, in the unit of time that gives it that speed."""
    ratio = speed_ratio(equation, equation.from_primitive(w), speed)
    return equation.from_primitive(
        torch.cat([w[:, :1], ratio * w[:, 1:-1], ratio**2 * w[:, -1:]], 1)
    )


@dataclass(kw_only=True)
class EulerRegions(InitialCondition):
    """Gas in a few random regions of constant state.

    Args:
        regions: The most that are laid over the background.
        density_ratio: The largest between two regions.
        pressure_ratio: The largest between two regions. Most starts stay far below it.
        mach: The largest speed of a region, as a multiple of the typical speed of sound.
        speed: That of the start's fastest wave.
        gamma: The equation's.
    """

    regions: int = 3
    density_ratio: float = 20.0
    pressure_ratio: float = 1e4
    mach: float = 2.5
    speed: Range = (0.6, 1.2)
    gamma: float = 1.4

    def __post_init__(self) -> None:
        require_positive(**{name: value for name, value in vars(self).items() if name != "mach"})

    def draw(self, grid: Grid, rng: Generator) -> Tensor:
        densities = math.log(self.density_ratio) / 2
        pressures = math.log(self.pressure_ratio) / 2 * rng.uniform(0.35, 1) ** 2
        mach = self.mach * rng.uniform() ** 2 * math.sqrt(self.gamma)

        def state() -> np.ndarray:
            density, pressure = np.exp(rng.uniform(-1, 1, 2) * [densities, pressures])
            return np.array([density, *(mach * rng.uniform(-1, 1, grid.ndim)), pressure])

        w = _regions(grid, rng, self.regions, state)
        return at_speed(Euler(gamma=self.gamma, ndim=grid.ndim), w, uniform(self.speed, rng))[0]


@dataclass(kw_only=True)
class ShallowWaterRegions(InitialCondition):
    """Water in a few random regions of constant depth and velocity.

    Args:
        regions: The most that are laid over the background.
        depth_ratio: The largest between two regions.
        froude: The largest speed of a region, as a multiple of its waves' speed.
        speed: That of the start's fastest wave.
        gravity: The equation's.
    """

    regions: int = 3
    depth_ratio: float = 5.0
    froude: float = 0.6
    speed: Range = (0.6, 1.2)
    gravity: float = 1.0

    def __post_init__(self) -> None:
        require_positive(**{name: value for name, value in vars(self).items() if name != "froude"})

    def draw(self, grid: Grid, rng: Generator) -> Tensor:
        froude, water = (
            self.froude * rng.uniform(),
            ShallowWater(gravity=self.gravity, ndim=grid.ndim),
        )

        def state() -> np.ndarray:
            depth = self.depth_ratio ** rng.uniform()
            velocity = froude * math.sqrt(self.gravity * depth) * rng.uniform(-1, 1, grid.ndim)
            return np.array([depth, *velocity])

        w = _regions(grid, rng, self.regions, state)
        ratio = speed_ratio(water, water.from_primitive(w), uniform(self.speed, rng))
        return water.from_primitive(torch.cat([ratio**2 * w[:, :1], ratio * w[:, 1:]], 1))[0]

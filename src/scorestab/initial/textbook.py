"""The standard tests of shock-capturing schemes, stretched to the grid's extent."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from numpy.random import Generator
from torch import Tensor

from scorestab.equations import Euler
from scorestab.errors import InputError, require_positive, suggest
from scorestab.grid import Domain
from scorestab.initial.base import InitialCondition
from scorestab.initial.regions import at_speed, unit_coordinates


class Case(NamedTuple):
    """A Riemann problem for Euler's equations, on a domain of length 1.

    Attributes:
        states: Density, velocity and pressure from left to right, or in 2D to the SW, NW, SE, NE.
        until: The time at which it usually ends.
        cuts: Where the states meet, along each axis.
        boundary: The condition at every side.
    """

    states: list[tuple[float, ...]]
    until: float
    cuts: tuple[float, ...] = (0.5,)
    boundary: str = "outflow"


CASES = {
    "sod": Case([(1, 0, 1), (0.125, 0, 0.1)], 0.25),
    "lax": Case([(0.445, 0.698, 3.528), (0.5, 0, 0.571)], 0.14),
    "toro_2": Case([(1, -2, 0.4), (1, 2, 0.4)], 0.15),
    "toro_3": Case([(1, 0, 1000), (1, 0, 0.01)], 0.012),
    "toro_4": Case([(1, 0, 0.01), (1, 0, 100)], 0.035),
    "toro_5": Case([(5.99924, 19.5975, 460.894), (5.99242, -6.19633, 46.0950)], 0.035),
    "shu_osher": Case([(3.857143, 2.629369, 10.33333), (1, 0, 1)], 0.18, (0.1,)),
    "blast": Case([(1, 0, 1000), (1, 0, 0.01), (1, 0, 100)], 0.038, (0.1, 0.9), "wall"),
    "lax_liu_3": Case(
        [
            (0.138, 1.206, 1.206, 0.029),
            (0.5323, 1.206, 0, 0.3),
            (0.5323, 0, 1.206, 0.3),
            (1.5, 0, 0, 1.5),
        ],
        0.3,
    ),
    "lax_liu_4": Case(
        [
            (1.1, 0.8939, 0.8939, 1.1),
            (0.5065, 0.8939, 0, 0.35),
            (0.5065, 0, 0.8939, 0.35),
            (1.1, 0, 0, 1.1),
        ],
        0.25,
    ),
    "lax_liu_6": Case(
        [(1, -0.75, 0.5, 1), (2, 0.75, 0.5, 1), (3, -0.75, -0.5, 1), (1, 0.75, -0.5, 1)], 0.3
    ),
    "lax_liu_12": Case(
        [(0.8, 0, 0, 1), (1, 0.7276, 0, 1), (1, 0, 0.7276, 1), (0.5313, 0, 0, 0.4)], 0.25
    ),
}


@dataclass(kw_only=True)
class EulerCase(InitialCondition):
    """A textbook initial condition for Euler's equations, at γ = 1.4.

    Args:
        name: In 1D sod, lax, toro_2 (the 123 problem) to toro_5, shu_osher or blast. In 2D
            lax_liu_3, lax_liu_4, lax_liu_6 or lax_liu_12.
        speed: Change the unit of time, so that the fastest wave has this speed.

    Raises:
        InputError: There is no case of that name.
    """

    name: str = "sod"
    speed: float | None = None

    def __post_init__(self) -> None:
        require_positive(speed=self.speed)
        if self.name not in CASES:
            raise InputError(f"There is no case '{self.name}'. {suggest(self.name, CASES)}")

    def draw(self, grid: Domain, rng: Generator) -> Tensor:
        case, x = CASES[self.name], unit_coordinates(grid)
        states = torch.tensor(case.states, dtype=torch.float64)
        ndim = states.shape[1] - 2  # one component of the velocity for each axis
        if ndim != grid.ndim:
            raise InputError(f"The case {self.name} is {ndim}D, but the grid is {grid.ndim}D.")
        cuts_passed = [torch.bucketize(z.contiguous(), states.new_tensor(case.cuts)) for z in x]
        region = cuts_passed[0] if ndim == 1 else 2 * cuts_passed[0] + cuts_passed[1]
        primitive = states[region].movedim(-1, 0)[None]
        if self.name == "shu_osher":  # its shock runs into a wave of density
            primitive[:, 0] += 0.2 * region * (50 * x[0] - 25).sin()
        gas = Euler(ndim=ndim)
        return (
            at_speed(gas, primitive, self.speed) if self.speed else gas.from_primitive(primitive)
        )[0]


@dataclass(kw_only=True)
class DamBreak(InitialCondition):
    """Shallow water at rest, deeper within a radius of the centre.

    Args:
        inner: The depth within the radius.
        outer: The depth beyond it.
        radius: The radius, as a fraction of the extent.
    """

    inner: float = 2.0
    outer: float = 1.0
    radius: float = 0.1

    def draw(self, grid: Domain, rng: Generator) -> Tensor:
        distance = (torch.stack(unit_coordinates(grid)) - 0.5).norm(dim=0)
        depth = self.outer + (self.inner - self.outer) * (distance < self.radius).double()
        momenta = [torch.zeros_like(depth) for _ in range(grid.ndim)]
        return torch.stack([depth, *momenta])

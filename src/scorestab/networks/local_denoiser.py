"""What the denoisers round a local network share."""

from typing import Self, cast

from torch import Tensor

from scorestab.equations import Equation
from scorestab.errors import InputError
from scorestab.grid import Grid, require_grid
from scorestab.networks.architecture import Architecture
from scorestab.networks.base import NoiseEstimator, NoiseFunction
from scorestab.networks.local import suits_a_local_network, trim
from scorestab.networks.network import Network
from scorestab.problem import Problem
from scorestab.problem.ranges import Ranges


class LocalDenoiser(NoiseEstimator):
    """A denoiser whose network sees only nearby cells, and so holds on a grid of any extent."""

    local = True
    grid: Grid
    network: Network

    def __init__(
        self,
        equation: Equation,
        grid: Grid,
        architecture: Architecture,
        ranges: Ranges | None = None,
    ) -> None:
        super().__init__(equation, grid, architecture, ranges)
        if not suits_a_local_network(equation, grid):
            raise InputError("A local network needs a real field, on cells or on a periodic grid.")

    def on(self, problem: Problem, interval: int) -> Self:
        other = super().on(problem, interval)
        other.grid = require_grid(problem.grid, "This corrector")
        return other

    def within_halo(self, sigma: Tensor | float) -> NoiseFunction:
        """Return ε for parts of a domain, each cut out with `reach` more cells.

        The result lacks those cells. The denoiser must be `on` a grid of the parts' size, with
        their fixed fields. Its boundaries do not matter, since they reach only the halo.
        """
        noise, halo = self.at(sigma), cast(int, self.reach)
        return lambda u, previous: trim(noise(u, previous), halo)

    def pad(self, u: Tensor, width: int) -> Tensor:
        """Give a state ghost cells on every axis."""
        filled = bool(self.equation.positive)  # a line through a fixed value may not stay positive
        for axis in range(self.grid.ndim):
            u = self.grid.pad(u, width, axis, self.equation.vectors, filled)
        return u

    @property
    def _network_reach(self) -> int:
        return cast(int, self.network.reach)  # a local network that states none is never built

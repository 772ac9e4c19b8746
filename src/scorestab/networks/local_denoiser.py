"""What the denoisers round a local network share."""

from typing import Self, cast

from scorestab.equations import Equation
from scorestab.errors import InputError
from scorestab.grid import Grid
from scorestab.networks.architecture import Architecture
from scorestab.networks.base import NoiseEstimator
from scorestab.networks.local import suits_a_local_network
from scorestab.networks.network import Network
from scorestab.problem import Problem
from scorestab.problem.ranges import Ranges


class LocalDenoiser(NoiseEstimator):
    """A denoiser whose network sees only nearby cells, and so holds on a grid of any extent."""

    local = True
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
        other.grid = problem.grid
        return other

    @property
    def _network_reach(self) -> int:
        return cast(int, self.network.reach)  # a local network that states none is never built

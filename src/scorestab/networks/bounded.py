"""What the denoisers that give increments share, on grids and on meshes."""

from collections.abc import Sequence

import torch
from torch import Tensor

from scorestab.equations import Equation
from scorestab.equations.fixed import Fixed
from scorestab.grid import Domain
from scorestab.networks.architecture import Architecture
from scorestab.networks.base import NoiseEstimator
from scorestab.problem.ranges import Ranges
from scorestab.problem.scales import extremes


class BoundedDenoiser(NoiseEstimator):
    """A denoiser whose increments take no value out of the range that its channel had in training.

    Attributes:
        lowest: Each channel's least value in the training data, as [channel, 1, …].
        highest: The same for the greatest.
    """

    lowest: Tensor
    highest: Tensor

    def __init__(
        self,
        equation: Equation,
        grid: Domain,
        architecture: Architecture,
        ranges: Ranges | None = None,
    ) -> None:
        super().__init__(equation, grid, architecture, ranges)
        self.register_buffer("lowest", torch.full_like(self.offset, -torch.inf))
        self.register_buffer("highest", torch.full_like(self.offset, torch.inf))

    def calibrate(
        self,
        surveys: list[Tensor],
        scale: float | None,
        fixed: Sequence[Fixed] = (),
        grids: Sequence[Domain] = (),
    ) -> None:
        """Take the units from training data, and each channel's range too."""
        super().calibrate(surveys, scale, fixed, grids)
        lowest, highest = extremes(self.equation, *surveys)
        self.lowest.copy_(lowest.view_as(self.lowest))
        self.highest.copy_(highest.view_as(self.highest))

    def _within_range(self, u: Tensor, increment: Tensor) -> Tensor:
        """Cut an increment short at the ends of the range. A value beyond them may only return."""
        return increment.clamp((self.lowest - u).clamp(max=0), (self.highest - u).clamp(min=0))

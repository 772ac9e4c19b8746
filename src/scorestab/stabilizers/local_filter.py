import math
from dataclasses import dataclass

import torch
from torch import Tensor

from scorestab.equations.fixed import MASK
from scorestab.errors import require_positive
from scorestab.grid.grid import Grid, Vectors
from scorestab.problem import Problem, Update, on_field
from scorestab.problem.fixed_fields import cleaned
from scorestab.stabilizers.base import LocalStabilizer

_MODES = 1024
_NEGLIGIBLE = 1e-7


@dataclass(kw_only=True)
class LocalFilter(LocalStabilizer):
    """The exponential filter as a stencil along each axis, which holds at any boundary.

    It takes k as the second difference sees it, 2 sin(k dx / 2) / dx, so the stencil is short.

    Args:
        cutoff: A fraction of the Nyquist wavenumber.
        order: Higher is sharper.
        every: Steps between applications.
    """

    cutoff: float = 1.0
    order: float = 16
    every: int = 1

    def __post_init__(self) -> None:
        require_positive(cutoff=self.cutoff, order=self.order)

    def _taps(self) -> Tensor:
        k = torch.linspace(0, math.pi, _MODES + 1, dtype=torch.float64)
        transfer = (-((2 * (k / 2).sin() / (math.pi * self.cutoff)) ** self.order)).exp()
        return torch.fft.irfft(transfer)[:_MODES]

    def stencil_reach(self) -> int:
        return max(int((self._taps().abs() > _NEGLIGIBLE).nonzero().max()), 1)

    def bind(self, problem: Problem, u0: Tensor) -> Update:
        grid, vectors = problem.grid, problem.equation.vectors
        taps, reach = self._taps(), self.stencil_reach()
        stencils = []
        for n in grid.points:
            wing = taps[1 : 1 + min(reach, max(n - 1, 1))]
            stencils.append(torch.cat([wing.flip(0), 1 - 2 * wing.sum(0, True), wing]).to(u0))

        def smooth(u: Tensor, on: Grid = grid, vectors: Vectors = vectors) -> Tensor:
            for axis, (dim, stencil) in enumerate(zip(grid.dims, stencils, strict=True)):
                padded = on.pad(u, len(stencil) // 2, axis, vectors)
                u = padded.unfold(dim, len(stencil), 1) @ stencil
            return u

        if (fluid := problem._fixed.get(MASK)) is None:
            return on_field(smooth)
        # What the stencil would take from an obstacle, it takes from its own centre.
        missing = 1 - smooth(fluid.to(u0.dtype), grid._mirrored, ())
        return on_field(lambda u: cleaned(problem, smooth(fluid * u) + missing * u, u))

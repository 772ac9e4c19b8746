"""A low-pass filter that needs no Fourier transform."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from scorestab._util.devices import constant
from scorestab.equations.fixed import fluid_mask
from scorestab.errors import require_positive
from scorestab.grid.grid import Grid, Vectors
from scorestab.problem import Problem, Update, on_field
from scorestab.problem.setting import Setting
from scorestab.stabilizers.base import LocalStabilizer

_MODES = 1024  # at which the transfer function is sampled, which also bounds the stencil's reach
_NEGLIGIBLE = 1e-7  # a tap below this is lost in float32's rounding, and is dropped


@dataclass(kw_only=True)
class LocalFilter(LocalStabilizer):
    """The exponential filter as a stencil along each axis, which holds at any boundary.

    It takes k as the second difference sees it, 2 sin(k dx / 2) / dx, so the stencil is short.

    Args:
        cutoff: The cut-off, as a fraction of the Nyquist wavenumber.
        order: The power of k. Higher is sharper.
        every: The number of time steps between applications.
    """

    cutoff: float = 1.0
    order: float = 16
    every: int = 1

    def __post_init__(self) -> None:
        require_positive(cutoff=self.cutoff, order=self.order)

    def _taps(self) -> Tensor:
        """The stencil's weights, from its centre outwards."""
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
            centre = 1 - 2 * wing.sum(0, keepdim=True)  # so that a constant passes unchanged
            stencils.append(constant(torch.cat([wing.flip(0), centre, wing]).tolist(), u0))

        def smooth(u: Tensor, padding: Grid = grid, vectors: Vectors = vectors) -> Tensor:
            for axis, (dim, stencil) in enumerate(zip(grid.dims, stencils, strict=True)):
                padded = padding.pad(u, len(stencil) // 2, axis, vectors)
                u = padded.unfold(dim, len(stencil), 1) @ stencil
            return u

        fluid = fluid_mask(problem.fixed)
        if fluid is None:
            return on_field(smooth)
        # What the stencil would take from an obstacle, it takes from its own centre.
        missing = 1 - smooth(fluid.to(u0.dtype), grid.with_boundary("wall"), ())
        setting = Setting.of(problem)
        return on_field(lambda u: setting.restore(smooth(fluid * u) + missing * u, u))

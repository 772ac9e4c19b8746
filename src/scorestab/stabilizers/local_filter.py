"""A low-pass filter that needs no Fourier transform."""

import math
from dataclasses import dataclass
from functools import partial
from typing import cast

import torch
from torch import Tensor

from scorestab._util.devices import constant
from scorestab.equations.fixed import fluid_mask
from scorestab.errors import require_positive
from scorestab.grid import Mesh
from scorestab.grid.grid import Grid, Vectors
from scorestab.problem import Problem, Update, on_field
from scorestab.problem.setting import Setting
from scorestab.stabilizers.base import LocalStabilizer

_MODES = 1024  # at which the transfer function is sampled, which also bounds the stencil's reach
_NEGLIGIBLE = 1e-7  # a tap below this is lost in float32's rounding, and is dropped


@dataclass(kw_only=True)
class LocalFilter(LocalStabilizer):
    """The exponential filter as a stencil along each axis, which holds at any boundary.

    It takes k as the second difference sees it, 2 sin(k dx / 2) / dx, so the stencil is short. On a
    mesh, the same stencil is a polynomial in the differences between neighbours. There it keeps
    each total, and passes nothing through a boundary. It counts cells and not distances, so among
    irregular cells it changes even a smooth field, in proportion to their size.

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
        taps, reach = self._taps(), self.stencil_reach()
        grid, vectors = problem.grid, problem.equation.vectors
        if not isinstance(grid, Grid):
            return on_field(partial(_on_mesh, taps[1 : 1 + reach].tolist(), cast(Mesh, grid)))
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


def _on_mesh(wing: list[float], mesh: Mesh, u: Tensor) -> Tensor:
    """Apply a symmetric stencil on a mesh. `wing` has its weights from beside the centre outwards.

    On a line, A = 1 + Laplacian / 2 gives the mean of a value's two neighbours, and the Chebyshev
    polynomial Tₘ(A) the mean of the two that lie m points away. A mesh's A has its eigenvalues in
    [-1, 1] too, so a stencil that amplifies no wave amplifies nothing there.
    """
    first = mesh.laplacian(u) / 2
    # These are Tₘ(A) u - u, so that a constant passes unchanged.
    earlier, latest = torch.zeros_like(u), first
    change = wing[0] * latest
    for weight in wing[1:]:
        earlier, latest = latest, 2 * (first + latest) + mesh.laplacian(latest) - earlier
        change = change + weight * latest
    return u + 2 * change

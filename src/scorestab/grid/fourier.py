"""The Fourier transform."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from scorestab.grid.tensors import along


class Fourier:
    """The Fourier transform on a grid. Real states keep half of the last axis's modes.

    Attributes:
        grid: The `Grid` that made it.
        k: The wavenumbers of each axis, shaped to broadcast against a spectrum.
        ik: The symbol of the first derivative along each axis. It is zero at the Nyquist mode,
            whose odd derivatives are not defined.
        k_squared: |k|².
        relative: |k| as a fraction of the Nyquist wavenumber.
    """

    def __init__(self, grid: Any, dtype: torch.dtype, device: torch.device) -> None:
        self.grid, real = grid, not dtype.is_complex
        name = ("rfft" if real else "fft") + ("", "2", "n")[grid.ndim - 1]
        self._forward, self._inverse = getattr(torch.fft, name), getattr(torch.fft, f"i{name}")
        self._size = grid.points if grid.ndim > 1 else grid.points[0]
        if grid.ndim == 3:
            self._forward, self._inverse = (
                partial(transform, dim=grid.dims) for transform in (self._forward, self._inverse)
            )
        self.k: list[Tensor] = []
        self.ik: list[Tensor] = []
        fractions = []
        for n, length, dim in zip(grid.points, grid.length, grid.dims, strict=True):
            modes = torch.arange(n, dtype=dtype.to_real(), device=device)
            modes = torch.where(2 * modes > n, modes - n, modes)
            modes = along(modes[: n // 2 + 1] if real and dim == -1 else modes, dim)
            k = modes * (2 * math.pi / length)
            self.k.append(k)
            self.ik.append(1j * k * (2 * modes != n))
            fractions.append(2 * modes / n)
        self.k_squared = _sum_of_squares(self.k)
        self.relative = _sum_of_squares(fractions).sqrt()

    def forward(self, u: Tensor) -> Tensor:
        return self._forward(u)

    def inverse(self, u_hat: Tensor) -> Tensor:
        return self._inverse(u_hat, self._size)


def _sum_of_squares(terms: list[Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*terms)).square().sum(0)

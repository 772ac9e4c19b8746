"""The Fourier transform."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from scorestab.grid.tensors import along

# Of the names of PyTorch's transforms, by the number of axes: fft, fft2 and fftn.
_SUFFIXES = {1: "", 2: "2", 3: "n"}


class Fourier:
    """The Fourier transform on a grid. Real states keep half of the last axis's modes.

    Get one from `grid.fourier(u)`, which caches it.

    Args:
        grid: A `Grid` whose axes are all periodic.
        dtype: The type of the states, real or complex.
        device: Where the states are.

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
        name = ("rfft" if real else "fft") + _SUFFIXES[grid.ndim]
        self._forward, self._inverse = getattr(torch.fft, name), getattr(torch.fft, f"i{name}")
        self._size = grid.points if grid.ndim > 1 else grid.points[0]
        if grid.ndim == 3:  # fftn would otherwise transform the samples and the channels too
            self._forward = partial(self._forward, dim=grid.dims)
            self._inverse = partial(self._inverse, dim=grid.dims)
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
        """Transform a state to its spectrum, with no normalisation.

        Args:
            u: The state [sample, channel, *space].

        Returns:
            The complex spectrum [sample, channel, *modes], in the order of `k`.
        """
        return self._forward(u)

    def inverse(self, u_hat: Tensor) -> Tensor:
        """Transform a spectrum back to a state.

        Args:
            u_hat: The spectrum, laid out as `forward` gives it.

        Returns:
            The state [sample, channel, *space], real if the transform is for real states.
        """
        return self._inverse(u_hat, self._size)


def _sum_of_squares(terms: list[Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*terms)).square().sum(0)

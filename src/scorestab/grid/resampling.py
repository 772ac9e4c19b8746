"""From one grid to another."""

from collections.abc import Sequence

import torch
from torch import Tensor

from scorestab.grid.tensors import along


def resample(u: Tensor, points: Sequence[int], truncate: bool = False) -> Tensor:
    """The Fourier interpolant of `u`, on a grid of `points` over the same period.

    Coarsening takes point values, as striding does. With `truncate`, modes that the new grid
    cannot hold are dropped instead of aliased.
    """
    real = not u.is_complex()
    for dim, new in zip(range(-len(points), 0), points, strict=True):
        old = u.shape[dim]
        if old % new == 0 and (new == old or not truncate):
            u = u.unfold(dim, 1, old // new).squeeze(-1)
            continue
        modes = torch.arange(-(old // 2), old // 2 + 1, device=u.device)
        # The Nyquist mode of an even grid is a cosine: half at +k, half at -k.
        weights = 1 - 0.5 * (2 * modes.abs() == old)
        if truncate:
            weights = weights * (2 * modes.abs() <= new)
        spectrum = torch.fft.fft(u, dim=dim, norm="forward").index_select(dim, modes % old)
        shape = list(spectrum.shape)
        shape[dim] = new
        folded = spectrum.new_zeros(shape).index_add(
            dim % u.ndim, modes % new, spectrum * along(weights, dim)
        )
        u = torch.fft.ifft(folded, dim=dim, norm="forward")
        u = u.real if real else u
    return u.contiguous()

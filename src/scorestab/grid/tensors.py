"""Operations on tensors that need no grid."""

from collections.abc import Sequence

import torch
from torch import Tensor


def in_double(u: Tensor) -> Tensor:
    """Convert `u` to float64, or to complex128 if it is complex."""
    return u.to(torch.complex128 if u.is_complex() else torch.float64)


def along(vector: Tensor, dim: int) -> Tensor:
    """Shape a vector to broadcast along the axis `dim`, counted from the end."""
    return vector.reshape(-1, *[1] * (-dim - 1))


def wrap(x: Tensor, width: int, dim: int) -> Tensor:
    """Pad periodically, even by more than a period."""
    n = x.shape[dim]
    if width == 0:
        return x
    if width > n:
        return x.index_select(dim, torch.arange(-width, n + width, device=x.device) % n)
    return torch.cat([x.narrow(dim, n - width, width), x, x.narrow(dim, 0, width)], dim)


def times_each_axis(u: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Multiply `u` by a matrix along each of its last axes."""
    for dim, matrix in enumerate(matrices, start=-len(matrices)):
        u = (u.transpose(dim, -1) @ matrix).transpose(dim, -1)
    return u

"""Small helpers on states."""

import torch
from torch import Tensor


def in_double(u: Tensor) -> Tensor:
    """`u` as float64, or as complex128 if it is complex."""
    return u.to(torch.complex128 if u.is_complex() else torch.float64)


def along(vector: Tensor, dim: int) -> Tensor:
    """Shaped to broadcast along the axis `dim`, counted from the end."""
    return vector.reshape(-1, *[1] * (-dim - 1))

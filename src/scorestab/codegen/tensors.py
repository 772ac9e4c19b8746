"""PyTorch's tensors in the generator's terms: real numbers only, with a last axis of parts."""

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes

from scorestab.codegen.errors import Untraceable
from scorestab.codegen.expressions import BOOL, DOUBLE, FLOAT
from scorestab.codegen.values import Shape

_C_TYPES = {torch.bool: BOOL, torch.float32: FLOAT, torch.float64: DOUBLE}


def c_type(dtype: torch.dtype, constant: bool = False) -> str:
    """The C type of one part of a number. A constant of any other dtype becomes a double."""
    real = dtype.to_real()
    if real not in _C_TYPES and not constant:
        raise Untraceable(f"a tensor of {dtype} that depends on the state")
    return _C_TYPES.get(real, DOUBLE)


def parts(x: Tensor) -> int:
    """The count of real numbers in each element of `x`."""
    return 2 if x.is_complex() else 1


def shape_of(x: Tensor) -> Shape:
    """The shape of `x`, with the axis of parts."""
    return (*x.shape, parts(x))


def strides_of(x: Tensor) -> Shape:
    """The strides that go with `shape_of(x)`, counted in real numbers."""
    return (*(stride * parts(x) for stride in x.stride()), 1)


def offset_of(x: Tensor) -> int:
    """The place at which `x` begins in its storage, counted in real numbers."""
    return int(x.storage_offset()) * parts(x)


def data_of(x: Tensor) -> np.ndarray:
    """The numbers in `x`, as a real array of `shape_of(x)`."""
    with _disable_current_modes():
        data = x.numpy(force=True)
    return np.stack([data.real, data.imag][: parts(x)], -1)

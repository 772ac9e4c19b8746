"""The caller's arrays: copied on the way in, and given back as what they were."""

import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from scorestab.errors import InputError


def to_tensor(u: Any, copy: bool = True) -> Tensor:
    """The values of `u` as a tensor, with its gradients, on a device that has float64.

    Masked values become NaN. Without `copy`, the tensor shares the memory of `u` where it can.
    """
    if isinstance(u, Tensor):
        device = "cpu" if u.device.type == "mps" else u.device
        return u.to(device, copy=copy, memory_format=torch.contiguous_format).resolve_conj()
    if hasattr(u, "data_vars"):  # an xarray Dataset
        raise _refusal(u)
    values = np.asarray(u)
    if values.dtype == object:
        raise _refusal(u)
    is_long_double = values.dtype.char in "gG"  # which PyTorch lacks
    if values.dtype.kind not in "biufc" or is_long_double:
        raise InputError(f"{values.dtype} is no state.")
    if np.ma.is_masked(u):
        values = np.where(u.mask, np.nan, values)
    # A tensor can be neither read-only nor reversed in memory.
    copy = copy or not values.flags.writeable or min(values.strides, default=0) < 0
    order: Any = "C" if copy else "K"
    return torch.from_numpy(values.astype(values.dtype.newbyteorder("="), order, copy=copy))


def like(u: Any, result: Tensor, copy: bool = True) -> Any:
    """Give `result` the type, shape, dtype, device, labels and mask of `u`.

    Without `copy`, what is returned shares the memory of `result` where it can.
    """
    if isinstance(u, Tensor):
        return result.reshape(u.shape).to(u.device, u.dtype, copy=copy)
    if not isinstance(u, np.ndarray):  # an xarray DataArray
        return u.copy(data=like(u.values, result, copy))
    if not copy and type(u) is np.ndarray:
        return result.numpy().reshape(u.shape).astype(u.dtype, copy=False)
    new = u.copy(order="K")
    values = result.numpy(force=True).reshape(u.shape)
    np.copyto(np.asarray(new), values, "unsafe", where=~np.ma.getmask(u))
    return new


def as_a_step_sees(batch: Tensor) -> np.ndarray:
    """A batch [sample, channel, *space] in NumPy, without the channel axis if there is only one."""
    return batch.squeeze(1).numpy(force=True)


def is_labelled(u: object) -> bool:
    """Whether `u` is an xarray DataArray. A program that has none is spared importing xarray."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(u, xarray.DataArray)


def require_array(u: object) -> None:
    """Refuse a state that `like` could not give back as it came, such as a list."""
    if not isinstance(u, Tensor | np.ndarray) and not is_labelled(u):
        raise _refusal(u)


def _refusal(u: object) -> InputError:
    return InputError(
        f"The state is a {type(u).__name__}, which cannot be given back as it came. Pass its "
        "values, as a NumPy array, a tensor or an xarray DataArray."
    )

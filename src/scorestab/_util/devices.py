"""Naming a device, and keeping small constants on it."""

from collections.abc import Iterable
from functools import lru_cache

import torch
from torch import Tensor

_CACHED_CONSTANTS = 1024  # each is a few numbers, and one run needs some dozens


def device_name(device: torch.device) -> str:
    """What the log and the report call a device: "CPU", or a GPU's model."""
    if device.type == "cpu":
        return "CPU"
    backend = torch.get_device_module(device)
    return backend.get_device_name(device) if hasattr(backend, "get_device_name") else str(device)


def constant(values: Iterable[float], like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """A few numbers as a vector on the device of `like`, and by default in its dtype.

    Copying numbers to a GPU waits for all the work that is queued there. So each constant is
    copied once and then shared, and must not be changed in place.
    """
    if like.is_cpu:  # where a cache would gain nothing
        return like.new_tensor(tuple(values), dtype=dtype)
    return _uploaded(tuple(values), dtype or like.dtype, like.device)


@lru_cache(maxsize=_CACHED_CONSTANTS)
def _uploaded(values: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):  # the cached tensor may later meet autograd
        return torch.tensor(values, dtype=dtype, device=device)

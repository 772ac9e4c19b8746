"""Naming a device, and sparing a GPU needless copies and waits."""

from collections.abc import Iterable, Sequence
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


def may_wait_for(x: Tensor) -> bool:
    """Whether to read the values of `x` for a shortcut or a check that could be done without.

    Reading a GPU's tensor waits for all the work that is queued there. A training step avoids that,
    so that the host can go on queueing.
    """
    return x.is_cpu or not (x.is_meta or torch.is_grad_enabled())


def as_index(places: Sequence[int], like: Tensor) -> slice | Tensor:
    """An index for those places along an axis of `like`. A list would be copied to its device."""
    if places and list(places) == list(range(places[0], places[-1] + 1)):
        return slice(places[0], places[-1] + 1)
    return constant(places, like, torch.int64)


def constant(values: Iterable[float], like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """A few numbers as a vector on the device of `like`, and by default in its dtype.

    Copying numbers to a GPU is a wait too. So each constant is copied once and then shared, and
    must not be changed in place.
    """
    if like.is_cpu:  # where a cache would gain nothing
        return like.new_tensor(tuple(values), dtype=dtype)
    return _uploaded(tuple(values), dtype or like.dtype, like.device)


@lru_cache(maxsize=_CACHED_CONSTANTS)
def _uploaded(values: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):  # the cached tensor may later meet autograd
        return torch.tensor(values, dtype=dtype, device=device)

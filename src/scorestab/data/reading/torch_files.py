"""Opening the files of `torch.save`, without running any code that they hold."""

import pickle
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from scorestab.data.reading.contents import Array, Contents, Index, mask_mark
from scorestab.errors import InputError


@dataclass
class _SavedTensor(Array):
    def _read(self, index: Index) -> np.ndarray:
        tensor = dict(_named_tensors(_load(self.path), ""))[self.name].detach()[index]
        double = torch.complex128 if tensor.is_complex() else torch.float64
        return tensor.to(double).numpy(force=True).copy()


def open_torch(path: Path) -> Contents:
    """List the tensors in a file. Its mappings and lists count as groups."""
    arrays: dict[str, Array] = {
        name: _SavedTensor(path, name, tuple(tensor.shape), mask_mark(tensor.dtype == torch.bool))
        for name, tensor in _named_tensors(_load(path), "")
    }
    return Contents("PyTorch", arrays)


def _load(path: Path) -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):
            return torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except pickle.UnpicklingError:
        raise InputError(
            f"{path} holds pickled objects, which are never loaded. Give torch.save a tensor, or a "
            "dict of tensors."
        ) from None


def _named_tensors(item: Any, name: str) -> Iterator[tuple[str, torch.Tensor]]:
    """Yield each tensor within `item` with its full name. Plain numbers become tensors too."""
    if isinstance(item, torch.Tensor):
        yield name or "array", item
    elif _is_numbers(item):
        yield name or "array", torch.tensor(item, dtype=torch.float64)
    elif isinstance(item, Mapping | list | tuple):
        members = item.items() if isinstance(item, Mapping) else enumerate(item)
        for key, member in members:
            member_name = f"{name}/{key}".lstrip("/")
            if isinstance(key, int) and isinstance(member, torch.Tensor):
                member_name += "/array"  # so that a list of tensors reads as numbered groups
            yield from _named_tensors(member, member_name)


def _is_numbers(item: Any) -> bool:
    """Whether `item` is a number, or a list of one or more."""
    if isinstance(item, list | tuple):
        return bool(item) and all(isinstance(member, int | float) for member in item)
    return isinstance(item, int | float)

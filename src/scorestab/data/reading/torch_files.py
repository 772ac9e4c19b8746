"""netCDF-3, and the files of `torch.save`."""

import pickle
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from scorestab.data.reading.contents import Array, Contents, Index, as_words, mask_mark
from scorestab.errors import InputError


@dataclass
class _Variable(Array):
    def _read(self, index: Index) -> np.ndarray:
        from scipy.io import netcdf_file

        with netcdf_file(self.path) as file:
            return np.array(file.variables[self.name].data[index])


def open_netcdf3(path: Path, version: int) -> Contents:
    from scipy.io import netcdf_file

    if version > 2:
        raise InputError(f"{path} is netCDF's CDF-5. Convert it: nccopy -k nc4 IN OUT.")
    # A file that fails half way warns of its memory map, too.
    with warnings.catch_warnings(action="ignore"), netcdf_file(path) as file:
        arrays: dict[str, Array] = {
            name: _Variable(
                path, name, v.shape, v._attributes | {"netcdf": True}, v.dimensions, v.dimensions
            )
            for name, v in file.variables.items()
            if v.typecode() != "c"
        }
        labels = [name for name in file.dimensions if name in file.variables.keys() - arrays.keys()]
        words = {name: as_words(file.variables[name].data) for name in labels}
        return Contents("netCDF", arrays, {"": dict(file._attributes)}, words=words)


@dataclass
class _Tensor(Array):
    def _read(self, index: Index) -> np.ndarray:
        x = dict(_tensors(_load(self.path), ""))[self.name].detach()[index]
        return x.to(torch.complex128 if x.is_complex() else torch.float64).numpy(force=True).copy()


def open_torch(path: Path) -> Contents:
    arrays: dict[str, Array] = {
        name: _Tensor(path, name, tuple(x.shape), mask_mark(x.dtype == torch.bool))
        for name, x in _tensors(_load(path), "")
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


def _tensors(item: Any, name: str) -> Iterator[tuple[str, torch.Tensor]]:
    if isinstance(item, list | tuple) and item and all(isinstance(x, int | float) for x in item):
        yield name or "array", torch.tensor(item, dtype=torch.float64)
    elif isinstance(item, Mapping | list | tuple):
        for key, part in item.items() if isinstance(item, Mapping) else enumerate(item):
            inner = f"{name}/{key}".lstrip("/")
            unnamed = isinstance(key, int) and isinstance(part, torch.Tensor)
            yield from _tensors(part, inner + "/array" * unnamed)
    elif isinstance(item, torch.Tensor):
        yield name or "array", item
    elif isinstance(item, int | float):
        yield name or "array", torch.tensor(item, dtype=torch.float64)

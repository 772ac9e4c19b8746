"""Registered readers, each of which opens a path as an `xarray.Dataset`. Zarr and VTK are two."""

import json
import os
import re
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from scorestab import registry
from scorestab.errors import InputError
from scorestab.labels.names import SPACE
from scorestab.reading.contents import Array, Contents, Held, Index

ZARR_METADATA = ("zarr.json", ".zgroup", ".zarray", ".zmetadata")


def reader_for(path: Path) -> str | None:
    """A reader is named for its suffix, less any digits at its end, as in fort.q0012."""
    if path.is_dir() and any((path / name).is_file() for name in ZARR_METADATA):
        return "zarr"
    suffix = path.suffix[1:].lower()
    known = {entry.name for entry in registry.entries("readers")}
    return next((name for name in (suffix, suffix.rstrip("0123456789")) if name in known), None)


@dataclass(kw_only=True)
class _Variable(Array):
    reader: str

    def _read(self, index: Index) -> np.ndarray:
        return _dataset(self.path, self.reader).variables[self.name][index].to_numpy()


def open_dataset(path: Path, reader: str) -> Contents:
    dataset, arrays = _dataset(path, reader), dict[str, Array]()
    for name, variable in dataset.variables.items():
        if (kind := variable.dtype.kind) in "fciu":
            dims = tuple(map(str, variable.dims))
            arrays[name] = _Variable(
                path, name, variable.shape, variable.attrs, dims, dims, reader=reader
            )
        elif kind in "mM":
            times = variable.to_numpy()
            first = times.ravel()[0] if kind == "M" else np.timedelta64(0)
            seconds = (times - first) / np.timedelta64(1, "s")
            arrays[name] = Held.of(
                path, name, seconds, units="s" + f" since {first}" * (kind == "M")
            )
    return Contents(reader, arrays, {"": dict(dataset.attrs)})


def _dataset(path: Path, reader: str) -> Any:
    return _opened(path.absolute(), reader, path.stat().st_mtime_ns, os.getpid())


@lru_cache(maxsize=8)
def _opened(path: Path, reader: str, modified: int, process: int) -> Any:
    import xarray

    entry = registry.find("readers", reader)
    try:
        dataset = entry.load()(path)
    except InputError:
        raise
    except ImportError as error:
        extra = {"vti": "vtk"}.get(reader, reader)
        remedy = f" Install scorestab's extra `{extra}`." * (entry.package == "scorestab")
        raise InputError(f"{path}: its reader lacks a package: {error}.{remedy}") from error
    except Exception as error:
        raise InputError(
            f"{path}: {entry.package}'s reader '{reader}' failed: {type(error).__name__}: {error}"
        ) from error
    if not isinstance(dataset, xarray.Dataset):
        raise InputError(f"{entry.package}'s reader '{reader}' must return an xarray.Dataset.")
    return dataset


def open_zarr(path: Path) -> Any:
    """A Zarr store with named dimensions, as xarray writes it."""
    import xarray
    import zarr  # noqa: F401

    for metadata in (file for name in ZARR_METADATA for file in path.rglob(name)):
        plain = json.dumps(json.loads(metadata.read_bytes()))
        if re.search(r'"(id|name)": "[\w.]*pickle"', plain):
            raise InputError(f"{path} holds pickled objects, which are never loaded.")
    return xarray.open_zarr(path, chunks=None, decode_cf=False, consolidated=False)


def open_vtk(path: Path) -> Any:
    """VTK image data: one frame, on its points or its cells."""
    import pyvista
    import xarray

    image = pyvista.read(path)
    if not isinstance(image, pyvista.ImageData):
        raise InputError(f"{path} holds a {type(image).__name__}, and only image data is read.")
    on_cells = bool(image.cell_data.keys())
    axes = zip(SPACE, image.dimensions, image.bounds[::2], image.spacing, strict=True)
    coordinates = {
        name: (
            name,
            low + dx * (np.arange(n - on_cells) + on_cells / 2),
            {"centring": "cell"} if on_cells else {},
        )
        for name, n, low, dx in list(axes)[::-1]
        if n > 1
    }
    shape, fields = [len(values) for _, values, _ in coordinates.values()], {}
    for name, values in (image.cell_data if on_cells else image.point_data).items():
        parts = np.asarray(values).reshape(*shape, -1)
        for n in range(count := parts.shape[-1]):
            if count != 3 or SPACE[n] in coordinates or parts[..., n].any():
                label = name if count == 1 else f"{name}_{SPACE[n] if count <= 3 else n}"
                fields[label] = list(coordinates), parts[..., n]
    times = [image.field_data[key][0] for key in ("TimeValue", "TIME") if key in image.field_data]
    return xarray.Dataset(fields, coordinates, {"time": times[0]} if times else {})

"""Data as an `xarray.Dataset`: the user's own, or one from a registered reader, such as Zarr's."""

import json
import os
import re
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from scorestab._util import arrays, registry
from scorestab.data.reading import cf
from scorestab.data.reading.contents import Array, Contents, Held, Index, as_words, mask_mark
from scorestab.data.reading.unsupported_grids import MESH
from scorestab.errors import InputError
from scorestab.grid.axis_names import SPACE

ZARR_METADATA = ("zarr.json", ".zgroup", ".zarray", ".zmetadata")
IN_MEMORY = Path("solutions")
"""What messages call data that came from no file."""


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
    return _contents(_dataset(path, reader), path, reader)


def open_memory(source: Any, ndim: int | None) -> Contents:
    """The contents of a Dataset, a DataArray, or a bare array [sample, time, channel, *space].

    A bare array may lack the axis of channels, if the number of axes of space is known.
    """
    import xarray

    if not isinstance(source, xarray.Dataset | xarray.DataArray):
        values = arrays.to_tensor(source, copy=False).numpy(force=True)
        space = SPACE[: ndim or max(values.ndim - 3, 1)]
        if values.ndim - len(space) not in (2, 3):
            raise InputError(
                f"The solutions have the shape {list(values.shape)}, but need the axes "
                f"[sample, time, channel, {', '.join(space)}]."
            )
        leading = ("sample", "t", "channel")[: values.ndim - len(space)]
        source = xarray.DataArray(values, dims=(*leading, *space))
    if isinstance(source, xarray.DataArray):
        source = source.to_dataset(name="u" if source.name is None else source.name)
    return _contents(source, IN_MEMORY, None)


def _contents(dataset: Any, path: Path, reader: str | None) -> Contents:
    """A reader's variables are opened again when read, so that they hold no handle."""
    contents = Contents(reader or "xarray", {}, {"": dict(dataset.attrs)})
    for key, variable in dataset.variables.items():
        name, dims, kind = str(key), tuple(map(str, variable.dims)), variable.dtype.kind
        attributes = variable.attrs | mask_mark(kind == "b")
        if variable.encoding.keys() & cf.PACKING:  # the range is of numbers since unpacked
            attributes = {key: value for key, value in attributes.items() if key not in cf.VALID}
        about = path, name, variable.shape, attributes, dims, dims
        if kind in "bfciu" and reader:
            contents.arrays[name] = _Variable(*about, reader=reader)
        elif kind in "bfciu":
            contents.arrays[name] = Held(*about, values=variable)
        elif times := _in_seconds(variable.to_numpy()):
            contents.arrays[name] = Held.of(path, name, times[0], **times[1])
        elif dims == (name,):
            contents.words[name] = as_words(variable.to_numpy())
    return contents


def _in_seconds(times: np.ndarray) -> tuple[np.ndarray, dict[str, str]] | None:
    """Durations or dates as numbers, with their CF attributes. None if they are neither."""
    first = times.ravel()[0] if times.size else None
    if times.dtype.kind == "m":
        return times / np.timedelta64(1, "s"), {}
    if times.dtype.kind != "M" and not hasattr(first, "calendar"):
        return None
    elapsed = np.asarray(times - first, "timedelta64" if times.dtype.kind == "M" else "m8[us]")
    calendar = getattr(first, "calendar", "proleptic_gregorian")
    return elapsed / np.timedelta64(1, "s"), {"units": f"s since {first}", "calendar": calendar}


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
        kind = type(image).__name__
        raise InputError(f"{path} holds a mesh ({kind}), and only image data is read. {MESH}")
    on_cells, coordinates = bool(image.cell_data.keys()), {}
    # A point lies at origin + direction @ (spacing * index), and the first index runs fastest.
    steps = np.multiply(image.direction_matrix, image.spacing)
    corner = image.origin + steps @ image.extent[::2]
    for step, count in zip(steps.T[::-1], image.dimensions[::-1], strict=True):
        if count == 1:
            continue
        axis = np.abs(step).argmax()
        if not np.isclose(abs(step[axis]), np.linalg.norm(step), rtol=1e-9, atol=0):
            raise InputError(f"{path}: its Direction is oblique, and must follow x, y and z.")
        x = corner[axis] + step[axis] * (np.arange(count - on_cells) + on_cells / 2)
        coordinates[SPACE[axis]] = SPACE[axis], x, {"centring": "cell"} if on_cells else {}
    # A plane's axes are called x and y, whichever they were, and so are a vector's components.
    in_plane = sorted(map(SPACE.index, coordinates))
    components = [*in_plane, *(n for n in range(3) if n not in in_plane)]
    shape, fields = [len(x) for _, x, _ in coordinates.values()], {}
    for name, values in (image.cell_data if on_cells else image.point_data).items():
        parts = np.asarray(values).reshape(*shape, -1)
        count = parts.shape[-1]
        for n in range(count):
            if count != 3 or n in in_plane or parts[..., n].any():
                ending = SPACE[components.index(n) if count == 3 else n] if count <= 3 else n
                fields[name if count == 1 else f"{name}_{ending}"] = (
                    list(coordinates),
                    parts[..., n],
                )
    times = [image.field_data[key][0] for key in ("TimeValue", "TIME") if key in image.field_data]
    return xarray.Dataset(fields, coordinates, {"time": times[0]} if times else {})

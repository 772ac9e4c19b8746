"""Opening an `xarray.Dataset`: the user's own, or one from a registered reader, such as Zarr's."""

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
from scorestab.data.reading.contents import (
    NUMERIC_KINDS,
    Array,
    Contents,
    Index,
    InMemoryArray,
    as_words,
    mask_mark,
)
from scorestab.errors import InputError
from scorestab.grid.axis_names import SPACE

IN_MEMORY = Path("solutions")
"""What messages call data that came from no file."""
_ZARR_METADATA = ("zarr.json", ".zgroup", ".zarray", ".zmetadata")
_EXTRA_BY_READER = {"vti": "vtk"}  # where scorestab's extra has another name than the reader


def reader_for(path: Path) -> str | None:
    """Return the name of the registered reader for a path, if there is one.

    A reader is named for its suffix, less any digits at its end, as in fort.q0012.
    """
    if path.is_dir() and any((path / name).is_file() for name in _ZARR_METADATA):
        return "zarr"
    suffix = path.suffix[1:].lower()
    readers = {entry.name for entry in registry.entries("readers")}
    return next((name for name in (suffix, suffix.rstrip("0123456789")) if name in readers), None)


@dataclass(kw_only=True)
class _ReaderVariable(Array):
    """A variable of a reader's Dataset. It is looked up anew for each read, to hold no handle."""

    reader: str

    def _read(self, index: Index) -> np.ndarray:
        return _dataset(self.path, self.reader).variables[self.name][index].to_numpy()


def open_dataset(path: Path, reader: str) -> Contents:
    """List the Dataset that a registered reader makes of a path."""
    return _contents(_dataset(path, reader), path, reader)


def open_memory(source: Any, ndim: int | None) -> Contents:
    """List a Dataset, a DataArray, or a bare array [sample, time, channel, *space].

    A bare array may lack the axis of channels, if `ndim`, the number of axes of space, is known.
    """
    import xarray

    if not isinstance(source, xarray.Dataset | xarray.DataArray):
        values = arrays.to_tensor(source, copy=False).numpy(force=True)
        source = xarray.DataArray(values, dims=_axes_of_bare(values, ndim))
    if isinstance(source, xarray.DataArray):
        source = source.to_dataset(name="u" if source.name is None else source.name)
    return _contents(source, IN_MEMORY, None)


def _axes_of_bare(values: np.ndarray, ndim: int | None) -> tuple[str, ...]:
    space = SPACE[: ndim or max(values.ndim - 3, 1)]
    for leading in (("sample", "t"), ("sample", "t", "channel")):
        if len(leading) + len(space) == values.ndim:
            return (*leading, *space)
    raise InputError(
        f"The solutions have the shape {list(values.shape)}, but need the axes "
        f"[sample, time, channel, {', '.join(space)}]."
    )


def _contents(dataset: Any, path: Path, reader: str | None) -> Contents:
    """List a Dataset's numbers, its times as seconds, and its coordinates that are words."""
    contents = Contents(reader or "xarray", {}, {"": dict(dataset.attrs)})
    for key, variable in dataset.variables.items():
        name = str(key)
        if variable.dtype.kind in NUMERIC_KINDS:
            contents.arrays[name] = _describe(variable, path, name, reader)
        elif times := _as_seconds(variable.to_numpy(), path, name):
            contents.arrays[name] = times
        elif tuple(map(str, variable.dims)) == (name,):
            contents.words[name] = as_words(variable.to_numpy())
    return contents


def _describe(variable: Any, path: Path, name: str, reader: str | None) -> Array:
    attributes = variable.attrs | mask_mark(variable.dtype.kind == "b")
    if variable.encoding.keys() & cf.PACKING_KEYS:
        # xarray has unpacked the values, and the valid range is of the packed ones.
        attributes = {k: value for k, value in attributes.items() if k not in cf.VALID_RANGE_KEYS}
    dims = tuple(map(str, variable.dims))
    if reader:
        return _ReaderVariable(path, name, variable.shape, attributes, dims, dims, reader=reader)
    return InMemoryArray(path, name, variable.shape, attributes, dims, dims, values=variable)


def _as_seconds(times: np.ndarray, path: Path, name: str) -> Array | None:
    """Return durations or dates as seconds, with CF's attributes. None if they are neither."""
    second = np.timedelta64(1, "s")
    if times.dtype.kind == "m":
        return InMemoryArray.of(path, name, times / second)
    first = times.ravel()[0] if times.size else None
    are_numpy_dates, are_cftime_dates = times.dtype.kind == "M", hasattr(first, "calendar")
    if not (are_numpy_dates or are_cftime_dates):
        return None
    elapsed = np.asarray(times - first, "timedelta64" if are_numpy_dates else "m8[us]")
    calendar = getattr(first, "calendar", "proleptic_gregorian")
    return InMemoryArray.of(
        path, name, elapsed / second, units=f"s since {first}", calendar=calendar
    )


def _dataset(path: Path, reader: str) -> Any:
    return _call_reader(path.absolute(), reader, path.stat().st_mtime_ns, os.getpid())


@lru_cache(maxsize=8)
def _call_reader(path: Path, reader: str, modified: int, process: int) -> Any:
    """Return the Dataset that a reader makes of a path.

    The last two arguments are for the cache's key: a file is opened again once it is rewritten, and
    in each forked process, since a Dataset may hold a handle.
    """
    import xarray

    entry = registry.find("readers", reader)
    try:
        dataset = entry.load()(path)
    except InputError:
        raise
    except ImportError as error:
        message = f"{path}: its reader lacks a package: {error}."
        if entry.package == "scorestab":
            message += f" Install scorestab's extra `{_EXTRA_BY_READER.get(reader, reader)}`."
        raise InputError(message) from error
    except Exception as error:
        raise InputError(
            f"{path}: {entry.package}'s reader '{reader}' failed: {type(error).__name__}: {error}"
        ) from error
    if not isinstance(dataset, xarray.Dataset):
        raise InputError(f"{entry.package}'s reader '{reader}' must return an xarray.Dataset.")
    return dataset


def open_zarr(path: Path) -> Any:
    """Read a Zarr store with named dimensions, as xarray writes it, as a Dataset."""
    import xarray
    import zarr  # noqa: F401 (so that a missing package is an ImportError)

    for name in _ZARR_METADATA:
        for metadata in path.rglob(name):
            # Parsed and written again, so that neither spacing nor an escape hides the word.
            normalised = json.dumps(json.loads(metadata.read_bytes()))
            if re.search(r'"(id|name)": "[\w.]*pickle"', normalised):
                raise InputError(f"{path} holds pickled objects, which are never loaded.")
    return xarray.open_zarr(path, chunks=None, decode_cf=False, consolidated=False)


def open_vtk(path: Path) -> Any:
    """Read VTK image data as a Dataset of one frame, on its cells or else on its points."""
    import pyvista
    import xarray

    image = pyvista.read(path)
    if not isinstance(image, pyvista.ImageData):
        raise InputError(
            f"{path} holds {type(image).__name__}, which is not read. Save it as image data or as "
            "an unstructured grid."
        )
    on_cells = bool(image.cell_data.keys())
    positions = _vtk_coordinates(path, image, on_cells)
    axes, shape = list(positions), [len(x) for x in positions.values()]
    fields: dict[str, tuple[list[str], np.ndarray]] = {}
    for name, values in (image.cell_data if on_cells else image.point_data).items():
        components = _vtk_components(name, np.asarray(values).reshape(*shape, -1), axes)
        fields |= {label: (axes, component) for label, component in components.items()}
    centring = {"centring": "cell"} if on_cells else {}
    coordinates = {axis: (axis, x, centring) for axis, x in positions.items()}
    times = [image.field_data[key][0] for key in ("TimeValue", "TIME") if key in image.field_data]
    return xarray.Dataset(fields, coordinates, {"time": times[0]} if times else {})


def _vtk_coordinates(path: Path, image: Any, on_cells: bool) -> dict[str, np.ndarray]:
    """Return the coordinates along each axis that an image extends in, the slowest axis first."""
    # A point lies at origin + direction @ (spacing * index), and the first index runs fastest.
    steps = np.multiply(image.direction_matrix, image.spacing)
    corner = image.origin + steps @ image.extent[::2]
    coordinates = {}
    for step, points in zip(steps.T[::-1], image.dimensions[::-1], strict=True):
        if points == 1:
            continue
        axis = np.abs(step).argmax()
        if not np.isclose(abs(step[axis]), np.linalg.norm(step), rtol=1e-9, atol=0):
            raise InputError(f"{path}: its Direction is oblique, and must follow x, y and z.")
        indices = np.arange(points - 1) + 0.5 if on_cells else np.arange(points)
        coordinates[SPACE[axis]] = corner[axis] + step[axis] * indices
    return coordinates


def _vtk_components(name: str, values: np.ndarray, axes: list[str]) -> dict[str, np.ndarray]:
    """Split a field [*space, component] of an image with those axes into named scalar fields."""
    count = values.shape[-1]
    if count == 1:
        return {name: values[..., 0]}
    if count != len(SPACE):
        endings = SPACE if count < len(SPACE) else range(count)
        return {f"{name}_{endings[n]}": values[..., n] for n in range(count)}
    # A plane's axes come to be called x and y, whichever they were, and so do a vector's components
    # in it. VTK pads a vector to three components, so one out of the plane may be just zeros.
    in_plane = sorted(map(SPACE.index, axes))
    order = [*in_plane, *(n for n in range(count) if n not in in_plane)]
    return {
        f"{name}_{SPACE[order.index(n)]}": values[..., n]
        for n in range(count)
        if n in in_plane or values[..., n].any()
    }

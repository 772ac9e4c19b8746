"""Opening HDF5, and what is built on it: netCDF-4 and MATLAB's version 7.3."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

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
from scorestab.grid.axis_names import SPACE, as_text, axis_of

NUMERIC_MATLAB_CLASSES = ("double", "single", "int", "uint", "logical")
_LINK_ATTRIBUTES = ("DIMENSION_LIST", "REFERENCE_LIST")
_ONLY_A_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_MOST_CELLS = 2**26  # along an axis, so that a damaged attribute cannot use up the memory


@dataclass
class _Dataset(Array):
    """An HDF5 dataset. MATLAB stores its arrays with `reversed_axes`."""

    reversed_axes: bool = False

    def _read(self, index: Index) -> np.ndarray:
        # Opened for each read: a worker that inherited an open handle would read wrongly.
        with _open_for_reading(self.path) as file:
            if not self.reversed_axes:
                return file[self.name][index]
            index += (slice(None),) * (len(self.shape) - len(index))
            return np.transpose(file[self.name][index[::-1]])


def open_hdf5(path: Path, matlab: bool) -> Contents:
    """List the numeric datasets, the labels and the attributes of an HDF5 file."""
    with _open_for_reading(path) as file:
        netcdf = "_NCProperties" in file.attrs
        kind = "MAT" if matlab else "netCDF" if netcdf else "HDF5"
        contents = Contents(kind, {}, {"": _attributes(file)})

        def visit(name: str, item: h5py.Dataset | h5py.Group) -> None:
            attributes = _attributes(item)
            if isinstance(item, h5py.Group):
                contents.attributes[name] = attributes
                contents.arrays.update(_pyclaw_coordinates(path, name, attributes))
            elif _is_numeric(name, item, attributes):
                attributes["netcdf"] = netcdf
                contents.arrays[name] = _describe(path, name, item, attributes, matlab)
            elif _is_labels(item):
                contents.words[name] = as_words(item[()])

        file.visititems(visit)
    return contents


def _open_for_reading(path: Path) -> h5py.File:
    """Open a file, also while another program has it open."""
    errors = []
    for options in ({}, {"locking": False}, {"locking": False, "swmr": True}):
        try:
            return h5py.File(path, **options)
        except OSError as error:
            errors.append(error)
    if any(words in str(errors[0]) for words in ("lock file", "already open")):
        raise InputError(
            f"{path} is locked: another program has it open for writing, or died while it had. "
            "Close it there, or else run `h5clear -s` on it."
        )
    raise errors[0]


def _describe(
    path: Path, name: str, dataset: h5py.Dataset, attributes: dict[str, Any], matlab: bool
) -> _Dataset:
    """Return a numeric dataset as an `Array`, with the names and the scales of its axes."""
    is_boolean = dataset.dtype.kind == "b" or as_text(attributes.get("MATLAB_class")) == "logical"
    is_unwritten = not dataset.is_virtual and dataset.id.get_storage_size() == 0
    attributes = attributes | {"unwritten": is_unwritten} | mask_mark(is_boolean)
    dimensions = list(dataset.dims) if dataset.ndim else []
    scales = tuple(map(_scale_of, dimensions))
    dims = tuple(map(_name_of, dimensions, scales))
    if dataset.ndim == 1 and dataset.is_scale:
        dims = (name,)
    elif "grid_space" in attributes:  # Dedalus labels every axis but those of components
        dims = tuple(label or "component" for label in dims)
    shape = dataset.shape[::-1] if matlab else dataset.shape
    return _Dataset(path, name, shape, attributes, dims, scales, reversed_axes=matlab)


def _scale_of(dimension: Any) -> str | None:
    """Return the name of the dataset that holds a dimension's coordinates, if any.

    Dedalus gives time several scales, such as the wall clock, so one with an axis's name is best.
    """
    try:
        scales = [scale.name.lstrip("/") for scale in dimension.values()]
    except (RuntimeError, KeyError, ValueError, AttributeError):  # its scale was deleted or moved
        return None
    return next(filter(axis_of, scales), scales[0] if scales else None)


def _name_of(dimension: Any, scale: str | None) -> str | None:
    """Return a dimension's label if that names an axis, or else its scale's name, or any label."""
    if axis_of(dimension.label):
        return dimension.label
    return scale or dimension.label or None


def _attributes(item: h5py.HLObject) -> dict[str, Any]:
    """Return an item's numbers and strings. An array of one element becomes that element."""
    attributes = {}
    for key in item.attrs:
        if key in _LINK_ATTRIBUTES:
            continue
        try:
            value = item.attrs[key]
        except (OSError, TypeError):  # of a type that NumPy lacks
            continue
        if isinstance(value, np.ndarray) and value.shape == (1,):
            attributes[key] = value[0]
        elif isinstance(value, np.ndarray | np.generic | str | bytes):
            attributes[key] = value
    return attributes


def _is_numeric(name: str, item: Any, attributes: dict[str, Any]) -> bool:
    """Whether an item is a dataset of the user's numbers.

    MATLAB stores text as numbers too, and keeps its own records under names that begin with "#".
    """
    if not isinstance(item, h5py.Dataset) or item.shape is None or name.startswith("#"):
        return False
    members = list(item.dtype.names or ())
    is_complex_pair = len(members) == 2 and members[0].lower().startswith("r")
    return (
        (item.dtype.kind in NUMERIC_KINDS or is_complex_pair)
        and as_text(attributes.get("MATLAB_class", "double")).startswith(NUMERIC_MATLAB_CLASSES)
        and not as_text(attributes.get("NAME", "")).startswith(_ONLY_A_DIMENSION)
    )


def _is_labels(item: Any) -> bool:
    """Whether an item is a dimension's coordinate, and holds strings."""
    return isinstance(item, h5py.Dataset) and item.is_scale and item.dtype.kind in "OS"


def _pyclaw_coordinates(path: Path, group: str, attributes: dict[str, Any]) -> dict[str, Array]:
    """Return the cells' centres, where a group describes its grid in attributes, as PyClaw does."""
    coordinates: dict[str, Array] = {}
    for axis in SPACE:
        keys = [f"{axis}.{key}" for key in ("lower", "delta", "num_cells")]
        if all(key in attributes for key in keys):
            lower, delta, cells = (attributes[key] for key in keys)
            name = f"{group}/{axis}"
            centres = lower + delta * (np.arange(min(cells, _MOST_CELLS)) + 0.5)
            coordinates[name] = InMemoryArray.of(path, name, centres, centring="cell")
    return coordinates

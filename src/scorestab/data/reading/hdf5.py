"""HDF5, and what is built on it: netCDF-4 and MATLAB's version 7.3."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from scorestab.data.reading.contents import Array, Contents, Held, Index, as_words, mask_mark
from scorestab.errors import InputError
from scorestab.grid.axis_names import SPACE, role, text

NUMERIC_MATLAB_CLASSES = ("double", "single", "int", "uint", "logical")
_LINKS = ("DIMENSION_LIST", "REFERENCE_LIST")
_ONLY_A_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


def _opened(path: Path) -> h5py.File:
    """For reading, also while another program has it open."""
    errors = []
    for options in ({}, {"locking": False}, {"locking": False, "swmr": True}):
        try:
            return h5py.File(path, **options)
        except OSError as error:
            errors.append(error)
    if any(word in str(errors[0]) for word in ("lock file", "already open")):
        raise InputError(
            f"{path} is locked: another program has it open for writing, or died while it had. "
            "Close it there, or else run `h5clear -s` on it."
        )
    raise errors[0]


@dataclass
class _Dataset(Array):
    reversed_axes: bool = False

    def _read(self, index: Index) -> np.ndarray:
        # Opened for each read: a worker that inherited an open handle would read wrongly.
        with _opened(self.path) as file:
            if not self.reversed_axes:
                return file[self.name][index]
            index += (slice(None),) * (len(self.shape) - len(index))
            return np.transpose(file[self.name][index[::-1]])


def open_hdf5(path: Path, matlab: bool) -> Contents:
    def visit(name: str, item: h5py.Dataset | h5py.Group) -> None:
        attributes = _attributes(item)
        if isinstance(item, h5py.Group):
            groups[name] = attributes
            contents.arrays.update(_pyclaw_coordinates(path, name, attributes))
        elif _is_numeric(name, item, attributes):
            attributes["unwritten"] = not item.is_virtual and item.id.get_storage_size() == 0
            attributes["netcdf"] = netcdf
            is_logical = text(attributes.get("MATLAB_class")) == "logical"
            attributes |= mask_mark(item.dtype.kind == "b" or is_logical)
            shape = item.shape[::-1] if matlab else item.shape
            dims, scales = zip(*map(_axis, item.dims), strict=True) if item.ndim else ((), ())
            if item.ndim == 1 and item.is_scale:
                dims = (name,)
            elif "grid_space" in attributes:  # Dedalus labels every axis but those of components
                dims = tuple(label or "component" for label in dims)
            contents.arrays[name] = _Dataset(path, name, shape, attributes, dims, scales, matlab)
        elif _is_labels(item):
            contents.words[name] = as_words(item[()])

    with _opened(path) as file:
        groups, netcdf = {"": _attributes(file)}, "_NCProperties" in file.attrs
        contents = Contents("MAT" if matlab else "netCDF" if netcdf else "HDF5", {}, groups)
        file.visititems(visit)
    return contents


def _attributes(item: h5py.HLObject) -> dict[str, Any]:
    found = {}
    for key in item.attrs:
        try:
            value = None if key in _LINKS else item.attrs[key]
        except (OSError, TypeError):  # of a type that NumPy lacks
            continue
        if isinstance(value, np.ndarray | np.generic | str | bytes):
            found[key] = value.ravel()[0] if np.shape(value) == (1,) else value  # type: ignore[union-attr]
    return found


def _is_numeric(name: str, item: Any, attributes: dict[str, Any]) -> bool:
    if not isinstance(item, h5py.Dataset) or item.shape is None or name.startswith("#"):
        return False
    parts = list(item.dtype.names or ())
    numeric = item.dtype.kind in "bfciu" or (len(parts) == 2 and parts[0].lower()[0] == "r")
    return (
        numeric
        and text(attributes.get("MATLAB_class", "double")).startswith(NUMERIC_MATLAB_CLASSES)
        and not text(attributes.get("NAME", "")).startswith(_ONLY_A_DIMENSION)
    )


def _is_labels(item: Any) -> bool:
    """Whether it is a dimension's coordinate, and holds strings."""
    return isinstance(item, h5py.Dataset) and item.is_scale and item.dtype.kind in "OS"


def _axis(dimension: Any) -> tuple[str | None, str | None]:
    """Its name and its coordinates. Dedalus gives time several scales, such as the wall clock."""
    try:
        scales = [scale.name.lstrip("/") for scale in dimension.values()]
    except (RuntimeError, KeyError, ValueError, AttributeError):  # its scale was deleted or moved
        scales = []
    scale = next(filter(role, scales), scales[0] if scales else None)
    return (dimension.label if role(dimension.label) else scale or dimension.label or None), scale


def _pyclaw_coordinates(path: Path, group: str, attributes: dict[str, Any]) -> dict[str, Array]:
    found: dict[str, Array] = {}
    for axis in SPACE:
        keys = [f"{axis}.{key}" for key in ("lower", "delta", "num_cells")]
        if all(key in attributes for key in keys):
            lower, delta, cells = (attributes[key] for key in keys)
            centres = lower + delta * (np.arange(min(cells, 2**26)) + 0.5)
            found[f"{group}/{axis}"] = Held.of(path, f"{group}/{axis}", centres, centring="cell")
    return found

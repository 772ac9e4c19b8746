"""Opening HDF5, MAT and NumPy files as named arrays that are read only when indexed."""

import math
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
from numpy.lib import format as npy

from scorestab import files
from scorestab.errors import InputError

Index = tuple[Any, ...]
_NUMERIC_MATLAB_CLASSES = ("double", "single", "int", "uint")


@dataclass
class Array:
    """A numeric array in a file. It holds no handle, so loader workers may share it."""

    path: Path
    name: str
    shape: tuple[int, ...]
    attributes: dict[str, Any] = field(default_factory=dict)

    def read(self, index: Index = ()) -> np.ndarray:
        with _reading(self.path):
            values = np.asarray(self._read(index))
        if values.dtype.names:
            real, imaginary = values.dtype.names
            return values[real] + 1j * values[imaginary]
        return values.astype(complex if values.dtype.kind == "c" else float, order="C")

    def _read(self, index: Index) -> np.ndarray:
        raise NotImplementedError


@dataclass
class Contents:
    """What a file holds. `kind` is "HDF5", "MAT" or "NumPy"."""

    kind: str
    arrays: dict[str, Array]
    attributes: dict[str, Any] = field(default_factory=dict)


def open_file(path: Path) -> Contents:
    """Recognise a file by its content, and list its numeric arrays."""
    files.require_content(path)
    with path.open("rb") as file:
        start = file.read(128)
    with _reading(path):
        if start.startswith(b"\x93NUMPY"):
            with path.open("rb") as file:
                array = _npy(path, "array", file, path.stat().st_size)
            if array is None:
                raise InputError(f"{path} does not hold numbers. Pickled objects are never loaded.")
            return Contents("NumPy", {"array": array})
        if start.startswith(b"PK"):
            return Contents("NumPy", _npz(path))
        if start.startswith((b"\x89HDF", b"MATLAB 7.3")) or h5py.is_hdf5(path):
            return _hdf5(path, matlab=start.startswith(b"MATLAB"))
        if start.startswith(b"MATLAB") or start[126:128] in (b"IM", b"MI"):
            return Contents("MAT", _mat(path))
    raise InputError(f"{path} is not an HDF5, MAT, .npy or .npz file.")


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    from scipy.io.matlab import MatReadError

    damage = (OSError, ValueError, TypeError, KeyError, IndexError, EOFError, RuntimeError)
    try:
        yield
    except (InputError, PermissionError):
        raise
    except (*damage, zipfile.BadZipFile, zlib.error, MatReadError) as error:
        raise InputError(f"{path} is truncated or damaged ({error}).") from error


@dataclass
class _Hdf5Array(Array):
    reversed_axes: bool = False

    def _read(self, index: Index) -> np.ndarray:
        # Opened for each read: a worker that inherited an open handle would read wrongly.
        with h5py.File(self.path) as file:
            if not self.reversed_axes:
                return file[self.name][index]
            index += (slice(None),) * (len(self.shape) - len(index))
            return np.transpose(file[self.name][index[::-1]])


def _hdf5(path: Path, matlab: bool) -> Contents:
    contents = Contents("MAT" if matlab else "HDF5", {})

    def visit(name: str, item: h5py.Dataset | h5py.Group) -> None:
        if "bc_type" in item.attrs:
            contents.attributes.setdefault("bc_types", []).append(text(item.attrs["bc_type"]))
        if not isinstance(item, h5py.Dataset) or item.shape is None or name.startswith("#"):
            return
        names = list(item.dtype.names or ())
        numeric = item.dtype.kind in "fciu" or (len(names) == 2 and names[0].lower()[0] == "r")
        if numeric and text(item.attrs.get("MATLAB_class", "double")).startswith(
            _NUMERIC_MATLAB_CLASSES
        ):
            attributes = {
                k: item.attrs[k]
                for k in ("sample_varying", "time_varying", "axes")
                if k in item.attrs
            }
            attributes["unwritten"] = not item.is_virtual and item.id.get_storage_size() == 0
            shape = item.shape[::-1] if matlab else item.shape
            contents.arrays[name] = _Hdf5Array(path, name, shape, attributes, matlab)

    with h5py.File(path) as file:
        file.visititems(visit)
        if "scorestab_format" in file.attrs:
            contents.attributes["scorestab_format"] = int(file.attrs["scorestab_format"])
        if "dimensions" in file and "spatial_dims" in file["dimensions"].attrs:
            contents.attributes["spatial_dims"] = [
                *map(text, file["dimensions"].attrs["spatial_dims"])
            ]
    return contents


def text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


@dataclass
class _MappedArray(Array):
    dtype: str = "<f8"
    offset: int = 0
    fortran: bool = False

    def _read(self, index: Index) -> np.ndarray:
        # Mapped anew each time, since the pages of a lasting map pile up in resident memory.
        order: Any = "F" if self.fortran else "C"
        return np.array(
            np.memmap(self.path, self.dtype, "r", self.offset, self.shape, order)[index]
        )


@dataclass
class _WholeArray(Array):
    """An array in a compressed or old format, which can only be read all at once."""

    def _read(self, index: Index) -> np.ndarray:
        files.require_memory(16 * math.prod(self.shape), f"{self.path}: reading '{self.name}'")
        return _whole(self.path, self.name, self.path.stat().st_mtime_ns)[index]


@lru_cache(maxsize=64)
def _whole(path: Path, name: str, modified: int) -> np.ndarray:
    if zipfile.is_zipfile(path):
        with np.load(path, allow_pickle=False) as archive:
            return archive[name]
    from scipy.io import loadmat

    with path.open("rb") as file:
        return loadmat(file, variable_names=[name])[name]


def _npy(
    path: Path, name: str, stream: IO[bytes], size: int, start: int | None = 0
) -> Array | None:
    """The array in `stream`. That lies at `start` in the file, or else is compressed."""
    reader = npy.read_array_header_2_0
    if npy.read_magic(stream) == (1, 0):
        reader = npy.read_array_header_1_0
    shape, fortran, dtype = reader(stream)
    if dtype.kind not in "fciu":
        return None
    if (declared := math.prod(shape) * dtype.itemsize) > size - stream.tell():
        raise InputError(
            f"{path} is truncated: it declares an array of shape {list(shape)}, which takes "
            f"{declared:,} bytes, but holds {size - stream.tell():,}."
        )
    if start is None or (start and not shape):
        return _WholeArray(path, name, shape)
    return _MappedArray(path, name, shape, {}, dtype.str, start + stream.tell(), fortran)


def _npz(path: Path) -> dict[str, Array]:
    arrays = {}
    with zipfile.ZipFile(path) as archive, path.open("rb") as file:
        for member in archive.infolist():
            name = member.filename.removesuffix(".npy")
            if name == member.filename:
                continue
            start = None
            if member.compress_type == zipfile.ZIP_STORED:
                file.seek(member.header_offset + 26)  # the lengths of the name and the extra field
                start = member.header_offset + 30 + int(np.frombuffer(file.read(4), "<u2").sum())
            with archive.open(member) as stream:
                if array := _npy(path, name, stream, member.file_size, start):
                    arrays[name] = array
    return arrays


def _mat(path: Path) -> dict[str, Array]:
    from scipy.io import whosmat

    size = path.stat().st_size
    with path.open("rb") as file:
        listing = whosmat(file)
        # The listing stops quietly at a cut, so follow the elements' lengths to the file's end.
        file.seek(126)
        order: Any = "little" if file.read(2) == b"IM" else "big"
        while (position := file.tell()) < size:
            file.seek(position + 8 + int.from_bytes(file.read(8)[4:], order))
    if position > size:
        raise InputError(f"{path} is truncated: {position - size:,} bytes or more are missing.")
    return {
        name: _WholeArray(path, name, shape)
        for name, shape, kind in listing
        if kind.startswith(_NUMERIC_MATLAB_CLASSES)
    }

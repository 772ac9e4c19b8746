"""NumPy's files, and MATLAB's before version 7.3."""

import math
import zipfile
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from scorestab._util import files
from scorestab.data.reading.contents import Array, Contents, Index, Mapped, mask_mark
from scorestab.data.reading.hdf5 import NUMERIC_MATLAB_CLASSES
from scorestab.errors import InputError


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


def open_npy(path: Path) -> Contents:
    with path.open("rb") as file:
        array = _npy(path, "array", file, path.stat().st_size)
    if array is None:
        raise InputError(f"{path} does not hold numbers. Pickled objects are never loaded.")
    return Contents("NumPy", {"array": array})


def _npy(
    path: Path, name: str, stream: IO[bytes], size: int, start: int | None = 0
) -> Array | None:
    """The array in `stream`. That lies at `start` in the file, or else is compressed."""
    reader = npy.read_array_header_2_0
    if npy.read_magic(stream) == (1, 0):
        reader = npy.read_array_header_1_0
    shape, fortran, dtype = reader(stream)
    if dtype.kind not in "bfciu":
        return None
    if (declared := math.prod(shape) * dtype.itemsize) > size - stream.tell():
        raise InputError(
            f"{path} is truncated: it declares an array of shape {list(shape)}, which takes "
            f"{declared:,} bytes, but holds {size - stream.tell():,}."
        )
    attributes = mask_mark(dtype.kind == "b")
    if start is None or (start and not shape):
        return _WholeArray(path, name, shape, attributes)
    offset = start + stream.tell()
    return Mapped(
        path, name, shape, attributes, file=path, dtype=dtype.str, offset=offset, fortran=fortran
    )


def open_npz(path: Path) -> Contents:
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
    return Contents("NumPy", arrays)


def open_mat(path: Path) -> Contents:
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
    arrays: dict[str, Array] = {
        name: _WholeArray(path, name, shape, mask_mark(kind == "logical"))
        for name, shape, kind in listing
        if kind.startswith(NUMERIC_MATLAB_CLASSES)
    }
    return Contents("MAT", arrays)

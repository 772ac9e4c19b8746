"""Opening NumPy's files, and MATLAB's before version 7.3."""

import math
import zipfile
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import IO, Literal

import numpy as np
from numpy.lib import format as npy

from scorestab._util import files
from scorestab.data.reading.contents import (
    NUMERIC_KINDS,
    Array,
    Contents,
    Index,
    MappedArray,
    mask_mark,
)
from scorestab.data.reading.hdf5 import NUMERIC_MATLAB_CLASSES
from scorestab.errors import InputError

_MOST_BYTES_A_VALUE = 16  # of a complex number in double precision
# A zip member's header ends in the lengths of its name and its extra field, which come next.
_ZIP_HEADER_BYTES, _ZIP_LENGTHS_BYTES = 30, 4
# A MAT file's header ends in a mark of its byte order. Each element then has a tag of 8 bytes,
# whose second half is the element's length.
_MAT_BYTE_ORDER_AT, _MAT_TAG_BYTES = 126, 8


@dataclass
class _WholeArray(Array):
    """An array in a compressed or old format, which can only be read all at once."""

    def _read(self, index: Index) -> np.ndarray:
        size = _MOST_BYTES_A_VALUE * math.prod(self.shape)
        files.require_memory(size, f"{self.path}: reading '{self.name}'")
        return _load_whole(self.path, self.name, self.path.stat().st_mtime_ns)[index]


@lru_cache(maxsize=64)
def _load_whole(path: Path, name: str, modified: int) -> np.ndarray:
    """Load one array. `modified` is in the cache's key, so that a rewritten file is read again."""
    if zipfile.is_zipfile(path):
        with np.load(path, allow_pickle=False) as archive:
            return archive[name]
    from scipy.io import loadmat

    with path.open("rb") as file:
        return loadmat(file, variable_names=[name])[name]


def open_npy(path: Path) -> Contents:
    """List a .npy file, whose one array is called "array"."""
    with path.open("rb") as file:
        array = _describe_npy(path, "array", file, path.stat().st_size, start=0)
    if array is None:
        raise InputError(f"{path} does not hold numbers. Pickled objects are never loaded.")
    return Contents("NumPy", {"array": array})


def open_npz(path: Path) -> Contents:
    """List the numeric arrays of a .npz file. Those that are not compressed are read in place."""
    arrays = {}
    with zipfile.ZipFile(path) as archive, path.open("rb") as file:
        for member in archive.infolist():
            if not member.filename.endswith(".npy"):
                continue
            name, start = member.filename.removesuffix(".npy"), _start_of(member, file)
            with archive.open(member) as stream:
                array = _describe_npy(path, name, stream, member.file_size, start)
            if array:
                arrays[name] = array
    return Contents("NumPy", arrays)


def _start_of(member: zipfile.ZipInfo, file: IO[bytes]) -> int | None:
    """Return where a member's bytes begin in its zip file, or None if they are compressed."""
    if member.compress_type != zipfile.ZIP_STORED:
        return None
    end_of_header = member.header_offset + _ZIP_HEADER_BYTES
    file.seek(end_of_header - _ZIP_LENGTHS_BYTES)
    return end_of_header + int(np.frombuffer(file.read(_ZIP_LENGTHS_BYTES), "<u2").sum())


def _describe_npy(
    path: Path, name: str, stream: IO[bytes], size: int, start: int | None
) -> Array | None:
    """Read the header of an array in NumPy's format. Returns None if it does not hold numbers.

    Args:
        path: The file.
        name: What to call the array.
        stream: The array's bytes, header first.
        size: How many those are.
        start: Where they begin in the file, or None if they are compressed there.
    """
    is_version_1 = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0
    shape, fortran, dtype = read_header(stream)
    if dtype.kind not in NUMERIC_KINDS:
        return None
    declared, present = math.prod(shape) * dtype.itemsize, size - stream.tell()
    if declared > present:
        raise InputError(
            f"{path} is truncated: it declares an array of shape {list(shape)}, which takes "
            f"{declared:,} bytes, but holds {present:,}."
        )
    attributes = mask_mark(dtype.kind == "b")
    is_scalar_member = bool(start) and not shape
    if start is None or is_scalar_member:
        return _WholeArray(path, name, shape, attributes)
    offset = start + stream.tell()
    return MappedArray(
        path, name, shape, attributes, file=path, dtype=dtype.str, offset=offset, fortran=fortran
    )


def open_mat(path: Path) -> Contents:
    """List the numeric arrays of a MAT file of version 5 to 7.2."""
    from scipy.io import whosmat

    with path.open("rb") as file:
        listing = whosmat(file)  # which stops quietly where a file is cut
        missing = _missing_bytes(file, path.stat().st_size)
    if missing:
        raise InputError(f"{path} is truncated: {missing:,} bytes or more are missing.")
    arrays: dict[str, Array] = {
        name: _WholeArray(path, name, shape, mask_mark(kind == "logical"))
        for name, shape, kind in listing
        if kind.startswith(NUMERIC_MATLAB_CLASSES)
    }
    return Contents("MAT", arrays)


def _missing_bytes(file: IO[bytes], size: int) -> int:
    """Return how far a MAT file's last element, by its own length, reaches past the file's end."""
    file.seek(_MAT_BYTE_ORDER_AT)
    order: Literal["little", "big"] = "little" if file.read(2) == b"IM" else "big"
    position = file.tell()
    while position < size:
        length = int.from_bytes(file.read(_MAT_TAG_BYTES)[_MAT_TAG_BYTES // 2 :], order)
        position = file.seek(position + _MAT_TAG_BYTES + length)
    return position - size

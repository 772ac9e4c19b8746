"""What any container holds: named arrays, which are read only when indexed."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from scorestab.errors import InputError

Index = tuple[Any, ...]
_ENCODING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
# What netCDF leaves where nothing was written. Bytes have no such value.
_NEVER_WRITTEN = {"f": 9.969209968386869e36, "i2": -32767, "i4": -2147483647, "u2": 65535}


@dataclass
class Array:
    """A numeric array in a file. It holds no handle, so loader workers may share it.

    Attributes:
        dims: What the file calls each axis, or None.
        scales: The array that holds each axis's coordinates, or None.
    """

    path: Path
    name: str
    shape: tuple[int, ...]
    attributes: dict[str, Any] = field(default_factory=dict)
    dims: tuple[str | None, ...] = ()
    scales: tuple[str | None, ...] = ()

    def read(self, index: Index = ()) -> np.ndarray:
        """In double precision, unpacked, and with NaN for what the file marks as missing."""
        with reading(self.path):
            values = np.asarray(self._read(index))
            if values.dtype.names:
                real, imaginary = values.dtype.names
                return values[real] + 1j * values[imaginary]
            if values.dtype.kind == "c":
                return values.astype(complex, order="C")
            return _decoded(values, self.attributes)

    def _read(self, index: Index) -> np.ndarray:
        raise NotImplementedError


@dataclass
class Held(Array):
    """A small array that is already in memory."""

    values: np.ndarray = field(kw_only=True)

    @classmethod
    def of(cls, path: Path, name: str, values: Any, **attributes: Any) -> "Held":
        return cls(path, name, np.shape(values), attributes, values=np.asarray(values))

    def _read(self, index: Index) -> np.ndarray:
        return self.values[index]


@dataclass(kw_only=True)
class Mapped(Array):
    """Plain numbers at an `offset` in `file`."""

    file: Path
    dtype: str = "<f8"
    offset: int = 0
    fortran: bool = False

    def _read(self, index: Index) -> np.ndarray:
        # Mapped anew each time, since the pages of a lasting map pile up in resident memory.
        order: Any = "F" if self.fortran else "C"
        return np.array(
            np.memmap(self.file, self.dtype, "r", self.offset, self.shape, order)[index]
        )


@dataclass
class Contents:
    """What a file holds. `kind` names its format, and `warnings` what was assumed of it."""

    kind: str
    arrays: dict[str, Array]
    attributes: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    from scipy.io.matlab import MatReadError

    damage = (OSError, ValueError, TypeError, KeyError, IndexError, EOFError, RuntimeError)
    try:
        yield
    except (InputError, PermissionError):
        raise
    except (*damage, zipfile.BadZipFile, zlib.error, MatReadError) as error:
        raise InputError(f"{path} is truncated or damaged ({error}).") from error


def text(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _decoded(stored: np.ndarray, attributes: dict[str, Any]) -> np.ndarray:
    """By the CF conventions. xarray applies most, but not the valid range or the default fill."""
    values = stored
    if encoding := {key: attributes[key] for key in _ENCODING if key in attributes}:
        import xarray

        packed = xarray.Dataset({"values": ("point", stored.ravel(), encoding)})
        values = xarray.decode_cf(packed)["values"].to_numpy().reshape(stored.shape)
    values = values.astype(float, order="C")
    code = stored.dtype.kind if stored.dtype.kind == "f" else stored.dtype.str[1:]
    if code == "f" and stored.itemsize > 2:
        values[stored == _NEVER_WRITTEN["f"]] = np.nan
    elif attributes.get("netcdf") and "_FillValue" not in encoding and code in _NEVER_WRITTEN:
        values[stored == _NEVER_WRITTEN[code]] = np.nan
    if {"valid_range", "valid_min", "valid_max"} & attributes.keys():
        bounds = attributes.get("valid_min", -np.inf), attributes.get("valid_max", np.inf)
        low, high = attributes.get("valid_range", bounds)
        # The range is of the stored numbers, unless only the unpacked ones have its type.
        unpacked = stored.dtype.kind != "f" and any(np.isfinite(x) and x % 1 for x in (low, high))
        compared = values if unpacked else stored
        values[(compared < low) | (compared > high)] = np.nan
    return values

"""What any container holds: named arrays, which are read only when indexed."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from scorestab.data.reading.cf import decoded
from scorestab.errors import InputError
from scorestab.grid.axis_names import text

Index = tuple[Any, ...]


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

    @property
    def short_name(self) -> str:
        return self.name.rpartition("/")[2]

    @property
    def is_mask(self) -> bool:
        """Whether it holds booleans. Each container marks those as xarray does in netCDF."""
        return text(self.attributes.get("dtype")) == "bool"

    @property
    def is_of_dedalus(self) -> bool:
        return "grid_space" in self.attributes

    def read(self, index: Index = ()) -> np.ndarray:
        """In double precision, unpacked, and with NaN for what the file marks as missing."""
        with reading(self.path):
            values = np.asarray(self._read(index))
            if values.dtype.names:
                real, imaginary = values.dtype.names
                return values[real] + 1j * values[imaginary]
            if values.dtype.kind == "c":
                return values.astype(complex, order="C")
            return decoded(values, self.attributes)

    def _read(self, index: Index) -> np.ndarray:
        raise NotImplementedError


@dataclass
class Held(Array):
    """An array that is already in memory, or an xarray variable."""

    values: Any = field(kw_only=True)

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
    """What a file holds.

    Attributes:
        kind: The name of its format.
        attributes: Those of each group, by its name. The root's is "".
        warnings: What was assumed of it.
        words: Its lists of strings, such as the names of channels.
    """

    kind: str
    arrays: dict[str, Array]
    attributes: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    words: dict[str, list[str]] = field(default_factory=dict)

    def scale(self, array: Array, position: int) -> Array | None:
        """The coordinates that the file attaches to an axis of `array`."""
        scale = self.arrays.get(array.scales[position] or "") if array.scales else None
        return scale if scale and scale.shape == (array.shape[position],) else None

    def inherited(self, array: Array, key: str) -> Any:
        """The array's attribute, or else that of the nearest group that holds it."""
        holders = [array.attributes, *(self.attributes.get(g, {}) for g in groups_of(array.name))]
        return next((v for h in holders for k, v in h.items() if k.lower() == key.lower()), None)


def groups_of(name: str) -> list[str]:
    """The groups that hold the array of that name, the nearest first."""
    parts = name.split("/")
    return ["/".join(parts[:n]) for n in reversed(range(len(parts)))]


def mask_mark(is_boolean: bool) -> dict[str, Any]:
    """The attributes by which `Array.is_mask` knows an array of booleans."""
    return {"dtype": "bool"} if is_boolean else {}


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


def as_words(values: np.ndarray) -> list[str]:
    """A list of strings, from one that may be stored as rows of single characters."""
    return ["".join(map(text, np.atleast_1d(word))).strip() for word in values]

"""What any container holds: named arrays, which are read only when indexed."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from scorestab.data.reading import cf
from scorestab.errors import InputError
from scorestab.grid import Mesh
from scorestab.grid.axis_names import as_text

Index = tuple[Any, ...]
NUMERIC_KINDS = "bfciu"
"""The kinds of NumPy's dtypes that an `Array` may hold."""
MESH_FILE_MARK = "scorestab:mesh_file"
"""The attribute by which `Array.is_of_mesh_file` knows such an array."""


@dataclass
class Array:
    """A numeric array in a file. It holds no handle, so loader workers may share it.

    Each container has a subclass, which defines `_read`.

    Attributes:
        path: The file.
        name: The array's full name, with its groups.
        shape: Its size along each axis.
        attributes: Those that the file gives it, and a few marks that its reader adds.
        dims: What the file calls each axis, or None. Empty if the container has no such names.
        scales: The name of the array that holds each axis's coordinates, or None.
    """

    path: Path
    name: str
    shape: tuple[int, ...]
    attributes: dict[str, Any] = field(default_factory=dict)
    dims: tuple[str | None, ...] = ()
    scales: tuple[str | None, ...] = ()

    @property
    def short_name(self) -> str:
        """The name without its groups."""
        return self.name.rpartition("/")[2]

    @property
    def is_mask(self) -> bool:
        """Whether the array holds booleans. Each reader marks those as xarray does in netCDF."""
        return as_text(self.attributes.get("dtype")) == "bool"

    @property
    def is_of_dedalus(self) -> bool:
        """Whether the array is a field that the solver Dedalus wrote."""
        return "grid_space" in self.attributes

    @property
    def is_of_mesh_file(self) -> bool:
        """Whether the array is a field in a mesh file, which says what each of its axes is."""
        return MESH_FILE_MARK in self.attributes

    def read(self, index: Index = ()) -> np.ndarray:
        """Return the values in double precision, unpacked, and with NaN where they are missing."""
        with reporting_damage(self.path):
            values = np.asarray(self._read(index))
            if values.dtype.names:
                real, imaginary = values.dtype.names
                return values[real] + 1j * values[imaginary]
            if values.dtype.kind == "c":
                return values.astype(complex, order="C")
            return cf.decoded(values, self.attributes)

    def _read(self, index: Index) -> np.ndarray:
        """Return the values as they are stored."""
        raise NotImplementedError


@dataclass
class InMemoryArray(Array):
    """An array whose values are at hand, as a NumPy array or an xarray variable."""

    values: Any = field(kw_only=True)

    @classmethod
    def of(cls, path: Path, name: str, values: Any, **attributes: Any) -> Self:
        """Wrap values that a reader has worked out, such as coordinates."""
        return cls(path, name, np.shape(values), attributes, values=np.asarray(values))

    def _read(self, index: Index) -> np.ndarray:
        return self.values[index]


@dataclass(kw_only=True)
class MappedArray(Array):
    """An array of uncompressed numbers that begin `offset` bytes into `file`."""

    file: Path
    dtype: str = "<f8"
    offset: int = 0
    fortran: bool = False

    def _read(self, index: Index) -> np.ndarray:
        # Mapped anew each time, since the pages of a lasting map pile up in resident memory.
        order: Any = "F" if self.fortran else "C"
        mapped = np.memmap(self.file, self.dtype, "r", self.offset, self.shape, order)
        return np.array(mapped[index])


@dataclass
class Contents:
    """What a file holds.

    Attributes:
        kind: The name of its format.
        arrays: Its numeric arrays, by their full names.
        attributes: Those of each group, by the group's name. The root's name is "".
        warnings: What was assumed in opening it.
        words: Its lists of strings, such as the names of channels.
        mesh: The mesh that its fields lie on, if they do.
    """

    kind: str
    arrays: dict[str, Array]
    attributes: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    words: dict[str, list[str]] = field(default_factory=dict)
    mesh: Mesh | None = None

    def scale(self, array: Array, position: int) -> Array | None:
        """Return the coordinates that the file attaches to an axis of `array`, if they fit it."""
        scale = self.arrays.get(array.scales[position] or "") if array.scales else None
        return scale if scale and scale.shape == (array.shape[position],) else None

    def inherited(self, array: Array, key: str) -> Any:
        """Return the array's attribute, or else that of the nearest group that holds the array.

        The key's case does not matter. Returns None if there is no such attribute.
        """
        of_groups = [self.attributes.get(group, {}) for group in groups_of(array.name)]
        for attributes in (array.attributes, *of_groups):
            for name, value in attributes.items():
                if name.lower() == key.lower():
                    return value
        return None


def groups_of(name: str) -> list[str]:
    """Return the groups that hold the array of that name, from the nearest to the root."""
    parts = name.split("/")
    return ["/".join(parts[:n]) for n in reversed(range(len(parts)))]


def mask_mark(is_boolean: bool) -> dict[str, Any]:
    """Return the attributes by which `Array.is_mask` knows an array of booleans."""
    return {"dtype": "bool"} if is_boolean else {}


@contextmanager
def reporting_damage(path: Path) -> Iterator[None]:
    """Turn the many errors that libraries raise on a broken file into one that names the file."""
    from scipy.io.matlab import MatReadError

    general = (OSError, ValueError, TypeError, KeyError, IndexError, EOFError, RuntimeError)
    try:
        yield
    except (InputError, PermissionError):
        raise
    except (*general, zipfile.BadZipFile, zlib.error, MatReadError) as error:
        raise InputError(f"{path} is truncated or damaged ({error}).") from error


def as_words(values: np.ndarray) -> list[str]:
    """Return an array's strings, which may be stored as rows of single characters."""
    return ["".join(map(as_text, np.atleast_1d(word))).strip() for word in values]

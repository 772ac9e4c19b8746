"""Working out what the rows and columns of a text table mean.

A table is either a list of points, with a row for each, or a matrix of times against points. Its
numbers are copied once to a binary file, so that any part can be read without parsing text again.
"""

import math
import re
import tempfile
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from scorestab.data.reading.contents import Array, Contents, Index, InMemoryArray, MappedArray
from scorestab.data.reading.table_text import TextTable, sniff_table, without_unit
from scorestab.data.reading.unsupported_grids import MESH_ADVICE
from scorestab.errors import InputError
from scorestab.grid.axis_names import axis_of

_VALUES_AT_ONCE = 2**18  # 2 MB
_BYTES_A_VALUE = 8
# A list of points has two coordinates and a field. A much wider table is more likely a matrix.
_COLUMNS_OF_A_LIST = range(3, 11)
_EVEN = 0.02  # of the mean step: how much steps may differ, for numbers printed to few digits
# A grid that lacks a few rows has nearly as many as its lines make. A mesh has far fewer.
_SPARSE_AS_A_MESH = 1.1
_NUMBER = r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eEdD][-+]?\d+)?"
_TIME = re.compile(rf"(?<!\w)(?:t|time)\s*[=:]\s*({_NUMBER})[ \[(]*([a-zµμ]*)", re.IGNORECASE)


def open_table(path: Path, decimal: str | None) -> Contents | None:
    """List a text table as arrays with coordinates. Returns None if the file is no table."""
    status = path.stat()
    return _open_table(path, decimal, (path.absolute(), status.st_mtime_ns, status.st_size))


@lru_cache(maxsize=16)
def _open_table(path: Path, decimal: str | None, identity: object) -> Contents | None:
    """Open a table. `identity` is in the cache's key, so that a rewritten file is read again."""
    text = sniff_table(path, decimal)
    if text is None:
        return None
    numbers, header = _copied_to_binary(text), text.header
    names = [without_unit(name) for name in header or ()]
    axes = _coordinate_columns(numbers, names)
    # In a matrix of points against times, the headings after x are the times.
    has_numbered_columns = len(names) > 3 and all(re.search(r"\d", name) for name in names[1:])
    if len(axes) > 1 or ("x" in axes.values() and not has_numbered_columns):
        contents = _as_points(numbers, header, axes)
    else:
        contents = _as_matrix(numbers, header, rows_are=axes.get(0))

    titles = [line for line in text.above if len(_TIME.findall(line)) == 1]
    if titles and "t" not in contents.arrays and "t" not in axes.values():
        ((time, units),) = _TIME.findall(titles[-1])
        contents.arrays["t"] = InMemoryArray.of(path, "t", _to_float(time), units=units)
    return contents


def _coordinate_columns(numbers: Array, names: list[str]) -> dict[int, str]:
    """Return the axis that each column of coordinates gives, by the column's position.

    With no header, those are the first two or three columns, if the rows have every combination of
    their values. Which axes they are is then left to be guessed.
    """
    if names:
        axes = {column: axis_of(name) for column, name in enumerate(names)}
        return {column: axis for column, axis in axes.items() if axis and axis != "channel"}
    rows, columns = numbers.shape
    if columns not in _COLUMNS_OF_A_LIST:
        return {}
    counts = [len(_distinct(numbers, column)) for column in range(min(3, columns - 1))]
    for leading in (counts[:2], counts[:3]):
        if min(leading) > 1 and math.prod(leading) == rows:
            return {column: _placeholder(column) for column in range(len(leading))}
    return {}


def _as_points(numbers: Array, header: list[str] | None, axes: dict[int, str]) -> Contents:
    """Read a table with a row for each point: its coordinates, and a column for each field."""
    path, header = numbers.path, header or list(map(_placeholder, range(numbers.shape[1])))
    coordinates = {column: _distinct(numbers, column) for column in axes}
    _require_full_grid(numbers, header, axes, coordinates)
    arrays = {
        axes[column]: _coordinate(path, axes[column], values, header[column])
        for column, values in coordinates.items()
    }
    # A column with no name holds the rows' numbers.
    fields = [column for column, name in enumerate(header) if column not in axes and name]
    file = _sorted_onto_grid(numbers, coordinates, fields)
    shape, dims = tuple(map(len, coordinates.values())), tuple(axes.values())
    for position, column in enumerate(fields):
        name, offset = without_unit(header[column]), _BYTES_A_VALUE * position * math.prod(shape)
        arrays[name] = MappedArray(path, name, shape, {}, dims, dims, file=file, offset=offset)
    return Contents("a text table", arrays)


def _require_full_grid(
    numbers: Array, header: list[str], axes: dict[int, str], coordinates: dict[int, np.ndarray]
) -> None:
    """Check that a list of points has as many rows as its coordinates have combinations."""
    for column, values in coordinates.items():
        if not np.isfinite(values).all():
            raise InputError(
                f"{numbers.path}: its coordinate '{header[column]}' has a gap, NaN or Inf."
            )
    rows, points = numbers.shape[0], math.prod(map(len, coordinates.values()))
    if points == rows and len(set(axes.values())) == len(axes):
        return
    counts = " × ".join(f"{len(values)} of {header[n]}" for n, values in coordinates.items())
    message = f"{numbers.path}: its {rows} rows are not one for each of the {counts}."
    if "y" in axes.values() and points > _SPARSE_AS_A_MESH * rows:
        message += f" It looks like a flattened mesh. {MESH_ADVICE}"
    raise InputError(message)


def _sorted_onto_grid(
    numbers: Array, coordinates: dict[int, np.ndarray], fields: list[int]
) -> Path:
    """Write the columns `fields` to a binary file as [field, *coordinates], and return its path."""
    file = _new_scratch_file()
    shape = (len(fields) + 1, *map(len, coordinates.values()))
    for number, chunk in enumerate(_chunks(numbers)):
        # Mapped anew for each chunk, since the pages of a lasting map pile up in resident memory.
        mapped: np.ndarray = np.memmap(file, float, "r+" if number else "w+", 0, shape)
        values, visits = mapped[:-1], mapped[-1]
        where = tuple(np.searchsorted(x, chunk[:, column]) for column, x in coordinates.items())
        for field, column in zip(values, fields, strict=True):
            field[where] = chunk[:, column]
        np.add.at(visits, where, 1)
        if visits[where].max() > 1:
            raise InputError(f"{numbers.path}: two of its rows have the same coordinates.")
    return file


class _LabelledEdges(NamedTuple):
    """Whether a matrix's first row of numbers, and its first column, hold labels and not data."""

    top: bool
    left: bool


@dataclass(kw_only=True)
class _MatrixBody(Array):
    """A matrix without its labels, which take the `skipped` first rows and columns."""

    numbers: Array
    skipped: tuple[int, int]

    def _read(self, index: Index) -> np.ndarray:
        index += (slice(None),) * (2 - len(index))
        shifted: list[int | slice] = []
        for skipped, size, wanted in zip(self.skipped, self.shape, index, strict=True):
            chosen = range(skipped, skipped + size)[wanted]
            is_range = isinstance(chosen, range)
            shifted.append(slice(chosen.start, chosen.stop, chosen.step) if is_range else chosen)
        return self.numbers.read(tuple(shifted))


def _as_matrix(numbers: Array, header: list[str] | None, rows_are: str | None) -> Contents:
    """Read a table with a row for each time or for each point, with or without labelled edges.

    Args:
        numbers: The table's rows.
        header: Its columns' names, if it has any.
        rows_are: The axis that the first of those names, if any.
    """
    path, (height, width) = numbers.path, numbers.shape
    top, left = numbers.read((0,)), numbers.read((slice(None), 0))
    edges = _labelled_edges(top, left, header, rows_are)
    first_row, first_column = int(edges.top), int(edges.left)
    rows_name, columns_name = (
        rows_are or "rows",
        {"t": "x", "x": "t"}.get(rows_are or "", "columns"),
    )

    arrays = {}
    row_labels = left[first_row:]
    if edges.left and (rows_are or not _only_counts(row_labels)):
        arrays[rows_name] = _coordinate(path, rows_name, row_labels, header[0] if header else "")
    column_labels = top[first_column:] if edges.top else _numbers_in(header, first_column)
    if column_labels is not None and not _only_counts(column_labels):
        arrays[columns_name] = _coordinate(path, columns_name, column_labels)

    name = "u" if arrays else "array"  # the second is a bare array's name
    shape, dims = (height - first_row, width - first_column), (rows_name, columns_name)
    arrays[name] = _MatrixBody(
        path, name, shape, {}, dims, dims, numbers=numbers, skipped=(first_row, first_column)
    )
    warnings = [] if header or edges.top else _doubts_about_edges(top[first_column:], edges)
    return Contents("a text table", arrays, warnings=warnings)


def _labelled_edges(
    top: np.ndarray, left: np.ndarray, header: list[str] | None, rows_are: str | None
) -> _LabelledEdges:
    """Guess whether a matrix's first row and first column hold labels."""
    if len(top) == 1:
        return _LabelledEdges(top=False, left=False)
    if header:
        is_index = not header[0]  # as pandas writes it
        return _LabelledEdges(top=False, left=bool(rows_are) or is_index or _is_even(left))
    if len(left) > 1:
        numbers_the_columns = len(top) > 2 and (top == np.arange(len(top))).all()
        if numbers_the_columns:
            return _LabelledEdges(top=True, left=_is_even(left[1:]))
        # Where both edges are labels, their corner is blank, or a number that belongs to neither.
        has_odd_corner = _is_even(top[1:]) and _is_even(left[1:]) and not _is_even(top)
        if np.isnan(top[0]) or has_odd_corner:
            return _LabelledEdges(top=True, left=True)
    return _LabelledEdges(top=False, left=_is_even(left))


def _doubts_about_edges(first_row: np.ndarray, edges: _LabelledEdges) -> list[str]:
    """Warn of what was assumed of a matrix that has neither a header nor labels along its top."""
    doubts = []
    if edges.left:
        doubts.append("its first column is evenly spaced, so it is read as coordinates.")
    if _is_even(first_row):
        doubts.append(
            "its first row is evenly spaced, and is read as data. If it holds coordinates, put "
            "`t` or `x` in a first column's heading."
        )
    return doubts


def _numbers_in(header: list[str] | None, first_column: int) -> np.ndarray | None:
    """Return the last number in each heading, such as "t=0.5", if every one has a number."""
    if not header:
        return None
    matches = [re.findall(_NUMBER, without_unit(name)) for name in header[first_column:]]
    return np.array([_to_float(numbers[-1]) for numbers in matches]) if all(matches) else None


def _only_counts(labels: np.ndarray) -> bool:
    """Whether labels only number their rows or columns, and so are no coordinates."""
    return labels[0] in (0, 1) and bool((np.diff(labels) == 1).all())


def _is_even(values: np.ndarray) -> bool:
    """Whether there are more than three values, and they are evenly spaced."""
    steps = np.diff(values)
    return len(steps) > 2 and bool(np.ptp(steps) < _EVEN * abs(steps.mean()))


def _coordinate(path: Path, name: str, values: np.ndarray, heading: str = "") -> Array:
    """Return a coordinate, with any `[unit]` from its column's heading."""
    return InMemoryArray.of(path, name, values, units="".join(re.findall(r"\[(.*)\]", heading)))


def _placeholder(column: int) -> str:
    return f"column {column + 1}"


def _to_float(text: str) -> float:
    """Read a match of `_NUMBER`, which may have a decimal comma, or Fortran's exponent."""
    return float(text.lower().replace(",", ".").replace("d", "e"))


def _chunks(numbers: Array) -> Iterator[np.ndarray]:
    """Yield a table's rows, a block at a time."""
    rows, columns = numbers.shape
    at_once = max(_VALUES_AT_ONCE // columns, 1)
    for start in range(0, rows, at_once):
        yield numbers.read((slice(start, start + at_once),))


def _distinct(numbers: Array, column: int) -> np.ndarray:
    """Return the distinct values of a column, in ascending order."""
    values = np.empty(0)
    for chunk in _chunks(numbers):
        values = np.union1d(values, chunk[:, column])
    return values


def _copied_to_binary(text: TextTable) -> MappedArray:
    file, rows = _new_scratch_file(), 0
    with file.open("wb") as output:
        for row in text.rows():
            output.write(np.array(row, "<f8").tobytes())
            rows += 1
    return MappedArray(text.path, "table", (rows, text.columns), file=file)


def _new_scratch_file() -> Path:
    return Path(_scratch_folder().name, uuid.uuid4().hex)


@cache
def _scratch_folder() -> tempfile.TemporaryDirectory:
    """Return the folder of the binary copies, which is deleted when the process ends."""
    return tempfile.TemporaryDirectory(prefix="scorestab-")

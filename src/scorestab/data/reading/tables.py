"""What a text table's rows and columns mean. It is copied to a binary file, and read from there."""

import math
import re
import tempfile
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from scorestab.data.reading.contents import Array, Contents, Held, Index, Mapped
from scorestab.data.reading.table_text import Table
from scorestab.data.reading.unsupported_grids import MESH
from scorestab.errors import InputError
from scorestab.grid.axis_names import role

_VALUES_AT_ONCE = 2**18
_NUMBER = r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eEdD][-+]?\d+)?"
_TIME = re.compile(rf"(?<!\w)(?:t|time)\s*[=:]\s*({_NUMBER})[ \[(]*([a-zµμ]*)", re.IGNORECASE)


def open_table(path: Path, decimal: str | None) -> Contents | None:
    return _open(path.absolute(), path, decimal, path.stat().st_mtime_ns, path.stat().st_size)


@lru_cache(maxsize=16)
def _open(_: Path, path: Path, decimal: str | None, *__: int) -> Contents | None:
    if (table := Table.sniffed(path, decimal)) is None:
        return None
    sheet = _Sheet(path, _spooled(table), table.header)
    names = [name.partition("[")[0] for name in table.header or ()]
    roles = {
        n: axis for n, name in enumerate(names) if (axis := role(name)) not in (None, "channel")
    }
    numbered = len(names) > 3 and all(re.search(r"\d", name) for name in names[1:])
    if not names and 3 <= table.columns <= 10:
        roles = sheet.lattice_columns()
    if len(roles) > 1 or ("x" in roles.values() and not numbered):
        sheet.as_points(roles)
    else:
        sheet.as_matrix(roles.get(0))
    titles = [line for line in table.above if len(_TIME.findall(line)) == 1]
    if titles and "t" not in sheet.contents.arrays and "t" not in roles.values():
        time, units = _TIME.findall(titles[-1])[0]
        sheet.contents.arrays["t"] = Held.of(path, "t", _float(time), units=units)
    return sheet.contents


@dataclass(kw_only=True)
class _Block(Array):
    """A table without its labels."""

    table: Array
    first: tuple[int, int]

    def _read(self, index: Index) -> np.ndarray:
        whole = (*index, slice(None), slice(None))
        chosen = [
            range(skip, skip + n)[i]
            for skip, n, i in zip(self.first, self.shape, whole, strict=False)
        ]
        return self.table.read(
            tuple(slice(i.start, i.stop, i.step) if isinstance(i, range) else i for i in chosen)
        )


class _Sheet:
    def __init__(self, path: Path, table: Mapped, header: list[str] | None) -> None:
        self.path, self.table, self.header = path, table, header
        self.contents = Contents("a text table", {})

    def _chunks(self) -> Iterator[np.ndarray]:
        rows = max(_VALUES_AT_ONCE // self.table.shape[1], 1)
        return (self.table.read((slice(n, n + rows),)) for n in range(0, self.table.shape[0], rows))

    def _distinct(self, column: int) -> np.ndarray:
        found = np.empty(0)
        for chunk in self._chunks():
            found = np.union1d(found, chunk[:, column])
        return found

    def _label(self, name: str, values: np.ndarray, heading: str = "") -> None:
        units = re.findall(r"\[(.*)\]", heading)
        self.contents.arrays[name] = Held.of(self.path, name, values, units="".join(units))

    def lattice_columns(self) -> dict[int, str]:
        """The first columns of a table with no header, if their values are each met with all."""
        counts = [len(self._distinct(n)) for n in range(min(3, self.table.shape[1] - 1))]
        for used in (2, 3):
            if min(counts[:used]) > 1 and math.prod(counts[:used]) == self.table.shape[0]:
                return {n: f"column {n + 1}" for n in range(len(counts[:used]))}
        return {}

    def as_points(self, roles: dict[int, str]) -> None:
        """A row for each point: its coordinates, and then a column for each field."""
        header = self.header or [f"column {n + 1}" for n in range(self.table.shape[1])]
        labels = {n: self._distinct(n) for n in roles}
        for n, values in labels.items():
            if not np.isfinite(values).all():
                raise InputError(
                    f"{self.path}: its coordinate '{header[n]}' has a gap, NaN or Inf."
                )
        shape = tuple(len(values) for values in labels.values())
        if math.prod(shape) != self.table.shape[0] or len(set(roles.values())) < len(roles):
            counts = " × ".join(f"{len(v)} of {header[n]}" for n, v in labels.items())
            is_mesh = "y" in roles.values() and math.prod(shape) > 1.1 * self.table.shape[0]
            raise InputError(
                f"{self.path}: its {self.table.shape[0]} rows are not one for each of the {counts}."
                + (f" It looks like a flattened mesh. {MESH}" if is_mesh else "")
            )
        for n, values in labels.items():
            self._label(roles[n], values, header[n])
        # An unnamed first column is the row's number.
        fields = [n for n, name in enumerate(header) if n not in roles and name]
        file = _new_file()
        for number, chunk in enumerate(self._chunks()):
            out: np.ndarray = np.memmap(
                file, float, "r+" if number else "w+", 0, (len(fields) + 1, *shape)
            )
            where: list[Any] = [
                np.searchsorted(values, chunk[:, n]) for n, values in labels.items()
            ]
            out[:-1, *where] = chunk[:, fields].T
            np.add.at(out[-1], tuple(where), 1)
            if out[-1, *where].max() > 1:
                raise InputError(f"{self.path}: two of its rows have the same coordinates.")
        dims = tuple(roles.values())
        for number, n in enumerate(fields):
            name, offset = header[n].partition("[")[0], 8 * number * math.prod(shape)
            self.contents.arrays[name] = Mapped(
                self.path, name, shape, {}, dims, dims, file=file, offset=offset
            )

    def as_matrix(self, rows_are: str | None) -> None:
        """A row for each time or for each point, with or without labels along its edges."""
        (height, width), header = self.table.shape, self.header
        top, left = self.table.read((0,)), self.table.read((slice(None), 0))
        numbered = width > 2 and (top == np.arange(width)).all()
        corner = np.isnan(top[0]) or (
            _is_even(top[1:]) and _is_even(left[1:]) and not _is_even(top)
        )
        has_top = not header and height > 1 and width > 1 and bool(corner or numbered)
        has_left = width > 1 and bool(
            rows_are
            or (header and not header[0])
            or (has_top and not numbered)
            or _is_even(left[has_top:])
        )
        if has_left and not (rows_are or has_top or header):
            self.contents.warnings.append(
                "its first column is evenly spaced, so it is read as coordinates."
            )
        if not (header or has_top) and _is_even(top[has_left:]):
            self.contents.warnings.append(
                "its first row is evenly spaced, and is read as data. If it holds coordinates, put "
                "`t` or `x` in a first column's heading."
            )
        across = {"t": "x", "x": "t"}.get(rows_are or "", "columns")
        dims, labels = (rows_are or "rows", across), top[has_left:] if has_top else None
        if header and all(
            found := [re.findall(_NUMBER, name.partition("[")[0]) for name in header[has_left:]]
        ):
            labels = np.array([_float(numbers[-1]) for numbers in found])
        edges = (left[has_top:] if has_left else None, labels)
        for name, values in zip(dims, edges, strict=True):
            counts = values is not None and values[0] in (0, 1) and (np.diff(values) == 1).all()
            if values is not None and (name == rows_are or not counts):
                self._label(name, values, header[0] if header and name == dims[0] else "")
        first, name = (int(has_top), int(has_left)), "u" if self.contents.arrays else "array"
        shape = (height - first[0], width - first[1])
        self.contents.arrays[name] = _Block(
            self.path, name, shape, {}, dims, dims, table=self.table, first=first
        )


def _float(text: str) -> float:
    return float(text.lower().replace(",", ".").replace("d", "e"))


def _is_even(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return len(steps) > 2 and bool(np.ptp(steps) < 0.02 * abs(steps.mean()))


def _spooled(table: Table) -> Mapped:
    file, rows = _new_file(), 0
    with file.open("wb") as out:
        for row in table.rows():
            out.write(np.array(row, "<f8").tobytes())
            rows += 1
    return Mapped(table.path, "table", (rows, table.columns), file=file)


def _new_file() -> Path:
    return Path(_scratch().name, uuid.uuid4().hex)


@cache
def _scratch() -> tempfile.TemporaryDirectory:
    return tempfile.TemporaryDirectory(prefix="scorestab-")

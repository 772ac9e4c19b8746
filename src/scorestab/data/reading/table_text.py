"""Numbers from a text table, whatever its separator, decimal mark, encoding and title."""

import codecs
import csv
import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, zip_longest
from pathlib import Path

import numpy as np

from scorestab.errors import InputError
from scorestab.grid.axis_names import role

_SEPARATORS = (";", "\t", "|", ",", " ")
_COMMENTS = ("#", "%", "!", "//")
_GAPS = ("", "na", "n/a", "#n/a", "null", "none")
_SNIFFED_LINES, _SNIFFED_CHARACTERS, _LONGEST_LINE = 200, 2**20, 2**28
_NUMBERS_IN_A_TITLE = 3  # a size for each axis
_UNIT = r"\s*[(\[]([^)\]]*)[)\]]"
_SPREADSHEET_ERROR = r"(?i)#(n/a|div/0!|value!|num!|ref!|null!|name\?)"
_NUMBER = r"[-+]?(\d+(@\d*)?|@\d+)([ed][-+]?\d+|(?<=\d)[-+]\d{3})?|[-+]?(nan|inf|infinity)"


@dataclass(frozen=True)
class Dialect:
    separator: str
    decimal: str

    def cells(self, line: str) -> list[str]:
        if self.separator == " ":
            line = line.replace("\t", " ").strip()
        if '"' in line:
            found = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        else:
            found = line.split(self.separator.strip(" ") or None)
        found = [cell.strip() for cell in found]
        return found[:-1] if found[1:] and not found[-1] else found  # a separator ends the line

    def number(self, cell: str) -> float | None:
        cell = cell.lower().replace("−", "-")
        if cell in _GAPS:
            return np.nan
        pattern = _NUMBER.replace("@", re.escape(self.decimal))
        if not re.fullmatch(pattern, cell) or cell.endswith(","):
            return None
        # Fortran writes 1d3, and drops the letter from an exponent of three digits.
        return float(re.sub(r"d|(?<=\d)(?=[-+])", "e", cell).replace(",", "."))

    def row(self, line: str) -> list[float] | None:
        cells = self.cells(line)
        if self.decimal == "." and "_" not in line:
            try:
                return [float(cell) for cell in cells]
            except ValueError:
                pass
        numbers = [x for x in map(self.number, cells) if x is not None]
        return numbers if len(numbers) == len(cells) and any(cells) else None


@dataclass
class Table:
    """A text file's rows of numbers, and the lines above them."""

    path: Path
    dialect: Dialect
    above: list[str]
    columns: int

    @classmethod
    def sniffed(cls, path: Path, decimal: str | None) -> "Table | None":
        """None if it is not a table of numbers."""
        lines, size = [], 0
        for line in islice(_lines(path), _SNIFFED_LINES):
            lines.append(line)
            if (size := size + len(line)) > _SNIFFED_CHARACTERS and len(lines) > 12:
                break
        readings: dict[bytes, tuple[int, Table]] = {}
        for dialect in (Dialect(s, d) for s in _SEPARATORS for d in decimal or ".,"):
            rows = [None if _is_remark(line) else dialect.row(line) for line in lines]
            if not (found := [row for row in rows if row]):
                continue
            widths = [len(row) for row in found]
            columns = max(widths[::-1], key=widths.count)  # a title may be a count, or a time
            fitting = [row for row in found if len(row) == columns]
            if dialect.separator == dialect.decimal and '"' not in "".join(lines):
                continue
            table = cls(path, dialect, lines[: rows.index(fitting[0])], columns)
            readings.setdefault(np.array(fitting).tobytes(), (len(fitting), table))
        most = max((count for count, _ in readings.values()), default=0)
        best = [table for count, table in readings.values() if count == most]
        if len(best) > 1 and len(named := [table for table in best if table.header]) == 1:
            return named[0]
        if len({table.dialect.decimal for table in best}) > 1:
            widths = sorted(table.columns for table in best)
            raise InputError(
                f"{path}: its commas could be decimal marks, in {widths[0]} column(s), or could "
                f"separate {widths[-1]} columns. Give --decimal , or --decimal . (data.decimal)."
            )
        return max(best, key=lambda table: table.columns, default=None)

    @property
    def header(self) -> list[str] | None:
        """A name for each column, as `name[unit]` where the line below it gives units."""
        lines = [re.sub(_UNIT, r" [\1]", line.lstrip("#%!/ ")) for line in self.above]
        dialects = self.dialect, Dialect(" ", "."), Dialect(",", ".")
        for number in reversed(range(len(lines))):
            if names := self._names(lines[number], dialects):
                break
        else:
            return None
        # A row of units has a word for each column too, but fewer of those name an axis.
        upper = self._names(lines[number - 1], [self.dialect]) if number else []
        if _count_axes(upper) > _count_axes(names):
            names, number = upper, number - 1
        below = "".join(lines[number + 1 : number + 2]).strip()
        units = [cell.strip("[]") for cell in self.dialect.cells(below)] if below else []
        if not _count_axes(names) or len(units) not in (self.columns - 1, self.columns):
            return names
        pairs = zip_longest(names, units, fillvalue="")
        return [name if "[" in name or not name else f"{name}[{unit}]" for name, unit in pairs]

    def _names(self, line: str, dialects: Sequence[Dialect]) -> list[str]:
        """The line's cells, if it has one for each column, and not only units in brackets."""
        line = re.sub(r"\s+\[", "[", line)
        for dialect in dialects if line.strip() else ():
            names = dialect.cells(line)
            are_units = all(re.fullmatch(r"(\[.*\])*", name) for name in names)
            if len(names) == self.columns and not are_units and "=" not in names:
                return names
        return []

    def _is_spoilt_row(self, number: int) -> bool:
        """Whether that line above the first good row is a row too, and no title or header."""
        line, earlier = self.above[number], self.above[:number]
        if _is_remark(line):
            return False
        cells = self.dialect.cells(line)
        numbers = [cell for cell in cells if cell and self.dialect.number(cell) is not None]
        has_words = bool(re.search("[A-Za-z]{2}", line))
        if "***" in line:  # Fortran's overflow, which may run into its neighbours
            return bool(numbers) and not has_words
        if _count_axes(cells):  # a header may have numbers too, as in t,0.1,0.2
            return False
        if any(_count_axes(self._names(x, [self.dialect])) and not _is_remark(x) for x in earlier):
            values = [cell for cell in numbers if cell != "1"]  # which is also a unit
            return 2 * len(values) >= self.columns and len(cells) > 1
        if cells[0] not in numbers and cells[0][:1].isalpha():  # the corner of a matrix's labels
            return False
        # With no header above it, it may be a title such as "64 64 points".
        is_title = has_words and len(numbers) <= _NUMBERS_IN_A_TITLE
        return len(cells) == self.columns and 2 * len(numbers) >= len(cells) and not is_title

    def rows(self) -> Iterator[list[float]]:
        spoilt = filter(self._is_spoilt_row, range(len(self.above)))
        first = next(spoilt, len(self.above))
        for number, line in islice(enumerate(_lines(self.path), 1), first, None):
            if _is_remark(line):
                continue
            row = self.dialect.row(line)
            if row is None or len(row) != self.columns:
                raise InputError(
                    f"{self.path}, line {number}: expected {self.columns} numbers, as in the other "
                    f"rows, but found {line[:60]!r}."
                )
            yield row


def _count_axes(names: list[str]) -> int:
    return sum(role(name.partition("[")[0]) is not None for name in names)


def _is_remark(line: str) -> bool:
    bare = line.strip(" \t;,\x1a")
    return not bare or (bare.startswith(_COMMENTS) and not re.match(_SPREADSHEET_ERROR, bare))


def _lines(path: Path) -> Iterator[str]:
    with path.open("rb") as file:
        encoding: str = json.detect_encoding(start := file.read(2**16))
    try:
        codecs.getincrementaldecoder(encoding)().decode(start)
    except UnicodeDecodeError:  # a legacy encoding, whose numbers are ASCII all the same
        encoding = "cp1252"
    with path.open(encoding=encoding, errors="replace") as file:
        count = 0
        while (line := file.readline(_LONGEST_LINE)) and "\0" not in line:
            count += 1
            yield line.rstrip("\n").replace("\N{NO-BREAK SPACE}", " ")
        if line and count > 2:
            raise InputError(f"{path} is damaged: its text ends in binary data.")

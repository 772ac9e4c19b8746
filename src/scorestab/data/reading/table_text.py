"""Reading the numbers of a text table, whatever its separator, decimal mark, encoding and title."""

import codecs
import csv
import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, product, zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np

from scorestab.errors import InputError
from scorestab.grid.axis_names import axis_of

_SEPARATORS = (";", "\t", "|", ",", " ")
_COMMENT_MARKS = ("#", "%", "!", "//")
_MISSING = ("", "na", "n/a", "#n/a", "null", "none")
# Each dialect is tried on the first lines. Long lines end that early, but not before a title could.
_MOST_SNIFFED_LINES, _FEWEST_SNIFFED_LINES, _MOST_SNIFFED_CHARACTERS = 200, 13, 2**20
_SNIFFED_BYTES = 2**16  # for the encoding
_LONGEST_LINE = 2**28  # so that a file with no line ends is not read whole
_NUMBERS_IN_A_TITLE = 3  # a size for each axis
_UNIT = r"\s*[(\[]([^)\]]*)[)\]]"
_SPREADSHEET_ERROR = r"(?i)#(n/a|div/0!|value!|num!|ref!|null!|name\?)"
# The @ stands for the decimal mark.
_NUMBER = r"[-+]?(\d+(@\d*)?|@\d+)([ed][-+]?\d+|(?<=\d)[-+]\d{3})?|[-+]?(nan|inf|infinity)"


@dataclass(frozen=True)
class Dialect:
    """A way to write numbers in a line. The separator " " is any run of spaces and tabs."""

    separator: str
    decimal: str

    def cells(self, line: str) -> list[str]:
        """Split a line into its cells. A separator at its end opens no further one."""
        if self.separator == " ":
            line = line.replace("\t", " ").strip()
        if '"' in line:
            cells = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        elif self.separator == " ":
            cells = line.split()
        else:
            cells = line.split(self.separator)
        cells = [cell.strip() for cell in cells]
        return cells[:-1] if len(cells) > 1 and not cells[-1] else cells

    def number(self, cell: str) -> float | None:
        """Return a cell's number, NaN if it is marked as missing, or None if it is no number."""
        cell = cell.lower().replace("−", "-")
        if cell in _MISSING:
            return np.nan
        pattern = _NUMBER.replace("@", re.escape(self.decimal))
        if not re.fullmatch(pattern, cell) or cell.endswith(","):
            return None
        # Fortran writes 1d3, and drops the letter from an exponent of three digits.
        return float(re.sub(r"d|(?<=\d)(?=[-+])", "e", cell).replace(",", "."))

    def row(self, line: str) -> list[float] | None:
        """Return a line's numbers, or None if any of its cells is no number."""
        cells = self.cells(line)
        if self.decimal == "." and "_" not in line:  # Python would read 1_000 as a number
            with suppress(ValueError):  # the common case, and much the faster
                return [float(cell) for cell in cells]
        numbers = [number for number in map(self.number, cells) if number is not None]
        return numbers if len(numbers) == len(cells) and any(cells) else None


@dataclass
class TextTable:
    """A text file that holds rows of numbers.

    Attributes:
        path: The file.
        dialect: How its rows are written.
        above: The lines above its first full row: a title, a header or units.
        columns: The number of cells in a row.
    """

    path: Path
    dialect: Dialect
    above: list[str]
    columns: int

    @property
    def header(self) -> list[str] | None:
        """Each column's name, as `name[unit]` where units are given. None with no header."""
        lines = [re.sub(_UNIT, r" [\1]", line.lstrip("#%!/ ")) for line in self.above]
        dialects = self.dialect, Dialect(" ", "."), Dialect(",", ".")
        for number in reversed(range(len(lines))):
            names = self._names(lines[number], dialects)
            if names:
                break
        else:
            return None
        # A row of units has a word for each column too, but fewer of those name an axis.
        names_above = self._names(lines[number - 1], [self.dialect]) if number else []
        if _count_axes(names_above) > _count_axes(names):
            names, number = names_above, number - 1
        line_below = lines[number + 1].strip() if number + 1 < len(lines) else ""
        return self._with_units(names, line_below)

    def _names(self, line: str, dialects: Sequence[Dialect]) -> list[str]:
        """Return a line's cells, if it has one for each column, and not only units in brackets."""
        line = re.sub(r"\s+\[", "[", line)
        if not line.strip():
            return []
        for dialect in dialects:
            names = dialect.cells(line)
            are_units = all(re.fullmatch(r"(\[.*\])*", name) for name in names)
            if len(names) == self.columns and not are_units and "=" not in names:
                return names
        return []

    def _with_units(self, names: list[str], line: str) -> list[str]:
        """Add the units in `line` to the names, if it has one for each, or for all but the last."""
        units = [cell.strip("[]") for cell in self.dialect.cells(line)] if line else []
        if not _count_axes(names) or len(units) not in (self.columns - 1, self.columns):
            return names
        pairs = zip_longest(names, units, fillvalue="")
        return [name if "[" in name or not name else f"{name}[{unit}]" for name, unit in pairs]

    def rows(self) -> Iterator[list[float]]:
        """Yield each row's numbers.

        Raises:
            InputError: A row is spoilt. That includes one above the first sound row, which must
                not be dropped in silence as if it were a title.
        """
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

    def _is_spoilt_row(self, number: int) -> bool:
        """Whether that line above the first sound row is a row too, and no title or header."""
        line = self.above[number]
        if _is_remark(line):
            return False
        cells = self.dialect.cells(line)
        numbers = [cell for cell in cells if cell and self.dialect.number(cell) is not None]
        has_words = bool(re.search("[A-Za-z]{2}", line))
        if "***" in line:  # Fortran's overflow, which may run into its neighbours
            return bool(numbers) and not has_words
        if _count_axes(cells):  # a header may have numbers too, as in t,0.1,0.2
            return False
        if any(map(self._is_header, self.above[:number])):
            values = [cell for cell in numbers if cell != "1"]  # which is also a unit
            return 2 * len(values) >= self.columns and len(cells) > 1
        if cells[0] not in numbers and cells[0][:1].isalpha():  # the corner of a matrix's labels
            return False
        # With no header above it, it may be a title such as "64 64 points".
        is_title = has_words and len(numbers) <= _NUMBERS_IN_A_TITLE
        return len(cells) == self.columns and 2 * len(numbers) >= len(cells) and not is_title

    def _is_header(self, line: str) -> bool:
        return bool(_count_axes(self._names(line, [self.dialect]))) and not _is_remark(line)


class _Interpretation(NamedTuple):
    """A table as one dialect reads it, with the full rows among the lines that were tried."""

    table: TextTable
    rows: list[list[float]]


def sniff_table(path: Path, decimal: str | None) -> TextTable | None:
    """Find the dialect that reads the most rows of a file. Returns None if it is no table.

    Args:
        path: A file of text.
        decimal: The decimal mark, if the user has given it.

    Raises:
        InputError: Its commas could as well be decimal marks as separators.
    """
    lines = _first_lines(path)
    by_numbers: dict[bytes, _Interpretation] = {}  # dialects that read the same numbers are one
    for separator, mark in product(_SEPARATORS, decimal or ".,"):
        if interpretation := _interpret(path, lines, Dialect(separator, mark)):
            by_numbers.setdefault(np.array(interpretation.rows).tobytes(), interpretation)
    if not by_numbers:
        return None
    most_rows = max(len(rows) for _, rows in by_numbers.values())
    best = [table for table, rows in by_numbers.values() if len(rows) == most_rows]
    if len(best) == 1:
        return best[0]
    with_header = [table for table in best if table.header]
    if len(with_header) == 1:
        return with_header[0]
    if len({table.dialect.decimal for table in best}) > 1:
        widths = [table.columns for table in best]
        raise InputError(
            f"{path}: its commas could be decimal marks, in {min(widths)} column(s), or could "
            f"separate {max(widths)} columns. Give --decimal , or --decimal . (data.decimal)."
        )
    return max(best, key=lambda table: table.columns)


def _interpret(path: Path, lines: list[str], dialect: Dialect) -> _Interpretation | None:
    """Read lines in one dialect. The commonest width is the table's, and the latest on a tie."""
    if dialect.separator == dialect.decimal and not any('"' in line for line in lines):
        return None
    parsed = [None if _is_remark(line) else dialect.row(line) for line in lines]
    widths = [len(row) for row in parsed if row]
    if not widths:
        return None
    columns = max(reversed(widths), key=widths.count)  # a title may be a count, or a time
    rows = [row for row in parsed if row and len(row) == columns]
    above = lines[: parsed.index(rows[0])]
    return _Interpretation(TextTable(path, dialect, above, columns), rows)


def _first_lines(path: Path) -> list[str]:
    lines, characters = [], 0
    for line in islice(_lines(path), _MOST_SNIFFED_LINES):
        lines.append(line)
        characters += len(line)
        if characters > _MOST_SNIFFED_CHARACTERS and len(lines) >= _FEWEST_SNIFFED_LINES:
            break
    return lines


def without_unit(name: str) -> str:
    """Return a column's name from `TextTable.header` without its `[unit]`."""
    return name.partition("[")[0]


def _count_axes(names: list[str]) -> int:
    """Count the names that are those of an axis."""
    return sum(axis_of(without_unit(name)) is not None for name in names)


def _is_remark(line: str) -> bool:
    """Whether a line is blank or a comment. A spreadsheet's #DIV/0! is neither."""
    bare = line.strip(" \t;,\x1a")  # DOS ends a file with the last of these
    return not bare or (bare.startswith(_COMMENT_MARKS) and not re.match(_SPREADSHEET_ERROR, bare))


def _lines(path: Path) -> Iterator[str]:
    """Yield a file's lines, up to any binary data. After a few lines of text, that is damage."""
    with path.open(encoding=_encoding(path), errors="replace") as file:
        for count, line in enumerate(iter(lambda: file.readline(_LONGEST_LINE), "")):
            if "\0" in line:
                if count > 2:
                    raise InputError(f"{path} is damaged: its text ends in binary data.")
                return
            yield line.rstrip("\n").replace("\N{NO-BREAK SPACE}", " ")


def _encoding(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(_SNIFFED_BYTES)
    encoding: str = json.detect_encoding(start)  # one of UTF-8, -16 and -32
    try:
        codecs.getincrementaldecoder(encoding)().decode(start)
    except UnicodeDecodeError:  # a legacy encoding, whose numbers are ASCII all the same
        return "cp1252"
    return encoding

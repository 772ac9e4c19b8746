"""Listing the data files that a path, a folder or a glob names."""

import glob
import re
from collections.abc import Iterable
from pathlib import Path

from scorestab.data.reading.datasets import reader_for
from scorestab.data.reading.formats import BINARY_SUFFIXES, TEXT_SUFFIXES
from scorestab.errors import InputError


def data_files(source: str) -> list[Path]:
    """Return the files that `source` names, in the order of the numbers in their names.

    Raises:
        InputError: There are none.
    """
    path = Path(source).expanduser()
    if path.is_file() or (path.is_dir() and reader_for(path)):
        return [path]
    if path.is_dir():
        paths = _data_in_folder(path)
        suffixes = ", ".join(BINARY_SUFFIXES + TEXT_SUFFIXES)
        complaint = f"{source} holds no file ending in {suffixes}."
    else:
        matches = glob.glob(str(path), recursive=True)  # noqa: PTH207 (the pattern may be absolute)
        paths = _openable(map(Path, matches))
        complaint = f"There is no file {source}."
    if not paths:
        raise InputError(complaint)
    return sorted(paths, key=_natural_order)


def _data_in_folder(folder: Path) -> list[Path]:
    """Return a folder's binary files, or else its text files of the commonest suffix.

    Beside binary data, text is notes and logs.
    """
    paths = _openable(folder.iterdir())
    binary = [path for path in paths if path.suffix.lower() in BINARY_SUFFIXES or reader_for(path)]

    def ending_in(suffix: str) -> list[Path]:
        return [path for path in paths if path.suffix.lower() == suffix]

    data = binary or max(map(ending_in, TEXT_SUFFIXES), key=len)
    return [path for path in data if not path.stem.lower().startswith(("readme", "licen"))]


def _openable(paths: Iterable[Path]) -> list[Path]:
    """Return the files and the stores among `paths`, without the hidden ones."""
    visible = (path for path in paths if not path.name.startswith("."))
    return [path for path in visible if path.is_file() or reader_for(path)]


def _natural_order(path: Path) -> list[object]:
    """Return a key that sorts u_9 before u_10, and u_0.25 before u_0.5."""
    pieces = re.split(r"(\d+(?:\.\d+)?)", str(path))  # every second piece is a number
    return [float(piece) if n % 2 else piece for n, piece in enumerate(pieces)]

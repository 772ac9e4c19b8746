"""The files that a path, a folder or a glob names."""

import glob
import re
from pathlib import Path

from scorestab.data.reading.datasets import reader_for
from scorestab.data.reading.formats import BINARY_SUFFIXES, TEXT_SUFFIXES
from scorestab.errors import InputError


def data_files(source: str) -> list[Path]:
    path = Path(source).expanduser()
    if path.is_file() or (path.is_dir() and reader_for(path)):
        return [path]
    listed = path.iterdir() if path.is_dir() else map(Path, glob.glob(str(path), recursive=True))  # noqa: PTH207
    found = [p for p in listed if not p.name.startswith(".") and (p.is_file() or reader_for(p))]
    if path.is_dir():  # beside binary data, text is notes and logs
        binary = [p for p in found if p.suffix.lower() in BINARY_SUFFIXES or reader_for(p)]
        tables = ([p for p in found if p.suffix.lower() == suffix] for suffix in TEXT_SUFFIXES)
        found = binary or max(tables, key=len)
        found = [p for p in found if not p.stem.lower().startswith(("readme", "licen"))]
    if not found:
        within = f"{source} holds no file ending in {', '.join(BINARY_SUFFIXES + TEXT_SUFFIXES)}."
        raise InputError(within if path.is_dir() else f"There is no file {source}.")
    return sorted(found, key=_natural)


def _natural(path: Path) -> list[object]:
    """u_9 before u_10, and u_0.25 before u_0.5."""
    pieces = re.split(r"(\d+(?:\.\d+)?)", str(path))
    return [float(piece) if n % 2 else piece for n, piece in enumerate(pieces)]

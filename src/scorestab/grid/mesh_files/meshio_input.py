"""Handing a file to meshio in a form that avoids the faults of its readers, as of version 5.3."""

import io
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from scorestab.errors import InputError

_END_BYTES = 512  # at a file's head or tail: enough for the lines that tell its format
# These readers wait for ever for the rest of a file that is cut short. Each takes text or bytes.
_ENDLESS_READERS = {
    ".dat": ("tecplot", str),
    ".mdpa": ("mdpa", bytes),
    ".msh": ("ansys", bytes),
    ".off": ("off", str),
    ".ply": ("ply", bytes),
    ".tec": ("tecplot", str),
}
_MOST_EMPTY_READS = 100  # a reader that has a whole file meets its end only a few times
# Versions that meshio would read if they had an older number, and that number. VTU 2 differs only
# in higher-order cells and polyhedra, and legacy VTK 5.1 only in unstructured grids.
_OLDER_VERSIONS = {
    ".vtu": (rb"""(<VTKFile[^>]*\sversion=["'])2\.\d""", rb"\g<1>1.0"),
    ".vtk": (
        rb"\A(.*Version )5\.1(?=(?:.*\n){3}\s*DATASET (STRUCTURED|RECTILINEAR))",
        rb"\g<1>4.2",
    ),
}


def require_one_piece(path: Path, pieces: int) -> None:
    """Refuse a mesh that is split, as by the processes of a parallel run."""
    if pieces > 1:
        raise InputError(
            f"{path} holds a mesh in {pieces} pieces, and only whole meshes are read. Write XDMF, "
            "or join the pieces, as ParaView's Merge Blocks and Clean to Grid do."
        )


@contextmanager
def meshio_input(path: Path) -> Iterator[tuple[Path | IO[Any], str | None]]:
    """Yield the arguments of `meshio.read`: a path or an open file, and perhaps its format."""
    suffix = path.suffix.lower()
    if suffix == ".msh" and _is_of_gmsh(path):
        yield path, "gmsh"
    elif suffix in _ENDLESS_READERS:
        file_format, takes = _ENDLESS_READERS[suffix]
        with io.BufferedReader(_FiniteFile(path)) as file:
            yield io.TextIOWrapper(file) if takes is str else file, file_format
    elif suffix in _OLDER_VERSIONS:
        content = path.read_bytes()
        if suffix == ".vtu":  # of several pieces, meshio would keep only the last one's cells
            require_one_piece(path, content.partition(b"<AppendedData")[0].count(b"<Piece"))
        head, changes = re.subn(*_OLDER_VERSIONS[suffix], content[:_END_BYTES], count=1)
        if not changes:
            yield path, None
            return
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, path.name)
            copy.write_bytes(head + content[_END_BYTES:])
            yield copy, None
    else:
        yield path, None


class _FiniteFile(io.FileIO):
    """A file that raises EOFError if it is asked again and again for more than it has."""

    _empty_reads = 0

    def readinto(self, buffer: Any, /) -> int | None:
        count = super().readinto(buffer)
        self._empty_reads = 0 if count else self._empty_reads + 1
        if self._empty_reads > _MOST_EMPTY_READS:
            raise EOFError("it ends too early")
        return count


def _is_of_gmsh(path: Path) -> bool:
    """Whether a .msh file is Gmsh's, and not Ansys's. One that is cut short raises EOFError."""
    with path.open("rb") as file:
        if not file.read(_END_BYTES).lstrip().startswith(b"$"):
            return False
        file.seek(max(path.stat().st_size - _END_BYTES, 0))
        if not re.search(rb"\$End\w+\s*$", file.read()):
            raise EOFError("its last section is not closed")
    return True

"""Listing the data files that a path, a folder or a glob names."""

import glob
import re
from collections.abc import Iterable
from pathlib import Path

from scorestab.data.reading.datasets import reader_for
from scorestab.data.reading.formats import BINARY_SUFFIXES, TEXT_SUFFIXES
from scorestab.data.reading.mesh_files import FRAME_SUFFIXES
from scorestab.errors import InputError
from scorestab.grid.mesh_files import open_frames
from scorestab.grid.mesh_files.opening import SERIES_SUFFIXES
from scorestab.grid.mesh_files.paraview_lists import only_piece
from scorestab.grid.mesh_files.snapshot import NotAMeshError


def data_files(source: str, for_uniform_grid: bool = False) -> list[Path]:
    """Return the files that `source` names, in the order of the numbers in their names.

    Args:
        source: A file, a folder or a glob.
        for_uniform_grid: Take a folder's mesh files only if it has no other data.

    Raises:
        InputError: There are none.
    """
    path = Path(source).expanduser()
    if path.is_file() or (path.is_dir() and reader_for(path)):
        return [path]
    if path.is_dir():
        paths = _data_in_folder(path, for_uniform_grid)
        suffixes = ", ".join(BINARY_SUFFIXES + SERIES_SUFFIXES + FRAME_SUFFIXES + TEXT_SUFFIXES)
        complaint = f"{source} holds no file ending in {suffixes}."
    else:
        matches = glob.glob(str(path), recursive=True)  # noqa: PTH207 (the pattern may be absolute)
        paths = _without_listed(_openable(map(Path, matches)))
        complaint = f"There is no file {source}."
    if not paths:
        raise InputError(complaint)
    return sorted(paths, key=_natural_order)


def _data_in_folder(folder: Path, for_uniform_grid: bool) -> list[Path]:
    """Return a folder's time series on meshes, its binary files, its VTU frames, or else its text.

    Text is of the commonest suffix. Beside other data, it is notes and logs.
    """
    paths = _openable(folder.iterdir())
    binary = [path for path in paths if path.suffix.lower() in BINARY_SUFFIXES or reader_for(path)]

    def ending_in(*suffixes: str) -> list[Path]:
        return [path for path in paths if path.suffix.lower() in suffixes]

    text = max(map(ending_in, TEXT_SUFFIXES), key=len)
    if for_uniform_grid and (binary or text):
        data = binary or text
    else:
        series = list(filter(_is_series_on_mesh, ending_in(*SERIES_SUFFIXES)))
        data = series or binary or _without_listed(ending_in(*FRAME_SUFFIXES)) or text
    return [path for path in data if not path.stem.lower().startswith(("readme", "licen"))]


def _is_series_on_mesh(path: Path) -> bool:
    """Whether a PVD or XDMF file has timed frames, rather than a mesh alone or a uniform grid."""
    try:
        frames = open_frames(path)
    except NotAMeshError:
        return False
    return len(frames) > 1 or frames[0].time is not None


def _without_listed(paths: list[Path]) -> list[Path]:
    """Leave out the files whose values another lists, as a PVD does those of its VTU files."""
    listed: set[Path] = set()
    for path in paths:
        if path.suffix.lower() in SERIES_SUFFIXES:
            listed.update(source for frame in open_frames(path) for source in frame.sources)
        elif path.suffix.lower() == ".pvtu":
            listed.add(only_piece(path))
    resolved = {path.resolve() for path in listed}
    return [path for path in paths if not resolved or path.resolve() not in resolved]


def _openable(paths: Iterable[Path]) -> list[Path]:
    """Return the files and the stores among `paths`, without the hidden ones."""
    visible = (path for path in paths if not path.name.startswith("."))
    return [path for path in visible if path.is_file() or reader_for(path)]


def _natural_order(path: Path) -> list[object]:
    """Return a key that sorts u_9 before u_10, and u_0.25 before u_0.5."""
    pieces = re.split(r"(\d+(?:\.\d+)?)", str(path))  # every second piece is a number
    return [float(piece) if n % 2 else piece for n, piece in enumerate(pieces)]
